# An experiment. It makes data, and trains one network for each combination of settings, each in its
# own container. It then picks the best network on validation data, and reports its test accuracy.
#
#   playbook sweep.yml --report out/sweep.html
#   playbook sweep.yml --resume                    # After a Ctrl-C, or after adding values to try.
#   playbook sweep.yml -p here                     # Without Docker.
#   playbook sweep.yml -p ssh --set machine=HOST   # On another machine.
#   playbook sweep.yml -p slurm                    # On a cluster, from its login node.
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
