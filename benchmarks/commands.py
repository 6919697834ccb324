"""Whole commands, each in a process of its own: start-up, memory, and growth with the size of a job."""

import functools
import json
import tempfile
from argparse import Namespace
from collections.abc import Callable, Iterator
from pathlib import Path

from benchmarks.measures import Row, Usage, medians, python


def command(options: Namespace, name: str, *settings: str, **environment: str) -> Usage:
    with tempfile.TemporaryDirectory() as out:
        usage = python("-m", f"spiketorch.{name}", *settings, f"device={options.device}", f"out={out}", **environment)
        return usage._replace(summary=json.loads(Path(out, "summary.json").read_text()))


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
        "peak memory, 10,000 runs",
        f"training takes {large.summary['train_seconds']:.0f} s",
        large.megabytes,
        " MB",
        at_most=4000,
    )


_GROWING: dict[str, dict[str, Callable[[int], str]]] = {
    "scaling=printed runs=1000 epochs=200": {  # under `printed` nothing settles
        "runs": lambda n: f"runs={1000 * n}",
        "epochs": lambda n: f"epochs={200 * n}",
        "hidden neurons": lambda n: f"network.hidden={20 * n}",
        "trial length": lambda n: f"task.duration={120 * n} task.train_duration={100 * n} task.target_spikes={3 * n}",
    },
    "+experiment=yinyang epochs=3": {
        "runs": lambda n: f"runs={10 * n}",
        "trials": lambda n: f"task.points={5000 * n} task.test_points={1000 * n}",
        "steps": lambda n: f"task.dt={1 / n}",
        "hidden neurons": lambda n: f"network.hidden={64 * n}",
    },
    "+experiment=sequence task=lags runs=2 epochs=3 network.delays=2 optimizer.batch=16": {
        "runs": lambda n: f"runs={2 * n}",
        "trials": lambda n: f"task.examples={200 * n}",
        "steps": lambda n: f"task.latest_onset={96 * n - 56}",
    },
}


def growth(options: Namespace, base: str) -> Iterator[Row]:
    """The targets leave a tenth for the scatter of single measurements.

    The libraries take far more memory than a small job, and would hide its growth in a plain ratio. So the
    step from 5 to 10 times the size is compared with the slope from 1 to 5 times.
    """

    def job(settings: str) -> tuple[float, float]:
        usage = command(options, "train", *base.split(), *settings.split())
        return usage.summary["train_seconds"], usage.megabytes

    seconds, megabytes = sorted(job("") for _ in range(3))[1]
    yield Row(base, f"{seconds:.2f} s, {megabytes:.0f} MB")
    for what, settings in _GROWING[base].items():
        (_, half), (longer, full) = job(settings(5)), job(settings(10))
        yield Row(f"10x {what}: time", f"{longer:.1f} s", longer / seconds, at_most=11)
        linear = half + (half - megabytes) * 5 / 4
        yield Row(f"10x {what}: memory", f"{full:.0f} MB, linear growth {linear:.0f} MB", full / linear, at_most=1.1)


paper_growth, hidden_growth, recurrent_growth = (functools.partial(growth, base=base) for base in _GROWING)
