"""Designs in which a decoder could find a code in noise."""

import dataclasses
import shutil

import h5py
import numpy as np
import pytest
import torch
from hypothesis import given, settings, strategies as some

import spiketorch as st
from spiketorch.decoding.trials import evidence
from spiketorch.decoding.trials.design import Design, find_design
from spiketorch.rng import Rng
from tests import folders
from tests.io.test_misreadings import FAULTS

pytestmark = [
    pytest.mark.filterwarnings("ignore::spiketorch.InputWarning"),
    pytest.mark.usefixtures("unrendered_figures"),
]


def summary(path, runs=10, **options):
    return st.decode(st.Decoding(path=FAULTS / path, logistic=False, **options).draw(runs)).summary


def events(name, duration=500):
    return {"trials": str(FAULTS / f"events_{name}.csv"), "duration": duration}


def each_second(trials, duration=500):
    return 1000.0 * np.arange(trials)[:, None] + [0, duration]


def test_repeated_events_are_named_and_count_once():
    with pytest.warns(st.InputWarning, match="80 events are repeated"):
        found = summary("noise.csv", **events("twice"))
    low, high = found["test_accuracy_interval"]
    assert not found["above_chance"] and low < 0.5 < high and 0.2 < high - low < 0.3
    assert summary("noise.csv", **events("twice"), independent_trials=True)["test_accuracy"] > found["test_accuracy"]


def test_windows_that_overlap_too_much_are_refused():
    with pytest.raises(st.InputError, match=r"windows overlap.*Shorten task\.duration"):
        summary("noise.csv", **events("overlap", 1000))


@pytest.mark.parametrize("group_column", ["block", None])
def test_labels_that_change_once_cannot_be_told_from_drift(command, group_column):
    files = f"task.path={FAULTS / 'drift.csv'}", f"task.trials={FAULTS / 'events_halves.csv'}"
    options = (
        "task.duration=500",
        "task.shuffles=19",
        "task.shuffle_runs=1",
        f"task.group_column={group_column or 'null'}",
    )
    printed = command("train", "+experiment=classify", "runs=3", "out=a", *files, *options)
    found = folders.summary("a")
    assert found["test_accuracy"] > 0.7 and not found["above_chance"] and found["p_value"] == 1
    assert "cannot tell a code from drift" in printed


def test_a_column_of_blocks_that_is_not_used_is_mentioned():
    with pytest.warns(st.InputWarning, match=r"set task\.group_column=block"):
        st.Decoding(path=FAULTS / "drift.csv", **events("halves")).draw(1)


@pytest.mark.parametrize(("name", "shape"), [("invalid_times.nwb", (50, 6)), ("units_lost.nwb", (40, 5))])
def test_invalid_and_unobserved_trials_are_left_out(name, shape):
    with pytest.warns(st.InputWarning, match="trials .* are left out"):
        kept = st.read_spikes(FAULTS / name)
    everything = st.read_spikes(FAULTS / name, keep_invalid=True)
    assert [(len(x.trial_names), len(x.neuron_names)) for x in (kept, everything)] == [shape, (80, 6)]
    assert not summary(name)["above_chance"]


def test_a_unit_that_was_soon_lost_is_left_out_in_place_of_the_trials(tmp_path):
    with h5py.File(shutil.copy(FAULTS / "units_lost.nwb", tmp_path), "r+") as file:
        file["units/obs_intervals"][:3, 1] = 10, 82, 82
    found = st.read_spikes(tmp_path / "units_lost.nwb")
    assert (len(found.trial_names), found.neuron_names) == (80, ("1", "2", "3", "4"))


def test_trials_after_the_end_of_the_recording_are_left_out(tmp_path):
    (tmp_path / "e.csv").write_text("onset_s,label\n" + "".join(f"{t}.5,{t % 2}\n" for t in range(100)))
    with pytest.warns(st.InputWarning, match="19 of 100 trials lie before the recording's start or after its end"):
        assert len(st.read_spikes(FAULTS / "noise.csv", trials=tmp_path / "e.csv", duration=900).labels) == 81


