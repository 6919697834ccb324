"""Arrays of sequences: how they are read, split and scaled, and what the commands make of them."""

import signal
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import torch
from hypothesis import given, strategies as some

import spiketorch as st
from tests import folders, samples

pytestmark = pytest.mark.filterwarnings("ignore::spiketorch.InputWarning")
X, Y = samples.sequences()
VALUES = np.stack([3 * X[..., 0].cumsum(1) + 50.5, X[..., 1] - 0.25], 2)
LENGTHS = 8 + np.arange(len(X)) % 13
SMALL = "+experiment=sequence", "runs=2", "network.hidden=[16]", "network.delays=2", "network.delay_step=1"


def targets_of(y, x=X, **options):
    return st.Sequences(x=x, y=y, **options).draw(1)._targets


@pytest.mark.parametrize(
    "y",
    [
        Y.astype(float),
        np.where(Y < 0, np.nan, Y),
        Y[..., None],
        Y[..., None] == np.arange(3),
        torch.tensor(Y),
        Y.tolist(),
    ],
)
def test_each_way_to_label_steps_reads_the_same(y):
    assert (targets_of(y).array == Y).all() and targets_of(y).names == ("0", "1", "2")


def test_labels_of_trials_may_be_texts_any_numbers_or_one_hot():
    index = np.arange(len(X)) % 2
    for y in (np.array(["left", "right"])[index], 2 * index - 1, np.eye(2)[index], index[None], 7.0 + index):
        assert (targets_of(y).array == index).all()


def test_real_targets_are_recognised_and_can_be_stated():
    assert targets_of(VALUES).array.shape == VALUES.shape and targets_of(X[..., :1]).kind == "values"
    assert (
        targets_of(Y, targets="values").kind == "values"
        and (targets_of(Y, unlabelled_class=0).array == Y.clip(0)).all()
    )
    at_the_end = targets_of(VALUES[:, 0, 0] + np.arange(len(X)), lengths=LENGTHS).array[..., 0]
    assert ((np.arange(20) == LENGTHS[:, None] - 1) == ~np.isnan(at_the_end)).all()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"x": X[..., 0]}, r"x\[..., None\]"),
        ({"x": X.swapaxes(1, 2)}, r"\[trials, time, inputs\]"),
        ({"x": X.swapaxes(0, 1)}, r"\[trials, time, inputs\]"),
        ({"x": np.where(np.arange(3) == 1, np.nan, X)}, r"x\[0, 0, 1\] in the arrays is nan"),
        ({"x": X + 1j}, "real numbers"),
        ({"y": Y[:-1]}, "has the shape"),
        ({"y": 0 * Y}, "only one class"),
        ({"y": 0 * Y - 1}, "no label"),
        ({"y": Y.astype(np.uint8)}, "what -1 becomes in uint8"),
        ({"y": Y - 5}, "classes or measurements"),
        ({"y": np.arange(800).reshape(40, 20)}, "classes or measurements"),
        ({"y": VALUES * np.inf}, "finite"),
        ({"y": VALUES * [1, np.nan]}, "output 1 has no target"),
        ({"y": VALUES, "targets": "labels"}, "whole numbers or one-hot"),
        ({"y": np.r_[np.nan, np.arange(39) % 2]}, "trial 0 has no label"),
        ({"lengths": LENGTHS + 1}, "from 1 to 20"),
        ({"x": X[:1], "y": Y[:1]}, "too few trials"),
        ({"path": "file.npz"}, "either path, or x and y"),
    ],
)
def test_arrays_that_make_no_task_are_refused_with_the_cause(options, words):
    with pytest.raises(st.InputError, match=words):
        st.Sequences(**{"x": X, "y": Y} | options).draw(1)


def test_padding_lengths_and_lists_give_the_same_networks_whatever_follows_a_trials_end():
    after = np.arange(20) >= LENGTHS[:, None]
    lists = ([each[:length] for each, length in zip(array, LENGTHS, strict=True)] for array in (X, Y))
    specs = [
        st.Sequences(x=np.where(after[..., None], 7, X), y=np.where(after, 9, Y), lengths=LENGTHS),
        st.Sequences(x=np.where(after[..., None], np.nan, X), y=Y),
        st.Sequences(**dict(zip("xy", lists, strict=True))),
    ]
    first, *others = (st.decode(each.draw(1), epochs=2).network.weights for each in specs)
    for each in others:
        torch.testing.assert_close(each, first, rtol=0, atol=0)


