"""The paper's learning on the GPU. `kernels/triton/__init__.py` describes the memory layout."""

import functools
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from spiketorch.kernels.arguments import EDGE, Kernel, Scores, Targets, Window
from spiketorch.kernels.local import torch as torch_backend
from spiketorch.kernels.local.protocol import Layer, Update
from spiketorch.kernels.triton.dense_inputs import dense_inputs
from spiketorch.kernels.triton.jit import (
    LANES,
    TERMS,
    Int,
    Launch,
    Launches,
    Pointer,
    has_changed,
    launch,
    program,
    require_small,
    tile,
)
from spiketorch.kernels.triton.spike_trains import score_trains

store_spikes = torch_backend.store_spikes
load_spikes = torch_backend.load_spikes
draw_inputs = functools.partial(torch_backend.draw_inputs, dense=dense_inputs)


def store_weights(weights: Tensor) -> Tensor:
    return weights.mT.clone(memory_format=torch.contiguous_format).mT


def _sizes(layer: Layer) -> dict[str, int]:
    """Return the sizes that the kernels take, by name."""
    runs, pre, post, delays = layer.weights.shape
    arrivals = layer.steps + layer.delays.longest
    require_small(pre * delays * post, arrivals * max(pre, post))
    sizes = {"runs": runs, "trials": layer.spikes.shape[1], "steps": layer.steps, "arrivals": arrivals}
    return sizes | {"pre": pre, "post": post, "delays": delays, "spacing": layer.spacing}


def forward(layer: Layer) -> Kernel:
    n = _sizes(layer)
    drive = layer.weights.new_zeros(layer.spikes.shape)
    first = launch(
        _delayed_drive,
        n,
        items=n["runs"] * n["trials"],
        lanes=n["steps"] * n["post"],
        drive=drive,
        inputs=layer.inputs,
        weights=layer.weights,
        changed=layer.changed,
    )
    second = launch(
        _lif_forward,
        n,
        items=1,
        lanes=layer.spike_counts.numel(),
        drive=drive,
        membrane=layer.membrane,
        changed=layer.changed,
        spikes=layer.spikes,
        counts=layer.spike_counts,
    )
    return Launches(drive.device, (first, second))


def score(layer: Layer, targets: Targets, scores: Scores) -> Kernel:
    return score_trains(layer.spikes, targets, scores, layer.changed)


def _launch_update(kernel: Any, layer: Layer, update: Update, **tensors: Tensor) -> Launch:
    """Prepare a kernel that has a lane for each weight, and overwrites it."""
    n = _sizes(layer)
    weights = layer.weights
    tensors |= {"weights": weights, "changed": update.changed, "limit": weights.new_full((1,), update.limit)}
    return launch(kernel, n, items=len(weights), lanes=weights[0].numel(), **tensors)


def learn(layer: Layer, targets: Targets, window: Window, update: Update) -> Kernel:
    n = _sizes(layer)
    by_arrival = layer.weights.new_zeros(n["runs"], n["trials"], n["arrivals"], n["post"])
    correlate = launch(
        _correlate,
        n,
        items=n["runs"] * n["trials"],
        lanes=n["arrivals"] * n["post"],
        by_arrival=by_arrival,
        spikes=layer.spikes,
        counts=layer.spike_counts,
        presentations=update.presentations,
        class_weights=update.class_weights,
        labels=targets.labels,
        targets=targets.trains,
        classes=targets.trains.shape[1],
        table=window.table,
        lags=window.table.shape[1],
        target_counts=targets.trains.sum(2, dtype=torch.int32).expand(n["runs"], -1, -1).contiguous(),
        first_lag=window.first_lag,
        offset=window.offset,
        gain=window.gain,
    )
    add = _launch_update(_learn, layer, update, by_arrival=by_arrival, inputs=layer.inputs)
    return Launches(by_arrival.device, (correlate, add))


def scale(layer: Layer, bounds: Tensor, update: Update) -> Kernel:
    tensors = {"counts": layer.spike_counts, "presentations": update.presentations, "edge": bounds.new_full((1,), EDGE)}
    return Launches(bounds.device, (_launch_update(_scale, layer, update, bounds=bounds, **tensors),))


