# Trains two classifiers on interleaved spirals, and checks the better one. It needs only Python.
#
#   playbook train.yml
#   playbook train.yml --set optimizer.lr=0.01 --vars quick.yml
whitelist: [steps.py]

out: out/spirals
seed: 7
epochs: 60
hidden: [16, 16]
optimizer: &sgd {lr: 3e-2, momentum: 0.5, decay: 0.98}

steps:
- name: Make the data
  action: make_data
  points: 400
  noise: 0.04

- name: Train a linear baseline
  id: linear
  action: train
  model: linear
  hidden: []                      # A step's key overrides the same key at the top level.
  epochs: 10
  optimizer: {<<: *sgd, momentum: 0}

- name: Train the network
  id: network
  action: train
  model: network

- name: Evaluate on held-out points
  action: evaluate
  models: [linear, network]
  at_least: 0.9
