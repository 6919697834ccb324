# @package _global_
# Labelled trials from task.path, by a class readout without a hidden layer. Each `auto` is derived from the data.
defaults:
  - override /task: decoding
  - override /network: classes
  - override /rule: cross_entropy
  - override /optimizer: adam

epochs: auto
network:
  hidden: []
  delays: auto
  delay_step: auto
  initial_sd: auto
  readout_gain: auto
  readout_time: auto
  reference_lif:
    tau: auto
    tau_synapse: auto
optimizer:
  learning_rate: auto
  batch: auto
  penalty: auto
