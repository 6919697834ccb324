"""The kernels of learning by gradient: backpropagation through time, with a surrogate gradient for each spike."""
