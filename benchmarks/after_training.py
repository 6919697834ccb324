"""What a trained model does: it follows a signal step by step, and it learns a new speaker."""

import tempfile
import time
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import spiketorch as st
from benchmarks.accuracy import SEED
from benchmarks.commands import command
from benchmarks.ecg_problem import ecg_files
from benchmarks.measures import Row, medians, python
from benchmarks.problems import data_settings

_STEPS = 5000


def streaming(options: Namespace) -> Iterator[Row]:
    """The default networks of `regress`, on the rat's track."""
    spikes, position = (Path(options.data or "", "lab", f"track_{name}.csv") for name in ("spikes", "position"))
    if not spikes.exists():
        return
    with tempfile.TemporaryDirectory() as out:
        files = f"task.path={spikes}", f"task.signal={position}"
        python("-m", "spiketorch.train", "+experiment=regress", *files, "epochs=3", f"out={out}")
        model = st.load_run(out).model
    stream = model.stream()
    counts = np.random.default_rng(0).poisson(0.1, (_STEPS, len(stream.input_names)))
    stream.step(counts[0])
    times = np.diff([(stream.step(each), time.perf_counter())[1] for each in counts]) * 1000
    measured = f"{model}; 99% of the steps take under {np.quantile(times, 0.99):.3f} ms"
    yield Row("a step of a signal's stream", measured, times.mean(), " ms", at_most=0.2)


def averaging(options: Namespace) -> Iterator[Row]:
    jobs = {"yinyang": ["epochs=10"], "speech_adaptive": data_settings("speech", options), "ecg": ecg_files(options)}
    for name, own in jobs.items():
        settings = f"+experiment={name}", *own, *(["runs=2", "epochs=6"] if name != "yinyang" else [])

        def seconds(average: str, settings: tuple[str, ...] = settings) -> float:
            return command(options, "train", *settings, f"optimizer.average={average}").summary["train_seconds"]

        if own:
            averaged, plain = medians(options.repeats, lambda: seconds("0.995"), lambda: seconds("null"))
            yield Row(f"{name}, averaged", f"{averaged:.2f} s, plain {plain:.2f} s", averaged / plain, at_most=1.05)


def tuning(options: Namespace) -> Iterator[Row]:
    """The example of docs/after-training.md. The speaker's words of the test file are never trained on."""
    if not (files := data_settings("speech", options)):
        return
    train, test = (each.partition("=")[2] for each in files)
    speaker = {"keep_trials": {"speaker": [4]}}
    with tempfile.TemporaryDirectory() as out:
        settings = f"task.path={train}", "task.test_groups={speaker: [4]}", SEED
        python("-m", "spiketorch.train", "+experiment=speech_adaptive", *settings, f"out={out}")
        model = st.load_run(out).model
    models = {
        "before": model,
        "after": model.tune(train, epochs=10, **speaker).model,
        "after, readout only": model.tune(train, epochs=10, readout_only=True, **speaker).model,
    }
    for name, each in models.items():
        own = each.evaluate(test, **speaker)["accuracy"]
        of_all = each.evaluate(test)["accuracy"].mean()
        measured = f"+-{100 * own.std(ddof=1) / len(own) ** 0.5:.1f}; all speakers {of_all:.1%}"
        yield Row(f"speaker 4 {name}", measured, 100 * own.mean(), "%")
