name: Release

on:
  push:
    tags: ["v*"]

permissions:
  contents: read

jobs:
  # A release does not trust the committed components. One job rebuilds them, so that the packages
  # of every architecture embed the same bytes.
  components:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - name: Install the tools
        run: |
          rustup default 1.95
          rustup target add wasm32-wasip2
      - name: Rebuild the components from source
        run: |
          plugins/build --check
          plugins/build --force
      - uses: actions/upload-artifact@v4
        with:
          name: components
          path: plugins/dist
          if-no-files-found: error

  package:
    needs: components
    strategy:
      matrix:
        # These are the oldest runners on offer, since the binary needs its runner's glibc or newer.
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
      - name: Remove the committed components
        run: rm -r plugins/dist
      - uses: actions/download-artifact@v4
        with:
          name: components
          path: plugins/dist
      - name: Build the packages, and try each
        run: scripts/check-install
        env:
          # Fat LTO is set here, since in the profile it would slow every test binary's build.
          CARGO_PROFILE_RELEASE_LTO: fat
      - name: Check that the tag is the version
        run: test "$(target/release/playbook --version)" = "playbook ${GITHUB_REF_NAME#v}"
      - uses: actions/upload-artifact@v4
        with:
          name: packages-${{ matrix.runner }}
          path: target/packages/playbook-*

  publish:
    needs: package
    runs-on: ubuntu-latest
    permissions:
      contents: write
    steps:
      - uses: actions/download-artifact@v4
        with:
          pattern: packages-*
          merge-multiple: true
      - name: Publish the release
        env:
          GH_TOKEN: ${{ github.token }}
          GH_REPO: ${{ github.repository }}
        run: |
          sha256sum playbook-* >SHA256SUMS
          gh release create "$GITHUB_REF_NAME" --verify-tag --generate-notes playbook-* SHA256SUMS
