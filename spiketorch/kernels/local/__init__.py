"""The kernels of the paper's local learning: a learning window into the output layer, and synaptic scaling below."""
