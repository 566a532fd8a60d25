# For `playbook plugin test`. `launch` is the script of a step that runs through the launcher.
- name: it runs a step
  allow: {exec: [sh]}
  remote: {address: 127.0.0.1}
  launch: echo Hello from the job
  output: Hello from the job

- name: it refuses a queue that does not exist
  allow: {exec: [sh]}
  remote: {address: 127.0.0.1, queue: gpu}
  launch: echo Hello from the job
  error: there is no queue `gpu`

- name: it works in a playbook
  playbook: playbook.yml
  output: "2 is done"
