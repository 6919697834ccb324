"""The `yinyang` and `speech` experiments, taken apart for the yardstick and the peers."""

import tempfile
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import cross_entropy, pad

import spiketorch as st
from benchmarks.measures import python
from spiketorch.jobs.plan import make_plan
from spiketorch.kernels.arguments import Membrane
from spiketorch.kernels.equations import by_delay
from spiketorch.kernels.spike_trains import trace
from spiketorch.model.network import chain_of
from spiketorch.model.readout import readout_curve
from spiketorch.nn import from_network
from spiketorch.presets import preset
from spiketorch.store.run_folder import RunFolder

FILES = {"yinyang": "yinyang_{}.csv", "speech": "spoken_digits_{}.h5"}


def data_settings(name: str, options: Namespace) -> list[str]:
    train, test = (Path(options.data or "", FILES[name].format(part)) for part in ("train", "test"))
    return [f"task.path={train}", f"task.test_path={test}"] if options.data and train.exists() else []


@dataclass(frozen=True)
class Problem:
    name: str
    settings: list[str]  # of its command
    task: st.Task
    network: st.Network  # untrained
    surrogate: st.Surrogate
    adam: st.Adam
    epochs: int

    @property
    def membrane(self) -> Membrane:
        return Membrane(*chain_of(self.network).output.membranes()[0].tolist())

    @property
    def curves(self) -> Tensor:
        """`[delay, time]`: what a hidden spike adds to a logit."""
        steps = self.task.targets.shape[2]
        output = chain_of(self.network).output
        curve = readout_curve(output.membranes(), output.readout.gain, steps, steps + output.delays.longest, None)
        return by_delay(curve[0], steps, output.delays).float()

    @property
    def updates(self) -> int:
        """Of all runs together."""
        return self.network.runs * self.epochs * -(-int((~self.task.held_out[0]).sum()) // self.adam.batch)

    def batches(self, count: int) -> tuple[Tensor, Tensor]:
        """Spike counts `[count, batch, time, inputs]`, and their labels."""
        trials = np.random.default_rng(0).choice(np.flatnonzero(~self.task.held_out[0]), (count, self.adam.batch))
        return self.task.events.select(trials).counts(), self.task.labels[trials]

    def arrivals(self, counts: Tensor) -> Tensor:
        """`[..., time, batch, inputs * delay]`. The peers get the delays and the synaptic filter for free."""
        steps, spacing, membrane = counts.shape[-2], chain_of(self.network).output.delays.spacing, self.membrane
        trains = counts.mT
        if membrane.current_gain:
            trains = pad(trace(trains, membrane.current_decay).float() * membrane.current_gain, (1, -1))
        delays = range(1, self.network.weights[0].shape[3] + 1)
        shifted = torch.stack([pad(trains, (k * spacing, 0))[..., :steps] for k in delays], -2)
        return shifted.flatten(-3, -2).movedim(-1, -3).contiguous()

    def peer_weights(self, runs: int) -> tuple[Tensor, Tensor]:
        """`[runs, inputs * delay, hidden]` and `[runs, delay * hidden, classes]`."""
        return _for_peers([layer[:runs].float() for layer in self.network.weights])

    def modules(self, run: int = 0) -> torch.nn.Sequential:
        return from_network(self.network.select([run]), surrogate=self.surrogate).float()

    def require_gradients(self, theirs: list[Tensor]) -> None:
        """A peer's, for the first run and batch, must be ours. In float32 a spike in thousands may move."""
        model, (counts, labels) = self.modules(), self.batches(1)
        ours = torch.autograd.grad(cross_entropy(model(counts[0])[0], labels[0]), list(model.parameters()))
        for own, other in zip(_for_peers(ours), theirs, strict=True):
            assert (own - other).norm() < 0.01 * own.norm(), "the peer must compute what spiketorch does"


def _for_peers(layers: list[Tensor]) -> tuple[Tensor, Tensor]:
    return layers[0].mT.flatten(1, 2).contiguous(), layers[1].permute(0, 3, 1, 2).flatten(1, 2).contiguous()


def problem(name: str, settings: list[str]) -> Problem:
    with tempfile.TemporaryDirectory() as out:
        python("-m", "spiketorch.train", *settings, "epochs=0", f"out={out}")
        plan = make_plan(RunFolder(Path(out)).read_config())
    task, (cell,) = plan.task.draw(plan.run.runs), plan.cells
    network = plan.networks_from.draw(task, cell.neuron)
    return Problem(name, settings, task, network, cell.surrogate, cell.optimizer, preset("experiment", name)["epochs"])


def problems(options: Namespace) -> Iterator[Problem]:
    """`speech` needs its files. `yinyang` otherwise generates its points."""
    for name in FILES:
        if (files := data_settings(name, options)) or name != "speech":
            yield problem(name, [f"+experiment={name}", *files])
