"""Circuits that learn online: their speed beside C, Brian2 and JAX, and how time and memory grow."""

import dataclasses
import functools
import importlib.util
import json
import re
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from benchmarks.measures import Row, medians, python
from spiketorch.circuits import Circuit, Plasticity
from spiketorch.circuits.drawing import draw_circuit
from spiketorch.circuits.experiments.balance import Balance
from spiketorch.circuits.experiments.experiment import Experiment
from spiketorch.circuits.experiments.pattern import PatternFinding
from spiketorch.circuits.experiments.reward import DistalReward
from spiketorch.circuits.experiments.stdp import Competition
from spiketorch.circuits.simulation import Simulation, select_circuit_engine
from spiketorch.rng import Rng


@dataclass(frozen=True, kw_only=True)
class Pairs(Plasticity):
    """A user's own rule, which is that of `stdp` or of `balance` by its numbers."""

    up: float
    down: float
    offset: float = 0.0

    def traces(self) -> dict[str, float]:
        return {"x": 20.0, "y": 20.0}

    def on_pre(self, w: Tensor, x: Tensor, y: Tensor) -> dict[str, Tensor]:
        return {"w": w - self.down * y - self.offset, "x": x + 1}

    def on_post(self, w: Tensor, x: Tensor, y: Tensor) -> dict[str, Tensor]:
        return {"w": w + self.up * x, "y": y + 1}


def _with_rule(circuit: Circuit, name: str, rule: Plasticity) -> Circuit:
    own = dataclasses.replace(circuit.connections[name], rule=rule)
    return dataclasses.replace(circuit, connections={**circuit.connections, name: own})


def _stdp_circuit() -> Circuit:
    return _with_rule(Competition().circuit(), "synapses", Pairs(up=1e-4, down=1.05e-4))


@contextmanager
def _threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def _timed(action: Callable[[], Any]) -> float:
    began = time.perf_counter()
    action()
    return time.perf_counter() - began


def our_stdp(runs: int) -> dict[str, float]:
    """Return the results by the yardstick's names. The seconds are those of one run, and include drawing it."""
    began = time.perf_counter()
    simulation = _stdp_circuit().draw(runs)
    simulation.run(90_000)
    rate = simulation.run(10_000).counts["cell"].double().mean().item() / 10
    seconds = (time.perf_counter() - began) / runs
    weights = simulation.weights("synapses")
    shares = {"weak": weights < 0.001, "strong": weights > 0.009}
    return {"last_10_s_hz": rate, "seconds": seconds} | {
        name: each.double().mean().item() for name, each in shares.items()
    }


def our_balance(runs: int, neurons: int) -> dict[str, float]:
    began = time.perf_counter()
    rule = Pairs(up=1e-3, down=-1e-3, offset=1.2e-4)
    simulation = _with_rule(Balance(neurons=neurons).circuit(), "i_to_e", rule).draw(runs)
    first = simulation.run(1000, learn=False)
    simulation.run(8000)
    last = simulation.run(1000)
    return {
        "seconds": (time.perf_counter() - began) / runs,
        "first_second_hz": first.counts["excitatory"].double().mean().item(),
        "last_second_hz": last.counts["excitatory"].double().mean().item(),
        "mean_weight": 10 * simulation.synapses("i_to_e").weight.mean(),  # nS
    }


def _require_same(what: str, ours: dict[str, float], theirs: dict[str, float], tolerance: float) -> None:
    """The random numbers differ, so results agree only as statistics do. A run's rate has a spread of 10%."""
    for name in set(theirs) - {"seconds"}:
        if abs(theirs[name] / ours[name] - 1) > tolerance:
            raise SystemExit(f"{what} computes something else: its {name} is {theirs[name]}, and ours {ours[name]}")


@contextmanager
def _compiled(name: str) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        program = str(Path(folder, name))
        source = str(Path(__file__).with_name(f"{name}.c"))
        subprocess.run(["cc", "-O3", "-march=native", "-ffast-math", source, "-lm", "-o", program], check=True)
        yield program


