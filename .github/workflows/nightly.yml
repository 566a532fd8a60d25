name: Nightly

on:
  schedule:
    - cron: "17 3 * * *"
  workflow_dispatch:

permissions:
  contents: read

jobs:
  all-versions:
    runs-on: ubuntu-24.04
    timeout-minutes: 150
    # The tests start engines and clusters of their own, from Debian's packages.
    container:
      image: rust:1.95-bookworm
      options: --privileged --init --volume /var/lib/docker --volume /var/tmp
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - name: Install Docker
        run: |
          apt-get update
          apt-get install -y docker.io bzip2
          rustup component add clippy rustfmt
          setsid dockerd >/var/log/dockerd.log 2>&1 &
          timeout 60 sh -c 'until docker version; do sleep 1; done'
      - uses: mamba-org/setup-micromamba@v2
        with:
          init-shell: none
      - name: Test on every version
        run: scripts/test --all
        env:
          CARGO_PROFILE_RELEASE_OPT_LEVEL: 1
