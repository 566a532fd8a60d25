# Runs tests against a real Redis, which playbook starts before the step and removes after it.
#
#   playbook test.yml
steps:
- name: Test the rate limiter
  run: python3 -m unittest -v
  timeout: 2m
  env: {REDIS_HOST: cache}
  docker:
    image: python:3.13-slim
    services:
      cache:
        image: redis:7
        command: [redis-server, --save, "", --protected-mode, "no"]
        ready: {run: [redis-cli, ping], timeout: 30s}
