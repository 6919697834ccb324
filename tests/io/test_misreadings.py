"""Ordinary files that are easily misread. `base.csv` and `feat.csv` are their clean forms."""

import re

import numpy as np
import pandas as pd
import pytest
import scipy.io
import torch

import spiketorch as st
from tests import folders

pytestmark = pytest.mark.filterwarnings("ignore::spiketorch.InputWarning")
FAULTS = folders.ROOT / "tests/faults"


def decoded(name, **options):
    task = st.Decoding(path=FAULTS / name, **options).draw(4)
    return task, st.decode(task)


def sizes(path, **options):
    spikes = st.read_spikes(FAULTS / path, **options)
    return len(spikes.trial_names), len(spikes.neuron_names), len(spikes.times)


@pytest.mark.parametrize(
    ("name", "advice", "options"),
    [
        ("tetrode_unit.csv", "task.neuron_column=[tetrode,unit]", {"neuron_column": ["tetrode", "unit"]}),
        ("two_sessions.csv", "task.trial_column=[session,trial]", {"trial_column": ["session", "trial"]}),
        ("trial_restart.csv", "task.trial_column=[label,trial]", {"trial_column": ["label", "trial"]}),
        ("label_NA.csv", "task.missing=[]", {"missing": []}),
        ("samples.csv", "task.sample_rate", {"sample_rate": 30_000}),
    ],
)
def test_the_advised_setting_reads_the_file_as_the_clean_one(name, advice, options):
    with pytest.raises(st.InputError, match=re.escape(advice)):
        decoded(name)
    assert sizes(name, **options) == sizes("base.csv") == (40, 4, 825)
    assert decoded(name, **options)[1].summary["test_accuracy"] == 1


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("empty_na.csv", (40, 4, 387)),
        ("empty_nan.csv", (40, 4, 387)),
        ("silent_unit.csv", (40, 5, 825)),
        ("raster_noheader.csv", (20, 1, 54)),
    ],
)
def test_empty_trials_silent_neurons_and_rasters_keep_their_counts(name, expected):
    assert sizes(name, time_unit="ms") == expected


def test_one_neuron_needs_no_column_and_keeps_its_duplicates(tmp_path):
    (tmp_path / "f.csv").write_text("Intensity,Trial,SpikeTime\n0,1,14\n0,1,14\n0,2,9\n1,1,7\n1,2,8\n")
    options = {"time_unit": "ms", "label_column": "Intensity", "trial_column": ["Intensity", "Trial"]}
    assert sizes(tmp_path / "f.csv", **options) == (4, 1, 5)


def test_a_column_for_each_ms_is_a_raster_and_not_features(tmp_path):
    table = pd.DataFrame(np.eye(4, 20, dtype=int), columns=[f"time.{t}_{t + 1}" for t in range(-10, 10)])
    table.assign(site=7, label=list("abab")).to_csv(tmp_path / "f.csv", index=False)
    with pytest.warns(st.InputWarning, match="these columns are left out: 'site'"):
        encoder = st.Decoding(path=tmp_path / "f.csv").draw(1).encoder
    assert (encoder.fields, encoder.start, len(encoder.input_names)) == (0, -10, 1)


def test_a_row_of_units_gives_the_time_unit(tmp_path):
    (tmp_path / "f.csv").write_text("trial,label,neuron,time\n,,,s\n1,a,0,0.25\n2,b,0,0.5\n")
    assert st.read_spikes(tmp_path / "f.csv").times.tolist() == [250, 500]


@pytest.mark.parametrize("cell", ["%.18e", '"%d"'])
def test_a_raster_is_read_however_its_numbers_are_written(tmp_path, cell):
    np.savetxt(tmp_path / "f.csv", np.eye(4, 20), cell, ",")
    assert sizes(tmp_path / "f.csv", time_unit="ms") == (4, 1, 4)


def test_a_spreadsheets_mark_in_the_first_column_is_no_comment(tmp_path):
    (tmp_path / "f.csv").write_text("x,z,label\n#N/A,1,a\n1,2,a\n#DIV/0!,3,b\n4,5,b\n")
    with pytest.warns(st.InputWarning, match="2 missing cells"):
        assert len(st.Decoding(path=tmp_path / "f.csv").draw(1).labels) == 4


