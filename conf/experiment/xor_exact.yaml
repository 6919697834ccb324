# @package _global_
# The paper's neuron, trains and delays, with 4 hidden neurons that learn by gradient: every spike lands on its step.
defaults:
  - override /optimizer: adam

runs: 1000
hidden_rule: surrogate
task:
  presentations: null
  tolerance: 0
network:
  hidden: [4]
  initial_mean: [0.1, 0.03]
  initial_sd: [0.15, 0.03]
  weight_limit: 1000
  scale_to_neuron: true
rule:
  learning_rate: 1 # Adam sets the size of a step
  acausal_ratio: 0
optimizer:
  learning_rate: 0.05
  beta2: 0.99
  batch: null
