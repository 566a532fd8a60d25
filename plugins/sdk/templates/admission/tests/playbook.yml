plugins:
  my-plugin:
    src: ../my-plugin.wasm
    config: {registry: registry.example}
steps:
- run: echo It was allowed
