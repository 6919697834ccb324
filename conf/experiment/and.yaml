# @package _global_
task:
  operation: "and"
