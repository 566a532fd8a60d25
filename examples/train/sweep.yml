# An experiment: makes data, trains one network for each combination of settings in a container of
# its own, picks the best on validation data, and reports how that one does on the test set.
#
#   playbook examples/train/sweep.yml --report out/sweep.html
#   playbook examples/train/sweep.yml --resume       after a Ctrl-C, or with more values to try
#   playbook examples/train/sweep.yml -p here        with no Docker
#   playbook examples/train/sweep.yml -p ssh --set machine=HOST
#   playbook examples/train/sweep.yml -p slurm       on a cluster's login node
whitelist: [steps.py, sweep.py]

out: out/sweep
seed: 7
machine: far

docker:
  image: python:3.13-slim
  network: none
  workspace: {writable: ["${{ out }}"]}

profiles:
  here: {docker: null}
  ssh: {remote: "${{ machine }}"}
  slurm: {docker: null, slurm: {cpus: 1, memory: 500m, time: 10m}}

steps:
- id: data
  action: make_data
  points: 400
  noise: 0.04
  generates: ${{ out }}/data.json

- id: fit
  action: fit
  matrix:
    width: [4, 16]
    lr: [3e-3, 3e-2, 3e-1]
  model: w${{ width }}-lr${{ lr }}
  hidden: ["${{ width }}", "${{ width }}"]
  optimizer: {lr: "${{ lr }}", momentum: 0.5, decay: 0.98}
  epochs: 60
  sources: ${{ out }}/data.json
  generates: ${{ out }}/${{ model }}.json

- id: test
  action: test
  best: ${{ steps.fit | best("accuracy") }}

- name: Report
  docker: null
  remote: null
  slurm: null
  run: |
    tee ${{ out }}/report.txt <<END
    Best of ${{ steps.fit | length }}: ${{ steps.test.model }}, with a test accuracy of ${{ steps.test.accuracy }}
    END
