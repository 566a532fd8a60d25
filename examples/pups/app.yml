# A container file like those of Discourse's launcher. The first command provisions an image without
# the migration, the second adds the migration, and the third prints the file as a playbook.
#
#   playbook app.yml -- --image debian:12 --commit site --skip-tags migrate
#   playbook app.yml -- --image site --commit site --tags migrate
#   playbook import app.yml -- --image debian:12 --commit site
templates:
- site.template.yml

params:
  title: Field notes

env:
  SITE_NAME: "{{config}}"

hooks:
  after_pages:
  - replace:
      filename: /srv/site/index.html
      from: /<h1>.*<\/h1>/
      to: <h1>$title</h1>
