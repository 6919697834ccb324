"""The job behind `python -m spiketorch.simulate`: its plan, its sweep as one circuit, its intervals and its results."""
