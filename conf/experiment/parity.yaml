# @package _global_
task:
  operation: parity
  bits: 4
network:
  hidden: [80]
  outputs: 3
rule:
  learning_rate: 0.002
