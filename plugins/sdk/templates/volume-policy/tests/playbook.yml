plugins:
  my-plugin:
    src: ../my-plugin.wasm
    config: {protect: /}
steps:
- name: Try to write to the workspace
  action: sys_file
  path: written.txt
  contents: The policy should have prevented this.
  docker: {image: scratch, workspace: rw}
  on_failure: expect
