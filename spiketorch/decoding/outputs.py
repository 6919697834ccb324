"""The ways to run trained networks on inputs that have no targets. A codec chooses the one that it needs."""

import math
from dataclasses import replace
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from spiketorch.checks import require
from spiketorch.kernels.bptt.protocol import TrialSlots, trial_groups
from spiketorch.kernels.equations import step_shares
from spiketorch.kernels.events import Events
from spiketorch.kernels.selection import Engine
from spiketorch.kernels.spike_trains import distances_to_classes, trace
from spiketorch.model.network import Network, chain_of, layer_outputs, values_by_layer
from spiketorch.model.simulation import NoiseSource, PieceRunner
from spiketorch.tracing.surrogates import DEFAULT_SURROGATE
from spiketorch.training.flat_parameters import FlatParameters


class Batch(NamedTuple):
    """Some trials, as the networks take them."""

    inputs: Events | Tensor  # [runs|1, trials, time, inputs]
    lengths: Tensor | None = None  # [trials], in steps, if the trials may differ in them
    first_trial: int = 0  # the number of the first trial in all the data, which decides any noise within the neurons

    def dense(self) -> Tensor:
        """Return the inputs as a tensor."""
        inputs = self.inputs
        if isinstance(inputs, Tensor):
            return inputs
        return inputs.counts() if inputs.counted else inputs.grid

    @property
    def noise(self) -> NoiseSource:
        return NoiseSource(0, self.first_trial)


class Outputs(NamedTuple):
    """What each run gives for a `Batch`, on the CPU."""

    values: Tensor  # [runs, trials, ...]
    spikes: Tensor | None = None  # [runs, trials, time, neurons], if the output neurons fire


class Responder(Protocol):
    """Runs some networks on one batch after another."""

    engine: Engine

    def respond(self, batch: Batch) -> Outputs: ...


class ReadoutDistances(Responder):
    """Gives a class readout's distance to each class, `[runs, trials, classes]`: minus the log softmax of its logit.

    It takes `Events` of so many steps, and runs the kernel that tested the networks in training.
    """

    def __init__(self, network: Network, engine: Engine, steps: int) -> None:
        self.engine = engine
        self._network = network
        chain = chain_of(network)
        parameters = FlatParameters(
            network, chain, engine, steps=steps, has_lengths=False, surrogates=[DEFAULT_SURROGATE]
        )
        self._stack = parameters.stack

    def respond(self, batch: Batch) -> Outputs:
        assert isinstance(batch.inputs, Events)
        _, trials, steps, _ = batch.inputs.shape
        runs = self._network.runs
        _, *sizes = self._network.sizes
        groups = trial_groups(trials)
        device = self.engine.device
        distances = torch.zeros(runs, trials, sizes[-1], dtype=torch.float64, device=device)
        numbers = torch.arange(trials, device="cpu") + batch.first_trial
        stack = self._stack
        slots = TrialSlots(
            inputs=batch.inputs,
            patterns=torch.arange(trials, dtype=torch.int32, device=device).repeat(runs, 1),
            lengths=torch.full((runs, trials), steps, device=device),
            targets=None,
            class_weights=None,
            step_targets=None,
            errors=torch.zeros(runs, groups, 3, dtype=torch.float64, device=device),
            spike_counts=torch.zeros(runs, groups, sum(sizes), dtype=torch.int64, device=device),
            needs_counts=False,
            distances=distances,
            backward=None,
            noise_keys=stack.noise_keys(batch.noise.seeds(runs), numbers).to(device) if stack.has_noise else None,
        )
        self.engine.bptt.forward_backward(stack, slots)(0, trials)
        return Outputs(distances.cpu())


class TrainDistances(Responder):
    """Gives the output spikes, and their van Rossum distance to each class's target, `[runs, trials, classes]`.

    All runs share the `targets`, which are `[1, classes, time, neurons]`.
    """

    def __init__(self, network: Network, engine: Engine, targets: Tensor, tau_c: float) -> None:
        self.engine = engine
        self._network = network
        self._decay = math.exp(-network.dt / tau_c)
        self._target_traces = trace(targets.mT.contiguous(), self._decay)

    def respond(self, batch: Batch) -> Outputs:
        spikes = layer_outputs(self._network, batch.dense(), self.engine, batch.noise)[-1]
        distances = []
        for of_one_run in spikes.split(1):  # whose traces stay in the cache
            traces = trace(of_one_run.mT.contiguous(), self._decay)
            distances.append(distances_to_classes(traces, self._target_traces))
        return Outputs(torch.cat(distances), spikes)


class ReadoutValues(Responder):
    """Gives a readout's outputs as its mode says: `[runs, trials, time, outputs]`, or `[runs, trials, outputs]`."""

    def __init__(self, network: Network, engine: Engine) -> None:
        self.engine = engine
        readout = chain_of(network).readout
        require(readout, "these networks have no readout, so they were not trained on sequences")
        assert readout
        self._readout = readout
        self._by_step = replace(network, readout_mode="steps", readout_time=None)

    def respond(self, batch: Batch) -> Outputs:
        inputs = batch.dense()
        readout = self._readout
        if readout.at is not None:
            inputs = torch.nn.functional.pad(inputs, (0, 0, 0, max(0, readout.at + 1 - inputs.shape[2])))
        outputs = layer_outputs(self._by_step, inputs, self.engine, batch.noise)[-1]
        if readout.at is not None:
            return Outputs(outputs[:, :, readout.at])
        if readout.mode == "steps":
            return Outputs(outputs)
        assert batch.lengths is not None
        return Outputs((outputs * step_shares(outputs, readout.mode, batch.lengths)).sum(2))


class ContinuedValues(Responder):
    """Gives a readout's outputs at each step. Each batch continues the trials of the batch before."""

    def __init__(self, network: Network, engine: Engine) -> None:
        self.engine = engine
        self.runner = PieceRunner(chain_of(network), values_by_layer(network), engine)

    def respond(self, batch: Batch) -> Outputs:
        *_, readout = self.runner.run(batch.dense(), batch.noise)
        return Outputs(readout.outputs.cpu())
