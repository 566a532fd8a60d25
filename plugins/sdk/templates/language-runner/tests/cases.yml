# For `playbook plugin test`. A case may also have `config`, `allow` and `env`.
- name: it says the lines of one function
  file: hello.say
  function: hello
  context: {who: Ada}
  result: [Hello to Ada, and welcome]

- name: a playbook calls it like any function
  playbook: playbook.yml
  output: Goodbye to all
