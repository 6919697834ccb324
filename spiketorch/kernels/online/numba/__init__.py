"""Circuits on the CPU, driven by events. A thread takes one run through all steps of a chunk, while it is in the cache.

`circuit` emits that loop over time, from the parts in `populations`, `synapses` and `recording`. The formulas are
inlined, and the sizes are constants. So each `Layout` compiles once, whatever its numbers are. `launch` calls it.
"""

from spiketorch.kernels.online.numba.launch import bind

SHARES_TRACES = True

__all__ = ["SHARES_TRACES", "bind"]
