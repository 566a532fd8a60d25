plugins:
  my-plugin: ../my-plugin.wasm
whitelist: [hello.say]
who: all
steps:
- action: hello
- action: goodbye
