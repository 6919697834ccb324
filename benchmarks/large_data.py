"""Generated data of a real size: the Heidelberg digits', and a long recording's."""

import tempfile
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np
import pandas as pd

from benchmarks.commands import command
from benchmarks.measures import Row, python

_UNITS, _SPIKES, _SECONDS, _TRIALS, _RATE = 500, 30_000_000, 3600, 1000, 30_000


def _write_digits(path: Path, trials: int) -> None:
    random = np.random.default_rng(trials)
    with h5py.File(path, "w") as file:
        file["labels"] = np.arange(trials) % 20
        times, units = (
            file.create_dataset(f"spikes/{name}", (trials,), h5py.vlen_dtype(kind))
            for name, kind in (("times", np.float16), ("units", np.uint16))
        )
        for trial in range(trials):
            count = random.integers(7000, 9000)
            times[trial], units[trial] = np.sort(random.uniform(0, 0.9, count)), random.integers(700, size=count)


def _write_recording(folder: Path) -> None:
    """As a Phy folder, NWB and CSV, with a table of trials beside them."""
    random = np.random.default_rng(0)
    samples, units = np.sort(random.integers(_SECONDS * _RATE, size=_SPIKES)), random.integers(_UNITS, size=_SPIKES)
    (folder / "phy").mkdir()
    np.save(folder / "phy/spike_times.npy", samples.astype(np.uint64)[:, None])
    np.save(folder / "phy/spike_clusters.npy", units.astype(np.int32))
    (folder / "phy/params.py").write_text(f"sample_rate = {_RATE}.\n")
    with h5py.File(folder / "units.nwb", "w") as file:
        file.attrs["nwb_version"] = "2.7.0"
        file["units/spike_times"] = samples[np.argsort(units.astype(np.int16), kind="stable")] / _RATE
        file["units/spike_times_index"], file["units/id"] = np.bincount(units).cumsum(), np.arange(_UNITS)
    pd.DataFrame({"neuron": units, "time_us": samples * 10**6 // _RATE}).to_csv(folder / "spikes.csv", index=False)
    onsets = np.linspace(0, _SECONDS, _TRIALS, endpoint=False)
    pd.DataFrame({"onset_s": onsets, "label": np.arange(_TRIALS) % 4}).to_csv(folder / "trials.csv", index=False)


def _digit_files(folder: Path) -> tuple[str, str]:
    for part, trials in (("train", 8156), ("test", 2264)):
        _write_digits(folder / f"{part}.h5", trials)
    return f"task.path={folder}/train.h5", f"task.test_path={folder}/test.h5"


def large_recurrent(options: Namespace) -> Iterator[Row]:
    settings = "+experiment=speech_adaptive", "network.hidden=[256,256]", "network.delays=1", "runs=1", "epochs=2"
    with tempfile.TemporaryDirectory() as name:
        usage = command(options, "train", *settings, *_digit_files(Path(name)))
    measured = f"1 run, {usage.summary['train_seconds'] / 2:.0f} s an epoch"
    yield Row("700-256-256-20, 10,420 trials of 8000 spikes", measured, usage.megabytes, " MB", at_most=4000)


def large_data(options: Namespace) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name:
        paths = _digit_files(folder := Path(name))
        usage = command(options, "train", "+experiment=speech", *paths, "epochs=1")
        measured = f"10 runs, {usage.summary['train_seconds']:.0f} s an epoch"
        yield Row("700 channels, 10,420 trials of 8000 spikes", measured, usage.megabytes, " MB", at_most=3000)

        _write_recording(folder)
        cut = "import sys, spiketorch as st; st.read_spikes(sys.argv[1], trials=sys.argv[2], duration=3000)"
        for file in ("phy", "units.nwb", "spikes.csv"):
            usage, what = python("-c", cut, f"{folder}/{file}", f"{folder}/trials.csv"), f"30 million spikes, {file}"
            yield Row(what, "cut into 1000 trials of 3 s", usage.seconds, " s", at_most=60)
            yield Row(what, "peak memory", usage.megabytes, " MB", at_most=2000)


def large_signal(options: Namespace) -> Iterator[Row]:
    random = np.random.default_rng(0)
    times = np.arange(0, _SECONDS, 0.02).round(2)
    megabytes = []
    with tempfile.TemporaryDirectory() as name:
        pd.DataFrame({"time_s": times, "x": np.sin(times / 2) + np.sin(1.3 * times)}).to_csv(
            f"{name}/x.csv", index=False
        )
        for units in (_UNITS // 4, _UNITS):
            count = 5 * units * _SECONDS
            spikes = {"unit": random.integers(units, size=count), "time_s": random.uniform(0, _SECONDS, count).round(4)}
            pd.DataFrame(spikes).to_csv(f"{name}/spikes.csv", index=False)
            files = f"task.path={name}/spikes.csv", f"task.signal={name}/x.csv"
            megabytes.append(command(options, "train", "+experiment=regress", *files, "epochs=1").megabytes)
    yield Row(f"a signal from {_UNITS} units at 5 Hz for an hour", "peak memory", megabytes[1], " MB", at_most=4000)
    yield Row("four times the units", "peak memory", megabytes[1] / megabytes[0], at_most=4.5)
