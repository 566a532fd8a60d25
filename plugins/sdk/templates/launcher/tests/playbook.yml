plugins:
  my-plugin:
    src: ../my-plugin.wasm
    allow: {exec: [sh]}
# Without `address`, playbook listens for jobs from other machines too.
remote: {plugin: my-plugin, address: 127.0.0.1}
steps:
- run: echo ${{ n }} is done
  matrix: {n: [1, 2]}
