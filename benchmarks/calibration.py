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

import spiketorch as st
from benchmarks import designs
from benchmarks.accuracy import accuracy_row
from benchmarks.measures import Row

_FIRST_SEED = 5000  # nothing was chosen on the data sets from here on
_WITHOUT_CODE, _WITH_CODE = 100, 20  # data sets


def verdicts(name: str, has_code: bool, seed: int) -> tuple[bool, bool, bool]:
    """Return `above_chance` with and without shuffles, and whether the 95% interval covers chance."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        settings = designs.write(Path(folder), name, seed, has_code) | {
            "logistic": False,
            "shuffles": 19,
            "shuffle_runs": 3,
        }
        short = {"epochs": 30} if name in designs.UNDECIDABLE else {}  # these are learned at once
        found = st.decode(st.Decoding(**settings).draw(15, seed), **short).summary
    low, high = found["balanced_accuracy_interval"]
    return found["above_chance"], found["balanced_accuracy"] > found["chance_bound"], low <= 0.5 <= high


def signal_verdict(has_code: bool, seed: int) -> tuple[bool]:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        task = st.Regression(**designs.write_signal(Path(folder), seed, has_code)).draw(5, seed)
        return (st.decode(task, epochs=5).summary["above_chance"],)


def _shares(pool: ProcessPoolExecutor, function: Callable[..., tuple[bool, ...]], has_code: bool) -> np.ndarray:
    seeds = range(_FIRST_SEED, _FIRST_SEED + (_WITH_CODE if has_code else _WITHOUT_CODE))
    return 100 * np.mean(list(pool.map(partial(function, has_code), seeds)), 0)


def _pool() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(torch.get_num_threads(), get_context("spawn"), torch.set_num_threads, (1,))


def calibration(_: Namespace) -> Iterator[Row]:
    with _pool() as pool:
        for name in designs.DESIGNS:
            wrong, found = (_shares(pool, partial(verdicts, name), has_code) for has_code in (False, True))
            for index, kind in enumerate(("with shuffles", "without shuffles")):
                yield Row(f"{name}, {kind}", "no code, but above chance", wrong[index], "%", at_most=8)
                least = None if name in designs.UNDECIDABLE else 50
                yield Row(f"{name}, {kind}", "a code is found", found[index], "%", at_least=least)
            least = None if name.startswith("shifting") else 90  # there, drift alone does better than a guess
            yield Row(name, "the interval covers 50%", wrong[2], "%", at_least=least)


def regression(options: Namespace) -> Iterator[Row]:
    if options.data and (spikes := Path(options.data, "lab/track_spikes.csv")).exists():
        files = f"task.path={spikes}", f"task.signal={spikes.with_name('track_position.csv')}"
        yield accuracy_row(options, "regress", "test_r2", 85, *files)
    with _pool() as pool:
        wrong, found = (_shares(pool, signal_verdict, has_code)[0] for has_code in (False, True))
    yield Row("a drifting signal", "no code, but above chance", wrong, "%", at_most=8)
    yield Row("a drifting signal", "a code is found", found, "%", at_least=50)
