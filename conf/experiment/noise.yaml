# @package _global_
# XOR's error against test jitter, for networks trained without and with jitter.
epochs: 1000
noise:
  train:
    jitter: [0, 1, 2]
  probe_jitter: [0, 0.5, 1, 1.5, 2, 3, 4]
