"""The forward and backward pass of one layer. Each launch covers all runs and trials."""

import triton
import triton.language as tl
from torch import Tensor

from spiketorch.kernels.bptt.protocol import DenseLayer, InputGrads, LayerResult, OutputGrads
from spiketorch.kernels.bptt.triton.scans import scans
from spiketorch.kernels.triton.jit import LANES, TERMS, Int, Launch, Launches, Pointer, launch, program, tile
from spiketorch.kernels.triton.layers import drive_launch, layer_sizes, sum_over_inputs

_PARTIAL_SUMS = 2**20  # of one run's weight gradient, at most. So many lanes fill a GPU


def _sizes(layer: DenseLayer) -> dict[str, int]:
    weights = (
        len(layer.per_neuron),
        layer.shape.pre * (layer.weights is not None),
        layer.shape.post,
        layer.delays.number,
    )
    return layer_sizes(weights, layer.inputs, layer.delays) | layer.neurons.program.sizes


def layer_forward(layer: DenseLayer) -> LayerResult:
    n = _sizes(layer)
    empty = layer.inputs.new_empty
    longest = layer.delays.longest
    launches = []
    runs, trials, steps, post = (n[name] for name in ("runs", "trials", "steps", "post"))
    if layer.weights is None:
        drive = layer.inputs.expand(runs, -1, -1, -1).contiguous()
    else:
        drive = empty(runs, trials, n["arrivals"], post)
        weights = layer.weights.mT.contiguous()
        launches.append(drive_launch(n, drive, inputs=layer.inputs, weights=weights, changed=None))
    if layer.pending is not None and launches:
        Launches(drive.device, (launches.pop(),))()
        drive[:, :, :longest] += layer.pending
    outputs = empty(runs, trials, steps, post)
    saved = empty(runs, trials, n["slots"], steps, post)
    final = empty(runs, trials, n["variables"], post) if layer.needs_state else None
    traces = empty(runs, trials, n["variables"], steps, post) if layer.needs_traces else None
    tensors = {"drive": drive, "outputs": outputs, "saved": saved, "state": layer.state, "final": final}
    recurrent = None if layer.recurrent is None else layer.recurrent.mT.contiguous()
    scan = _scan_launch(layer, "forward", n, traces=traces, recurrent=recurrent, noise_keys=layer.noise_keys, **tensors)
    Launches(drive.device, (*launches, scan))()
    return LayerResult(outputs, saved, final, drive[:, :, steps:].contiguous() if layer.needs_state else None, traces)


def _scan_launch(layer: DenseLayer, which: str, n: dict[str, int], **tensors: Tensor | None) -> Launch:
    """A recurrent layer has a program for each trial, whose lanes are all of its neurons."""
    trials = n["runs"] * n["trials"]
    width = 0 if layer.recurrent is None else triton.next_power_of_2(max(32, n["post"]))
    return launch(
        getattr(scans(layer.neurons.program, width), which),
        n,
        items=trials if width else 1,
        lanes=1 if width else trials * n["post"],
        per_neuron=layer.per_neuron.contiguous(),
        scalars=layer.neurons.scalars,
        **tensors,
    )


