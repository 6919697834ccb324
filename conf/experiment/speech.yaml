# @package _global_
# Spoken words as spikes, from task.path and task.test_path in the layout of the Heidelberg digits.
defaults:
  - override /task: decoding
  - override /network: classes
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
network:
  hidden: [64]
  delays: 5
  delay_step: 24
  initial_sd: [0.1, 0.05]
  readout_gain: 20
  reference_lif:
    tau: 32
optimizer:
  learning_rate: 0.005
