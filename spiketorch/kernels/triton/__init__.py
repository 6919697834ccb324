"""What the GPU kernels share: launching, making the inputs, sums over trials, and comparing spike trains.

Memory layout, for one run: spikes are `[trials, time, neurons]`, weights `[pre, delay, post]`, and the drive and its
gradient `[trials, time, post]`. Each kernel spreads a flat range of outputs over its lanes. `post` varies fastest, so
that loads coalesce and no shape wastes lanes. An argument `x_stride` is the stride of `x` between runs, which is 0 if
they share it. Tensors of one shape share one such argument. Offsets are 32-bit within a trial or a run's weights, and
64-bit across those.

Results repeat, since one program sums each output in a fixed order: there are no atomics. No kernel has a matrix
product, which would let Triton use a TF32 unit. Real arguments come in tensors or `as_bits`, since Triton passes a
Python float in single precision.

The simulator in `tests/kernels/ptx/` looks for races. A kernel avoids them by these rules:
- No lane reads what another lane writes in the same launch. Data passes from launch to launch, in stream order, or
  through `tl.sum` and `tl.max`, which synchronise by themselves. The exception is a recurrent scan. Its lanes read
  earlier steps of their own program, and a barrier ends each step.
- A tile of `LANES` numbers has a thread for each, which may load a number and overwrite it. But Triton may give a
  scalar, or the result of a sum, to several threads. There a barrier separates the load from the store.
- Several programs may set the same `changed` flag. They all write 1, and none of them reads it.

Triton's interpreter cannot take a `tl.constexpr` on the left of a tensor, or `&` on a comparison of real scalars.
"""
