"""The speed of `ecg`, against the yardstick, a JAX scan and a PyTorch loop."""

import importlib
import importlib.util
from argparse import Namespace
from collections.abc import Iterator

from benchmarks import torch_recurrent
from benchmarks.commands import command
from benchmarks.ecg_problem import Ecg, ecg_files
from benchmarks.gradients import timer
from benchmarks.measures import Row, medians
from benchmarks.recurrent_yardstick import RecurrentYardstick

_RUNS, _EPOCHS, _SAMPLE = 2, 60, 10  # the last is the number of updates that are timed in JAX


def recurrent(options: Namespace) -> Iterator[Row]:
    """Our time is all that the epochs add to the command: validation, tests, TensorBoard, checkpoints and figures."""
    if not ecg_files(options):
        return
    ecg, accuracies = Ecg(options, _RUNS), {}
    RecurrentYardstick.check(ecg)
    yardstick, settings = RecurrentYardstick(ecg), ecg.problem.settings
    updates = _RUNS * _EPOCHS * ecg.problem.task.trained_patterns()[0].sum() / ecg.problem.adam.batch
    command(options, "train", *settings, "epochs=1")

    def ours() -> float:
        whole, empty = (command(options, "train", *settings, f"epochs={n}") for n in (_EPOCHS, 0))
        accuracies["ours"] = whole.summary["test_accuracy"]
        return whole.seconds - empty.seconds

    def in_c() -> float:
        seconds, accuracies["C"] = yardstick.train(_EPOCHS)
        return seconds

    loop = timer(torch_recurrent.trainer(ecg, 2), 2)
    timers = {"ours": ours, "C": in_c, "PyTorch loop": lambda: updates * loop()}
    if importlib.util.find_spec("optax"):
        make = importlib.import_module("benchmarks.jax_recurrent").trainer
        scans = [timer(make(ecg, runs, _SAMPLE), runs * _SAMPLE) for runs in (1, 4)]
        timers["JAX scan"] = lambda: updates * min(scan() for scan in scans)
    found = dict(zip(timers, medians(options.repeats, *timers.values()), strict=True))
    own, in_c_seconds = found.pop("ours"), found.pop("C")
    measured = f"{in_c_seconds:.1f} s and {accuracies['C']:.1%}; ours {own:.1f} s and {accuracies['ours']:.1%}"
    yield Row(f"ecg, {_RUNS} runs of {_EPOCHS} epochs: C", measured, own / in_c_seconds, at_most=1.5)
    for name, seconds in found.items():
        yield Row(name, f"{seconds:.0f} s", seconds / own, at_least=12 if name == "JAX scan" else None)
