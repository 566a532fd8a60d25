# One step of each kind, all on this machine. Try `--set who=NAME`.
whitelist: [hello.py]
plugins:
  greet: ../../plugins/dist/greet.wasm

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
