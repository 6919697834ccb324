"""The arguments of the kernel in `whole_network`, in a record for each concern. A flag is a whole number."""

import functools
from typing import Any, NamedTuple

import torch

from spiketorch.kernels.bptt.numba.buffers import BufferSizes, LayerTables, place_layers
from spiketorch.kernels.bptt.protocol import Backward, LayerStack, TrialSlots
from spiketorch.kernels.events import Events
from spiketorch.kernels.numba.jit import Absent, scratch, worker_buffers, workers
from spiketorch.kernels.numba.simd import Rows


class Call(NamedTuple):
    """What changes from one call to the next. The three flags in the middle are those of `Passes`."""

    first: int = 0  # slot
    slots: int = 0
    forward: int = False
    backward: int = False
    kept: int = False
    adds_partial_grads: int = False  # of the call before, and does nothing else


class _Network(NamedTuple):
    runs: int
    simulated: int  # the number of such layers
    hidden: int
    size: int  # of a run's parameters
    layers: LayerTables
    parameters: Rows
    scalars: Rows


class _Inputs(NamedTuple):
    patterns_per_run: int  # 0 if the runs share their inputs
    starts: Rows
    codes: Rows
    sizes: Rows  # absent if all are spikes
    one: Rows  # the size of every spike


class _Slots(NamedTuple):
    groups: int
    patterns: Rows
    lengths: Rows
    labels: Rows  # both are absent without targets
    class_weights: Rows
    noise_keys: Rows  # absent unless a step draws noise


class _Learning(NamedTuple):
    first_layer: int  # that learns
    start: int  # of that layer's parameters
    grad: Rows  # absent for a forward pass alone
    regularizer: Rows  # both are absent without one
    keys: Rows


class _Results(NamedTuple):
    classes: int
    neurons: int  # in all layers
    needs_counts: int
    errors: Rows
    counts: Rows
    distances: Rows  # may be absent


class _Buffers(NamedTuple):
    """Scratch with a row for each worker. If trials are kept, the first four then have a row for each trial."""

    numbers: Rows
    masks: Rows
    codes: Rows
    list_lengths: Rows  # of each layer's spikes
    grad_input: Rows  # [time, width]
    penalties: Rows  # [width]
    distances: Rows  # if the results have none
    partial_grads: Rows  # [groups, size]


class Arguments(NamedTuple):
    call: Call  # first, so that each call can replace it
    network: _Network
    inputs: _Inputs
    slots: _Slots
    learning: _Learning
    results: _Results
    buffers: _Buffers
    readout: Any


def arguments_of(stack: LayerStack, trials: TrialSlots, readout: Any, memory: int) -> tuple[Arguments, bool]:
    """Return the arguments, and whether they have buffers for each trial, which must fit into so many bytes."""
    runs, groups, neurons = trials.spike_counts.shape
    dtype = stack.parameters.dtype
    learning = _learning(stack, trials.backward)
    layers, sizes = place_layers(stack, learning.first_layer, not isinstance(learning.regularizer, Absent))
    kept_bytes = trials.patterns.numel() * (sizes.numbers * dtype.itemsize + 8 * sizes.masks + 4 * sizes.codes)
    can_keep = kept_bytes <= memory
    classes = stack.layout.layers[-1].shape.post if trials.targets is None else trials.targets.trains.shape[1]
    arguments = Arguments(
        call=Call(),
        network=_Network(
            runs=runs,
            simulated=len(stack.neurons),
            hidden=len(stack.layout.layers) - 1,
            size=stack.layout.size,
            layers=layers,
            parameters=stack.parameters,
            scalars=torch.cat([each.scalars for each in stack.neurons], 1) if stack.neurons else None,
        ),
        inputs=_inputs(trials.inputs, dtype),
        slots=_Slots(
            groups=groups,
            patterns=trials.patterns,
            lengths=trials.lengths,
            labels=Absent(torch.int32) if trials.targets is None else trials.targets.labels,
            class_weights=Absent(torch.float64) if trials.class_weights is None else trials.class_weights,
            noise_keys=Absent(torch.int64) if trials.noise_keys is None else trials.noise_keys,
        ),
        learning=learning,
        results=_Results(
            classes=classes,
            neurons=neurons,
            needs_counts=trials.needs_counts,
            errors=trials.errors,
            counts=trials.spike_counts,
            distances=Absent(torch.float64) if trials.distances is None else trials.distances,
        ),
        buffers=_buffers(stack, trials, sizes, classes, can_keep),
        readout=readout,
    )
    return arguments, can_keep


def _inputs(events: Events, dtype: torch.dtype) -> _Inputs:
    sets, patterns, _, _ = events.shape
    return _Inputs(
        patterns_per_run=patterns if sets > 1 else 0,
        starts=events.starts,
        codes=events.codes,
        sizes=None if events.sizes is None else torch.from_numpy(events.sizes).to(dtype),
        one=torch.ones(1, dtype=dtype),
    )


def _learning(stack: LayerStack, backward: Backward | None) -> _Learning:
    regularization = backward and backward.regularization
    return _Learning(
        first_layer=backward.first_trained if backward else len(stack.layout.layers),
        start=stack.layout.layers[backward.first_trained].weights if backward else 0,
        grad=backward.grad if backward else None,
        regularizer=regularization.settings if regularization else Absent(torch.float64),
        keys=regularization.keys if regularization else Absent(torch.int64),
    )


def _buffers(stack: LayerStack, trials: TrialSlots, sizes: BufferSizes, classes: int, can_keep: bool) -> _Buffers:
    dtype = stack.parameters.dtype
    _, groups, _ = trials.spike_counts.shape
    widest = max(place.width for place in stack.layout.layers)
    by_trial = functools.partial(scratch, rows=workers() + (trials.patterns.numel() if can_keep else 0))
    return _Buffers(
        numbers=by_trial(dtype, sizes.numbers),
        masks=by_trial(torch.int64, sizes.masks),
        codes=by_trial(torch.int32, sizes.codes),
        list_lengths=by_trial(torch.int64, len(stack.layout.layers)),
        grad_input=scratch(dtype, stack.steps * widest),
        penalties=scratch(dtype, widest),
        distances=scratch(torch.float64, classes),
        partial_grads=worker_buffers(dtype, groups * stack.layout.size) if trials.backward else None,
    )
