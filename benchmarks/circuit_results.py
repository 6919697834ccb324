"""What the circuits of the papers must show, at their full size. The seed is one that nothing was tuned on."""

import dataclasses
import itertools
import json
import subprocess
import sys
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

import spiketorch as st
from benchmarks.measures import Row
from spiketorch.circuits import Circuit, Input, OnlineReSuMe, OnlineScaling

_SEED = 1


def _summary(*settings: str) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "spiketorch.simulate", *settings, f"seed={_SEED}", f"out={out}"]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        return json.loads(Path(out, "summary.json").read_text())


def papers(options: Namespace) -> Iterator[Row]:
    """The bounds of the first two lie around the results of `plastic.c`."""
    found = _summary("+experiment=stdp", "runs=1000")
    yield Row("stdp, 1000 runs", "", found["simulate_seconds"], " s", at_most=60)
    yield Row("stdp, the rate", "", found["rate/cell"], " Hz", at_least=21, at_most=23.5)
    yield Row("stdp, weak weights", "", 100 * found["share/weak"], "%", at_least=23, at_most=25)
    yield Row("stdp, strong weights", "", 100 * found["share/strong"], "%", at_least=18.5, at_most=21)
    found = _summary("+experiment=balance")
    yield Row("balance, the first rate", "", found["first_rate/excitatory"], " Hz", at_least=100)
    yield Row("balance, the last rate", "", found["rate/excitatory"], " Hz", at_least=7, at_most=8)
    cells = _summary("+experiment=balance", "runs=4", "rule.alpha=[0.12,0.4,0.8,1.6]")["sweep"]
    for lower, higher in itertools.pairwise(cells):
        rate = higher["rate/excitatory"]
        what = f"balance at alpha={higher['rule.alpha']}, against the next lower one"
        yield Row(what, f"{rate:.1f} Hz", rate / lower["rate/excitatory"], at_least=1.1)
    yield Row(
        "pattern, runs of 100 that succeed", "", 100 * _summary("+experiment=pattern")["succeeded"], "", at_least=75
    )
    found = _summary("+experiment=reward")
    yield Row(
        "reward, runs of 20 that reach the bound",
        f"{found['rewards']:.0f} rewards",
        20 * found["reached_bound"],
        "",
        at_least=14,
    )
    control = _summary("+experiment=reward", f"circuit.random_rewards={found['rewards']}")
    yield Row(
        "the same with random rewards",
        f"{control['rewards']:.0f} rewards",
        20 * control["reached_bound"],
        "",
        at_most=2,
    )


def online_xor(options: Namespace, runs: int = 100, epochs: int = 2000) -> Iterator[Row]:
    """The paper's XOR, in which the weights change at each spike. An epoch is ten trials, drawn for each run."""
    task = st.Logic().draw(runs, _SEED)
    network = st.Architecture().draw(task)
    circuit = network.circuit()
    rules = {
        "input->layer_0": {"rule": OnlineScaling()},
        "layer_0->layer_1": {"rule": OnlineReSuMe(), "teacher": "target"},
    }
    connections = {name: dataclasses.replace(circuit.connections[name], **each) for name, each in rules.items()}
    simulation = Circuit({**circuit.populations, "target": Input(1)}, connections).draw()
    every_run = torch.arange(runs)
    for patterns in torch.randint(4, (10 * epochs, runs), generator=torch.Generator().manual_seed(_SEED)):
        simulation.reset(keep=["count"])
        inputs = {"input": task.inputs[every_run, patterns], "target": task.targets[every_run, task.labels[patterns]]}
        simulation.run(task.steps * task.dt, inputs)
    trained = {
        "online": dataclasses.replace(network, weights=[simulation.weights(name) for name in rules]),
        "once an epoch": st.fit(network, task, epochs=epochs).network,
    }
    for name, each in trained.items():
        errors = st.evaluate(each, task)
        yield Row(
            f"XOR solved at the end, {name}", f"STE {errors['ste'].mean():.2f}", 100 * (errors["le"] == 0).mean(), "%"
        )