@program
def _delayed_drive(
    drive: Pointer,
    inputs: Pointer,
    inputs_stride: Int,
    weights: Pointer,
    changed: Pointer,
    flags: Int,
    runs: Int,
    trials: Int,
    steps: Int,
    pre: Int,
    post: Int,
    delays: Int,
    spacing: Int,
) -> None:
    """Sum the weights that arrive at each step. A lane is one neuron at one step of a trial."""
    trial, lane = tile(steps * post)
    run = trial // trials
    inside = lane < steps * post
    if has_changed(changed, flags, runs, run):
        inputs += run * inputs_stride + trial % trials * steps * pre
        weights += run * pre * delays * post
        total = tl.zeros((TERMS, LANES), drive.dtype.element_ty)
        for first in range(0, pre * delays, TERMS):
            synapse = first + tl.arange(0, TERMS)[:, None]
            sent = (lane // post)[None, :] - (1 + synapse % delays) * spacing
            exists = (synapse < pre * delays) & (sent >= 0) & inside[None, :]
            arrives = tl.load(inputs + (sent * pre + synapse // delays), exists, 0) != 0
            total += tl.load(weights + (synapse * post + (lane % post)[None, :]), arrives, 0)
        tl.store(drive + trial * steps * post + lane, tl.sum(total, 0), inside)


@program
def _lif_forward(
    spikes: Pointer,
    counts: Pointer,
    drive: Pointer,
    membrane: Pointer,
    changed: Pointer,
    flags: Int,
    runs: Int,
    trials: Int,
    steps: Int,
    post: Int,
) -> None:
    """Take the steps of `Membrane`. A lane is one neuron in one trial."""
    lane = tl.program_id(0).to(tl.int64) * LANES + tl.arange(0, LANES)
    run = lane // post // trials
    active = has_changed(changed, flags, runs, run)
    m = membrane + run * 6
    if tl.max(active.to(tl.int32)) > 0:
        decay = tl.load(m, active, 0)
        threshold = tl.load(m + 1, active, 0)
        reset = tl.load(m + 2, active, 0)
        pulse_gain = tl.load(m + 3, active, 0)
        current_gain = tl.load(m + 4, active, 0)
        current_decay = tl.load(m + 5, active, 0)
        index = lane // post * steps * post + lane % post
        voltage = tl.zeros_like(decay)
        current = tl.zeros_like(decay)
        count = tl.zeros((LANES,), tl.int32)
        for _ in range(steps):
            now = tl.load(drive + index, active, 0)
            voltage = voltage * decay + (current * current_gain + now * pulse_gain)
            current = current * current_decay + now
            fired = voltage > threshold
            voltage = tl.where(fired, reset, voltage)
            count += fired.to(tl.int32)
            tl.store(spikes + index, fired.to(spikes.dtype.element_ty), active)
            index += post
        tl.store(counts + lane, count, active)


@triton.jit
def _overwrite(
    weights: Pointer, old: tl.tensor, new: tl.tensor, inside: tl.tensor, limit: Pointer, changed: Pointer
) -> None:
    """Store the clipped new weights, and set the run's flag if any differs from the old one."""
    new = tl.minimum(tl.maximum(new, -tl.load(limit)), tl.load(limit))
    tl.debug_barrier()
    tl.store(weights, new, inside)
    if tl.max((inside & (new != old)).to(tl.int32)) > 0:
        tl.store(changed, 1)


@program
def _correlate(
    by_arrival: Pointer,
    spikes: Pointer,
    counts: Pointer,
    targets: Pointer,
    targets_stride: Int,
    table: Pointer,
    table_stride: Int,
    target_counts: Pointer,
    labels: Pointer,
    presentations: Pointer,
    class_weights: Pointer,
    offset: Pointer,
    gain: Pointer,
    lags: Int,
    first_lag: Int,
    trials: Int,
    classes: Int,
    steps: Int,
    arrivals: Int,
    post: Int,
) -> None:
    """Correlate the errors with the window. A lane is the weight change for one arrival step, neuron and trial."""
    trial, lane = tile(arrivals * post)
    run = trial // trials
    inside = lane < arrivals * post
    neuron = lane % post
    total = tl.zeros((TERMS, LANES), by_arrival.dtype.element_ty)
    label = tl.load(labels + trial).to(tl.int64)
    times = tl.load(presentations + trial)
    spikes += trial * steps * post
    targets += run * targets_stride + label * steps * post
    for first in range(0, tl.where(times > 0, lags, 0), TERMS):
        lag = first + tl.arange(0, TERMS)[:, None]
        t = (lane // post)[None, :] + first_lag + lag
        exists = (t >= 0) & (t < steps) & inside[None, :]
        place = t * post + neuron[None, :]
        desired = tl.load(targets + place, exists, 0)
        actual = tl.load(spikes + place, exists, 0)
        window = tl.load(table + run * table_stride + lag, lag < lags, 0)
        total += tl.where(desired > actual, window, tl.where(desired < actual, -window, 0))
    missing = tl.load(target_counts + (run * classes + label) * post + neuron)
    missing -= tl.load(counts + trial * post + neuron)
    count = (times * tl.load(class_weights + run * classes + label)).to(total.dtype)
    change = (tl.sum(total, 0) + missing * tl.load(offset + run)) * (count * tl.load(gain + run))
    tl.store(by_arrival + trial * arrivals * post + lane, change, inside)


@program
def _learn(
    weights: Pointer,
    changed: Pointer,
    limit: Pointer,
    by_arrival: Pointer,
    inputs: Pointer,
    inputs_stride: Int,
    trials: Int,
    steps: Int,
    arrivals: Int,
    pre: Int,
    post: Int,
    delays: Int,
    spacing: Int,
) -> None:
    """Add the changes for all of its input spikes to each weight. A lane is one weight."""
    run, lane = tile(pre * delays * post)
    inside = lane < pre * delays * post
    sender = (lane // post // delays)[None, :]
    arrival = ((1 + lane // post % delays) * spacing * post + lane % post)[None, :]
    inputs += run * inputs_stride
    by_arrival += run * trials * arrivals * post
    total = tl.zeros((TERMS, LANES), by_arrival.dtype.element_ty)
    for _ in range(trials):
        for first in range(0, steps, TERMS):
            t = first + tl.arange(0, TERMS)[:, None]
            has_spike = tl.load(inputs + (t * pre + sender), (t < steps) & inside[None, :], 0) != 0
            total += tl.load(by_arrival + (t * post + arrival), has_spike, 0)
        inputs += steps * pre
        by_arrival += arrivals * post
    own = weights + run * pre * delays * post + lane
    old = tl.load(own, inside, 0)
    _overwrite(own, old, old + tl.sum(total, 0), inside, limit, changed + run)


@program
def _scale(
    weights: Pointer,
    changed: Pointer,
    limit: Pointer,
    counts: Pointer,
    presentations: Pointer,
    bounds: Pointer,
    edge: Pointer,
    trials: Int,
    pre: Int,
    delays: Int,
    post: Int,
) -> None:
    """Apply synaptic scaling. A lane is one weight."""
    run, lane = tile(pre * delays * post)
    inside = lane < pre * delays * post
    spikes = tl.zeros((LANES,), tl.float64)
    shown = tl.zeros((LANES,), tl.float64)
    for pattern in range(trials):
        times = tl.load(presentations + run * trials + pattern).to(tl.float64)
        spikes += times * tl.load(counts + (run * trials + pattern) * post + lane % post).to(tl.float64)
        shown += times
    too_few = spikes < tl.load(bounds + run * 3) * shown - tl.load(edge)
    too_many = spikes > tl.load(bounds + run * 3 + 1) * shown + tl.load(edge)
    step = tl.load(bounds + run * 3 + 2)
    factor = 1 + tl.where(too_few, step, tl.where(too_many, -step, 0))
    own = weights + run * pre * delays * post + lane
    old = tl.load(own, inside, 0)
    _overwrite(own, old, old * tl.where(old > 0, factor, 1 / factor).to(old.dtype), inside, limit, changed + run)
