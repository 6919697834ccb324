"""Whole commands, each in a process of its own: start-up, memory, and growth with the size of a job."""

import json
import os
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from benchmarks.measures import Row, medians

# Linux starts a child's peak at its parent's size, so a small process in between does the measuring.
_METER = (
    "import resource as r, subprocess as s, sys; s.run(sys.argv[1:], check=True, stdout=s.DEVNULL); "
    "print(r.getrusage(r.RUSAGE_CHILDREN).ru_maxrss)"
)


class Usage(NamedTuple):
    seconds: float
    megabytes: float  # the peak of resident memory
    train_seconds: float = 0.0


def python(*arguments: str, **environment: str) -> Usage:
    began = time.perf_counter()
    peak = subprocess.check_output(
        [sys.executable, "-Sc", _METER, sys.executable, *arguments], env=os.environ | environment
    )
    return Usage(time.perf_counter() - began, int(peak) * (1 if sys.platform == "darwin" else 1024) / 1e6)


def command(options: Namespace, name: str, *settings: str, **environment: str) -> Usage:
    with tempfile.TemporaryDirectory() as out:
        usage = python("-m", f"spiketorch.{name}", *settings, f"device={options.device}", f"out={out}", **environment)
        return usage._replace(train_seconds=json.loads(Path(out, "summary.json").read_text())["train_seconds"])


def commands(options: Namespace) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as empty:
        first = command(options, "train", "+experiment=xor", NUMBA_CACHE_DIR=empty, TRITON_CACHE_DIR=empty)
    command(options, "train", "+experiment=xor")
    importing, xor, paper = medians(
        options.repeats,
        lambda: python("-c", "import torch").seconds,
        lambda: command(options, "train", "+experiment=xor").seconds,
        lambda: command(options, "reproduce").seconds,
    )
    yield Row("train +experiment=xor", f"{xor:.2f} s, import torch {importing:.2f} s", xor / importing, at_most=3)
    yield Row("reproduce", f"{paper:.1f} s, import torch {importing:.2f} s", paper / importing, at_most=20)
    yield Row("first compile", f"the first command takes {first.seconds:.1f} s", first.seconds - xor, " s", at_most=30)
    yield Row("peak memory", "of that first command", first.megabytes, " MB", at_most=1000)
    large = command(options, "train", "+experiment=xor", "runs=10000")
    yield Row(
        "peak memory, 10,000 runs", f"training takes {large.train_seconds:.0f} s", large.megabytes, " MB", at_most=4000
    )


def growth(options: Namespace) -> Iterator[Row]:
    """Under `printed` nothing settles. The targets leave a tenth for the scatter of single measurements.

    The libraries take far more memory than a small job, and would hide its growth in a plain ratio. So the
    step from 5 to 10 times the size is compared with the slope from 1 to 5 times.
    """

    def job(settings: str) -> Usage:
        return command(options, "train", "scaling=printed", "runs=1000", "epochs=200", *settings.split())

    base = sorted(job("") for _ in range(3))[1]
    yield Row("1000 runs, 200 epochs", f"{base.train_seconds:.2f} s, {base.megabytes:.0f} MB")
    sizes: dict[str, Callable[[int], str]] = {
        "runs": lambda n: f"runs={1000 * n}",
        "epochs": lambda n: f"epochs={200 * n}",
        "hidden neurons": lambda n: f"network.hidden={20 * n}",
        "trial length": lambda n: f"task.duration={120 * n} task.train_duration={100 * n} task.target_spikes={3 * n}",
    }
    for what, settings in sizes.items():
        half, full = job(settings(5)), job(settings(10))
        yield Row(
            f"10x {what}: time", f"{full.train_seconds:.1f} s", full.train_seconds / base.train_seconds, at_most=11
        )
        linear = half.megabytes + (half.megabytes - base.megabytes) * 5 / 4
        measured = f"{full.megabytes:.0f} MB, linear growth {linear:.0f} MB"
        yield Row(f"10x {what}: memory", measured, full.megabytes / linear, at_most=1.1)
