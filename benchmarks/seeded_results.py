"""Seeded trainings and predictions on the numba backend, whose bytes `same_bits.py` compares between two checkouts.

The script uses the commands and the public names alone, so it runs with any release from format version 3 on.
"""

import importlib
import itertools
import json
import sys
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import spiketorch as st
from spiketorch import nn

Results = Iterator[tuple[str, Any]]

_OWN_NEURON = "neuron._target_=seeded_results.Rotating +neuron.angle={low:0.1,high:0.6} network.hidden=[9]"
_YINYANG = "+experiment=yinyang task.points=90 task.test_points=30 epochs=4"
_SEQUENCE = "+experiment=sequence network.hidden=[20,9] network.initial_gain=[40,40,1] epochs=4"
_DELAYS = "+experiment=delays task.examples=10 network.initial_gain=[5,1] epochs=3"
_TRAININGS = {
    # The paper's learner.
    "ordered": "+experiment=xor scaling=ordered epochs=300 runs=70 record=[1,69]",
    "printed": "+experiment=xor scaling=printed epochs=300 runs=70",
    "noisy": "+experiment=xor epochs=20 noise.train.jitter=1 noise.test.drop=0.1 noise.probe_jitter=[0,2]",
    "mapping": "+experiment=mapping task.inputs=40 epochs=20",
    "swept": "+experiment=xor rule.tau=[2,8] epochs=30 runs=20",
    "trains": "+experiment=classify_trains task.path=features.csv epochs=10",
    # The gradient's learner, with each kind of output.
    "window": "+experiment=xor_exact epochs=10 record=[0]",
    "scaled": "+experiment=xor neuron=alif optimizer=adam epochs=10",
    "validated_trains": "+experiment=classify_trains task.path=events.csv task.validation_fraction=0.2 epochs=5",
    "mean": f"{_YINYANG} network.hidden=[20,9] noise.train.jitter=1 optimizer.penalty=0.1",
    "max": f"{_YINYANG} network.readout_mode=max network.bias=true regularizer.dropout=[0,0.2]",
    "time": "+experiment=classify task.path=events.csv task.shuffles=2 epochs=5",
    "table": "+experiment=classify_deep task.path=features.csv neuron=adlif epochs=4",
    "steps": f"{_SEQUENCE} task.path=steps.npz regularizer.rate_penalty=1 patience=1",
    "lengths": f"{_SEQUENCE} task.path=trials.npz network.recurrent=2 network.learn_delays=true",
    "values": f"{_SEQUENCE} task.path=values.npz optimizer.clip_norm=0.01 dtype=float64",
    "signal": "+experiment=regress task.path=spikes.csv task.signal=signal.csv task.angles=[heading] epochs=2",
    "delays": f"{_DELAYS} optimizer.delay_rate=[0,1,2] optimizer.penalty=0.1",
    "own": f"{_YINYANG} {_OWN_NEURON} network.bias=true network.recurrent=1 network.initial_mean=[1,0]",
}
_RESUMED = "ordered", "noisy", "window", "steps", "lengths", "values", "delays", "own"
_PREDICTED = {
    "trains": "data=features.csv spikes=true",
    "validated_trains": "data=events.csv spikes=true",
    "time": "data=events.csv",
    "table": "data=features.csv",
    "steps": "data=steps.npz",
    "lengths": "data=trials.npz",
    "values": "data=values.npz",
    "signal": "data=spikes.csv",
}
_NOT_REPEATED = "format_version", "train_seconds", "versions", "report"


