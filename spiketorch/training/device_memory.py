"""Estimates the peak of the tensors that a training keeps alive on the `torch` and `triton` backends, in bytes.

Each term names the tensors that it counts. The tests measure the peak on the meta device, and hold the estimate
between one and two times that.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch

from spiketorch.kernels.arguments import BATCH_NUMBERS
from spiketorch.kernels.bptt.protocol import GROUPS, LayerShape, trial_groups
from spiketorch.kernels.spike_trains import WINDOW_TILE
from spiketorch.learning.method import Method
from spiketorch.learning.optimizers import Adam
from spiketorch.learning.surrogate import Surrogate
from spiketorch.learning.windows import tabulate_window
from spiketorch.model.chain import Chain, ChainLayer
from spiketorch.model.lowering import LoweredLayer
from spiketorch.per_run import distinct
from spiketorch.tasks.task import TaskShape
from spiketorch.tracing.program import Program
from spiketorch.training.learner import SIDES, choose_learner, longest_block

_SAVED_BY_AUTOGRAD = 30  # a guess, for a step that cannot be traced
_MARGIN = 1.15  # for the small tensors that no term names


class Need(NamedTuple):
    """The bytes of a training. A peak of a chunk, and the `peak_between` chunks, are never alive together."""

    lasting: int
    each_trial: int = 0  # of a chunk, in all runs together
    each_chunk: int = 0  # whatever its size
    peak_between: int = 0

    def with_chunks(self, size: int) -> int:
        return math.ceil(_MARGIN * (self.lasting + max(self.each_chunk + size * self.each_trial, self.peak_between)))


@dataclass(frozen=True, kw_only=True)
class TrainingSizes:
    """The sizes of a training that its memory depends on."""

    shape: TaskShape
    chain: Chain  # its own number of runs does not count
    runs: int
    epochs: int
    method: Method
    recorded: int  # runs
    train_noise: bool
    test_noise: bool
    backend: str
    device: torch.device
    itemsize: int  # bytes of a number
    most_spikes: int | None = None  # in one trial. This and the next are known only when the task is drawn
    largest_set: int | None = None  # the patterns that a run trains on, validates on or tests, at most

    @cached_property
    def is_local(self) -> bool:
        return choose_learner(self.chain, self.method, self.shape) == "local"

    @property
    def has_noise(self) -> bool:
        return self.train_noise or self.test_noise

    @cached_property
    def row(self) -> int:
        """The numbers in one run's row of parameters, without any padding."""
        return sum(map(_parameters, self.chain.layers))

    @property
    def presentations(self) -> int:
        """The trials of an epoch, at most."""
        return self.shape.presentations or self.largest_set or self.shape.patterns

    @property
    def input_sets(self) -> int:
        return 1 if self.shape.shared_inputs else self.runs

    @property
    def spikes(self) -> int:
        """The input spikes of one run. If they are not listed, an eighth of the places is a bound."""
        shape = self.shape
        return shape.patterns * shape.steps * shape.inputs // 8 if shape.spikes is None else shape.spikes

    def arrivals(self, layer: ChainLayer) -> int:
        return self.shape.steps + layer.delays.longest

    @cached_property
    def saved(self) -> list[int]:
        """The values that a neuron of each layer keeps of a step for the backward pass. One run stands for all."""
        counts = []
        for layer in self.chain.layers:
            neuron = None if layer.readout else layer.fields.neurons[0]
            program = None if self.chain.is_plain else LoweredLayer(layer, "torch", neuron=neuron).neurons.program
            is_eager = program is not None and not isinstance(program, Program)
            counts.append(_SAVED_BY_AUTOGRAD if is_eager else program.sizes["slots"] if program else 1)
        return counts

    @property
    def layer_shapes(self) -> list[LayerShape]:
        return [LayerShape(layer.inputs, layer.size, layer.delays, rows=0) for layer in self.chain.layers]

    @cached_property
    def window_shape(self) -> tuple[int, int]:
        """The rows and the lags of the table of the learning window. A class readout has none."""
        rule = self.method.rule
        if rule is None:
            return 0, 0
        rules, _ = distinct("rule", rule, len(rule) if isinstance(rule, list | tuple) else 1)
        gain = torch.ones(len(rules), dtype=torch.float64 if self.itemsize == 8 else torch.float32, device="cpu")
        table = tabulate_window(rules, self.arrivals(self.chain.output), self.chain.output.dt, gain).table
        return 1 if len(rules) == 1 else self.runs, table.shape[1]


