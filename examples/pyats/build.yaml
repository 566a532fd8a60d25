# A build file of the pyATS image builder. The image gets scripts from a private repository and
# packages from a private index, but neither password.
#
#   export SCRIPTS_URL=https://git.example/network/scripts.git GIT_USER=... GIT_TOKEN=...
#   export INDEX_URL=https://USER:PASSWORD@pypi.example/simple
#   playbook build.yaml
#   docker run --rm network-tests:1.0 pyats run job smoke/smoke_job.py \
#     --testbed-file smoke/testbed.yaml
tag: network-tests:1.0
python: 3.12

env:
  PYTHONPATH: ${WORKSPACE}/scripts
  LAB: first floor

repositories:
  scripts:
    url: "%ENV{ SCRIPTS_URL }"
    requirements_file: true
    credentials:
      username: "%ENV{ GIT_USER }"
      password: "%ENV{ GIT_TOKEN }"

files:
- smoke

packages:
- pyats[library]

pip-config:
  global:
    index-url: "%ENV{ INDEX_URL }"
