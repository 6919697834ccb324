# @package _global_
# The waves of a heartbeat, labelled at each step: task.path=QTDB_train.mat task.test_path=QTDB_test.mat
defaults:
  - override /task: sequences
  - override /network: recurrent
  - override /neuron: adaptive
  - override /rule: cross_entropy
  - override /optimizer: adam

runs: 10
epochs: 100
task:
  validation_fraction: 0.05
  unlabelled_class: 0  # as in all published figures
  normalise: false
network:
  hidden: [36, 36]
  delays: 1
  initial_gain: [10, 1]
  readout_mode: steps
surrogate:
  height: 0.5
regularizer:
  dropout: 0.15
optimizer:
  learning_rate: 0.015
  batch: 16
  schedule: constant
  average: 0.995
  clip_norm: 1.5
