# @package _global_
# Labelled trials from task.path, by output neurons that fire target trains.
# The task divides the learning rate by the size of the data.
defaults:
  - override /task: classification
  - override /network: readout
  - override /rule: span

epochs: 200
rule:
  learning_rate: 0.3
  tau: 25
