# @package _global_
# Random input patterns to prescribed output trains.
defaults:
  - override /task: mapping
  - override /rule: filt

epochs: 500
network:
  hidden: []
rule:
  learning_rate: 0.01
