"""Circuits on the meta device, which stands in for a GPU. Reading one of its tensors on the host raises an error."""

import dataclasses

import pytest
import torch

import spiketorch as st
from spiketorch.circuits import Circuit, Connection, Input, Population, Record, Simulation
from spiketorch.circuits.dense_memory import bytes_on_torch
from spiketorch.circuits.experiments.balance import Balance
from spiketorch.circuits.experiments.pattern import PatternFinding
from spiketorch.circuits.experiments.reward import DistalReward
from spiketorch.circuits.experiments.stdp import Competition
from spiketorch.kernels.online import readings
from spiketorch.memory import CardMemory
from tests.circuits.parts import Leaky, Pairs, recurrent
from tests.meta_device import Watch, meta_engine

STEPS = 8


@dataclasses.dataclass(frozen=True, kw_only=True)
class Taught(Pairs):
    period: float = 2.0

    def on_teacher(self, w, x, signal):
        return {"w": w + signal * x}

    def on_tick(self, w, total):
        return {"w": w / (1 + total)}


def taught():
    populations = {"pre": Input(3), "teacher": Input(1), "cells": Population(4, Leaky())}
    return Circuit(populations, {"feed": Connection("pre", "cells", weight=0.5, rule=Taught(), teacher="teacher")})


CASES = {
    "recurrent": (recurrent, {"record": ["cells", "noise", "cells.v", Record("feed.w", interval=2), "feed.x"]}),
    "taught": (taught, {"inputs": {"pre": torch.ones(1, STEPS, 3), "teacher": torch.ones(1, STEPS, 1), "cells": 0.1}}),
    **{
        each.__name__: (lambda each=each: each().circuit(), {})
        for each in (Competition, Balance, PatternFinding, DistalReward)
    },
}


@pytest.fixture
def on_meta(monkeypatch):
    for module in ("circuit", "simulation"):
        monkeypatch.setattr(f"spiketorch.circuits.{module}.select_circuit_engine", lambda *_: meta_engine("torch"))


@pytest.mark.parametrize("name", CASES)
def test_no_step_waits_or_takes_a_tensor_from_the_host_and_the_estimate_covers_the_peak(on_meta, monkeypatch, name):
    make, options = CASES[name]
    circuit = make()
    uploads = []

    def add(*arguments, plain=readings.Readings.add):
        plain(*arguments)
        uploads.append(watch.uploaded)

    monkeypatch.setattr(readings.Readings, "add", add)
    with Watch() as watch:
        simulation = circuit.draw(runs=3)
        with pytest.raises(NotImplementedError, match="Cannot copy out of meta"):  # when the results are fetched
            simulation.run(STEPS * circuit.dt, **options)

    assert uploads == uploads[:1] * STEPS
    assert watch.mixed == []
    assert watch.peak < bytes_on_torch(simulation._drawn.layout, 3) - 2 * readings.BUFFER_BYTES + 100_000


def test_readings_that_fill_their_buffer_are_fetched_in_parts(monkeypatch):
    def activity():
        return (
            recurrent().draw(runs=3, backend="torch").run(40, record=["cells", Record("cells.v", runs=[2], interval=2)])
        )

    whole = activity()
    monkeypatch.setattr(readings, "BUFFER_BYTES", 3000)
    parts = activity()
    assert len(whole.spikes["cells"]) > 10
    assert torch.equal(parts.spikes["cells"], whole.spikes["cells"])
    assert torch.equal(parts.traces["cells.v"], whole.traces["cells.v"])


def test_a_circuit_that_does_not_fit_the_card_is_refused_with_its_size(request, monkeypatch, tmp_path):
    recurrent().draw(runs=2).save(tmp_path / "small")
    request.getfixturevalue("on_meta")
    monkeypatch.setattr("spiketorch.memory.card_memory", lambda device: CardMemory(8e9, 8e9))
    large = Circuit({"cells": Population(10_000, Leaky())}, {"all": Connection("cells", "cells", weight=0.1, delay=1)})
    words = r"runs=100 of this circuit, with [\d,]{10,} synapses each, need about [\d.,]+ GB .* 8\.0 GB .*device=cpu"
    with pytest.raises(st.InputError, match=words):
        large.draw(runs=100)
    monkeypatch.setattr("spiketorch.memory.card_memory", lambda device: CardMemory(1000, 8e9))
    with pytest.raises(st.InputError, match="device=cpu"):
        Simulation.load(tmp_path / "small")
