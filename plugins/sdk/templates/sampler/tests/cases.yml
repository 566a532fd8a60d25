# For `playbook plugin test`. A `search` is a step's `matrix`, and `run` is the script of each trial.
# `result` lists the trials.
- name: it tries the ends and the middle, and no more
  search:
    sys_sampler: {trials: 10, minimize: loss}
    x: {from: 1, to: 9}
    size: [small, medium, large]
  run: echo loss=${{ x }} >$PLAYBOOK_OUTPUT
  result:
  - {matrix: {x: 1, size: small}, status: ok}
  - {matrix: {x: 5, size: medium}, status: ok}
  - {matrix: {x: 9, size: large}, status: ok}

- name: it prunes a trial that diverges
  search:
    sys_sampler: {trials: 1, minimize: loss}
    x: {from: 1, to: 9}
  run: |
    echo '{"loss": NaN}' >>$PLAYBOOK_METRICS
    sleep 60
  result:
  - {matrix: {x: 1}, status: pruned}

- name: it works in a playbook
  playbook: playbook.yml
  output: the best x is 5
