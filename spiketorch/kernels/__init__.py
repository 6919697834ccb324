"""The arithmetic of training, on three backends: torch, numba and Triton.

`local/` has the kernels of the paper's learning, and `bptt/` those of learning by gradient. Each has a protocol of
its own. The files here hold what the two share, and `selection` chooses a backend.
"""
