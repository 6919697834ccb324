# @package _global_
task:
  operation: "true"
