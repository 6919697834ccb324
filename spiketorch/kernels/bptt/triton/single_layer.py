"""The forward and backward pass of one layer. Each launch covers all runs and trials."""

import triton.language as tl

from spiketorch.kernels.bptt.protocol import DenseLayer, InputGrads, LayerResult, OutputGrads
from spiketorch.kernels.bptt.triton.scans import scans
from spiketorch.kernels.triton.jit import LANES, TERMS, Int, Launches, Pointer, launch, program, tile
from spiketorch.kernels.triton.layers import drive_launch, layer_sizes, sum_over_inputs


def layer_forward(layer: DenseLayer) -> LayerResult:
    n, empty = (
        layer_sizes(layer.weights, layer.inputs, layer.delays) | layer.neurons.program.sizes,
        layer.weights.new_empty,
    )
    (runs, trials, steps, post), longest = (
        (n[name] for name in ("runs", "trials", "steps", "post")),
        layer.delays.longest,
    )
    drive = empty(runs, trials, n["arrivals"], post)
    launches = [drive_launch(n, drive, inputs=layer.inputs, weights=layer.weights.mT.contiguous(), changed=None)]
    if layer.pending is not None:
        Launches(drive.device, (launches.pop(),))()
        drive[:, :, :longest] += layer.pending
    outputs, saved = empty(runs, trials, steps, post), empty(runs, trials, n["slots"], steps, post)
    final = empty(runs, trials, n["variables"], post) if layer.needs_state else None
    traces = empty(runs, trials, n["variables"], steps, post) if layer.needs_traces else None
    scan = launch(
        scans(layer.neurons.program).forward, n, items=1, lanes=runs * trials * post, drive=drive, outputs=outputs,
        saved=saved, per_neuron=layer.per_neuron.contiguous(), scalars=layer.neurons.scalars, state=layer.state,
        final=final, traces=traces,
    )  # fmt: skip
    Launches(drive.device, (*launches, scan))()
    return LayerResult(outputs, saved, final, drive[:, :, steps:].contiguous() if layer.needs_state else None, traces)


def layer_backward(layer: DenseLayer, grads: OutputGrads) -> InputGrads:
    n, weights = layer_sizes(layer.weights, layer.inputs, layer.delays) | layer.neurons.program.sizes, layer.weights
    runs, trials, steps, pre, post = (n[name] for name in ("runs", "trials", "steps", "pre", "post"))
    grad_drive = weights.new_zeros(runs, trials, n["arrivals"], post) if grads.drive is None else grads.drive.clone()
    grad_weights, grad_input = weights.new_empty(runs, pre, n["delays"], post), None
    grad_rows = weights.new_zeros(runs, trials, n["rows"], post)
    grad_state = None if layer.state is None or grads.outputs is None else layer.state.new_empty(layer.state.shape)
    tensors = {"inputs": layer.inputs, "grad_drive": grad_drive, "grad_weights": grad_weights}
    launches = [launch(_weight_grad, n, items=runs, lanes=weights[0].numel(), **tensors)]
    if grads.outputs is not None:
        scan = launch(
            scans(layer.neurons.program).backward, n, items=1, lanes=runs * trials * post, grad_drive=grad_drive,
            saved=grads.saved, per_neuron=layer.per_neuron.contiguous(), scalars=layer.neurons.scalars,
            grad_outputs=grads.outputs, grad_final=grads.state, grad_traces=grads.traces, grad_rows=grad_rows,
            grad_state=grad_state,
        )  # fmt: skip
        launches.insert(0, scan)
    if grads.needs_input_grad:
        grad_input = weights.new_empty(runs, trials, steps, pre)
        tensors |= {"grad_input": grad_input, "transposed": weights.permute(0, 3, 2, 1).contiguous()}
        launches.append(launch(_input_grad, n, items=runs * trials, lanes=steps * pre, **tensors))
    Launches(weights.device, tuple(launches))()
    grad_pending = None if layer.pending is None else grad_drive[:, :, : layer.delays.longest]
    return InputGrads(grad_weights.mT, grad_rows.sum(1), grad_input, grad_state, grad_pending)


@program
def _weight_grad(
    grad_weights: Pointer, grad_drive: Pointer, inputs: Pointer, inputs_stride: Int,
    trials: Int, steps: Int, pre: Int, post: Int, delays: Int, first_delay: Int, spacing: Int,
) -> None:  # fmt: skip
    """A lane is one weight. Real inputs take more registers than spikes do, so it loads half as many at a time."""
    _, index, inside, total = sum_over_inputs(
        grad_drive, inputs, inputs_stride, trials=trials, steps=steps, pre=pre, post=post, delays=delays,
        first_delay=first_delay, spacing=spacing, terms=TERMS // 2,
    )  # fmt: skip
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
