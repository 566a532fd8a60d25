n: 1
steps:
- {id: a, matrix: {m: [1.5]}, env: {A: b}, run: 'echo ${{ n }}; echo [7] >$PLAYBOOK_OUTPUT'}
- {action: sys_file, path: made, contents: a, docker: {image: scratch, workspace: rw}}
