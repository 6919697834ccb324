# No hidden layer, delays up to 40 ms, and weights that start at 0 and are in effect never clipped.
hidden: []
delay_step: 4
initial_min: 0
initial_max: 0
weight_limit: 1000
scale_to_neuron: true
