# @package _global_
# Recurrent layers under a readout, and how they are trained. Weights are in units of the threshold.
hidden_rule: surrogate
network:
  recurrent: true
  first_delay: 0
  bias: true
  output_delays: 1
  readout_tau: auto
  readout_gain: 1
  weight_limit: 1000
  scale_to_neuron: auto
  reference_lif:
    rest: 0
    threshold: 15
    reset: 0
    tau: auto
