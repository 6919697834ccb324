# @package _global_
# XOR for each pair of a learning rate and a window width, as one batch of 10 x 10 x 10 networks.
runs: 10
rule:
  learning_rate: [0.00005, 0.0001, 0.0002, 0.0005, 0.001, 0.002, 0.005, 0.01, 0.02, 0.05]
  tau: [1, 1.5, 2, 3, 4, 6, 8, 12, 16, 24]
