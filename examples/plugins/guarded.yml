# Uses a volume policy. The second step mounts /etc, so playbook exits with code 5 before it creates
# that step's container.
#
#   playbook guarded.yml
plugins:
  greet: ./greet.wasm
  guard:
    src: bundled:mount-guard
    config: {deny: [/etc]}

steps:
- {action: greet.hello, who: the workspace, docker: scratch}
- {action: greet.hello, who: nobody, docker: {image: scratch, volumes: [/etc:/host-etc]}}
