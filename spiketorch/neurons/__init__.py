"""The built-in neurons. Each is a `Neuron` like a user's, with its equations in `step`."""
