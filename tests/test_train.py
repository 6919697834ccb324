import itertools
from pathlib import Path

import numpy as np
import pytest
import torch

import spiketorch as st
from spiketorch.presets import CONF
from tests import folders, samples

SMALL = ("runs=3", "epochs=70", "out=run")


def test_the_run_folder_holds_what_the_python_api_gives(command):
    printed = command("train", "+experiment=xor", "runs=3", "epochs=150", "out=run", "record=[2]", "device=cpu")
    task = st.Logic().draw(runs=3)
    result = st.fit(st.Architecture().draw(task), task, epochs=150, record=[2], device="cpu")

    arrays, summary, board = folders.arrays("run"), folders.summary("run"), folders.board("run")
    weights = {f"weights_{index}": layer for index, layer in enumerate(result.network.weights)}
    for name, expected in (result.curves | weights | {"inputs": task.inputs, "targets": task.targets}).items():
        np.testing.assert_array_equal(arrays[name], expected)
    assert (arrays["presentations"].sum(2) == 10).all()
    assert np.array_equal(arrays["output_spikes"][-1, 0], st.load_run("run").network.simulate(task.inputs)[-1][2])
    means = arrays["ste"][-100:].mean(0)
    assert (summary["ste"], summary["ste_se"]) == pytest.approx((means.mean(), means.std(ddof=1) / 3**0.5))
    assert (summary["format_version"], summary["backend"], summary["device"]) == (4, "numba", "cpu")
    for tag, curve in (("ste", arrays["ste"]), ("le", arrays["le"]), ("solved", arrays["le"] == 0)):
        assert [point.value for point in board.Scalars(f"test/{tag}")] == pytest.approx(curve.mean(1))
    assert {"spread/ste", "spikes_per_step/hidden_0", "weights/layer_1"} <= set(board.Tags()["histograms"])
    assert (board.Tags()["images"], board.Tags()["tensors"]) == (["raster"], ["settings"])
    assert {path.stem for path in Path("run/figures").iterdir()} == {"learning_curves", "spikes", "run_2"}
    assert "numba on cpu" in printed and "tensorboard --logdir run" in printed


@pytest.mark.usefixtures("unrendered_figures")
def test_the_command_trains_on_each_backend(command, engine):
    command("train", "runs=1", "epochs=1", "out=run", *(f"{name}={value}" for name, value in engine.items()))
    assert folders.summary("run")["backend"] == engine["backend"]


@pytest.mark.parametrize("name", sorted(path.stem for path in (CONF / "experiment").glob("*.yaml")))
def test_each_experiment_runs(command, tmp_path, name):
    np.savez(tmp_path / "f.npz", **dict(zip("xy", samples.sequences(), strict=True)))
    shorter = {
        "regress": [f"task.{key}={path}" for key, path in samples.write_signal(tmp_path, *samples.heading()).items()],
        **dict.fromkeys(("ecg", "sequence", "sequence_chip"), ("task.path=f.npz",)),
        "delays": ["task.examples=9"],
        **dict.fromkeys(
            ("classify", "classify_deep", "classify_trains", "speech", "speech_adaptive"),
            (f"task.path={samples.write_events(tmp_path / 'f.csv')}",),
        ),
        "yinyang": ["task.points=99", "task.test_points=30"],
        "capacity": ["task.patterns=[5]"],
        "noise": ["noise.train.jitter=[1]"],
    }
    command("train", f"+experiment={name}", "runs=2", "epochs=2", "out=run", *shorter.get(name, []))
    assert folders.summary("run")["epochs"] == 2


def test_zero_epochs_give_the_initial_state_in_a_default_folder(command):
    command("train", "epochs=0", "task.operation=0010", "network=direct20")
    (folder,) = Path("outputs").glob("*/*")
    arrays = folders.arrays(folder)
    assert arrays["ste"].shape == (0, 100) and arrays["weights_0"].shape == (100, 20, 1, 10)
    assert arrays["labels"].tolist() == [0, 0, 1, 0]


@pytest.mark.usefixtures("unrendered_figures")
def test_the_stored_settings_repeat_the_run(command):
    command("train", *SMALL, "seed=5", "scaling=low", "task.operation=true", "noise.train.drop=0.1")
    command("train", "--config-path", "run", "out=a copy (é)")
    folders.assert_same_run("run", "a copy (é)")


