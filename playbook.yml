# This project's own tasks. `playbook list` shows them, and `playbook run` lints and tests.
steps:
- id: tools
  name: Install what the linters and the tests need
  run: scripts/install-test-tools
- id: lint
  name: Run the formatters, linters and type checkers
  needs: [tools]
  run: scripts/lint
- id: manual
  name: Build the manual, and check its links
  needs: [tools]
  run: scripts/manual
- id: test
  name: Run the tests; the words after -- choose some
  needs: [tools]
  run: scripts/test ${{ args | words }}
- id: package
  name: Build the static tarballs and wheels into target/packages
  needs: []
  tags: [never]
  run: scripts/package
- id: release
  name: Lint, test and package, and then install the packages
  needs: [lint, manual, test, package]
  tags: [never]
  run: scripts/check-static && scripts/check-install
