"""Nothing that a sweep shows mixes its cells, and only a validation set chooses among them."""

from pathlib import Path

import numpy as np
import pytest
from tensorboard.plugins.hparams.plugin_data_pb2 import HParamsPluginData

import spiketorch as st
from spiketorch.report.run_figures import run_figures
from spiketorch.report.style import panels, scale_x_axis, setting_label
from tests import folders, samples

pytestmark = [
    pytest.mark.filterwarnings("ignore::spiketorch.InputWarning"),
    pytest.mark.usefixtures("unrendered_figures"),
]
SETTINGS = "+experiment=classify_deep", "task.path=trials.csv", "network.hidden=[8]", "runs=3", "epochs=6"
RATES = "optimizer.learning_rate=[0,0.01,0.0001]"
VALIDATED = "task.validation_fraction=0.25"


def test_the_best_cell_is_reported_and_used_as_if_it_had_been_trained_alone(command):
    samples.write_events(Path("trials.csv"))
    printed = command("train", *SETTINGS, VALIDATED, RATES, "out=sweep")
    alone = command("train", *SETTINGS, VALIDATED, "optimizer.learning_rate=0.01", "out=alone")

    assert "The best on the validation set is cell 1: optimizer.learning_rate=0.01" in printed
    for start in ("Accuracy", "Cost", "95% interval"):
        lines = [[line for line in each.splitlines() if line.startswith(start)] for each in (printed, alone)]
        assert lines[0] == lines[1] != []
    summary = folders.summary("sweep")
    assert summary["best_cell"]["cell"] == 1
    for key in ("test_accuracy", "test_accuracy_se", "confusion", "spikes_per_trial"):
        assert summary["best_cell"][key] == folders.summary("alone")[key]
    assert summary["test_accuracy"] == pytest.approx(np.mean([each["test_accuracy"] for each in summary["sweep"]]))

    for tag in ("validation/accuracy", "cost/spikes_per_trial", "spikes_per_step/hidden_0/mean"):
        assert folders.scalars("sweep", tag, cell=1) == folders.scalars("alone", tag)
    assert not folders.board("sweep").Tags()["scalars"]
    of_cell = [row for row in folders.rows("sweep/confusion.csv") if row.pop("cell") == "1"]
    assert of_cell == folders.rows("alone/confusion.csv")

    answers = {}
    for name, arguments in {
        "alone": ["model=alone"],
        "best": ["model=sweep"],
        "all": ["model=sweep", "cell=all"],
    }.items():
        command("predict", *arguments, "data=trials.csv", f"out={name}.csv")
        answers[name] = Path(f"{name}.csv").read_bytes()
    assert answers["best"] == answers["alone"] != answers["all"]
    assert "cell=3 must be all, or a number from 0 to 2" in command(
        "predict", "model=sweep", "data=trials.csv", "cell=3", status=2
    )
    np.testing.assert_equal(
        st.load_run("sweep").model.best().evaluate("trials.csv"), st.load_run("alone").model.evaluate("trials.csv")
    )

    figures = dict(run_figures(folders.arrays("sweep")))
    assert [text.get_text() for text in figures["sweep"].axes[1].get_legend().texts] == ["validation", "test"]
    assert figures["sweep"].axes[1].get_xscale() == "symlog"
    curve = folders.arrays("alone")["test_accuracy"].mean(1)
    np.testing.assert_allclose(figures["learning_curves"].axes[-1].lines[1].get_ydata(), curve)
    counts = np.array(folders.summary("alone")["confusion"])
    np.testing.assert_allclose(figures["confusion"].axes[1].images[0].get_array(), counts / counts.sum(1)[:, None])


def test_without_a_validation_set_no_cell_is_chosen(command):
    samples.write_events(Path("trials.csv"))
    printed = command("train", *SETTINGS, RATES, "noise.probe_jitter=[2]", "noise.probe_repeats=1", "out=sweep")
    assert "No cell was chosen" in printed
    assert "Accuracy:" not in printed
    assert folders.summary("sweep")["best_cell"] is None
    assert [row["cell"] for row in folders.summary("sweep")["probe_by_cell"]] == [0, 1, 2]
    model = st.load_run("sweep").model
    with pytest.raises(st.InputError, match="no validation set"):
        model.best()
    with pytest.warns(st.InputWarning, match="no cell of this sweep was chosen"):
        model.predict("trials.csv")


def test_a_resumed_sweep_has_each_epoch_once_in_each_cell(command):
    settings = "runs=2", "rule.tau=[2,8]"
    command("train", *settings, "epochs=6", "out=whole")
    command("train", *settings, "epochs=3", "out=parts")
    command("train", "resume=true", "epochs=6", "out=parts")
    expected = folders.arrays("whole")["ste"][:, 2:].mean(1)
    for folder in ("whole", "parts"):
        np.testing.assert_allclose(folders.scalars(folder, "test/ste", cell=1), list(enumerate(expected)), 1e-6)


def test_a_list_of_optimizers_makes_a_sweep_in_python(tmp_path, command):
    task = st.Decoding(spikes=samples.timed_trials(), validation_fraction=0.25).draw(runs=[0, 0, 1, 1])
    result = st.decode(task, hidden=(8,), epochs=6, optimizer=[st.Adam(learning_rate=rate) for rate in (0, 0.01)] * 2)
    assert result.summary["best_cell"]["optimizer.learning_rate"] == 0.01
    np.testing.assert_array_equal(result.model.best().network.weights[0], result.network.weights[0][1::2])
    result.model.save("sweep.model")
    assert "sweep.png" in command("plot", "model=sweep.model")


def test_rates_in_tensorboard_are_in_spikes_per_step(command):
    samples.write_events(Path("trials.csv"))
    command("train", *SETTINGS, "task.dt=2", "out=run")
    steps = folders.arrays("run")["raster_1"].shape[1]
    _, rate = folders.scalars("run", "spikes_per_step/hidden_0/mean")[-1]
    assert rate == pytest.approx(folders.summary("run")["spikes_per_trial"] / 8 / steps, rel=1e-5)


@pytest.mark.parametrize(
    ("values", "scale"),
    [([0.001, 0.003, 0.01], "log"), ([5, 10, 20], "log"), ([1, 2, 3, 4, 5], "linear"), ([0, 0.1, 1, 10], "symlog")],
)
def test_an_axis_is_logarithmic_if_its_values_lie_more_evenly_there(values, scale):
    _, axes = panels(1, 1, (3, 3))
    scale_x_axis(axes[0, 0], np.array(values))
    assert axes[0, 0].get_xscale() == scale


def test_a_setting_gets_a_unit_only_where_that_is_true():
    assert setting_label("neuron.tau") == "neuron.tau (ms)"
    for name in ("optimizer.learning_rate", "neuron.threshold"):
        assert setting_label(name) == name


def test_the_cells_of_two_sweeps_are_different_trials_for_hparams(command):
    names = set()
    for out in ("first", "second"):
        command("train", "rule.learning_rate=[0.5,1]", "runs=1", "epochs=1", f"out={out}")
        for cell in (0, 1):
            (content,) = folders.board(out, cell).PluginTagToContent("hparams").values()
            names.add(HParamsPluginData.FromString(content).session_start_info.group_name)
    assert len(names) == 4
