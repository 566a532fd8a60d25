# For `playbook plugin test`. `observe` lists events as `--json` writes them.
- name: it names the slowest task
  observe:
  - {type: step_end, label: train, duration: 60}
  - {type: step_end, label: report, duration: 1}
  output: The slowest task was train

- name: it follows a real run
  playbook: playbook.yml
  output: The slowest task was nap
