name: Release

on:
  push:
    tags: ["v*"]

permissions:
  contents: read

jobs:
  package:
    runs-on: ubuntu-24.04
    timeout-minutes: 120
    # The checks start an engine of their own, from Debian's packages.
    container:
      image: rust:1.95-bookworm
      options: --privileged --init --volume /var/lib/docker --volume /var/tmp
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0
          persist-credentials: false
      - name: Install Docker
        run: |
          apt-get update
          apt-get install -y docker.io bzip2
          git config --global --add safe.directory '*'
          setsid dockerd >/var/log/dockerd.log 2>&1 &
          timeout 60 sh -c 'until docker version; do sleep 1; done'
      - uses: mamba-org/setup-micromamba@v2
        with:
          init-shell: none
      - name: Install the tools
        run: scripts/install-test-tools
      # A release does not trust the committed components.
      - name: Rebuild the components from source
        run: |
          plugins/build --check
          plugins/build --force
      - name: Build the packages
        run: scripts/package
      - name: Check that the tag is the version, and take its notes from the changelog
        run: scripts/release-notes "$GITHUB_REF_NAME" >target/packages/NOTES.md
      - name: Try the packages
        run: |
          scripts/check-static
          scripts/check-install
      - uses: actions/upload-artifact@v4
        with:
          name: packages
          path: target/packages
          if-no-files-found: error

  publish:
    needs: package
    runs-on: ubuntu-latest
    permissions:
      contents: write
    steps:
      - uses: actions/download-artifact@v4
        with:
          name: packages
      - name: Publish the release
        env:
          GH_TOKEN: ${{ github.token }}
          GH_REPO: ${{ github.repository }}
        run: |
          sha256sum --check SHA256SUMS
          gh release create "$GITHUB_REF_NAME" --verify-tag --notes-file NOTES.md playbook-* SHA256SUMS
