# @package _global_
task:
  operation: "xor"