@given(some.floats(-1e6, 1e6), some.sampled_from([1e-3, 1.0, 1e5]))
def test_the_units_of_real_inputs_do_not_matter_and_test_trials_set_none(offset, unit):
    x = np.random.default_rng(0).normal(size=X.shape)
    task = st.Sequences(x=x, y=Y).draw(1)
    changed = np.where(task.held_out[0, :, None, None], 1e3 * x, x) * unit + offset
    rest = ~task.held_out[0]
    torch.testing.assert_close(
        st.Sequences(x=changed, y=Y).draw(1).inputs[0, rest], task.inputs[0, rest], rtol=0, atol=1e-6
    )


def test_numpy_matlab_and_hdf5_files_read_alike(tmp_path):
    arrays = {"x": X[..., :1], "y": Y, "lengths": LENGTHS}
    np.savez(tmp_path / "a.npz", **arrays)
    scipy.io.savemat(tmp_path / "a.mat", arrays | {"x": X[..., 0]})  # as MATLAB saves one input
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_group("data").update({name.upper(): each for name, each in arrays.items()})
    expected = st.Sequences(**arrays).draw(1)
    for name in ("a.npz", "a.mat", "a.h5"):
        task = st.Sequences(path=tmp_path / name).draw(1)
        assert (task.inputs == expected.inputs).all() and (task._targets.array == expected._targets.array).all()
    with pytest.raises(
        st.InputError, match=r"no array named u\. Set task\.x_name to one of y \(40 x 20\)|x \(40 x 20\)"
    ):
        st.Sequences(path=tmp_path / "a.npz", x_name="u").draw(1)


@pytest.mark.parametrize("lengths", [LENGTHS, 0 * LENGTHS + 20])
def test_matlab_cells_of_row_vectors_are_labels(tmp_path, lengths):
    cells = {
        name: np.fromiter((each[:length] for each, length in zip(array, lengths, strict=True)), object)
        for name, array in (("x", X), ("y", Y.astype(float)))
    }
    scipy.io.savemat(tmp_path / "cells.mat", cells)
    assert (
        st.Sequences(path=tmp_path / "cells.mat").draw(1)._targets.array == targets_of(Y, lengths=lengths).array
    ).all()


def test_a_test_file_may_be_longer_and_lack_a_class(tmp_path):
    x, y = samples.sequences(4, steps=30, seed=1)
    np.savez(tmp_path / "train.npz", x=X, y=Y)
    np.savez(tmp_path / "test.npz", x=x, y=np.where(y == 0, -1, y))
    task = st.Sequences(path=tmp_path / "train.npz", test_path=tmp_path / "test.npz").draw(1)
    assert (task._targets.array[-4:] == np.where(y == 0, -1, y)).all() and (task.inputs[0, -4:].numpy() == x).all()
    np.savez(tmp_path / "test.npz", x=x, y=y + 2)
    with pytest.raises(st.InputError, match="classes that the training trials lack"):
        st.Sequences(path=tmp_path / "train.npz", test_path=tmp_path / "test.npz").draw(1)


@pytest.mark.parametrize(
    ("y", "settings", "measure"),
    [
        (Y, (), "test_accuracy"),
        (VALUES, (), "test_r2"),
        (Y[:, 7].clip(0), ("network.readout_mode=max",), "test_accuracy"),
    ],
    ids=["labels", "values", "trials"],
)
def test_predict_gives_the_score_of_the_summary_and_a_row_for_each_answer(command, y, settings, measure):
    np.savez("all.npz", x=X * 5 + 2.5, y=y, lengths=LENGTHS)
    printed = command(
        "train", *SMALL, *settings, "runs=1", "task.path=all.npz", "epochs=30", "dtype=float64", "out=run"
    )
    summary, tested = folders.summary("run"), folders.arrays("run")["held_out"][0]
    assert "Cost: " in printed and "trial.png" in [each.name for each in Path("run/figures").iterdir()]
    assert folders.board("run").Scalars("cost/synaptic_operations")[-1].value == pytest.approx(
        summary["synaptic_operations"]
    )
    assert len(folders.board("run").Scalars("validation/loss")) == 30 and ("le" in summary) == (y.ndim == 1)
    np.savez("test.npz", x=X[tested] * 5 + 2.5, y=y[tested], lengths=LENGTHS[tested])
    assert f"is {summary[measure]:.4f}" in command("predict", "model=run", "data=test.npz", "out=answers.csv")
    rows = folders.rows("answers.csv")
    assert len(rows) == (tested.sum() if y.ndim == 1 else LENGTHS[tested].sum())
    if y is VALUES:
        assert np.mean([float(row["predicted_0"]) - float(row["true_0"]) for row in rows]) == pytest.approx(0, abs=2)
    assert y.ndim == 1 or summary[measure] > (0.3 if y is VALUES else 0.6)


