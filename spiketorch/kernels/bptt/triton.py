"""One layer forward and back, for all runs and trials in each launch. `layerwise` makes whole passes of these."""

import functools
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from spiketorch.kernels.bptt import layerwise
from spiketorch.kernels.bptt.protocol import DenseLayer, LayerGrads
from spiketorch.kernels.triton.jit import LANES, TERMS, Int, Launches, Pointer, launch, program, tile, with_stride
from spiketorch.kernels.triton.layers import collected, delayed_drive, require_indexable
from spiketorch.kernels.triton.spike_trains import score


def layer_forward(layer: DenseLayer) -> tuple[Tensor, Tensor]:
    inputs, weights, membrane, spacing = layer.inputs, layer.weights, layer.membrane, layer.spacing
    (runs, pre, post, delays), (_, trials, steps, _) = weights.shape, inputs.shape
    require_indexable(weights, steps, spacing)
    spikes, voltages = (weights.new_empty(runs, trials, steps, post) for _ in range(2))
    deliver = launch(
        delayed_drive, runs * trials, steps * post,
        voltages, *with_stride(inputs), weights.mT.contiguous(), weights.new_ones(runs, dtype=torch.bool), 1, runs,
        trials, steps, pre, post, delays, spacing,
    )  # fmt: skip
    integrate = launch(_integrate, runs, trials * post, spikes, voltages, membrane, trials, steps, post)
    Launches(weights.device, (deliver, integrate))()
    return spikes, voltages


@triton.jit
def _neurons(membrane: Pointer, trials: Int, post: Int) -> Any:
    """A lane is one neuron in one trial of this program's run."""
    run, lane = tile(trials * post)
    m = membrane + run * 6
    coefficients = tl.load(m), tl.load(m + 1), tl.load(m + 2), tl.load(m + 3), tl.load(m + 4), tl.load(m + 5)
    return run, run * trials + lane // post, lane % post, lane < trials * post, coefficients


@program
def _integrate(spikes: Pointer, voltages: Pointer, membrane: Pointer, trials: Int, steps: Int, post: Int) -> None:
    _, trial, neuron, inside, coefficients = _neurons(membrane, trials, post)
    decay, threshold, reset, pulse_gain, current_gain, current_decay = coefficients
    place = trial * steps * post + neuron
    voltage = tl.zeros((LANES,), voltages.dtype.element_ty)
    current = tl.zeros_like(voltage)
    for _t in range(steps):
        arrivals = tl.load(voltages + place, inside, 0)
        voltage = voltage * decay + (current * current_gain + arrivals * pulse_gain)
        current = current * current_decay + arrivals
        tl.store(voltages + place, voltage, inside)
        tl.store(spikes + place, (voltage > threshold).to(voltage.dtype), inside)
        voltage = tl.where(voltage > threshold, reset, voltage)
        place += post


def layer_backward(layer: DenseLayer, grads: LayerGrads, needs_input_grad: bool) -> tuple[Tensor, Tensor | None]:
    inputs, weights, membrane, spacing = layer.inputs, layer.weights, layer.membrane, layer.spacing
    voltages, slope, grad_spikes, grad_drive = grads.voltages, grads.slope, grads.grad_spikes, grads.grad_drive
    (runs, pre, post, delays), (_, trials, steps, _) = weights.shape, inputs.shape
    arrivals, sizes, launches = steps + delays * spacing, (trials, steps, pre, post, delays, spacing), []
    total = weights.new_zeros(runs, trials, arrivals, post) if grad_drive is None else grad_drive.clone()
    grad_weights, grad_input = weights.new_empty(runs, pre, delays, post), None
    if grad_spikes is not None:
        launches.append(
            launch(
                _scan_back,
                runs,
                trials * post,
                total,
                grad_spikes,
                voltages,
                membrane,
                slope,
                trials,
                steps,
                arrivals,
                post,
            )
        )
    launches.append(launch(_gradient, runs, pre * delays * post, grad_weights, total, *with_stride(inputs), *sizes))
    if needs_input_grad:
        grad_input, transposed = weights.new_empty(runs, trials, steps, pre), weights.permute(0, 3, 2, 1).contiguous()
        launches.append(launch(_send, runs * trials, steps * pre, grad_input, total, transposed, *sizes))
    Launches(weights.device, tuple(launches))()
    return grad_weights.mT, grad_input


@program
def _scan_back(
    grad_drive: Pointer, grad_spikes: Pointer, voltages: Pointer, membrane: Pointer, slopes: Pointer,
    trials: Int, steps: Int, arrivals: Int, post: Int,
) -> None:  # fmt: skip
    run, trial, neuron, inside, coefficients = _neurons(membrane, trials, post)
    decay, threshold, _, pulse_gain, current_gain, current_decay = coefficients
    slope, place = tl.load(slopes + run), (trial * steps + steps - 1) * post + neuron
    grad_drive += (trial * arrivals + steps - 1) * post + neuron
    grad_voltage = tl.zeros((LANES,), voltages.dtype.element_ty)
    grad_current = tl.zeros_like(grad_voltage)
    for _t in range(steps):
        voltage = tl.load(voltages + place, inside, 0)
        gate = threshold + slope * tl.abs(voltage - threshold)
        grad_current = grad_voltage * current_gain + grad_current * current_decay
        direct = tl.load(grad_spikes + place, inside, 0) * threshold / (gate * gate)
        grad_voltage = direct + tl.where(voltage > threshold, 0, grad_voltage * decay)
        tl.store(grad_drive, tl.load(grad_drive, inside, 0) + (grad_voltage * pulse_gain + grad_current), inside)
        place -= post
        grad_drive -= post


@program
def _gradient(
    grad_weights: Pointer, grad_drive: Pointer, source: Pointer, source_stride: Int,
    trials: Int, steps: Int, pre: Int, post: Int, delays: Int, spacing: Int,
) -> None:  # fmt: skip
    """Real inputs take more registers than spikes do, so it loads half as many at a time."""
    _, place, inside, total = collected(
        grad_drive, source, source_stride, trials, steps, pre, post, delays, spacing, TERMS // 2
    )
    tl.store(grad_weights + place, total, inside)


@program
def _send(
    grad_spikes: Pointer, grad_drive: Pointer, weights: Pointer, trials: Int, steps: Int, pre: Int, post: Int,
    delays: Int, spacing: Int,
) -> None:  # fmt: skip
    """A lane is what a spike of one input at one step of a trial is worth. `weights` is `[delay, post, pre]`."""
    trial, lane = tile(steps * pre)
    inside = lane < steps * pre
    grad_drive += trial * (steps + delays * spacing) * post
    weights += trial // trials * delays * post * pre
    total = tl.zeros((TERMS, LANES), grad_spikes.dtype.element_ty)
    for first in range(0, delays * post, TERMS):
        synapse = first + tl.arange(0, TERMS)[:, None]
        exists = (synapse < delays * post) & inside[None, :]
        arrival = (lane // pre)[None, :] + (synapse // post + 1) * spacing
        earned = tl.load(grad_drive + (arrival * post + synapse % post), exists, 0)
        total += earned * tl.load(weights + (synapse * pre + (lane % pre)[None, :]), exists, 0)
    tl.store(grad_spikes + trial * steps * pre + lane, tl.sum(total, 0), inside)


forward_backward = functools.partial(layerwise.forward_backward, layer_forward, layer_backward, score)
layout, optimizer_step = layerwise.layout, layerwise.optimizer_step
