# Trains on one GPU, which is lent: if all are busy, the step waits for one.
#   cd examples/gpu && playbook train.yml
whitelist: [train.py]

device: cuda
epochs: 200
lr: 0.01
width: 64
output: out/model.pt

docker:
  image: pytorch/pytorch
  gpus: 1
  memory: 8GiB
  workspace: {writable: [out]}

steps:
- name: Train
  action: train
  timeout: 30m
- name: Show what it left, which is yours
  docker: null
  run: ls -l out
