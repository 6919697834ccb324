"""Signals as trackers, devices and spreadsheets save them. Each is read as its clean form, or asks, or gets a note."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.io
from hypothesis import given, settings, strategies as some

import spiketorch as st
from spiketorch.io.signal_reading import read_signal
from spiketorch.io.signals import SignalFormat
from tests.samples import heading, write_signal

pytestmark = pytest.mark.filterwarnings("ignore::spiketorch.InputWarning")
SPIKES, SIGNAL = heading()
TIMES = SIGNAL["time_s"].to_numpy().round(2)
X = SIGNAL["x"].to_numpy()
RADIANS = np.unwrap(np.radians(SIGNAL["heading"].to_numpy()))


@pytest.fixture
def read(tmp_path):
    def written_and_read(columns, name="signal.csv", wanted=(), **options):
        pd.DataFrame(columns).to_csv(tmp_path / name, index=False)
        return read_signal(str(tmp_path / name), None, wanted, SignalFormat(**options))

    return written_and_read


def notes(*words):
    return pytest.warns(st.InputWarning, match=".*".join(map(re.escape, words)))


def asks(words):
    return pytest.raises(st.InputError, match=re.escape(words))


def targets(folder, signal, spikes=SPIKES, **options):
    """The signal at each step of a drawn task, in its own units."""
    task = st.Regression(**write_signal(folder, spikes, pd.DataFrame(signal)), dt=20, **options).draw(1)
    return task._coding.signal(task._signal)


@pytest.mark.parametrize("name", ["signal.csv", "pos (1).csv", "höhe [cm].csv"])
def test_a_clean_signal_gets_no_note(read, name):
    with warnings.catch_warnings(action="error"):
        found = read({"time_s": TIMES, "X\n(cm)": X, "heading": SIGNAL["heading"]}, name)
    np.testing.assert_allclose(found.values[:, 0], X)
    np.testing.assert_allclose(found.times, 1000 * TIMES)


def test_a_column_without_values_is_named_and_left_out(read):
    with notes("not decoded", "notes"):
        assert read({"time_s": TIMES, "x": X, "notes": np.nan}).names == ("x",)


def test_a_clock_that_restarts_is_refused(read):
    with asks("line 3002: the times start anew"):
        read({"time_s": TIMES % 60, "x": X})


@pytest.mark.parametrize("order", ["C", "F"])
def test_two_body_parts_are_not_averaged(read, order):
    columns = {"time_s": np.c_[TIMES, TIMES], "bodypart": np.tile(["nose", "tail"], (len(X), 1)), "x": np.c_[X, X - 9]}
    table = {name: each.ravel(order) for name, each in columns.items()}
    with asks("signal_rows={bodypart:[nose]}"):
        read(table)
    np.testing.assert_allclose(read(table, signal_rows={"bodypart": ["tail"]}).values[:, 0], X - 9)
    with pytest.raises(st.InputError, match=r"take turns|start anew"):
        read({"time_s": table["time_s"], "x": table["x"]})


@pytest.mark.parametrize("mark", [1023, -9999, 0, 50])
def test_a_mark_for_a_lost_position_is_named(read, mark):
    is_lost = np.random.default_rng(0).random(len(X)) < 0.01
    table = {"time_s": TIMES, "x": np.where(is_lost, mark, X)}
    with notes(f"missing=[{mark}]"):
        read(table)
    np.testing.assert_array_equal(np.isnan(read(table, missing=[str(mark)]).values[:, 0]), is_lost)


def test_samples_that_come_in_packets_leave_no_gaps(tmp_path):
    index = np.arange(len(X))
    with notes("packets"):
        found = targets(tmp_path, {"time_s": TIMES[index // 4 * 4 + 3] + index % 4 * 1e-5, "x": X})
    assert not np.isnan(found).any() and np.median(abs(found[:, 0] - X[3 : len(found) + 3])) < 0.5


def test_an_angle_has_the_unit_that_is_stated_or_that_it_wraps_in(tmp_path):
    def period(name, values, **options):
        files = write_signal(tmp_path, SPIKES, pd.DataFrame({"time_s": TIMES, name: values}))
        return st.Regression(**files, angles=[name], dt=20, **options).draw(1)._coding.periods[0]

    assert np.ptp(RADIANS) > 2 * np.pi
    assert period("heading_rad", RADIANS) == period("a", RADIANS, angle_unit="radians") == 2 * np.pi
    assert period("a", RADIANS % (2 * np.pi)) == 2 * np.pi
    assert period("gaze (°)", np.cos(RADIANS)) == period("a", SIGNAL["heading"]) == 360
    with asks("task.angle_unit"):
        period("a", RADIANS)
    with asks("has heading_rad in radians"):
        period("heading_rad", RADIANS, angle_unit="degrees")


def test_a_matrix_with_a_row_for_each_coordinate_is_read(tmp_path):
    arrays = {"time_s": TIMES, "pos": np.stack([X, RADIANS]), "speed": X**2, "gains": np.arange(3.0)}
    scipy.io.savemat(tmp_path / "a.mat", arrays)
    with notes("not used", "gains"):
        found = read_signal(str(tmp_path / "a.mat"), None, (), SignalFormat())
    np.testing.assert_array_equal(found.values, np.c_[X, RADIANS, X**2])


@pytest.mark.parametrize("animals", [False, True])
def test_the_table_of_deeplabcut_is_read(tmp_path, animals):
    levels = {"scorer": ["DLC_resnet50"], "individuals": ["mouse1"], "bodyparts": ["nose", "tail base"]}
    levels = {name: each for name, each in levels.items() if animals or name != "individuals"}
    header = pd.MultiIndex.from_product([*levels.values(), ["x", "y", "likelihood"]], names=[*levels, "coords"])
    likelihood = np.where(np.arange(len(X)) % 50, 0.99, 0.2)
    pd.DataFrame(np.c_[X, -X, 0 * X + 1, RADIANS, 2 * X, likelihood], columns=header).to_csv(tmp_path / "pose.csv")

    def pose(**options):
        return read_signal(str(tmp_path / "pose.csv"), None, (), SignalFormat(**options))

    with asks("frame_rate"):
        pose()
    with asks("body_part"):
        pose(frame_rate=50)
    with notes("120 of 6000 frames", "min_likelihood"):
        pose(frame_rate=50, body_part=["tail base"])
    found = pose(frame_rate=50, body_part=["tail base"], min_likelihood=0.9)
    np.testing.assert_allclose(found.times, 1000 * TIMES)
    np.testing.assert_allclose(found.values, np.where(likelihood[:, None] < 0.9, np.nan, np.c_[RADIANS, 2 * X]))


def test_a_pause_of_all_units_has_no_targets(tmp_path):
    with notes("no unit fires from 49.9", "keep_invalid"):
        found = targets(tmp_path, SIGNAL[["time_s", "x"]], SPIKES.query("not 50 < time_s < 70"))
    assert np.isnan(found[2510:3490]).all() and np.isnan(found).sum() < 1010


def in_trials(table):
    return table.assign(trial=(table["time_s"] // 10).astype(int) + 1, time_s=table["time_s"] % 10)


def test_trials_whose_times_restart_are_matched_by_name(tmp_path):
    spikes = in_trials(SPIKES)
    signal = in_trials(SIGNAL.assign(time_s=TIMES)[["time_s", "x"]]).sort_values(["trial", "time_s"], ascending=[0, 1])
    with notes("1 trials are not in", "12"):
        task = st.Regression(**write_signal(tmp_path, spikes, signal.query("trial < 12")), dt=20).draw(2)
    result = st.decode(task, epochs=3)
    assert result.summary["baseline_r2"] > 0.7
    answer = result.model.predict(tmp_path / "spikes.csv")
    assert answer.times.max() <= 10_000 and len(set(answer.trials)) == 12
    true = np.interp(10 * (answer.trials.astype(int) - 1) + answer.times / 1000, TIMES, X)
    assert np.corrcoef(answer.signal[:, 0], true)[0, 1] > 0.7
    with asks("has one clock"):
        targets(tmp_path, SIGNAL, spikes)


def test_an_animal_at_rest_does_not_spoil_the_score(tmp_path):
    rng = np.random.default_rng(1)
    still = np.where(TIMES < 95, RADIANS, RADIANS[4750])
    step, unit = np.nonzero(
        rng.random((len(X), 8)) < 0.1 * np.exp(2 * np.cos(still[:, None] - np.arange(8) * np.pi / 4))
    )
    spikes = pd.DataFrame({"unit": unit, "time_s": TIMES[step]})
    signal = pd.DataFrame({"time_s": TIMES, "x": 5412345 + 3 * np.cos(still) + 0.01 * np.sin(37 * TIMES)})
    result = st.decode(st.Regression(**write_signal(tmp_path, spikes, signal)).draw(5), epochs=3)
    assert result.summary["above_chance"] and result.summary["baseline_r2"] > 0.7 and result.summary["test_r2"] > 0.4
    answer = result.model.predict(tmp_path / "spikes.csv")
    _, *rows = result.model.codec.tables(answer, 5)[0].rows
    np.testing.assert_allclose([row[1] for row in rows], answer.signal[:, 0], rtol=0, atol=1e-4)


@settings(max_examples=15)
@given(steps=some.integers(1100, 2500), seed=some.integers(0, 1000))
def test_each_split_of_a_short_signal_can_be_used(tmp_path_factory, steps, seed):
    files = write_signal(tmp_path_factory.mktemp("short"), SPIKES.query("time_s < 51"), SIGNAL[:steps])
    task = st.Regression(**files, dt=20).draw(20, seed)
    assert task.validation.any(1).all() and task.held_out.any(1).all() and task._training.any(1).all()