@pytest.mark.usefixtures("unrendered_figures")
def test_a_script_trains_the_networks_of_the_command(command):
    np.savez("all.npz", x=X, y=Y)
    command("train", "+experiment=sequence", "task.path=all.npz", "runs=2", "epochs=3", "out=run")
    task = st.Sequences(x=X, y=Y).draw(2)
    ours, theirs = st.decode(task, epochs=3).network, st.load_run("run")
    torch.testing.assert_close(ours.recurrent_weights, theirs.network.recurrent_weights, rtol=0, atol=0)
    np.testing.assert_equal(st.predict_sequences(ours, task, X).outputs, theirs.predict_sequences(X).outputs)


def test_a_killed_run_resumes_with_its_best_epoch_its_delays_and_its_patience(command, tmp_path):
    np.savez("all.npz", x=X, y=Y)
    job = (*SMALL, f"task.path={tmp_path}/all.npz", "epochs=300", "network.learn_delays=true", "patience=12")
    job += ("runs=4", "checkpoint_seconds=0", "device=cpu", "noise.test.jitter=1")
    folders.finished(*folders.train_until(signal.SIGKILL, 18), *job, f"out={tmp_path}/cut", status=-signal.SIGKILL)
    assert "out of patience" in command("train", *job, "out=whole")
    assert 0 < folders.saved_epoch("cut") < folders.summary("whole")["epochs"] < 300
    command("train", "resume=true", "out=cut")
    folders.assert_same_run("cut", "whole")
    assert "already complete" in command("train", "resume=true", "out=cut")
    assert any(line.endswith("delays.pdf") for line in command("plot", "run=cut", "format=pdf").splitlines())


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("rule=squared_error", "Set rule=cross_entropy"),
        ("network.readout_mode=mean", "Set network.readout_mode=steps"),
        ("noise.train.jitter=1", "real numbers"),
        ("regularizer.dropout=1", "below 1"),
        ("network.recurrent=[1,1]", "a readout never does"),
        ("network.learn_delays=true network.delays=1", "network.delays of 2 or more"),
        ("patience=3 task.validation_fraction=0", "needs a validation set"),
    ],
)
def test_a_setting_that_does_not_fit_is_refused(command, setting, words):
    np.savez("all.npz", x=X + 0.5, y=Y)
    assert words in command("train", *SMALL, "task.path=all.npz", *setting.split(), "out=run", status=2)


def test_a_cue_is_remembered_for_100_steps_and_shuffled_targets_stay_at_chance():
    rng = np.random.default_rng(0)
    x, y, cue = rng.random((200, 110, 4)) < 0.1, np.full((200, 110), -1), np.arange(200) % 2
    x[:, :, :2] = False
    x[np.arange(200), :5, cue], y[:, 105:] = True, cue[:, None]
    real, shuffled = (
        st.decode(st.Sequences(x=x, y=each).draw(2), epochs=15).summary for each in (y, rng.permutation(y))
    )
    assert real["test_accuracy"] > 0.95 and shuffled["test_accuracy"] < 0.7


def test_the_classes_of_lags_differ_in_nothing_else():
    task = st.Lags(noise=0, examples=5).draw(1)
    assert (task.inputs.sum(2) == 1).all()
    times = task.inputs[0].float().argmax(1)
    assert len((times - times[:, :1]).unique(dim=0)) == 10 < len(times.unique(dim=0))


def test_a_network_that_drowns_its_inputs_is_told_which_setting_to_lower(command):
    np.savez("all.npz", x=X, y=Y)
    printed = command("train", *SMALL, "task.path=all.npz", "network.recurrent_gain=900", "epochs=3", "out=run")
    assert "Lower network.recurrent_gain" in printed
