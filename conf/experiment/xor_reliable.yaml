# @package _global_
# XOR with a bank of output neurons, whose distances are summed for the decision.
runs: 1000
epochs: 500
task:
  # Each pattern once. A lopsided random draw would shift the hidden rates, and scaling would undo a solution.
  presentations: null
network:
  outputs: 5
rule:
  learning_rate: 0.008