@pytest.mark.usefixtures("unrendered_figures")
def test_each_cell_of_a_sweep_equals_its_separate_run(command):
    axes = {"rule.tau": [2, 9], "neuron.threshold": [-56, -55], "scaling.factor": [0.05, 0.1]}
    command("train", *SMALL, *(f"{name}={values}" for name, values in axes.items()))
    ste, rows = folders.arrays("run")["ste"], folders.rows("run/table.csv")

    task = st.Logic().draw(runs=3)
    for cell, (tau, threshold, factor) in enumerate(itertools.product(*axes.values())):
        network = st.Architecture().draw(task, st.LIF(threshold=threshold))
        alone = st.fit(network, task, epochs=70, rule=st.ReSuMe(tau=tau), scaling=st.Scaling(factor=factor))
        np.testing.assert_array_equal(ste[:, 3 * cell : 3 * cell + 3], alone.curves["ste"])
        row = [float(rows[cell][name]) for name in (*axes, "ste")]
        assert row == pytest.approx([tau, threshold, factor, alone.curves["ste"].mean()])
    assert len(list(Path("run/tensorboard").glob("cell_*"))) == 8 and Path("run/figures/sweep.png").exists()


def test_a_users_rule_is_found_by_its_target(command):
    Path("my_rules.py").write_text(
        "class Zero:\n    def __init__(self, size): self.size = size\n    def window(self, lag): return lag * self.size"
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(".")
        command("train", *SMALL, "rule=custom", "rule._target_=my_rules.Zero", "+rule.size=0", "dtype=float64")
    assert st.load_run("run").network.weights[1].equal(st.Architecture().draw(st.Logic().draw(3)).weights[1])


@pytest.mark.parametrize(("name", "runs"), [("xor_exact", 40), ("parity_exact", 4)])
def test_hidden_learning_puts_every_spike_on_its_step(command, name, runs):
    command("train", f"+experiment={name}", f"runs={runs}", "seed=77", "out=run")
    arrays = folders.arrays("run")
    fired = st.load_run("run").network.simulate(torch.from_numpy(arrays["inputs"]))[-1].numpy()
    exact = (fired == arrays["targets"][:, arrays["labels"]]).all((1, 2, 3))
    assert folders.summary("run")["exact"] == exact.mean() > 0.95 and Path("run/figures/outputs.png").exists()


def test_yinyang_needs_its_hidden_layer_to_learn(command):
    job = ("train", "+experiment=yinyang", "runs=2", "epochs=6", "task.points=2000", "task.test_points=500")
    for rule in ("surrogate", "frozen"):
        command(*job, f"hidden_rule={rule}", f"out={rule}")
    learned, frozen = (folders.summary(rule)["test_accuracy"] for rule in ("surrogate", "frozen"))
    assert learned > 0.93 and learned > frozen + 0.02 and Path("surrogate/figures/regions.png").exists()
    assert {"train/loss", "test/loss", "train/accuracy", "test/accuracy"} <= set(
        folders.board("frozen").Tags()["scalars"]
    )


@pytest.mark.usefixtures("unrendered_figures")
def test_each_cell_of_a_sweep_of_rate_and_slope_equals_its_separate_run(command):
    job = ("train", "+experiment=yinyang", "runs=2", "epochs=2", "task.points=99", "task.test_points=30", "device=cpu")
    command(*job, "surrogate.slope=[5,25]", "optimizer.learning_rate=[0.003,0.01]", "out=sweep")
    command(*job, "optimizer.learning_rate=0.003", "out=alone")
    np.testing.assert_array_equal(folders.arrays("sweep")["weights_0"][4:6], folders.arrays("alone")["weights_0"])
    assert len(np.unique(folders.arrays("sweep")["test_loss"][-1])) == 8


@pytest.mark.parametrize(("name", "runs"), [("xor_reliable", 1000), ("parity", 30)])
@pytest.mark.usefixtures("unrendered_figures")
def test_the_reliable_experiments_solve_every_run(command, name, runs):
    command("train", f"+experiment={name}", f"runs={runs}", "seed=77", "out=run")
    assert folders.summary("run")["solved_at_end"] >= 0.999
