# Runs steps like those of hello.yml in containers. Neither image needs playbook installed.
#
#   playbook container.yml
whitelist: [hello.py]
plugins:
  greet: ./greet.wasm

greeting: Hello
who: world
place: host

docker:
  image: python:3.13-slim
  vars:                       # These values override the context inside the container only.
    place: container

steps:
- name: A Python function, in the default container
  action: greet

- name: A plugin, in an empty image
  action: greet.hello
  docker: scratch

- name: Back on the host
  action: greet
  greeting: Goodbye
  docker: null
