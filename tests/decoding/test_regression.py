"""Decoding a continuous signal."""

import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import spiketorch as st
from spiketorch.io.signals import Signal
from tests import folders
from tests.samples import heading, write_signal

pytestmark = pytest.mark.filterwarnings("ignore::spiketorch.InputWarning")


def test_a_signal_is_decoded_and_predicted_whole_or_step_by_step(command):
    spikes, signal = heading()
    given = [f"task.{name}={path}" for name, path in write_signal(Path(), spikes, signal).items()]
    printed = command("train", "+experiment=regress", *given, "task.angles=[heading]", "runs=2", "epochs=8", "out=a")
    found = folders.summary("a")
    assert "heading (an angle in degrees)" in printed and Path("a/figures/signal.png").exists()
    assert found["above_chance"] and min(found["test_r2"], found["baseline_r2"]) > 0.7

    spikes, signal = heading(1)
    spikes.to_csv("new.csv", index=False)
    command("predict", "model=a", "data=new.csv", "start=0")
    decoded = pd.read_csv("a/predictions/new.csv")
    true = signal.iloc[np.searchsorted(signal["time_s"], decoded["time_s"]).clip(0, len(signal) - 1)]
    assert np.median(abs((decoded["heading"] - true["heading"].to_numpy() + 180) % 360 - 180)) < 20
    assert decoded["heading"].between(0, 360).all() and np.median(abs(decoded["x"] - true["x"].to_numpy())) < 2.5

    decoder = st.load_run("a").signal_decoder()
    step = (spikes["time_s"] * 1000 / decoder.dt + 1e-9).astype(int)
    online = [decoder.step(np.bincount(spikes["unit"][step == each], minlength=8)) for each in range(40)]
    np.testing.assert_allclose(online, decoded[["heading", "x"]][:40], rtol=1e-3)  # so it is causal too
    with pytest.raises(st.InputError, match="each of 8 units"):
        decoder.step([1, 2])


def test_a_signal_that_no_unit_follows_is_not_above_chance(tmp_path):
    task = st.Regression(**write_signal(tmp_path, heading(0)[0], heading(2)[1]), signal_columns=["x"]).draw(2)
    assert not st.decode(task, epochs=3).summary["above_chance"]


def test_each_run_is_tested_on_its_own_stretch_away_from_its_training(tmp_path):
    spec = st.Regression(**write_signal(tmp_path, *heading()))
    training, validation, test = (task := spec.draw(7))._splits
    assert test[:5].sum(0).max() == 1 and test[:5].any(0).mean() > 0.99 and len(np.unique(test, axis=0)) == 7
    for own, used in zip(test, training | validation, strict=True):
        assert np.ptp(steps := np.flatnonzero(own)) == len(steps) - 1
        assert not used[max(0, steps[0] - 150) : steps[-1] + 150].any()
    assert not (training & validation).any() and (spec.draw([6]).held_out == task.held_out[6]).all()


def test_a_signal_may_have_gaps_missing_values_and_repeated_times():
    times, values = np.array([30, 0, 10, 10, 20, 40, 200, 210.0]), np.array([3, 0, 0, 2, np.nan, 4, 20, 21])
    found = Signal(source="a", times=times, values=values[:, None], names=("x",)).at(
        np.array([-1, 5, 20, 100, 205, 211]), reach=0
    )
    np.testing.assert_allclose(found[:, 0], [np.nan, 0.5, 2, np.nan, 20.5, np.nan])


@pytest.mark.parametrize("clock", ["timestamps", "rate"])
def test_a_series_in_an_nwb_file_is_the_same_signal_and_invalid_times_have_none(tmp_path, clock):
    pynwb, (spikes, signal) = pytest.importorskip("pynwb"), heading()
    file = pynwb.NWBFile("test", "test", datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC))
    for _, own in spikes.groupby("unit"):
        file.add_unit(spike_times=own["time_s"].to_numpy())
    file.add_trial(1.0, 2.0)
    file.add_invalid_time_interval(50.0, 55.0)
    times = {"timestamps": signal["time_s"].to_numpy()} if clock == "timestamps" else {"rate": 50.0}
    series = pynwb.TimeSeries(name="place", data=signal["x"].to_numpy() * 100, unit="m", conversion=0.01, **times)
    file.create_processing_module("behavior", "test").add(series)
    with pynwb.NWBHDF5IO(path := tmp_path / "a.nwb", "w") as writer:
        writer.write(file)
    found = st.Regression(path=path, signal="place", dt=20).draw(1)
    values = found._coding.signal(found._signal)[:, 0]
    assert np.isnan(values[2500:2745]).all() and 250 <= np.isnan(values).sum() <= 270
    np.testing.assert_allclose(values[:2000], signal["x"].rolling(2).mean()[2:2002], rtol=1e-6)
    with pytest.raises(st.InputError, match="processing/behavior/place"):
        st.Regression(path=path, signal="speed").draw(1)


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        (lambda x: x.rename(columns={"time_s": "time"}), {}, "signal_time_unit"),
        (lambda x: x.rename(columns={"time_s": "clock"}), {}, "signal_time_column"),
        (lambda x: x.rename(columns={"time_s": "time_ms"}), {}, "Check their time units"),
        (lambda x: x.assign(time_s=x["time_s"] + 500), {}, "signal_offset"),
        (lambda x: x.assign(x=1), {}, "x never changes"),
        (lambda x: x, {"signal_columns": ["z"]}, "no 'z'"),
        (lambda x: x, {"angles": ["z"]}, "none of heading, x"),
        (lambda x: x, {"dt": 1000}, r"Lower task\.dt"),
        (lambda x: x, {"signal": "none.csv"}, "no such file"),
    ],
)
def test_a_bad_signal_is_refused_by_its_cause(tmp_path, change, options, words):
    spikes, signal = heading()
    with pytest.raises(st.InputError, match=words):
        st.Regression(**write_signal(tmp_path, spikes, change(signal)) | options).draw(1)
