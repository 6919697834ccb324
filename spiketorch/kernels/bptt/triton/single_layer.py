"""Learning by gradient on the GPU. Each launch covers one layer in all runs and trials."""

import triton.language as tl
from torch import Tensor

from spiketorch.kernels.bptt import layerwise
from spiketorch.kernels.bptt.protocol import DenseLayer, LayerGrads
from spiketorch.kernels.triton.jit import LANES, TERMS, Int, Launches, Pointer, launch, program, tile
from spiketorch.kernels.triton.layers import layer_sizes, load_membrane, simulate, sum_over_inputs
from spiketorch.kernels.triton.spike_trains import score_trains


def layer_forward(layer: DenseLayer) -> tuple[Tensor, Tensor]:
    n = layer_sizes(layer.weights, layer.inputs, layer.spacing)
    spikes, voltages = (layer.weights.new_empty(n["runs"], n["trials"], n["steps"], n["post"]) for _ in range(2))
    tensors = {"inputs": layer.inputs, "weights": layer.weights.mT.contiguous(), "membrane": layer.membrane}
    simulate(n, drive=voltages, voltages=voltages, spikes=spikes, counts=None, changed=None, **tensors)()
    return spikes, voltages


def layer_backward(layer: DenseLayer, grads: LayerGrads) -> tuple[Tensor, Tensor | None]:
    n, weights, given = layer_sizes(layer.weights, layer.inputs, layer.spacing), layer.weights, grads.grad_drive
    runs, trials, steps, pre, post = (n[name] for name in ("runs", "trials", "steps", "pre", "post"))
    grad_drive = weights.new_zeros(runs, trials, n["arrivals"], post) if given is None else given.clone()
    grad_weights, grad_input = weights.new_empty(runs, pre, n["delays"], post), None
    tensors = vars(layer) | vars(grads) | {"grad_drive": grad_drive, "grad_weights": grad_weights}
    launches = [launch(_weight_grad, n, items=runs, lanes=weights[0].numel(), **tensors)]
    if grads.grad_spikes is not None:
        launches.insert(0, launch(_lif_backward, n, items=runs, lanes=trials * post, **tensors))
    if grads.needs_input_grad:
        grad_input = weights.new_empty(runs, trials, steps, pre)
        tensors |= {"grad_input": grad_input, "transposed": weights.permute(0, 3, 2, 1).contiguous()}
        launches.append(launch(_input_grad, n, items=runs * trials, lanes=steps * pre, **tensors))
    Launches(weights.device, tuple(launches))()
    return grad_weights.mT, grad_input


@program
def _lif_backward(
    grad_drive: Pointer, grad_spikes: Pointer, voltages: Pointer, membrane: Pointer, slope: Pointer,
    trials: Int, steps: Int, arrivals: Int, post: Int,
) -> None:  # fmt: skip
    """Backpropagate through time, and add the result to `grad_drive`. A lane is one neuron in one trial."""
    run, lane = tile(trials * post)
    trial, neuron, inside = run * trials + lane // post, lane % post, lane < trials * post
    decay, threshold, _, pulse_gain, current_gain, current_decay = load_membrane(membrane, run, run >= 0)
    steepness, index = tl.load(slope + run), (trial * steps + steps - 1) * post + neuron
    grad_drive += (trial * arrivals + steps - 1) * post + neuron
    grad_voltage = tl.zeros((LANES,), voltages.dtype.element_ty)
    grad_current = tl.zeros_like(grad_voltage)
    for _t in range(steps):
        voltage = tl.load(voltages + index, inside, 0)
        gate = threshold + steepness * tl.abs(voltage - threshold)
        grad_current = grad_voltage * current_gain + grad_current * current_decay
        direct = tl.load(grad_spikes + index, inside, 0) * threshold / (gate * gate)
        grad_voltage = direct + tl.where(voltage > threshold, 0, grad_voltage * decay)
        tl.store(grad_drive, tl.load(grad_drive, inside, 0) + (grad_voltage * pulse_gain + grad_current), inside)
        index -= post
        grad_drive -= post


@program
def _weight_grad(
    grad_weights: Pointer, grad_drive: Pointer, inputs: Pointer, inputs_stride: Int,
    trials: Int, steps: Int, pre: Int, post: Int, delays: Int, spacing: Int,
) -> None:  # fmt: skip
    """A lane is one weight. Real inputs take more registers than spikes do, so it loads half as many at a time."""
    _, index, inside, total = sum_over_inputs(
        grad_drive, inputs, inputs_stride, trials=trials, steps=steps, pre=pre, post=post, delays=delays,
        spacing=spacing, terms=TERMS // 2,
    )  # fmt: skip
    tl.store(grad_weights + index, total, inside)


@program
def _input_grad(
    grad_input: Pointer, grad_drive: Pointer, transposed: Pointer,
    trials: Int, steps: Int, pre: Int, post: Int, delays: Int, spacing: Int,
) -> None:  # fmt: skip
    """A lane is one input at one step of a trial. `transposed` holds the weights as `[runs, delay, post, pre]`."""
    trial, lane = tile(steps * pre)
    inside = lane < steps * pre
    grad_drive += trial * (steps + delays * spacing) * post
    transposed += trial // trials * delays * post * pre
    total = tl.zeros((TERMS, LANES), grad_input.dtype.element_ty)
    for first in range(0, delays * post, TERMS):
        synapse = first + tl.arange(0, TERMS)[:, None]
        exists = (synapse < delays * post) & inside[None, :]
        arrival = (lane // pre)[None, :] + (synapse // post + 1) * spacing
        grad = tl.load(grad_drive + (arrival * post + synapse % post), exists, 0)
        total += grad * tl.load(transposed + (synapse * pre + (lane % pre)[None, :]), exists, 0)
    tl.store(grad_input + trial * steps * pre + lane, tl.sum(total, 0), inside)


forward_backward = layerwise.Layerwise(layer_forward, layer_backward, score_trains).forward_backward
layout, optimizer_step = layerwise.layout, layerwise.optimizer_step
