"""The forward and backward pass of one layer, on dense tensors. The `torch.nn` modules call these in each step.

A kernel is bound to its sizes and its scratch once for each shape, and a call only hands over its tensors.
`single_layer_kernels` has the kernels.
"""

import functools
import math
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from spiketorch.kernels.bptt.numba import group_sums, scans, single_layer_kernels as kernels, trial
from spiketorch.kernels.bptt.numba.recurrent_scans import workspace_rows
from spiketorch.kernels.bptt.protocol import DenseLayer, InputGrads, LayerResult, LayerShape, OutputGrads
from spiketorch.kernels.numba.jit import Launch, new_result, round_up, worker_buffers, workers
from spiketorch.kernels.numba.simd import LANES
from spiketorch.kernels.threads import thread_count

_GROUPS = 8  # of trials, at most. Each sums its gradient on its own, so the number of threads changes no bit
_WORTH_THREADS = 2**20  # products of an input and a weight in one call. Fewer take less time than waking a thread
_KEPT_LAUNCHES = 32
_KEPT_NUMBERS = 2**18  # in a trial. For a larger one, binding takes no time to speak of, and scratch takes much memory


class _Binding(NamedTuple):
    """All that a bound kernel depends on."""

    shape: LayerShape
    runs: int
    trials: int
    steps: int
    dtype: torch.dtype
    program: Any
    has_weights: bool
    is_backward: bool
    has_scan: bool  # a backward pass needs none if only the drive has a gradient
    threads: int
    caller: int  # each of a user's threads needs scratch of its own

    @property
    def groups(self) -> int:
        return min(_GROUPS, -(-self.trials // 8))

    @property
    def grad_rows(self) -> int:
        """The rows of a group's gradient: for the weights, for the recurrent ones, and for the coefficients."""
        shape = self.shape
        return shape.pre * shape.delays.number * self.has_weights + shape.post * shape.delays.recurrent + shape.rows


class _Launches(NamedTuple):
    main: Launch
    group_sums: Launch | None = None  # of a backward pass with parameters
    sums: Sequence[float] = ()  # a view of those of a forward pass


def _binding(layer: DenseLayer, *, is_backward: bool, has_scan: bool) -> _Binding:
    _, trials, steps, _ = layer.inputs.shape
    return _Binding(
        shape=layer.shape,
        runs=layer.per_neuron.shape[0],
        trials=trials,
        steps=steps,
        dtype=layer.inputs.dtype,
        program=layer.neurons.program,
        has_weights=layer.weights is not None,
        is_backward=is_backward,
        has_scan=has_scan,
        threads=thread_count(),
        caller=threading.get_ident(),
    )


def _bind(binding: _Binding, most_workers: int | None = None) -> _Launches:
    dtype = binding.dtype
    n, offsets, terms = trial.sizes_of(binding.shape, binding.steps)
    listed = n.steps * max(n.pre, n.post if n.recurrent else 0)
    layer = kernels.Layer(
        n=n,
        runs=binding.runs,
        trials=binding.trials,
        has_weights=binding.has_weights,
        scan=scans.scan_address(binding.program, binding.shape, dtype, binding.is_backward) if binding.has_scan else 0,
        offsets=offsets,
        terms=terms,
        step_offsets=np.arange(n.steps) * n.width,
        codes=worker_buffers(torch.int32, listed),
        numbers=worker_buffers(dtype, n.span + listed),
        workspace=worker_buffers(dtype, workspace_rows(binding.program) * n.width) if n.recurrent else None,
        padded=worker_buffers(dtype, n.steps * max(n.width, n.pre_width)),
    )
    if not binding.is_backward:
        masks = worker_buffers(torch.int64, n.steps * -(-n.post // 64))
        sums = np.zeros(workers())
        forward = kernels.Forward(layer=layer, masks=masks, coefficients=binding.shape.rows, sums=sums)
        return _Launches(Launch(kernels.layer_forward, forward, dtype, most_workers=most_workers), sums=sums.data)
    arguments = kernels.Backward(
        layer=layer,
        groups=binding.groups,
        grad_size=binding.grad_rows * n.width,
        transposed=worker_buffers(dtype, n.delays * n.post * n.pre_width) if binding.has_weights else None,
    )
    rows = binding.grad_rows
    summing = group_sums.bind(binding.shape, binding.runs, binding.groups, rows, dtype) if rows else None
    return _Launches(Launch(kernels.layer_backward, arguments, dtype), summing)


_bind_and_keep = functools.lru_cache(_KEPT_LAUNCHES)(_bind)


def _launches(binding: _Binding) -> _Launches:
    shape = binding.shape
    numbers = max(binding.steps, shape.delays.number * min(shape.pre, shape.post)) * max(shape.pre, shape.post)
    return (_bind_and_keep if numbers <= _KEPT_NUMBERS else _bind)(binding)


def _padded(tensor: Tensor | None) -> Tensor | None:
    """Return a contiguous tensor whose last dimension fills whole vectors, or None for an empty one."""
    if tensor is None or not tensor.numel():
        return None
    missing = -tensor.shape[-1] % LANES
    return (pad(tensor, (0, missing)) if missing else tensor).contiguous()


def _unpadded(tensor: Tensor | None, size: int) -> Any:
    return tensor if tensor is None or tensor.shape[-1] == size else tensor[..., :size].contiguous()


def _layer_tensors(layer: DenseLayer, *, is_backward: bool, needs_weights: bool) -> kernels.LayerTensors:
    recurrent = None
    if layer.recurrent is not None:
        rows = (layer.recurrent.permute(0, 3, 2, 1) if is_backward else layer.recurrent.mT).flatten(1, 2)
        recurrent = pad(rows, (0, -rows.shape[2] % LANES, 0, 1)).contiguous()  # the backward scan reads one more row
    return kernels.LayerTensors(
        inputs=layer.inputs,
        weights=_padded(layer.weights.mT) if needs_weights and layer.weights is not None else None,
        recurrent=recurrent,
        per_neuron=_padded(layer.per_neuron),
        scalars=layer.neurons.scalars,
    )


def layer_forward(layer: DenseLayer) -> LayerResult:
    binding = _binding(layer, is_backward=False, has_scan=True)
    sizes = layer.neurons.program.sizes
    post = binding.shape.post

    def padded_result(is_needed: bool, *shape: int) -> Any:
        if not is_needed:
            return None
        return new_result(binding.dtype, binding.runs, binding.trials, *shape, round_up(post, LANES))

    outputs = new_result(binding.dtype, binding.runs, binding.trials, binding.steps, post)
    saved = padded_result(True, sizes["slots"], binding.steps)
    state = padded_result(layer.needs_state, sizes["variables"])
    pending = padded_result(layer.needs_state, layer.delays.longest)
    traces = padded_result(layer.needs_traces, sizes["variables"], binding.steps)
    own = kernels.ForwardTensors(
        saved=saved,
        outputs=outputs,
        state=_padded(layer.state),
        pending=_padded(layer.pending),
        new_state=state,
        new_pending=pending,
        traces=traces,
        noise_keys=layer.noise_keys,
    )
    launches = _launches(binding)
    launches.main.run_on(_layer_tensors(layer, is_backward=False, needs_weights=True), own)
    return LayerResult(
        outputs=outputs,
        saved=saved,
        state=_unpadded(state, post),
        pending=_unpadded(pending, post),
        traces=_unpadded(traces, post),
        is_finite=binding.has_weights and math.isfinite(sum(launches.sums)),
    )


def layer_in_pieces(layer: DenseLayer) -> Callable[[], Tensor]:
    binding = _binding(layer, is_backward=False, has_scan=True)
    sizes = layer.neurons.program.sizes
    post = binding.shape.post
    zeros = layer.inputs.new_zeros
    by_trial = binding.runs, binding.trials
    outputs = zeros(*by_trial, binding.steps, post)
    state = zeros(*by_trial, sizes["variables"], round_up(post, LANES))
    saved = zeros(*by_trial, sizes["slots"], binding.steps, round_up(post, LANES))
    shared = _layer_tensors(layer, is_backward=False, needs_weights=True)
    own = kernels.ForwardTensors(saved=saved, outputs=outputs, new_state=state, noise_keys=layer.noise_keys)
    is_small = math.prod(by_trial) * binding.steps * binding.shape.pre * post < _WORTH_THREADS
    launch = _bind(binding, most_workers=1 if is_small else None).main

    def kernel() -> Tensor:
        nonlocal own
        launch.run_on(shared, own)
        if own.state is None:
            own = own._replace(state=state)
        return outputs

    return kernel


def layer_backward(layer: DenseLayer, grads: OutputGrads) -> InputGrads:
    binding = _binding(layer, is_backward=True, has_scan=grads.outputs is not None)
    pre = binding.shape.pre
    post = binding.shape.post
    width = round_up(post, LANES)
    empty = layer.inputs.new_empty
    by_group = empty(binding.runs, binding.groups, binding.grad_rows, width)
    grad_input = None
    if grads.needs_input_grad:
        grad_input = new_result(binding.dtype, binding.runs, binding.trials, binding.steps, pre)
    grad_state = empty(*layer.state.shape[:3], width) if layer.state is not None and binding.has_scan else None
    grad_pending = None if layer.pending is None else empty(*layer.pending.shape[:3], width)
    own = kernels.BackwardTensors(
        saved=grads.saved if binding.has_scan else None,
        spikes=grads.spikes,
        grad_outputs=grads.outputs,
        grad_final=_padded(grads.state),
        grad_traces=_padded(grads.traces),
        grad_drive=_padded(grads.drive),
        grad=by_group,
        grad_input=grad_input,
        grad_state=grad_state,
        grad_pending=grad_pending,
    )
    launches = _launches(binding)
    launches.main.run_on(_layer_tensors(layer, is_backward=True, needs_weights=grads.needs_input_grad), own)
    result = InputGrads(
        weights=None if layer.weights is None else empty(layer.weights.shape),
        per_neuron=empty(layer.per_neuron.shape),
        inputs=grad_input,
        state=_unpadded(grad_state, post),
        pending=_unpadded(grad_pending, post),
        recurrent=None if layer.recurrent is None else empty(layer.recurrent.shape),
    )
    if launches.group_sums:
        sums = group_sums.Tensors(
            by_group=by_group, weights=result.weights, recurrent=result.recurrent, per_neuron=result.per_neuron
        )
        launches.group_sums.run_on(sums)
    return result
