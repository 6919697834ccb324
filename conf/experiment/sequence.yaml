# @package _global_
# Your own arrays x [trials, time, inputs] and y, from task.path. Each `auto` is derived from their shape.
defaults:
  - override /task: sequences
  - override /network: recurrent
  - override /neuron: adaptive
  - override /rule: auto
  - override /optimizer: adam

runs: 10
epochs: auto
patience: auto
network:
  hidden: [64]
  delays: auto
  delay_step: auto
  initial_gain: [3, 1]
  readout_mode: auto
surrogate:
  height: 0.5
regularizer:
  dropout: 0.15
optimizer:
  learning_rate: 0.03
  batch: auto
  schedule: auto
  average: auto
  clip_norm: 1.5
