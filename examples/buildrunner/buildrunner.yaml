# A Buildrunner file that writes a site, builds an image of it, and tests the image as a service.
# Buildrunner names a build after its commit, so this folder must be in a git repository.
#
#   playbook buildrunner.yaml                 # Leaves the artifacts in buildrunner.results.
#   playbook buildrunner.yaml -- --push       # Also pushes the image to SITE_REPOSITORY.
#   playbook import buildrunner.yaml          # Prints the same build as a playbook.
{% set base = env.get("BASE_IMAGE", DOCKER_REGISTRY ~ "/busybox:latest") %}
{% set repository = env.get("SITE_REPOSITORY", "example/site") %}
version: 2.0
steps:
  test:
    depends: [image]
    run:
      image: {{ base }}
      services:
        web:
          image: {{ repository }}:{{ BUILDRUNNER_BUILD_DOCKER_TAG }}
          wait_for: [8080]
      cmds:
      {% for page in read_yaml_file("pages.yaml") %}
      - wget -qO- http://web:8080/{{ page }}.html | grep '<h1>' >>report.txt
      {% endfor %}
      artifacts:
        report.txt: {type: smoke-test-results}

  image:
    depends: [pages]
    build:
      inject:
        buildrunner.results/pages/site.tar.gz: .
      dockerfile: |
        FROM {{ base }}
        ADD site.tar.gz /srv
        CMD ["httpd", "-f", "-p", "8080", "-h", "/srv/site"]
    push: {{ repository }}

  pages:
    run:
      image: {{ base }}
      cmds:
      - mkdir site
      {% for page, title in read_yaml_file("pages.yaml").items() %}
      - echo '<h1>{{ title }}</h1>' >site/{{ page }}.html
      {% endfor %}
      artifacts:
        site:
