"""How often the decoders report a code where there is none, and how often they find a real one."""

import tempfile
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import torch
from scipy.stats import binom

import spiketorch as st
from benchmarks import designs
from benchmarks.accuracy import accuracy_row
from benchmarks.measures import Row
from spiketorch.decoding.significance import SIGNIFICANCE
from spiketorch.decoding.trials import evidence
from spiketorch.statistics import Arrays, measure_names

_SEEDS = range(5000, 5100)  # of the data sets without a code. Nothing was chosen on these, or on the further ones
_SEEDS_WITH_CODE = _SEEDS[:20]
_FURTHER_SEEDS = {"overlapping windows": range(6000, 6400)}
_STARTS = 0, 125, 250, 375  # ms: of the windows whose threshold is calibrated
_LUCK = 0.01  # the chance that a test with a true rate of 5% misses its limit
_SHUFFLES = {"logistic": False, "shuffles": 19, "shuffle_runs": 3}
_KINDS = "with shuffles", "without shuffles"


def verdicts(name: str, has_code: bool, seed: int) -> tuple[bool, bool, bool]:
    """Return `above_chance` with and without shuffles, and whether the 95% interval covers chance."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        settings = designs.write(Path(folder), name, seed, has_code) | _SHUFFLES
        short = {"epochs": 30} if name in designs.UNDECIDABLE else {}  # these are learned at once
        found = st.decode(st.Decoding(**settings).draw(15, seed), **short).summary
    low, high = found["balanced_accuracy_interval"]
    return found["above_chance"], found["balanced_accuracy"] > found["chance_bound"], low <= 0.5 <= high


def window_verdicts(has_code: bool, seed: int) -> tuple[bool, ...]:
    """Return whether any window lies above the threshold over windows, with and without shuffles."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        settings = designs.write(Path(folder), "random order", seed, has_code) | _SHUFFLES | {"duration": 250}
        parts = [_window_arrays(st.Decoding(**settings, start=start).draw(15, seed)) for start in _STARTS]
    unshuffled = [each | {"null_accuracy": []} for each in parts]
    return tuple(bool(evidence.over_time(each).summary["starts_above_chance"]) for each in (parts, unshuffled))


def _window_arrays(task: st.Task) -> Arrays:
    """Return what the command stores of one window, without the time that its figures take."""
    result = st.decode(task)
    assert result._summary_inputs is not None
    _, curves, evaluation = result._summary_inputs
    shared, by_run = task.arrays(evaluation)
    found = task.analysis(curves | shared | by_run | {"measures": measure_names(curves)})
    return shared | found.arrays | {"confusion": by_run["confusion"][: result.network.runs], "dt": task.dt}


def signal_verdict(has_code: bool, seed: int) -> tuple[bool]:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        task = st.Regression(**designs.write_signal(Path(folder), seed, has_code)).draw(5, seed)
        return (st.decode(task, epochs=5).summary["above_chance"],)


def _shares(pool: ProcessPoolExecutor, function: Callable[[int], tuple[bool, ...]], seeds: range) -> np.ndarray:
    return 100 * np.mean(list(pool.map(function, seeds)), 0)


def _pool() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(torch.get_num_threads(), get_context("spawn"), torch.set_num_threads, (1,))


def _false_alarms(what: str, share: float, seeds: range) -> Row:
    limit = 100 * float(binom.isf(_LUCK, len(seeds), SIGNIFICANCE)) / len(seeds)
    return Row(what, f"no code, but above chance, of {len(seeds)}", share, "%", at_most=limit)


def _rows(name: str, wrong: np.ndarray, found: np.ndarray) -> Iterator[Row]:
    least = None if name in designs.UNDECIDABLE else 50
    for index, kind in enumerate(_KINDS):
        yield _false_alarms(f"{name}, {kind}", wrong[index], _SEEDS)
        yield Row(f"{name}, {kind}", "a code is found", found[index], "%", at_least=least)


def calibration(_: Namespace) -> Iterator[Row]:
    with _pool() as pool:
        for name, seeds in _FURTHER_SEEDS.items():
            wrong = _shares(pool, partial(verdicts, name, False), seeds)
            yield from (_false_alarms(f"{name}, {kind}", wrong[index], seeds) for index, kind in enumerate(_KINDS))
        wrong = _shares(pool, partial(window_verdicts, False), _SEEDS)
        yield from _rows("any of 4 windows", wrong, _shares(pool, partial(window_verdicts, True), _SEEDS_WITH_CODE))
        for name in designs.DESIGNS:
            wrong = _shares(pool, partial(verdicts, name, False), _SEEDS)
            yield from _rows(name, wrong, _shares(pool, partial(verdicts, name, True), _SEEDS_WITH_CODE))
            yield Row(name, "the interval covers 50%", wrong[2], "%", at_least=90)


def regression(options: Namespace) -> Iterator[Row]:
    if options.data and (spikes := Path(options.data, "lab/track_spikes.csv")).exists():
        files = f"task.path={spikes}", f"task.signal={spikes.with_name('track_position.csv')}"
        yield accuracy_row(options, "regress", "test_r2", 85, *files)
    with _pool() as pool:
        (wrong,) = _shares(pool, partial(signal_verdict, False), _SEEDS)
        (found,) = _shares(pool, partial(signal_verdict, True), _SEEDS_WITH_CODE)
    yield _false_alarms("a drifting signal", wrong, _SEEDS)
    yield Row("a drifting signal", "a code is found", found, "%", at_least=50)
