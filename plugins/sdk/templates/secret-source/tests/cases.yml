# For `playbook plugin test`. `fetch` is the `ref` of a secret, and `result` is the secret.
- name: it finds a secret
  config: {file: secrets.txt}
  allow: {read: [.]}
  fetch: db
  result: hunter2hunter2

- name: it says which secret is missing
  config: {file: secrets.txt}
  allow: {read: [.]}
  fetch: mail
  error: has no `mail`

- name: a step gets the secret, which is masked
  playbook: playbook.yml
  output: The password *** has 14 characters
