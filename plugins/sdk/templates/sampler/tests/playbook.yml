plugins:
  my-plugin: ../my-plugin.wasm
steps:
- id: fit
  matrix:
    sys_sampler: {plugin: my-plugin, trials: 3, minimize: loss}
    x: {from: 1, to: 9}
  run: |
    echo '{"loss": ${{ (x - 4) ** 2 }}}' >$PLAYBOOK_OUTPUT
- run: echo the best x is ${{ (steps.fit | best("loss", lowest=true)).matrix.x }}
