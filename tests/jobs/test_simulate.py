"""The command `simulate`: its experiments, sweeps, a user's circuit and rule, and resuming."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import spiketorch as st
from spiketorch.circuits.experiments.stdp import Competition
from tests import folders

pytestmark = pytest.mark.usefixtures("unrendered_figures")
OWN = "circuit._target_=tests.circuits.parts.recurrent", "runs=2", "interval=50"


def test_stdp_equals_the_same_circuit_in_python_and_its_folder_goes_on(command):
    printed = command("simulate", "+experiment=stdp", "runs=3", "duration=2000", "out=run")
    simulation = Competition().circuit().draw(3)
    simulation.run(1000)
    counts = simulation.run(1000).counts["cell"][:, 0]
    run = st.load_run("run")
    assert run.arrays["rate/cell"][1].tolist() == counts.tolist()
    assert f"rate/cell: {counts.double().mean():.4g} Hz +- " in printed
    for each in (simulation, run.simulation):
        each.run(100)
    assert run.simulation.weights("synapses").equal(simulation.weights("synapses"))
    assert {path.stem for path in Path("run/figures").iterdir()} == {"raster", "rates", "weights", "competition"}
    assert "competition.png" in command("plot", "run", "out=redrawn")
    assert any(Path("run/tensorboard").iterdir())


def test_the_rate_of_balance_falls_and_follows_alpha_in_a_sweep(command):
    command("simulate", "+experiment=balance", "runs=1", "duration=3000", "rule.alpha=[0.12,1]", "out=run")
    low, high = folders.summary("run")["sweep"]
    assert low["first_rate/excitatory"] == high["first_rate/excitatory"] > 100
    assert low["rate/excitatory"] < 25 < high["rate/excitatory"] < 40


@pytest.mark.parametrize("job", [("+experiment=pattern",), ("+experiment=reward", "circuit.random_rewards=9000")])
def test_an_experiment_with_a_state_of_its_own_resumes_to_the_same_bits(job, command):
    command("simulate", *job, "runs=2", "duration=3000", "out=whole")
    command("simulate", *job, "runs=2", "duration=1000", "out=parts")
    assert "Resuming at 1000 ms" in command("simulate", "resume=true", "duration=3000", "out=parts")
    np.testing.assert_equal(folders.arrays("parts"), folders.arrays("whole"))
    assert "already complete" in command("simulate", "resume=true", "out=parts")


def test_a_users_circuit_and_rule_sweep_and_resume_on_another_backend(command):
    job = (
        *OWN,
        "circuit.rate=[60,120]",
        "rule._target_=tests.circuits.parts.Unreliable",
        "rule.up=0.02",
        "dtype=float64",
    )
    command("simulate", *job, "duration=100", "out=whole")
    command("simulate", *job, "duration=50", "out=parts", "backend=torch")
    assert "If you trust it" in command("simulate", "resume=true", "duration=100", "out=parts", status=2)
    command("simulate", *job, "duration=100", "out=parts", "resume=true", "backend=numba")
    whole, parts = (folders.arrays(each) for each in ("whole", "parts"))
    np.testing.assert_allclose(parts["weight/feed"], whole["weight/feed"], rtol=1e-12)
    assert whole["rate/noise"][:, :2].max() < 80 < whole["rate/noise"][:, 2:].min()


def test_a_resume_refuses_an_edited_rule(command, monkeypatch):
    command("simulate", *OWN, "duration=50", "out=run")
    monkeypatch.setattr("tests.circuits.parts.Pairs.on_post", lambda self, y: {"y": y + 2})
    assert "differs from what the run" in command("simulate", *OWN, "duration=100", "out=run", "resume=true", status=2)
    assert "spiketorch.simulate" in command("train", "out=run", "resume=true", status=2)


def test_runs_that_stop_are_reported_and_left_out_of_the_means(command):
    printed = command("simulate", *OWN, "circuit.rate=[80,1000]", "max_rate=100", "duration=300", "out=run")
    assert "2 of 4 runs have stopped (first: run 2), since they passed max_rate" in printed
    assert [each["rate/cells"] is None for each in folders.summary("run")["sweep"]] == [False, True]


def test_two_ranks_equal_one_process(command):
    job = *OWN, "circuit.rate=[60,90,120]", "runs=1", "duration=200"
    command("simulate", *job, "out=alone")
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--nproc-per-node=2"]
    out = Path("ranks").absolute()
    subprocess.run(
        [*torchrun, "-m", "spiketorch.simulate", *job, f"out={out}"],
        cwd=folders.ROOT,
        check=True,
        timeout=folders.HANG_SECONDS,
    )
    np.testing.assert_equal(folders.arrays("ranks"), folders.arrays("alone"))
    assert st.load_run("ranks").simulation.weights("feed").equal(st.load_run("alone").simulation.weights("feed"))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([], "choose a circuit"),
        (["+experiment=xor"], "must be one of stdp"),
        (["+experiment=stdp", "duration=1500"], "multiple of interval"),
        (["+experiment=stdp", "rule.tau=5"], "rule.tau is not a setting. Choose from up"),
        (["+experiment=stdp", "neuron.tau=slow"], "neuron.tau=slow must be a number"),
        (["+experiment=stdp", "circuit.inputs=[10,20]"], "Use --multirun"),
        (["+experiment=stdp", "rule._target_=pathlib.Path"], "subclass of Plasticity"),
        (["+experiment=balance", "circuit.neurons=5000000", "runs=1000"], "GB of memory"),
        (["circuit._target_=nowhere.own"], "No module named"),
    ],
)
def test_a_mistake_is_named_and_leaves_no_folder(arguments, cause, command):
    assert cause in command("simulate", *arguments, "out=run", status=2)
    assert not Path("run").exists()