def test_arrays_keep_their_units_shapes_and_counts():
    neo = pytest.importorskip("neo")
    trains = [neo.SpikeTrain([0.1, 0.25], 1, "s"), np.array([[100], [250]]), np.array([100, 250], "timedelta64[ms]")]
    assert st.Spikes.from_trains([trains]).times.tolist() == [100, 250] * 3
    counted = st.Spikes.from_tensor(torch.tensor([3, 0, 2]).view(1, 3, 1), labels=["a"])
    assert counted.times.tolist() == [0, 0, 0, 2, 2] and counted.labels == ("a",)


def test_marks_for_missing_values_do_not_flatten_the_code():
    with pytest.warns(st.InputWarning, match="3 cells lie far outside.*line 2, x = -999"):
        assert decoded("feat_outlier.csv")[1].summary["test_accuracy"] > 0.9


def test_gaps_and_texts_without_a_header_are_trained_on():
    with pytest.warns(st.InputWarning, match="3 missing cells"):
        task, result = decoded("gaps_noheader.csv")
    assert len(task.labels) == 33 and len(task.encoder.input_names) == 3 and result.summary["test_accuracy"] > 0.85


def test_inputs_unlike_any_in_training_are_pointed_out():
    task, result = decoded("feat.csv")
    with pytest.warns(st.InputWarning, match="far outside the training range"):
        st.classify(result.network, task, FAULTS / "feat_far.csv")
    with pytest.raises(st.InputError, match="not a ndarray"):
        st.classify(result.network, task, np.zeros((2, 3)))


@pytest.mark.parametrize(("name", "labelled"), [("base.csv", False), ("empty_na.csv", True)])
def test_an_empty_trial_gets_a_label_only_from_a_model_that_knows_such(name, labelled):
    task, result = decoded(name)
    assert bool(st.classify(result.network, task, FAULTS / "outside.csv").labels[0]) == labelled


def test_training_and_the_preview_begin_with_what_was_read(command):
    read = "40 trials (20 empty), 4 neurons, 387 spikes from 0.5 to 99.5 ms\nTrials of 2 classes: a: 20, b: 20\n"
    path = FAULTS / "empty_na.csv"
    assert f"{read}Window: 0 to 99.84 ms" in command("train", "+experiment=classify", f"task.path={path}", "runs=1")
    assert read in command("plot", f"data={path}", "out=look")
    assert command("plot", f"data={FAULTS / 'feat.csv'}", "out=look").count("features") == 2
    assert {each.name for each in folders.Path("look").iterdir()} == {"rasters.png", "rates.png", "features.png"}


def test_empty_cells_are_no_neurons(tmp_path):
    tetrodes = np.empty((1, 3), object)
    for tetrode, size in enumerate((4, 2, 5)):
        tetrodes[0, tetrode] = cells = np.empty((1, size), object)
        for place in range(size):
            cells[0, place] = {"time": np.arange(25.0), "depth": tetrode} if place == tetrode else np.zeros((0, 0))
    scipy.io.savemat(tmp_path / "a.mat", {"spikes": tetrodes})
    with pytest.warns(st.InputWarning, match="8 empty cells"):
        assert sizes(tmp_path / "a.mat", time_unit="s") == (1, 3, 75)
    assert sizes(tmp_path / "a.mat", time_unit="s", keep_units={"depth": [0, 2]}) == (1, 2, 50)


@pytest.mark.parametrize("others", [["stimulus", "condition"], ["labels.position", "labels.combined"]])
def test_the_chosen_one_of_several_labels_is_named(tmp_path, others):
    raster = np.random.default_rng(0).random((12, 30)) < 0.2
    table = pd.DataFrame(raster.astype(int), columns=[f"time.{each}_{each + 1}" for each in range(30)])
    table.assign(label=["a", "b"] * 6, **dict.fromkeys(others, ["c"] * 6 + ["d"] * 6)).to_csv(tmp_path / "a.csv")
    with pytest.warns(st.InputWarning, match=f"those of 'label'. For {', '.join(others)}"):
        assert st.read_spikes(tmp_path / "a.csv").labels[:2] == ("a", "b")


def test_a_window_of_a_file_without_trials_is_one_trial(tmp_path):
    pd.DataFrame({"unit": np.arange(100) % 2, "time_ms": 10.0 * np.arange(100)}).to_csv(tmp_path / "a.csv", index=False)
    assert sizes(tmp_path / "a.csv", start=200, duration=300) == (1, 2, 30)
