# @package _global_
# Classes that differ only in the lags between their inputs. optimizer.delay_rate=[0,1] compares with fixed delays.
defaults:
  - override /task: lags
  - override /network: classes
  - override /rule: cross_entropy
  - override /optimizer: adam

runs: 10
epochs: 30
network:
  hidden: [10]
  delays: 30
  first_delay: 0
  learn_delays: true
  output_delays: 1
  bias: true
  initial_gain: [1, 1]
  readout_gain: 200
  reference_lif:
    tau: 2
optimizer:
  learning_rate: 0.01
