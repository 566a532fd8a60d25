# A Freight Forwarder file: a web server links to an API, and mounts pages from a data container.
#
#   where="--environment development --data-center local"
#   playbook freight-forwarder.yml -- quality-control $where --service api --test true
#   for service in api pages web; do
#     playbook freight-forwarder.yml -- export $where --service $service --tag 1
#   done
#   playbook freight-forwarder.yml -- deploy $where --service api
#   curl http://127.0.0.1:8080/cgi-bin/stage
#   playbook freight-forwarder.yml -- offload $where --service api
#
# `export` and `deploy` need a registry: docker run -d -p 127.0.0.1:5000:5000 registry:2
team: example
project: shop
repository: git@example.com:example/shop.git

registries:
  default:
    address: http://127.0.0.1:5000

api:
  build: ./api
  test: ./api/tests
  detach: true
  env_vars: [STAGE=unknown]

pages:
  build: ./pages
  volumes: [/www]

web:
  build: ./web
  detach: true
  links: [api]
  volumes_from: ["pages:ro"]
  ports: ["127.0.0.1:8080:80"]

environments:
  development:
    api:
      env_vars: [STAGE=development]
    local:
      deploy:
        api:
          image: default/example/shop-api:local-development-1
          env_vars: [STAGE=deployed]
        pages:
          image: default/example/shop-pages:local-development-1
        web:
          image: default/example/shop-web:local-development-1