def _side_by_side(
    what: str, ours: Callable[[], dict[str, float]], command: list[str], repeats: int, at_most: float
) -> Row:
    def yardstick() -> dict[str, float]:
        return json.loads(subprocess.check_output(command))

    _require_same(f"the yardstick of {what}", ours(), yardstick(), 0.15)
    own, theirs = medians(repeats, lambda: ours()["seconds"], lambda: yardstick()["seconds"])
    return Row(f"{what}, C loop", f"{theirs:.3g} s a run, ours {own:.3g} s", own / theirs, at_most=at_most)


def _session_seconds(experiment: Experiment, runs: int, seconds: int) -> tuple[float, float]:
    """Return the time for one simulated second of one run, with its inputs, and the rate of all neurons at the end."""
    circuit = experiment.circuit()
    engine = select_circuit_engine("numba", "cpu", "float32")
    drawn = draw_circuit(circuit.populations, circuit.connections, circuit.dt, runs, 0, engine=engine)
    session = experiment.session(
        simulation=Simulation(drawn, engine),
        drawn=drawn,
        experiments=[experiment] * runs,
        rng=Rng.of(0, runs),
        interval=1000.0,
    )
    began = time.perf_counter()
    spikes = 0
    names = [each.name for each in drawn.layout.populations if each.step]
    for second in range(seconds):
        activity, _ = session.run()
        spikes += sum(activity.counts[name].sum().item() for name in names) * (second >= seconds - 100)
    neurons = sum(circuit.populations[name].size for name in names)
    return (time.perf_counter() - began) / runs / seconds, spikes / neurons / runs / 100


def against_c(options: Namespace) -> Iterator[Row]:
    """One thread on both sides."""
    with _threads(1), _compiled("plastic") as program:
        yield _side_by_side("stdp", functools.partial(our_stdp, 40), [program, "song", "40", "100"], options.repeats, 2)
        for runs, neurons in ((8, 1000), (1, 10_000)):
            command = [program, "vogels", str(runs), "10", str(neurons)]
            ours = functools.partial(our_balance, runs, neurons)
            yield _side_by_side(f"balance of {neurons:,}", ours, command, options.repeats, 1.5)
    with _threads(1), _compiled("plastic_papers") as program:
        for name, experiment, runs, seconds in (
            ("pattern", PatternFinding(), 4, 450),
            ("reward", DistalReward(), 2, 300),
        ):
            own, rate = _session_seconds(experiment, runs, seconds)
            began = time.perf_counter()
            printed = subprocess.check_output([program, name, "1"], text=True)
            early_end = re.search(r"at (\d+) s", printed)  # the loop of reward stops when it has succeeded
            simulated = int(early_end[1]) if early_end else seconds
            theirs = (time.perf_counter() - began) / simulated
            their_rate = float(re.findall(r"[\d.]+", printed)[-1])
            _require_same(f"the yardstick of {name}", {"rate": rate}, {"rate": their_rate}, 0.1)
            yield Row(
                f"{name}, C loop", f"{1000 * theirs:.3g} ms a second, ours {1000 * own:.3g} ms", own / theirs, at_most=3
            )


def against_peers(options: Namespace) -> Iterator[Row]:
    """One thread on both sides, and no time for compiling."""
    if not (importlib.util.find_spec("brian2") and importlib.util.find_spec("jax")):
        return
    from benchmarks import circuit_peers

    with _threads(1):
        our_stdp(1)
        stdp = our_stdp(40)
        theirs = circuit_peers.brian2_stdp()
        _require_same("Brian2's stdp", stdp, theirs, 0.3)  # of a single run
        yield Row(
            "stdp, Brian2",
            f"{theirs['seconds']:.3g} s, ours {stdp['seconds']:.3g} s",
            theirs["seconds"] / stdp["seconds"],
            at_least=60,
        )
        seconds = circuit_peers.jax_stdp_seconds(_stdp_circuit())
        yield Row("stdp, JAX", f"{seconds:.3g} s a run", seconds / stdp["seconds"], at_least=60)
        our_balance(1, 1000)
        balance = our_balance(8, 1000)
        theirs = circuit_peers.brian2_balance(1000)
        _require_same("Brian2's balance", balance, theirs, 0.3)  # of a single run
        ratio = theirs["seconds"] / balance["seconds"]
        yield Row("balance, Brian2", f"{theirs['seconds']:.3g} s, ours {balance['seconds']:.3g} s", ratio, at_least=2.5)


