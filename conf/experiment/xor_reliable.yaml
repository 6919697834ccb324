# @package _global_
# XOR with a bank of output neurons, whose distances are summed for the decision.
runs: 1000
epochs: 500
network:
  outputs: 5
rule:
  learning_rate: 0.004
