# @package _global_
# Random input patterns to prescribed output trains.
defaults:
  - override /task: mapping
  - override /network: direct
  - override /rule: filt

epochs: 500
rule:
  learning_rate: 0.01
