# @package _global_
# As speech, with a recurrent layer of adaptive neurons and a validation set.
defaults:
  - override /task: decoding
  - override /network: recurrent
  - override /neuron: adaptive
  - override /rule: cross_entropy
  - override /optimizer: adam

runs: 10
epochs: 20
task:
  dt: 8
  duration: 960
  tail: 0
  bias: false
  normalise: false
  logistic: false
  validation_fraction: 0.05
network:
  hidden: [64]
  delays: 5
  delay_step: 24
  initial_gain: [3, 1]
surrogate:
  height: 0.5
regularizer:
  dropout: 0.15
optimizer:
  learning_rate: 0.03
  batch: 32
  clip_norm: 1.5
