# The same steps in containers. Nothing is installed in either image.
whitelist: [hello.py]
plugins:
  greet: ../../plugins/dist/greet.wasm

greeting: Hello
who: world
place: host

docker:
  image: python:3.13-slim
  vars:                       # context inside the container only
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
