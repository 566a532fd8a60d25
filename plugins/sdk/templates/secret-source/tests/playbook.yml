plugins:
  my-plugin:
    src: ../my-plugin.wasm
    config: {file: secrets.txt}
    allow: {read: [.]}
secrets:
  db: {plugin: my-plugin, ref: db}
steps:
- run: echo "The password $PASSWORD has ${#PASSWORD} characters"
  env: {PASSWORD: "${{ secrets.db }}"}
