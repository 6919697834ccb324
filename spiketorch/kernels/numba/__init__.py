"""What the CPU kernels share: compiling and launching, vector instructions, and comparing spike trains."""
