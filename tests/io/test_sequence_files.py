"""Sequences as other libraries and people save them. Each is read as its clean form, or asks, or gets a note."""

import warnings

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io

import spiketorch as st
from tests.io.test_signals import asks, notes

pytestmark = pytest.mark.filterwarnings("ignore::spiketorch.InputWarning")
RNG = np.random.default_rng(0)
Y = np.arange(40) % 2
X = RNG.normal(size=(40, 30, 2)) + Y[:, None, None]
LENGTHS = np.r_[30, RNG.integers(5, 20, 39)]
WITHIN = (np.arange(30) < LENGTHS[:, None])[..., None]


def drawn(x=X, y=Y, **options):
    return st.Sequences(**options if "path" in options else options | {"x": x, "y": y}).draw(2)


def assert_same(task, clean):
    np.testing.assert_allclose(task.inputs, clean.inputs, atol=1e-6)
    np.testing.assert_array_equal(task._lengths, clean._lengths)
    np.testing.assert_array_equal(task._targets.array, clean._targets.array)


def test_clean_sequences_get_no_note():
    with warnings.catch_warnings(action="error"):
        assert drawn(X * WITHIN, lengths=LENGTHS)._lengths.tolist() == LENGTHS.tolist()


def test_lengths_of_another_name_are_pointed_out(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"X": X * WITHIN, "Y": Y, "X_len": LENGTHS})
    with notes("not used", "X_len", "task.lengths_name"):
        drawn(path=tmp_path / "a.mat")
    assert_same(drawn(path=tmp_path / "a.mat", lengths_name="X_len"), drawn(lengths=LENGTHS))


def test_the_lengths_of_another_group_are_not_taken(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update({"a/x": X, "a/y": Y, "b/x": X, "b/y": Y, "b/lengths": LENGTHS})
    assert_same(drawn(path=tmp_path / "a.h5", x_name="a/x", y_name="a/y"), drawn())
    assert_same(drawn(path=tmp_path / "a.h5", x_name="b/x", y_name="b/y"), drawn(lengths=LENGTHS))


def test_one_hot_labels_with_as_many_classes_as_steps_are_asked_about():
    labels = np.arange(40) % 10
    with asks("task.targets_per=trial"):
        drawn(X[:, :10], np.eye(10)[labels])
    assert_same(drawn(X[:, :10], np.eye(10)[labels], targets_per="trial"), drawn(X[:, :10], labels))
    for choice in ("step", "by_shape"):
        assert drawn(X[:, :10], np.eye(10)[labels], targets_per=choice)._targets.array.shape == (40, 10)


def test_padding_in_front_is_asked_about():
    in_front = np.stack([np.roll(trial, -length, 0) for trial, length in zip(X * WITHIN, LENGTHS, strict=True)])
    with asks("task.padding=front"):
        drawn(in_front, lengths=LENGTHS)
    assert_same(drawn(in_front, lengths=LENGTHS, padding="front"), drawn(lengths=LENGTHS))


def test_channels_first_get_a_note_and_a_setting_that_the_model_keeps():
    swapped = X.transpose(0, 2, 1)
    with notes("2 steps of 30 inputs", "task.axes=[trial,neuron,time]"):
        drawn(swapped)
    task = drawn(swapped, axes=["trial", "neuron", "time"])
    assert_same(task, drawn())
    assert st.decode(task, epochs=0).model.predict(swapped).scores.shape[1] == 40


def test_the_ignore_index_of_torch_is_no_class():
    labels = np.where(np.arange(30) < 20, -1, Y[:, None])
    with notes("-100", "no label"):
        assert_same(drawn(y=np.where(labels < 0, -100, labels)), drawn(y=labels))


def test_an_input_that_only_rounding_changes_is_constant():
    flat = np.dstack([X, X[..., 0] + 9.81 - X[..., 0]])
    codec = drawn(flat).codec
    assert np.ptp(flat[..., 2]) > 0
    assert abs((np.float32(9.81).item() - codec.input_offset[2]) / codec.input_unit[2]) < 1e-6


def test_a_mark_among_the_inputs_or_the_targets_is_named():
    marked = X.copy()
    marked[7, 3, 1] = -9999
    with notes("x[7, 3, 1]", "-9999"):
        drawn(marked)
    with notes("y[7, 3, 1]", "task.missing=[-9999]"):
        drawn(y=marked)
    assert np.isnan(drawn(y=marked, missing=[-9999])._targets.array).sum() == 1


@pytest.mark.parametrize(("factor", "words"), [(1000, "far beyond"), (0.001, "far smaller")])
def test_a_test_file_in_other_units_gets_a_note(tmp_path, factor, words):
    np.savez(tmp_path / "train.npz", x=X, y=Y)
    np.savez(tmp_path / "test.npz", x=factor * X, y=Y)
    with notes("test.npz", words):
        drawn(path=tmp_path / "train.npz", test_path=tmp_path / "test.npz")


def test_constant_targets_are_refused(tmp_path):
    with asks("never change in the training"):
        drawn(y=0 * X + 0.1)
    np.savez(tmp_path / "train.npz", x=X, y=X)
    np.savez(tmp_path / "still.npz", x=-X, y=0 * X + 0.1)
    with asks("never change in the validation"):
        drawn(path=tmp_path / "train.npz", validation_path=tmp_path / "still.npz")


def test_text_labels_from_pandas_are_handled(tmp_path):
    with asks("trial 2 has no label"):
        drawn(y=pd.Series(["a", "b", np.nan, "a"] * 10).to_numpy(str))
    np.savez(tmp_path / "a.npz", x=X, y=pd.Series(["a", "b"] * 20).to_numpy(object))
    with asks("astype(str)"):
        drawn(path=tmp_path / "a.npz")


@pytest.mark.parametrize("style", [{}, {"sep": ";", "decimal": ",", "encoding": "utf-8-sig"}, {"sep": "\t"}])
def test_a_table_with_a_row_for_each_step_is_the_same_data(tmp_path, style):
    trial, step = np.nonzero(WITHIN[..., 0])
    inputs = {"acc x": X[trial, step, 0], "acc y": X[trial, step, 1]}
    table = pd.DataFrame({"Trial": trial, "Step": step, **inputs, "Label": Y[trial], "notes": "fine"})
    table.sample(frac=1, random_state=0).to_csv(tmp_path / "a.csv", index=False, **style)
    with notes("no inputs", "notes"):
        assert_same(drawn(path=tmp_path / "a.csv"), drawn(lengths=LENGTHS))


def test_a_slip_that_turns_the_labels_of_trials_into_those_of_steps_is_named(tmp_path):
    trial = np.arange(40).repeat(30)
    labels = np.array(["walk", "run"])[Y[trial]]
    labels[65] = "wlak"
    pd.DataFrame({"trial": trial, "acc": X[..., 0].ravel(), "label": labels}).to_csv(tmp_path / "a.csv", index=False)
    with notes("line 62", "changes within this trial and 0 others"):
        drawn(path=tmp_path / "a.csv")