def device_need(sizes: TrainingSizes) -> Need:
    return _local(sizes) if sizes.is_local else _by_gradient(sizes)


def _curves(sizes: TrainingSizes, errors: int) -> int:
    """The errors, the presentations and the recorded spikes of a block of epochs."""
    shape = sizes.shape
    epochs = min(sizes.epochs, longest_block(sizes.runs, max(shape.patterns, sizes.presentations)))
    recorded = sizes.recorded * shape.patterns * shape.steps * shape.outputs
    return (epochs + 1) * (sizes.runs * 8 * errors + recorded) + epochs * sizes.runs * 4 * shape.patterns


def _target_trains(sizes: TrainingSizes) -> int:
    shape = sizes.shape
    return 0 if sizes.chain.readout else sizes.input_sets * shape.classes * shape.steps * shape.outputs


def _listed_inputs(sizes: TrainingSizes) -> int:
    """The codes of all input spikes, their sizes or their repeats, and where each trial starts."""
    shape = sizes.shape
    of_a_spike = 4 + sizes.itemsize * shape.has_sizes + 4 * (shape.counted and sizes.has_noise)
    return sizes.input_sets * (of_a_spike * sizes.spikes + 8 * shape.patterns)


def _making_inputs(sizes: TrainingSizes) -> int:
    """One trial's dense inputs, and the list from which they are made. That is as long as the longest trial's."""
    shape = sizes.shape
    places = shape.steps * shape.inputs
    longest = sizes.most_spikes or min(places, 2 * sizes.spikes // shape.patterns)
    listed = longest * (8 + sizes.itemsize if sizes.backend == "triton" else 90 if sizes.has_noise else 45)
    return sizes.itemsize * places + listed


def _window_matrix(sizes: TrainingSizes) -> int:
    rows, lags = sizes.window_shape
    return sizes.itemsize * rows * (WINDOW_TILE + lags) * WINDOW_TILE


def _making_window_matrix(sizes: TrainingSizes) -> int:
    """A second copy of the matrix, and its indices and masks."""
    _, lags = sizes.window_shape
    return _window_matrix(sizes) + 25 * (WINDOW_TILE + lags) * WINDOW_TILE * (lags > 0)


def _correlating(sizes: TrainingSizes) -> int:
    """The numbers with which torch correlates the errors of one output neuron in one trial. One tile needs no copy."""
    _, lags = sizes.window_shape
    arrivals = sizes.arrivals(sizes.chain.output)
    tiles = -(-arrivals // WINDOW_TILE)
    unfolded = tiles * (WINDOW_TILE + lags) * (tiles > 1)
    return 2 * tiles * WINDOW_TILE + lags + unfolded + arrivals + 2 * sizes.shape.steps


def _scoring(sizes: TrainingSizes) -> int:
    """The bytes with which one trial's output spikes are compared with the targets."""
    shape = sizes.shape
    return shape.outputs * (9 * shape.classes + shape.steps * (1 if sizes.backend == "triton" else 36))


def _local(sizes: TrainingSizes) -> Need:
    shape = sizes.shape
    layers = sizes.chain.layers
    runs = sizes.runs
    itemsize = sizes.itemsize
    trained = sizes.presentations if sizes.train_noise else shape.patterns
    simulations = [(shape.patterns, sizes.test_noise), *[(trained, sizes.train_noise)] * sizes.has_noise]
    lasting = itemsize * runs * sizes.row + 2 * _target_trains(sizes) + _curves(sizes, errors=6)
    lasting += 2 * itemsize * runs * _weights(layers[-1]) * layers[-1].weights[0].limits.has_zeros
    lasting += runs * (shape.patterns * (8 * shape.classes + 12) + 8 * sizes.presentations)
    has_drive = sizes.backend == "triton"
    for trials, is_noisy in simulations:
        lasting += (runs if is_noisy else sizes.input_sets) * trials * shape.steps * shape.inputs
        lasting += runs * trials * sum(layer.size for layer in layers) * (4 + shape.steps * (1 + itemsize * has_drive))
    peaks = [2 * itemsize * runs * max(map(_weights, layers))]  # copies, while the weights are laid out
    if sizes.has_noise:
        lasting += _listed_inputs(sizes)
        peaks += [runs * trials * _making_inputs(sizes) for trials, is_noisy in simulations if is_noisy]
    if sizes.backend == "triton":
        lasting += runs * shape.outputs * (itemsize * trained * sizes.arrivals(layers[-1]) + 4 * shape.classes)
        lasting += runs * shape.outputs * 9 * shape.patterns * shape.classes
        return Need(lasting, peak_between=max(peaks))
    lasting += _window_matrix(sizes) + 8 * _target_trains(sizes)
    peaks += [_local_in_torch(sizes, layer, trials) for layer in layers for trials, _ in simulations]
    return Need(lasting, peak_between=max(*peaks, _making_window_matrix(sizes), 17 * _target_trains(sizes)))


def _local_in_torch(sizes: TrainingSizes, layer: ChainLayer, trials: int) -> int:
    """The temporary tensors of one layer. The torch backend takes as many runs at a time as `BATCH_NUMBERS` allows."""
    steps = sizes.shape.steps
    of_a_trial = steps * (layer.inputs + layer.size * layer.delays.number)
    runs = min(sizes.runs, max(1, BATCH_NUMBERS // (trials * of_a_trial + _weights(layer))))
    is_shared = layer is sizes.chain.layers[0] and sizes.shape.shared_inputs and not sizes.has_noise
    inputs = steps * layer.inputs * (1 if is_shared else runs)
    of_a_neuron = sizes.arrivals(layer) + steps * max(3, layer.delays.number)
    scoring = 0
    if layer is sizes.chain.output:
        of_a_neuron = max(of_a_neuron + 2 * steps, _correlating(sizes))
        scoring = runs * trials * _scoring(sizes)
    return max(
        sizes.itemsize * (trials * (inputs + runs * layer.size * of_a_neuron) + 3 * runs * _weights(layer)), scoring
    )


def _weights(layer: ChainLayer) -> int:
    return layer.size * (layer.inputs * layer.delays.number + layer.size * layer.delays.recurrent)


def _parameters(layer: ChainLayer) -> int:
    derived = layer.inputs * layer.size * layer.delays.number if layer.transforms else 0
    return derived + sum(math.prod(each.shape) for each in layer.parameters)


def _by_gradient(sizes: TrainingSizes) -> Need:
    shape = sizes.shape
    layers = sizes.chain.layers
    runs = sizes.runs
    passes = 3 + shape.validates  # the training, the test, the validation, and the last test of the training set
    targets_a_step = {"values": sizes.itemsize * shape.classes, "labels": 4, None: 0}[shape.step_targets]
    of_a_pass = _target_trains(sizes) + targets_a_step * shape.patterns * shape.steps
    of_a_pass += (
        runs * trial_groups(sizes.largest_set or shape.patterns) * (24 + 8 * sum(layer.size for layer in layers))
    )
    slots = shape.patterns * (20 + 8 * shape.classes) + sizes.presentations * 20
    lasting = sizes.itemsize * sizes.row * _rows(sizes) + _listed_inputs(sizes) + passes * of_a_pass + runs * slots
    lasting += _window_matrix(sizes) + _curves(sizes, errors=len(SIDES) * GROUPS * 3)
    is_torch = sizes.backend == "torch"
    transposed = (layer.size**2 * layer.delays.recurrent for layer in layers)
    copied = max(*transposed, *(2 * _weights(layer) for layer in (layers if is_torch else layers[-1:])))
    recording = sizes.recorded * shape.patterns * _trial(sizes)
    return Need(
        lasting=lasting,
        each_trial=runs * _trial(sizes),
        each_chunk=sizes.itemsize * runs * copied + 17 * _target_trains(sizes) * is_torch,
        peak_between=max(_making_window_matrix(sizes), recording, runs * _updating(sizes)),
    )


def _rows(sizes: TrainingSizes) -> int:
    """Return the number of flat rows of parameters, with their copies and the tables of the optimiser."""
    method = sizes.method
    layers = sizes.chain.layers
    limits = [each.limits for layer in layers for each in layer.weights]
    copies = 2 + 2 * isinstance(method.shared_optimizer, Adam) + sizes.shape.validates + method.averages
    copies += method.averages or any(layer.transforms for layer in layers)
    copies += any(each.levels is not None for each in limits)
    is_constrained = any(each.has_zeros or not each.learn for each in limits)
    neurons_differ = any(len(layer.fields.neurons) > 1 for layer in layers)
    has_input_scales = sizes.shape.window is not None  # each run of a decoder scales its inputs to its own trials
    by_run = [has_input_scales or neurons_differ, *[is_constrained or neurons_differ] * 2, False]
    tables = [*by_run, *[True] * is_constrained]  # the scale, both bounds, the penalty, and any mask of what moves
    return sizes.runs * copies + sum(sizes.runs if differs else 1 for differs in tables)


def _updating(sizes: TrainingSizes) -> int:
    """One run's temporary tensors while torch spreads learned delays over their bank, or takes the optimiser's step."""
    method = sizes.method
    peaks = [
        layer.inputs * layer.size * (sizes.itemsize * (2 * layer.delays.number + 6) + 16)
        for layer in sizes.chain.layers
        if layer.transforms
    ]
    if sizes.backend == "torch":
        trained = sizes.chain.layers if method.changes_hidden_by(Surrogate) else [sizes.chain.output]
        copies = 7 if isinstance(method.shared_optimizer, Adam) else 4
        peaks.append(sizes.itemsize * copies * sum(map(_parameters, trained)))
    return max(peaks, default=0)


def _trial(sizes: TrainingSizes) -> int:
    """Return the peak for one trial of one run. Each layer adds to what the earlier ones keep for the backward pass."""
    shape = sizes.shape
    regularizes = sizes.method.regularizes
    is_deep = sizes.method.changes_hidden_by(Surrogate)
    is_torch = sizes.backend == "torch"
    step_size = sizes.itemsize * shape.steps  # of one value for each step
    peaks = [_making_inputs(sizes)]
    kept = step_size * shape.inputs
    for layer, saved in zip(sizes.chain.hidden, sizes.saved, strict=False):
        own = step_size * layer.size * (1 + saved + regularizes * (1 + is_torch))  # with dropout, and its factors
        hashes = 24 * shape.steps * layer.size * regularizes * is_torch
        backward = _backward(sizes, layer, has_input_grad=layer is not sizes.chain.layers[0]) * is_deep
        peaks.append(kept + max(_forward(sizes, layer, saved), own + max(hashes, backward)))
        kept = kept + own if is_deep else step_size * layer.size
    return max(*peaks, kept + _readout(sizes, is_deep and len(sizes.chain.hidden) > 0))


def _forward(sizes: TrainingSizes, layer: ChainLayer, saved: int) -> int:
    """The drive of a layer, first with the lines that it sums and then with the layer's results."""
    results = 1 + saved if sizes.backend == "triton" else 3 + 2 * saved
    return sizes.itemsize * layer.size * (sizes.arrivals(layer) + sizes.shape.steps * max(layer.delays.number, results))


def _backward(sizes: TrainingSizes, layer: ChainLayer, has_input_grad: bool) -> int:
    """The gradients of a layer's outputs, of its drive, of its lines, of its coefficients and of its inputs."""
    steps = sizes.shape.steps
    delays = layer.delays
    lines = max(delays.number, delays.recurrent) * (delays.longest > 0)
    of_a_neuron = steps * (2 + lines) + len(layer.parameters)
    if sizes.backend == "torch":
        of_a_neuron += 2 * sizes.arrivals(layer) + steps * min(delays.number, delays.recurrent)
    return sizes.itemsize * (layer.size * of_a_neuron + steps * layer.inputs * has_input_grad)


def _readout(sizes: TrainingSizes, has_input_grad: bool) -> int:
    shape = sizes.shape
    layer = sizes.chain.output
    itemsize = sizes.itemsize
    losses = 64 * shape.classes
    if layer.readout and layer.readout.has_curve(has_lengths=shape.sequences):
        features = layer.delays.number * (3 * layer.inputs + shape.steps)
        return itemsize * (features + shape.steps * layer.inputs * has_input_grad) + losses
    values = shape.steps * layer.size
    saved = sizes.saved[-1]
    backward = _backward(sizes, layer, has_input_grad)
    if not layer.readout:
        losses = max(_scoring(sizes), itemsize * layer.size * _correlating(sizes))
    elif not shape.step_targets:
        backward += itemsize * values  # the share of each step
    elif sizes.backend == "torch":
        losses = 44 * values + 48 * shape.steps
    return max(_forward(sizes, layer, saved), itemsize * values * (1 + saved) + max(backward, losses))
