"""The three choices of learning: the loss on the output, how hidden layers change, and the optimiser."""
