name: Release

on:
  push:
    tags: ["v*"]

permissions:
  contents: read

jobs:
  package:
    strategy:
      matrix:
        # The oldest that are offered, since the binary needs their glibc.
        runner: [ubuntu-22.04, ubuntu-22.04-arm]
    runs-on: ${{ matrix.runner }}
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0
          persist-credentials: false
      - name: Install the tools
        run: |
          rustup default 1.95
          sudo apt-get update
          sudo apt-get install -y busybox-static python3-venv
      - name: Build the packages, and try each
        run: scripts/check-install
        env:
          # Not in the profile, where each test binary would pay for it too.
          CARGO_PROFILE_RELEASE_LTO: fat
      - name: Check that the tag is the version
        run: test "$(target/release/playbook --version)" = "playbook ${GITHUB_REF_NAME#v}"
      - uses: actions/upload-artifact@v4
        with:
          name: ${{ matrix.runner }}
          path: target/packages/playbook-*

  publish:
    needs: package
    runs-on: ubuntu-latest
    permissions:
      contents: write
    steps:
      - uses: actions/download-artifact@v4
        with:
          merge-multiple: true
      - name: Publish the release
        env:
          GH_TOKEN: ${{ github.token }}
          GH_REPO: ${{ github.repository }}
        run: |
          sha256sum playbook-* >SHA256SUMS
          gh release create "$GITHUB_REF_NAME" --verify-tag --generate-notes playbook-* SHA256SUMS
