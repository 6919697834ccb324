"""The GPU kernels.

Memory layout, for one run: spikes are bytes `[patterns, time, neurons]`, weights `[pre, delay, post]`,
and the drive and the credit `[patterns, time, post]`. Each kernel spreads a flat range of outputs over
its lanes, with `post` varying fastest, so that loads coalesce and no shape wastes lanes. A tensor that
runs share has a `..._stride` of 0. Offsets are 32-bit within a run and 64-bit across runs.

Results repeat, since each output is summed by one program in a fixed order: there are no atomics.
Spikes select weights by masked loads. A matrix product would let Triton use a TF32 unit.
Real constants come in tensors, since Triton passes a Python float in single precision.

Races, which the interpreter cannot show:
- No kernel reads what another lane writes in the same launch. Data passes from launch to launch, in
  stream order, or through `tl.sum` and `tl.max`, which synchronise by themselves.
- `_learn` and `_scale` overwrite the weights that they read. Triton may give one lane to several threads,
  so a barrier separates the load from the store.
- `_scan_back` adds to the credit in place, and `_integrate` turns the drive into voltages in place. Their
  tiles have a lane for each thread, so the thread that loads a number is the one that stores it.
- Several programs may set the same `changed` flag. They all write 1, and none of them reads it.
"""
