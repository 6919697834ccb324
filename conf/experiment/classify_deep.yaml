# @package _global_
# As classify, with a hidden layer that learns.
defaults:
  - classify

runs: 10
network:
  hidden: [64]
