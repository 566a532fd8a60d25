# Trains on one GPU, which playbook reserves for the step. If every GPU is busy, the step waits.
#
#   playbook train.yml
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
- name: Show that the output belongs to your user
  docker: null
  run: ls -l out
