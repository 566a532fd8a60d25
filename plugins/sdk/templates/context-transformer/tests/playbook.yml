plugins:
  my-plugin: ../my-plugin.wasm
transform: [my-plugin]
model: large
steps:
- run: echo This is ${{ run_name }}
