"""The kernels of circuits that learn online: `layout.py` and `protocol.py`, with `torch` and `numba` behind them."""