def layer_backward(layer: DenseLayer, grads: OutputGrads) -> InputGrads:
    n = _sizes(layer)
    weights = layer.weights
    like = layer.inputs
    runs, trials, steps, pre, post = (n[name] for name in ("runs", "trials", "steps", "pre", "post"))
    grad_drive = like.new_zeros(runs, trials, n["arrivals"], post)
    grad_input = None
    grad_rows = like.new_zeros(runs, trials, n["rows"], post)
    grad_recurrent = None
    grad_state = None if layer.state is None or grads.outputs is None else layer.state.new_empty(layer.state.shape)
    if grads.outputs is not None:
        scan = _scan_launch(
            layer,
            "backward",
            n,
            grad_drive=grad_drive,
            saved=grads.saved,
            grad_outputs=grads.outputs,
            grad_final=grads.state,
            grad_traces=grads.traces,
            grad_rows=grad_rows,
            grad_state=grad_state,
            recurrent=None if layer.recurrent is None else layer.recurrent.permute(0, 2, 3, 1).contiguous(),
        )
        Launches(like.device, (scan,))()
    if grads.drive is not None:
        grad_drive += grads.drive
    if weights is None:
        return InputGrads(None, grad_rows.sum(1), grad_drive if grads.needs_input_grad else None, grad_state)
    if grads.needs_input_grad:
        grad_input = weights.new_empty(runs, trials, steps, pre)
        transposed = weights.permute(0, 3, 2, 1).contiguous()
        tensors = {"grad_input": grad_input, "grad_drive": grad_drive, "transposed": transposed}
        Launches(weights.device, (launch(_input_grad, n, items=runs * trials, lanes=steps * pre, **tensors),))()
    grad_weights = _weight_grads(n, layer.inputs, grad_drive)
    grad_pending = None if layer.pending is None else grad_drive[:, :, : layer.delays.longest].clone()
    if grads.spikes is not None:
        grad_drive[:, :, steps:] = 0
        own = n | {"pre": post, "delays": layer.delays.recurrent, "first_delay": 1}
        grad_recurrent = _weight_grads(own, grads.spikes, grad_drive)
    return InputGrads(grad_weights, grad_rows.sum(1), grad_input, grad_state, grad_pending, grad_recurrent)


def _weight_grads(n: dict[str, int], inputs: Tensor, grad_drive: Tensor) -> Tensor:
    """Return the gradient `[runs, pre, post, delay]`. The trials are summed in parallel, in as many groups as fit."""
    size = n["pre"] * n["delays"] * n["post"]
    groups = max(1, min(n["trials"], _PARTIAL_SUMS // size))
    by_group = grad_drive.new_empty(n["runs"], groups, n["pre"], n["delays"], n["post"])
    tensors = {"inputs": inputs, "grad_drive": grad_drive, "grad_weights": by_group, "groups": groups}
    Launches(inputs.device, (launch(_weight_grad, n, items=n["runs"] * groups, lanes=size, **tensors),))()
    return by_group.sum(1).mT


@program
def _weight_grad(
    grad_weights: Pointer, grad_drive: Pointer, inputs: Pointer, inputs_stride: Int, groups: Int,
    trials: Int, steps: Int, pre: Int, post: Int, delays: Int, first_delay: Int, spacing: Int, arrivals: Int,
) -> None:  # fmt: skip
    """A lane is one weight. Real inputs take more registers than spikes do, so it loads half as many at a time."""
    _, index, inside, total = sum_over_inputs(
        grad_drive,
        inputs,
        inputs_stride,
        trials=trials,
        steps=steps,
        pre=pre,
        post=post,
        delays=delays,
        first_delay=first_delay,
        spacing=spacing,
        arrivals=arrivals,
        groups=groups,
        terms=TERMS // 2,
    )
    tl.store(grad_weights + index, total, inside)


@program
def _input_grad(
    grad_input: Pointer, grad_drive: Pointer, transposed: Pointer,
    trials: Int, steps: Int, arrivals: Int, pre: Int, post: Int, delays: Int, first_delay: Int, spacing: Int,
) -> None:  # fmt: skip
    """A lane is one input at one step of a trial. `transposed` holds the weights as `[runs, delay, post, pre]`."""
    trial, lane = tile(steps * pre)
    inside = lane < steps * pre
    grad_drive += trial * arrivals * post
    transposed += trial // trials * delays * post * pre
    total = tl.zeros((TERMS, LANES), grad_input.dtype.element_ty)
    for first in range(0, delays * post, TERMS):
        synapse = first + tl.arange(0, TERMS)[:, None]
        exists = (synapse < delays * post) & inside[None, :]
        arrival = (lane // pre)[None, :] + first_delay + synapse // post * spacing
        grad = tl.load(grad_drive + (arrival * post + synapse % post), exists, 0)
        total += grad * tl.load(transposed + (synapse * pre + (lane % pre)[None, :]), exists, 0)
    tl.store(grad_input + trial * steps * pre + lane, tl.sum(total, 0), inside)
