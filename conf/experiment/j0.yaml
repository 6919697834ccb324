# @package _global_
task:
  operation: "j0"
