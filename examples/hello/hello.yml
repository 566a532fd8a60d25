# Runs a Python function, a shell command and a plugin, all on the host.
#
#   playbook hello.yml
#   playbook hello.yml --set who=Ada
whitelist: [hello.py]
plugins:
  greet: ./greet.wasm

# Any key that is not reserved is context, and every step sees it.
greeting: Hello
who: world
place: host

steps:
- name: A Python function
  action: greet

- name: A shell command
  run: echo "Hello from the shell, with a context of $(wc -c <"$PLAYBOOK_CONTEXT") bytes!"

- name: A sandboxed plugin
  action: greet.hello
