"""Any neuron from the command: its settings, its run folder, and what a stranger's folder may and may not do."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import spiketorch as st
from spiketorch.jobs import batch

OWN = """
from dataclasses import dataclass
import torch, spiketorch as st

@dataclass(frozen=True, kw_only=True)
class Own(st.Neuron):
    tau: float = 20.0
    jump: float = 0.2
    def initial_state(self):
        return {"v": 0.0, "w": 0.0}
    def step(self, drive, dt, v, w):
        v = v * torch.exp(-dt / self.tau) + drive - w
        fired = st.spike(v - 1)
        return fired, {"v": v * (1 - fired.detach()), "w": 0.9 * w + torch.log1p(self.jump) * fired}
"""
DATA = Path(__file__).parents[1] / "faults" / "base.csv"
TRAIN = (
    "+experiment=classify_deep",
    f"task.path={DATA}",
    "task.logistic=false",
    "runs=2",
    "epochs=4",
    "network.hidden=[6]",
)
CUSTOM = (
    "neuron._target_=own.Own",
    "neuron.tau={low: 5, high: 25}",
    "+neuron.jump={low: 0, high: 1}",
    "network.bias=true",
)


@pytest.fixture
def own(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "own.py").write_text(OWN)
    yield tmp_path / "own.py"
    sys.modules.pop("own", None)


@pytest.mark.usefixtures("unrendered_figures")
def test_a_users_neuron_resumes_to_the_bit_and_its_folder_needs_none_of_their_code(own, command, monkeypatch):
    command("train", *TRAIN, *CUSTOM, "out=whole")
    with monkeypatch.context() as patch:
        patch.setattr(batch, "_sample", lambda t, runs, f=batch._sample: sys.exit(9) if t.epoch == 3 else f(t, runs))
        command("train", *TRAIN, *CUSTOM, "out=parts", "checkpoint_seconds=0", status=9)

    del sys.modules["own"]
    own.write_text(OWN.replace("0.9 * w", "0.8 * w"))
    for arguments in (["resume=true", "out=parts"], ["--config-path", "whole", "out=again"]):
        assert "add neuron._target_=own.Own" in command("train", *arguments, status=2)
    assert "own" not in sys.modules
    assert "step of the neuron" in command("train", *TRAIN, *CUSTOM, "resume=true", "out=parts", status=2)
    del sys.modules["own"]
    own.write_text(OWN)
    assert "Resuming at epoch 2" in command("train", "neuron._target_=own.Own", "resume=true", "out=parts")

    neuron = sys.modules.pop("own").Own(tau=st.PerNeuron(5, 25), jump=st.PerNeuron(0, 1))
    whole, parts = st.load_run("whole"), st.load_run("parts")
    np.testing.assert_equal(parts.arrays, whole.arrays)
    inputs = torch.rand(1, 3, 30, whole.network.sizes[0]) < 0.3
    expected = st.Network(**vars(whole.network) | {"neuron": neuron}).simulate(inputs)[0]
    assert expected.any() and whole.network.simulate(inputs)[0].equal(expected)
    command("predict", "model=whole", f"data={DATA}")
    assert "own" not in sys.modules
    tags = EventAccumulator("whole/tensorboard").Reload().Tags()["histograms"]
    assert {"fields/tau/layer_0", "fields/jump/layer_0", "bias/layer_1"} <= set(tags)


def test_a_stored_step_may_hold_only_known_operations_and_numbers(own, command):
    command("train", *TRAIN, "neuron._target_=own.Own", "epochs=1", "out=run")
    arrays = dict(np.load("run/results.npz"))
    step = (description := json.loads(arrays["neurons_0"][0]))["step"]
    graph = json.loads(step["graph"])
    nodes = (
        ["system", 0],
        ["constant", "open('x')"],
        ["neg", 99],
        ["coefficient", 10**4],
        ["state", -1],
        ["not", 0],
        [],
    )
    faults = [{"graph": json.dumps([[graph[0][0], node, *graph[0][2:]], *graph[1:]])} for node in nodes]
    for fault in [*faults, {"scalars": step["scalars"][1:]}, {"scalars": ["1"] * len(step["scalars"])}, {"graph": "["}]:
        text = json.dumps(description | {"step": step | fault}).encode()
        np.savez("run/results.npz", **arrays | {"neurons_0": np.array([text] * 2)})
        assert "damaged" in command("predict", "model=run", f"data={DATA}", status=2)


def test_built_in_neurons_sweep_differ_by_layer_and_load_as_themselves(command):
    layers = "network.hidden=[6,5]", "network.neurons=[null,{_target_:spiketorch.ALIF,jump:0.5},null]"
    command(
        "train",
        *TRAIN,
        *layers,
        "neuron=adlif",
        "neuron.b=[1,3]",
        "neuron.a={low:0,high:2}",
        "network.first_delay=0",
        "out=run",
    )
    network = st.load_run("run").network
    assert network.neuron == [st.AdLIF(a=st.PerNeuron(0, 2), b=b) for b in (1, 1, 3, 3)]
    assert network.layer_neurons[1] == st.ALIF(jump=0.5) and isinstance(network.layer_neurons[2], st.LIF)
    assert network.first_delay == (0, 0, 0) and network.fields[0]["a"].shape == (4, 6)


@pytest.mark.usefixtures("unrendered_figures")
def test_weights_are_scaled_to_the_neuron_unless_the_command_states_them(command):
    for out, given in (("scaled", []), ("stated", ["network.initial_min=0"])):
        printed = command("train", "neuron=resonator", "runs=1", "epochs=0", f"out={out}", *given)
        assert ("scale_to_neuron" in printed) == (st.load_run(out).network.weights[0].max() > 0.08) == (not given)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["neuron._target_=pathlib.Path"], "subclass of spiketorch.Neuron"),
        (["neuron._target_=nowhere.Own"], "No module named"),
        (["neuron=custom"], "needs neuron._target_"),
        (["neuron=adlif", "neuron.threshold=1"], "not a setting"),
        (["neuron._target_=tests.own_neurons.Tiring", "neuron.tau=slow"], "must be a number"),
        (["neuron._target_=tests.own_neurons.Wavy"], "cannot be traced"),
        (["neuron.tau={low: 5, hi: 9}"], "neuron.tau.hi is not a setting"),
        (["+experiment=classify", f"task.path={DATA}", "neuron=alif"], "no effect"),
    ],
)
def test_a_mistake_in_the_neurons_settings_is_named(arguments, cause, command):
    assert cause in command("train", *arguments, "runs=1", "epochs=1", "out=run", status=2)
    assert not Path("run").exists()


def test_plot_draws_a_neuron(own, command):
    command("plot", "neuron=own.Own", "neuron.tau=5", "drive=[0,1,0]", "duration=60", "out=first")
    command("plot", "neuron=lif", "neuron.tau=inf", "dt=0.5")
    assert Path("first/neuron.png").is_file() and Path("figures/neuron.png").is_file()
    assert "must be one of lif" in command("plot", "neuron=lfi", status=2)
    _, voltage = st.plot_neuron(st.LIF(tau=float("inf")), [2.0] * 4).axes
    assert voltage.lines[0].get_ydata().tolist() == [-58, -56, -65, -63]
