# @package _global_
defaults:
  - override /network: hidden80

task:
  presentations: null # each pattern once, so that the hidden layer settles for good
  operation: parity
  bits: 4
network:
  outputs: 3
rule:
  learning_rate: 0.002
