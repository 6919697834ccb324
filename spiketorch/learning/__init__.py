"""The three choices of learning: the output's credit, how hidden layers change, and the optimiser."""