@dataclass(frozen=True, kw_only=True)
class Rotating(st.Neuron):
    """A user's neuron. The kernels have no cosine, so torch computes it from the learned field."""

    angle: float = 0.3

    def initial_state(self) -> dict[str, float]:
        return {"x": 0.0, "y": 0.0}

    def step(self, drive: Tensor, dt: float, x: Tensor, y: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        cos = 0.9 * torch.cos(self.angle * dt)
        sin = 0.9 * torch.sin(self.angle * dt)
        new_x = cos * x - sin * y + drive
        return st.spike(new_x - 1), {"x": new_x, "y": sin * x + cos * y}


def _command(name: str, arguments: str) -> None:
    sys.argv = [name, *arguments.split()]
    importlib.import_module(f"spiketorch.{name}")._main()


def _train(arguments: str, out: str) -> None:
    runs = "" if "runs=" in arguments else "runs=3"
    _command("train", f"{arguments} {runs} backend=numba out={out}")


def _folder(name: str) -> Results:
    with np.load(Path(name, "results.npz")) as file:
        yield from ((f"{name}/{key}", array) for key, array in file.items() if key not in _NOT_REPEATED)
    summary = json.loads(Path(name, "summary.json").read_text())
    yield from ((f"{name}/summary/{key}", json.dumps(x)) for key, x in summary.items() if key not in _NOT_REPEATED)


def commands() -> Results:
    for name, arguments in _TRAININGS.items():
        _train(arguments, name)
        yield from _folder(name)
    for name in _RESUMED:
        arguments = f"{_TRAININGS[name]} optimizer.schedule=constant"
        _train(f"{arguments} epochs=2", f"{name}_resumed")
        _train(f"{arguments} epochs=5 resume=true", f"{name}_resumed")
        yield from _folder(f"{name}_resumed")
    for name, arguments in _PREDICTED.items():
        _command("predict", f"model={name} {arguments} backend=numba")
        yield from ((str(path), path.read_bytes()) for path in Path(name, "predictions").iterdir())


def networks() -> Results:
    """Simulate, count and convert the networks that `commands` has trained."""
    for name in _TRAININGS:
        network = st.load_run(name).network
        inputs = torch.rand(1, 3, 40, network.sizes[0]) < 0.2
        for layer, outputs in enumerate(network.simulate(inputs, backend="numba")):
            yield f"{name}/simulated/{layer}", outputs
        yield from ((f"{name}/cost/{key}", each) for key, each in st.cost(network, inputs, backend="numba").items())
        model = nn.from_network(network, backend="numba")
        yield from ((f"{name}/modules/{key}", each) for key, each in model.state_dict().items())
        yield f"{name}/modules", model(inputs[0])
        yield f"{name}/converted", nn.to_network(model).simulate(inputs, backend="numba")[0]


def _layers(mode: str, is_plain: bool) -> list[torch.nn.Module]:
    if is_plain:
        return [nn.SpikingLayer(7, 16, delays=3), nn.Readout(16, 3, delays=3, mode=mode)]
    neuron = st.AdLIF(tau=st.PerNeuron(5, 25), b=st.PerNeuron(0, 240))
    return [
        nn.SpikingLayer(7, 20, delays=4, neuron=neuron, recurrent=2, bias=True, runs=2),
        torch.nn.Dropout(0.2),
        nn.SpikingLayer(20, 9, delays=4, neuron=Rotating(angle=st.PerNeuron(0.1, 0.6)), learn_delays=True, runs=2),
        torch.nn.Dropout(0.2),
        nn.Readout(9, 3, delays=2, mode=mode, bias=True, runs=2),
    ]


def modules() -> Results:
    for kind, mode, is_plain in itertools.product((torch.nn.Sequential, nn.Stack), ("mean", "max", "steps"), (1, 0)):
        name = f"{kind.__name__}/{mode}/{is_plain}"
        model = kind(*_layers(mode, bool(is_plain)))
        optimizer = torch.optim.Adam(model.parameters(), 0.01)
        for trials in (20, 20, 5):
            optimizer.zero_grad()
            outputs = model(torch.rand(trials, 30, 7) < 0.2)
            outputs.square().sum().backward()
            nn.clip_grad_norm_(model, 1.0)
            optimizer.step()
        yield f"{name}/outputs", outputs
        yield from ((f"{name}/{key}", each) for key, each in model.state_dict().items())


def layers_in_pieces() -> Results:
    """Carry a state from one call to the next, and learn spike times."""
    layer = nn.SpikingLayer(7, 9, delays=4, neuron=st.ALIF(), recurrent=1, bias=True)
    neurons = nn.Neurons(9, st.LIF(rest=0, threshold=0.5, reset=0))
    inputs = (3 * torch.rand(4, 30, 7)).requires_grad_()
    first = layer.run(inputs[:, :12], record=["v"])
    second = layer.run(inputs[:, 12:], first.state)
    timing = nn.SpikeTimeLoss()(second.outputs, torch.rand(4, 18, 9) < 0.1)
    (timing + first.traces["v"].sum() + neurons(first.outputs).sum()).backward()
    yield "pieces/outputs", second.outputs
    yield "pieces/grad_inputs", inputs.grad
    yield from ((f"pieces/grad_{key}", each.grad) for key, each in layer.named_parameters())


def main() -> None:
    checkout, out = sys.argv[1:]
    if not Path(st.__file__).is_relative_to(checkout):
        raise SystemExit(f"spiketorch was imported from {st.__file__}, and not from {checkout}")
    warnings.simplefilter("ignore", st.InputWarning)
    results = {}
    for cases in (commands, networks, modules, layers_in_pieces):
        torch.manual_seed(0)
        for name, value in cases():
            results[name] = value.detach().numpy().copy() if isinstance(value, Tensor) else np.asarray(value)
    np.savez(out, **results)


if __name__ == "__main__":
    main()
