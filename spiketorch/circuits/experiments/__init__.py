"""The circuits of four papers, each with its inputs and its measures. `python -m spiketorch.simulate` runs them."""
