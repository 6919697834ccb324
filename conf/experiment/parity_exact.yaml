# @package _global_
defaults:
  - xor_exact

runs: 400
epochs: 1000
task:
  operation: parity
  bits: 4
network:
  hidden: [20]
optimizer:
  learning_rate: 0.015
