# For `playbook plugin test`. The step under `admit` is judged and not run, so no engine is needed.
- name: it allows an image of its registry
  config: {registry: registry.example}
  admit: {run: "true", docker: registry.example/team/app}

- name: it denies another image
  config: {registry: registry.example}
  admit: {run: "true", docker: ubuntu}
  error: ubuntu is not from registry.example

- name: it sees the base of a build
  config: {registry: registry.example}
  admit: {action: sys_build, image: app, inline: FROM debian}
  error: debian is not from registry.example

- name: a step with no image runs
  playbook: playbook.yml
  output: It was allowed
