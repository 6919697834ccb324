# @package _global_
# A class readout over neurons whose threshold is 1 mV above rest.
hidden_rule: surrogate
network:
  readout_gain: 10
  weight_limit: 1000
  scale_to_neuron: true
  reference_lif:
    rest: 0
    threshold: 1
    reset: 0
