# A container file in the manner of Discourse's launcher. The image gets all but the migration:
#
#   playbook examples/pups/app.yml -- --image debian:12 --commit site --skip-tags migrate
#   playbook examples/pups/app.yml -- --image site --commit site --tags migrate
#   playbook import examples/pups/app.yml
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