_SPARSE = """
import sys, spiketorch as st
from spiketorch.circuits import *
size, runs, duration = map(int, sys.argv[1:])
cells = Population(size, st.ConductanceLIF(refractory=5), bias=6, initial={"v": Uniform(-65, -55)})
loop = Connection(
    "cells", "cells", into="inhibition", in_degree=200, weight=Uniform(0, 0.02), bounds=(0, 1), rule=InhibitorySTDP()
)
Circuit({"cells": cells}, {"loop": loop}, dt=0.1).draw(runs).run(duration)
"""

_NEW_FORMULA = """
import time
from benchmarks.circuits import Pairs, _stdp_circuit, _with_rule

class New(Pairs):
    def on_post(self, w, x, y):
        return {"w": w + self.up * x * (1 - w).exp(), "y": y + 1}

_stdp_circuit().draw(100).run(1)
began = time.perf_counter()
_with_rule(_stdp_circuit(), "synapses", New(up=1e-4, down=1e-4)).draw(100).run(0.1)
print(time.perf_counter() - began)
"""


def growth(options: Namespace) -> Iterator[Row]:
    """Measure ten times the runs, the duration and the synapses, both cores, a short call, and a new rule."""
    circuit = _stdp_circuit()

    def seconds(runs: int, duration: float, threads: int = 2, own: Circuit = circuit) -> float:
        with _threads(threads):
            simulation = own.draw(runs)
            simulation.run(own.dt)
            return _timed(lambda: simulation.run(duration))

    base, alone = medians(3, lambda: seconds(100, 10_000), lambda: seconds(100, 10_000, threads=1))
    yield Row("two threads against one", f"{base:.2f} s and {alone:.2f} s", alone / base, at_least=1.5)
    yield Row("ten times the runs", "", seconds(1000, 10_000) / base, at_most=12)
    yield Row("ten times the duration", "", seconds(100, 100_000) / base, at_most=12)
    small, large = (seconds(2, 300, own=Balance(neurons=each).circuit()) for each in (1000, 10_000))
    yield Row("ten times the synapses", f"{small:.2f} s and {large:.2f} s", large / small, at_most=15)

    python("-c", _SPARSE, "1000", "1", "1")  # this compiles
    short, long = (python("-c", _SPARSE, "1000", "1", each).megabytes for each in ("2000", "20000"))
    yield Row("memory at ten times the duration", f"{short:.0f} MB and {long:.0f} MB", long / short, at_most=1.05)
    usage = python("-c", _SPARSE, "100000", "1", "100")
    yield Row(
        "100,000 neurons with 200 plastic synapses",
        f"{usage.seconds:.0f} s in all",
        usage.megabytes,
        " MB",
        at_most=1500,
    )

    simulation = circuit.draw(1)
    simulation.run(1)
    (step,) = medians(5, lambda: _timed(lambda: [simulation.run(0.1) for _ in range(1000)]))
    yield Row("a call for one step", "", step, " ms", at_most=0.2)
    with tempfile.TemporaryDirectory() as cache:
        command = ["env", f"NUMBA_CACHE_DIR={cache}", sys.executable, "-c", _NEW_FORMULA]
        yield Row("a new formula, until it has run", "", float(subprocess.check_output(command)), " s", at_most=1.5)
