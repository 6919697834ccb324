# @package _global_
defaults:
  - override /task: yinyang
  - override /network: classes
  - override /rule: cross_entropy
  - override /optimizer: adam

runs: 10
epochs: 40
network:
  hidden: [64]
  delays: 4
  delay_step: 10
  initial_mean: [0.2, 0]
  initial_sd: [0.5, 0.3]
  reference_lif:
    tau: 40
    tau_synapse: 10
surrogate:
  slope: 25
