# For `playbook plugin test`. These need no engine: `result` is the mounts as they would be made.
- name: it protects its folder, and no other
  config: {protect: /srv/data}
  review: ["/srv/data/images:/images:rw", "/srv/database:/db:rw"]
  result: ["/srv/data/images:/images", "/srv/database:/db:rw"]

- name: it denies devices
  config: {protect: /srv/data}
  review: ["/dev/fuse:/dev/fuse"]
  error: no devices here

# With Docker at hand, this runs it in a real playbook:
# - {name: a step cannot write, playbook: playbook.yml}
