# @package _global_
# As sequence, with neurons that NIR can export: each is a LIF that learns its time constant.
defaults:
  - sequence
  - override /neuron: leaky
