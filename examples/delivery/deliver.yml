# Compiles a server, builds an image of it, tests the image, pushes it and deploys it. If the new
# version does not become ready, playbook starts the previous version again.
#
#   playbook deliver.yml --set registry=registry.example/team
registry: localhost:5000
version: "1.0"
port: 8080
release: ${{ registry }}/greeter:${{ version }}
steps:
- name: Compile
  run: cc -O2 -static -DVERSION='"${{ version }}"' -o greeter greeter.c
  docker: {image: "gcc:14", workspace: copy, network: none}
  sources: [greeter.c]
  artifacts: [greeter]
  id: compile

- name: Assemble an image that holds nothing else
  action: sys_build
  image: ${{ release }}
  context: artifacts/compile
  inline: |
    FROM scratch
    COPY greeter /
    USER 65534
    ENTRYPOINT ["/greeter"]

- name: Test it as a service
  tags: [test]
  run: wget -qO- http://greeter:8080/ | grep -F 'version ${{ version }}'
  docker:
    image: busybox:1.37
    services:
      greeter: {image: "${{ release }}", ready: {port: 8080, timeout: 10s}}

- name: Publish
  action: sys_push
  image: ${{ release }}

- name: Deploy
  action: sys_deploy
  service: greeter
  container: {image: "${{ release }}", ports: ["127.0.0.1:${{ port }}:8080"]}
  ready: {port: 8080, timeout: 10s}
