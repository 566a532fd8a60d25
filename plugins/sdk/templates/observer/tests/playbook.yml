plugins:
  my-plugin: ../my-plugin.wasm
steps:
- {id: nap, run: sleep 0.1}
