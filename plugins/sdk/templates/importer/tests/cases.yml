# For `playbook plugin test`. What is imported must also be a valid playbook.
- name: it makes a step of a line
  import: playbook.tasks
  args: [second]
  result:
    steps: [{name: second, run: echo two}]

- name: the file runs
  playbook: playbook.tasks
  args: [--from, ../my-plugin.wasm]
  output: "one\ntwo"
