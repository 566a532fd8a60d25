params:
  home: /srv/site

run:
- file:
    hook: pages
    path: $home/index.html
    contents: |
      <h1>Untitled</h1>
- file:
    path: /usr/local/bin/show-site
    chmod: +x
    contents: |
      #!/bin/sh
      cat $home/*
- exec:
    tag: migrate
    cd: $home
    cmd: echo "$SITE_NAME is migrated" >status