def test_no_trial_is_lost_if_units_fire_only_in_a_part_of_each(tmp_path):
    times = (np.arange(20)[:, None] + np.linspace(0.1, 0.2, 500)).ravel()
    (tmp_path / "a.csv").write_text("unit,time_s\n" + "".join(f"{i % 5},{t}\n" for i, t in enumerate(times)))
    (tmp_path / "e.csv").write_text("onset_s,label\n" + "".join(f"{t},{t % 2}\n" for t in range(20)))
    assert len(st.read_spikes(tmp_path / "a.csv", trials=tmp_path / "e.csv", start=-200, duration=900).labels) == 20


def test_a_code_in_a_rare_class_is_found():
    found, unweighted = (summary("rare_class.nwb", 30, balance_classes=each) for each in (True, False))
    assert found["above_chance"] and found["balanced_accuracy"] > 0.77 and unweighted["balanced_accuracy"] < 0.6


@pytest.mark.parametrize("readout", [{}, {"readout_tau": 2}])
def test_with_class_weights_a_bias_alone_gives_each_class_the_same_probability(engine, readout):
    spikes = st.Spikes.from_trains([[[1.0]]] * 10, labels=[0] * 8 + [1] * 2)
    task = st.Decoding(spikes=spikes, dt=1, duration=3, tail=1, test_fraction=0.5, normalise=False).draw(1)
    network = st.Architecture(hidden=(), delays=1, initial_sd=[0], readout_gain=1, **readout).draw(task)
    np.testing.assert_allclose(task.class_weights(), [[0.4, 1.6]])
    trained = st.fit(network, task, epochs=1, optimizer=st.PlainSum(), **engine).network
    np.testing.assert_allclose(trained.weights[0], network.weights[0], atol=1e-6)
    plain = st.Decoding(spikes=spikes, dt=1, duration=3, tail=1, normalise=False, balance_classes=False).draw(1)
    assert st.fit(network, plain, epochs=1, optimizer=st.PlainSum(), **engine).network.weights[0].abs().max() > 1e-3


@pytest.mark.parametrize(("sessions", "is_enough"), [(6, False), (12, True)])
def test_the_evidence_is_counted_in_groups(sessions, is_enough):
    groups = np.arange(sessions).repeat(30)
    design, _ = find_design(groups % 2, groups, None, "a")
    assert (design.least_p <= 0.05) == is_enough


def test_nothing_changes_for_labels_in_random_order_or_of_unknown_times():
    shuffled = np.random.default_rng(0).permutation(60) % 2
    for labels, windows in ((shuffled, each_second(60, 1000)), (np.sort(shuffled), None)):
        design, rows = find_design(labels, None, windows, "a")
        assert not design.has_groups and design.least_p == 0 and len(rows) == 60


def test_runs_are_held_out_whole_and_trade_their_labels():
    runs = np.arange(96) // 8
    design, _ = find_design(runs % 2, None, each_second(96), "a")
    null = design.permuted(runs % 2, Rng.of(0, 20)).reshape(20, 12, 8)
    assert (design.groups == runs).all() and (null == null[..., :1]).all() and len(np.unique(null, axis=0)) > 15


