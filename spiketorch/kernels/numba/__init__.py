"""Vectorised, threaded kernels for the CPU."""
