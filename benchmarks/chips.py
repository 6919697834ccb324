"""What the limits of a chip or a brain cost, in accuracy and in time. No setting was chosen on these seeds."""

import functools
import tempfile
from argparse import Namespace
from collections.abc import Iterator

import numpy as np

import spiketorch as st
from benchmarks.accuracy import SEED
from benchmarks.commands import command
from benchmarks.measures import Row, medians, python
from benchmarks.memory_tasks import MEMORY_TASKS
from benchmarks.problems import data_settings

_BITS = 2, 3, 4, 8
_OTHERS = "{density:0.2}", "{signs:0.8}", "{density:0.2,signs:0.8,bits:4}"


def _everywhere(constraint: str) -> list[str]:
    return [f"network.constraint={constraint}", f"network.recurrent_constraint={constraint}"]


def _row(what: str, model: st.Model, test: str, least: float | None = None) -> Row:
    accuracy = 100 * model.evaluate(test)["accuracy"]
    inputs = model.select(0).activity(test)["input"]
    operations = st.cost(model.network, inputs)["synaptic_operations"].mean()
    measured = f"+-{accuracy.std(ddof=1) / len(accuracy) ** 0.5:.1f}, {operations:,.0f} operations"
    return Row(what, measured, accuracy.mean(), "%", at_least=least)


def constraints(options: Namespace) -> Iterator[Row]:
    """`speech_adaptive`, with each constraint on all its connections."""
    if not (files := data_settings("speech", options)):
        return
    test = files[1].partition("=")[2]

    def trained(*settings: str) -> st.Model:
        with tempfile.TemporaryDirectory() as out:
            python("-m", "spiketorch.train", "+experiment=speech_adaptive", *files, SEED, *settings, f"out={out}")
            return st.load_run(out).model

    free = trained()
    yield _row("no constraint", free, test)
    swept = trained(*_everywhere(f"{{bits:{list(_BITS)}}}"))
    for cell, bits in enumerate(_BITS):
        yield _row(f"{bits} bits", swept.select(range(10 * cell, 10 * cell + 10)), test, 98 if bits == 4 else None)
        yield _row(f"{bits} bits, rounded after training", free.constrain(*[st.Constraint(bits=bits)] * 2), test)
    for constraint in _OTHERS:
        yield _row(constraint, trained(*_everywhere(constraint)), test)


def constraint_speed(options: Namespace) -> Iterator[Row]:
    def seconds(*settings: str) -> float:
        return command(options, "train", *settings).summary["train_seconds"]

    # The first mask removes no synapse, so it shows the cost of the constraint apart from that of a harder problem.
    for_xor = "{density:0.99999}", "{density:0.8}", "{density:0.8,signs:0.8}"
    jobs = {"+experiment=xor": [[f"network.constraint={each}"] for each in for_xor]}
    if files := data_settings("speech", options):
        jobs["+experiment=speech_adaptive epochs=3"] = list(map(_everywhere, ("{bits:4}", *_OTHERS)))
    for job, each in jobs.items():
        settings = job.split() + (files if "speech" in job else [])
        timers = (functools.partial(seconds, *settings, *own) for own in ([], *each))
        free, *constrained = medians(options.repeats, *timers)
        for own, time in zip(each, constrained, strict=True):
            yield Row(f"{job} {own[0]}", f"{time:.2f} s, without {free:.2f} s", time / free, at_most=1.15)


def chip_neuron(options: Namespace) -> Iterator[Row]:
    """`sequence_chip` beside `sequence`, on the data of the sections `digits` and `memory`."""
    from sklearn.datasets import load_digits

    pixels, digit = load_digits(return_X_y=True)
    tasks = {name: make(np.random.default_rng(1222)) for name, make in MEMORY_TASKS.items()}
    with tempfile.TemporaryDirectory() as folder:
        for name, (x, y) in ({"digits": (pixels[..., None], digit)} | tasks).items():
            np.savez(path := f"{folder}/task.npz", x=x, y=y)
            scores = []
            for experiment in ("sequence_chip", "sequence"):
                found = command(options, "train", f"+experiment={experiment}", f"task.path={path}", SEED).summary
                scores.append(100 * found.get("test_accuracy", found.get("test_r2")))
            yield Row(name, f"sequence gets {scores[1]:.1f}%", scores[0], "%")