@settings(max_examples=100)
@given(some.integers(0, 10**6), some.integers(1, 12), some.floats(10, 5000), some.booleans(), some.integers(2, 4))
def test_no_spike_is_in_two_groups(seed, run, duration, grouped, classes):
    rng = np.random.default_rng(seed)
    onsets, order = rng.exponential(500, 120).cumsum().round(-2), rng.permutation(120)
    labels, groups = (np.resize(rng.permutation(120).repeat(run), 120) % classes)[order], (np.arange(120) // 15)[order]
    windows = (onsets[:, None] + [0, duration])[order]
    try:
        design, rows = find_design(np.unique(labels, return_inverse=True)[1], groups if grouped else None, windows, "a")
    except st.InputError as error:
        assert "overlap" in str(error)
        return
    begins, ends = windows[rows].T
    overlap, apart = (
        (begins[:, None] < ends - 0.01) & (begins < ends[:, None] - 0.01),
        design.groups[:, None] != design.groups,
    )
    assert not (overlap & apart).any() and not (grouped & (groups[rows, None] == groups[rows]) & apart).any()


def test_a_series_of_windows_shows_when_the_code_appears(command):
    options = (
        f"task.path={FAULTS / 'rare_class.nwb'}",
        "task.start=[-100,0]",
        "task.duration=100",
        "task.logistic=false",
    )
    printed = command("train", "+experiment=classify", "runs=5", "epochs=20", "out=a", *options)
    found, parts = folders.summary("a"), [folders.summary(f"a/start_{each}") for each in (-100, 0)]
    assert found["threshold"] > max(each["chance_bound"] for each in parts) and -100 not in found["starts_above_chance"]
    assert "accuracy_over_time" in folders.arrays("a")["figures"] and "le" in found["series"][0]
    assert "solved" not in printed and "| le " not in printed
    assert folders.arrays("a/start_0")["raster_names"][0] == "Trial 0: common"


@pytest.mark.parametrize("optimizer", [st.PlainSum(), st.PlainSum(batch=5)], ids=["local", "gradient"])
def test_class_weights_multiply_the_change_for_target_trains(engine, optimizer):
    spikes = st.Spikes.from_trains([[[1.0]]] * 10, labels=[0] * 8 + [1] * 2)

    def change(balance):
        options = {"duration": 4, "tail": 12, "outputs": 1, "test_fraction": 0.5, "balance_classes": balance}
        task = st.Classification(spikes=spikes, **options).draw(1)
        network = st.Network([torch.zeros(1, task.shape().inputs, 2, 2)])
        return st.fit(network, task, epochs=1, optimizer=optimizer, **engine).network.weights[0].sum((0, 1, 3))

    np.testing.assert_allclose(change(True) / change(False), [0.4, 1.6], rtol=1e-5)


@pytest.mark.parametrize("balance", [True, False])
def test_the_best_epoch_weights_the_classes_as_the_loss_does(balance):
    rng = np.random.default_rng(0)
    labels = (np.arange(120) < 20).astype(int)
    spikes = st.Spikes.from_trains(
        [[rng.uniform(0, 50, rng.poisson(4 + 2 * each)) for _ in range(3)] for each in labels], labels=labels
    )
    task = st.Decoding(spikes=spikes, dt=1, validation_fraction=0.3, balance_validation=balance, logistic=False).draw(6)
    network = st.Architecture(hidden=(), delays=3, readout_gain=1).draw(task)
    method = {"optimizer": st.Adam(learning_rate=0.3, batch=8, schedule="constant")}
    unvalidated = dataclasses.replace(task, validation=None, held_out=task.held_out | task.validation)
    errors = []
    for epochs in range(1, 7):
        tested = dataclasses.replace(unvalidated, held_out=task.validation)
        trained = st.fit(network, unvalidated, epochs=epochs, **method).network
        wrong = [
            1
            - st.evaluate(trained, dataclasses.replace(tested, held_out=task.validation & (task.labels == each)))[
                "test_accuracy"
            ]
            for each in range(2)
        ]
        counts = [(task.validation & (task.labels == each)).sum(1).numpy() for each in range(2)]
        weights = task.class_weights().T if balance else 1
        errors.append((np.round(np.multiply(wrong, counts)) * weights).sum(0))
    last_best = 5 - np.argmin(errors[::-1], 0)
    assert st.fit(network, task, epochs=6, **method).curves["best_epoch"][-1].tolist() == last_best.tolist()


def test_the_interval_reaches_lower_by_what_shifting_shares_give():
    labels = np.r_[np.arange(50) % 5 == 0, np.arange(50) % 5 > 0].astype(int)
    by_time = (np.arange(100) >= 50).astype(int)  # a decoder that sees nothing but the drift is right in 80%
    design = Design.of(labels, np.arange(100) // 10)
    found = evidence.from_trials(
        by_time[None], np.ones((1, 100), bool), labels, design, {"test_accuracy": 0.8, "balanced_accuracy": 0.8}
    )
    assert all(low < 0.5 < 0.8 < high for low, high in found.summary.values())
