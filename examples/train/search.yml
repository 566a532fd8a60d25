# A search for the width and the learning rate of a network. Each trial is chosen from the results
# of the earlier ones, and a trial whose loss is behind the others' is stopped early.
#
#   playbook search.yml -j 2 --report out/search.html
#   playbook search.yml -j 2                      # After raising `trials`: keeps the first 20.
#   playbook results fit --sort accuracy --descending
whitelist: [steps.py, sweep.py]
plugins:
  search: {src: "bundled:search", config: {prune: median, warmup: 10}}

out: out/search
seed: 7

steps:
- id: data
  action: make_data
  points: 400
  noise: 0.04
  generates: ${{ out }}/data.json

- id: fit
  action: fit
  matrix:
    sys_sampler: {plugin: search, trials: 20, minimize: loss, seed: 1}
    width: {from: 2, to: 16, log: true}
    lr: {from: 1e-3, to: 0.5, log: true}
  model: w${{ width }}-lr${{ lr }}
  hidden: ["${{ width }}", "${{ width }}"]
  optimizer: {lr: "${{ lr }}", momentum: 0.5, decay: 0.98}
  epochs: 40
  sources: ${{ out }}/data.json
  generates: ${{ out }}/${{ model }}.json

- id: test
  action: test
  best: ${{ steps.fit | best("accuracy") }}

- run: echo "${{ steps.test.model }} has a test accuracy of ${{ steps.test.accuracy }}"
