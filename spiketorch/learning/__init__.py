"""Learning windows for the output layer, and synaptic scaling for the hidden ones."""
