steps:
- {id: a, matrix: {n: [1]}, run: 'echo out; echo [1] >$PLAYBOOK_OUTPUT', generates: "*.none"}
- {name: Never, when: false, run: x}
- {id: c, run: exit 7, retry: 1}
