# For `playbook plugin test`. A case may also have `config` and `allow`.
- name: it adds a name
  transform: {model: small, seed: 7}
  result: {model: small, seed: 7, run_name: small-7}

- name: it needs a model
  transform: {seed: 7}
  error: model

- name: a step sees the name
  playbook: playbook.yml
  output: This is large-0
