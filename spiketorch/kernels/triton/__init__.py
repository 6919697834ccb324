"""What the GPU kernels share: launching, simulating a layer, and comparing spike trains.

Memory layout, for one run: spikes are `[trials, time, neurons]`, weights `[pre, delay, post]`, and the drive and its
gradient `[trials, time, post]`. Each kernel spreads a flat range of outputs over its lanes. `post` varies fastest, so
that loads coalesce and no shape wastes lanes. A tensor that the runs share has a `..._stride` of 0. Offsets are 32-bit
within a run and 64-bit across runs.

Results repeat, since one program sums each output in a fixed order: there are no atomics. Spikes select weights by
masked loads, because a matrix product would let Triton use a TF32 unit. Real constants come in tensors, since Triton
passes a Python float in single precision.

The interpreter cannot show races, so these are the reasons why there are none:
- No kernel reads what another lane writes in the same launch. Data passes from launch to launch, in
  stream order, or through `tl.sum` and `tl.max`, which synchronise by themselves. The exception is a recurrent
  scan. Its lanes read earlier steps of their own program, and a barrier ends each step.
- `_learn` and `_scale` overwrite the weights that they read. Triton may give one lane to several threads,
  so a barrier separates the load from the store.
- `_lif_forward` may turn the drive into voltages in place. Its tiles have a lane for each thread, so the thread that
  loads a number is the one that stores it.
- Several programs may set the same `changed` flag. They all write 1, and none of them reads it.
"""
