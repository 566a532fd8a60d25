# A volume policy. The second step is refused with exit 5, before it has a container.
#   playbook examples/plugins/guarded.yml
plugins:
  greet: ../../plugins/dist/greet.wasm
  guard:
    src: bundled:mount-guard
    config: {deny: [/etc]}

steps:
- {action: greet.hello, who: the workspace, docker: scratch}
- {action: greet.hello, who: nobody, docker: {image: scratch, volumes: [/etc:/host-etc]}}
