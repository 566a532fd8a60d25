plugins:
  my-plugin: ../my-plugin.wasm
steps:
- id: hello
  action: my-plugin.greet
  who: world
- run: echo It greeted ${{ steps.hello.greeted }}
