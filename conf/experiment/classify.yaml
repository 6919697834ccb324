# @package _global_
# Labelled trials from task.path. The task divides the learning rate by the size of the data.
defaults:
  - override /task: classification
  - override /rule: span

epochs: 200
network:
  hidden: []
  delay_step: 4
  initial_min: 0
  initial_max: 0
  weight_limit: 1000
rule:
  learning_rate: 0.3
  tau: 25
