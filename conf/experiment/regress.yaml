# @package _global_
# A continuous signal, such as a position, from a recording: task.path=SPIKES task.signal=TABLE
defaults:
  - override /task: regression
  - override /network: recurrent
  - override /neuron: adaptive
  - override /rule: squared_error
  - override /optimizer: adam

runs: 5
epochs: auto
network:
  hidden: [64]
  delays: 1
  delay_step: auto
  initial_gain: [1, 1]
  readout_mode: steps
surrogate:
  height: 0.5
regularizer:
  dropout: 0.15
optimizer:
  learning_rate: 0.03
  batch: 16
  clip_norm: 1.5
