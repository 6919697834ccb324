# @package _global_
# XOR's error against test jitter, for networks trained without and with jitter.
# Sparse hidden spikes and a bank of outputs bear jitter far better than the paper's network.
defaults:
  - override /scaling: low

epochs: 1000
network:
  outputs: 5
rule:
  learning_rate: 0.002
noise:
  train:
    jitter: [0, 1, 2]
  probe_jitter: [0, 0.5, 1, 1.5, 2, 3, 4]
