# For `playbook plugin test`. A case may also have `config`, `allow` and `env`.
- name: it greets by name
  action: greet
  context: {who: Ada}
  output: Hello, Ada!
  result: {greeted: Ada}

- name: it refuses an empty name
  action: greet
  context: {who: ""}
  error: nobody to greet

- name: its result reaches the next step
  playbook: playbook.yml
  output: It greeted world
