"""What the experiments on sequences reach at their full size. No setting was chosen on the seeds that are used here."""

import tempfile
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
import scipy.io
import torch

import spiketorch as st
from benchmarks.accuracy import SEED, accuracy_row
from benchmarks.commands import command
from benchmarks.ecg_problem import ecg_files
from benchmarks.measures import Row, python
from benchmarks.memory_tasks import MEMORY_TASKS
from benchmarks.problems import data_settings
from spiketorch.nn import SpikingLayer

_DIGIT_SPLITS = range(1230, 1235)
LARGER_ECG = "network.hidden=[64,64] network.delays=3 network.delay_step=16 regularizer.dropout=0.25 epochs=60"


def ecg(options: Namespace) -> Iterator[Row]:
    for settings, least in (("", 88.0), (LARGER_ECG, 88.5)) if (files := ecg_files(options)) else ():
        with tempfile.TemporaryDirectory() as out:
            usage = python("-m", "spiketorch.train", "+experiment=ecg", *files, *settings.split(), SEED, f"out={out}")
            run = st.load_run(out)
        joint = run.model.predict(files[1].partition("=")[2]).score
        measured = f"+-{100 * run.summary['test_accuracy_se']:.2f}, joint {joint:.2%}, {usage.seconds:.0f} s"
        yield Row(f"ecg {settings}", measured, 100 * run.summary["test_accuracy"], "%", at_least=least)


@dataclass(frozen=True, kw_only=True)
class _LowPass(st.Neuron):
    tau: float = 1.0

    def initial_state(self) -> dict[str, float]:
        return {"v": 0.0}

    def step(self, drive: torch.Tensor, dt: float, v: torch.Tensor) -> tuple[torch.Tensor, dict[str, torch.Tensor]]:
        decay = torch.exp(-dt / self.tau)
        return (v := decay * v + (1 - decay) * drive), {"v": v}


def resonators(options: Namespace) -> Iterator[Row]:
    """The network that Higuchi et al. 2024 trained must score as in their log."""
    if not (files := ecg_files(options)) or not (path := Path(options.data, "ecg_resonator_weights.npz")).exists():
        return
    given, test = np.load(path), scipy.io.loadmat(files[1].partition("=")[2])
    fields = {name: st.PerNeuron(values=given[name], learn=False) for name in ("omega", "damping", "output_tau")}
    same_step, low_pass = {"delays": 1, "first_delay": 0}, _LowPass(tau=fields.pop("output_tau"))
    hidden = SpikingLayer(4, 36, neuron=st.Resonator(**fields), recurrent=True, **same_step).double()
    readout = SpikingLayer(36, 6, neuron=low_pass, **same_step).double()
    weights = {"input": hidden.weight, "recurrent": hidden.recurrent_weight, "output": readout.weight}
    with torch.no_grad():
        for name, each in weights.items():
            each.copy_(torch.from_numpy(given[f"{name}_weight"])[..., None])
        spikes = hidden(torch.from_numpy(test["x"][:, :1300]))
        right = readout(spikes).argmax(2).numpy() == test["y"][:, :1300].argmax(2)
    yield Row("published resonators", f"{spikes.sum():,.0f} spikes", 100 * right.mean(), "%", 86.225, 86.215)


def _write_speakers(files: list[str], speaker: int, folder: str) -> list[str]:
    """Write the spoken digits again, with one speaker's words as the test file."""
    sources = [h5py.File(each.partition("=")[2]) for each in files]
    tested = np.concatenate([each["extra/speaker"] for each in sources]) == speaker
    for name, chosen in (("path", ~tested), ("test_path", tested)):
        with h5py.File(f"{folder}/{name}.h5", "w") as file:
            for key in ("spikes/times", "spikes/units", "labels"):
                values = np.concatenate([each[key][:] for each in sources])[chosen]
                file.create_dataset(key, data=values, dtype=sources[0][key].dtype)
    return [f"task.{name}={folder}/{name}.h5" for name in ("path", "test_path")]


def speakers(options: Namespace) -> Iterator[Row]:
    if not (files := data_settings("speech", options)):
        return
    yield accuracy_row(options, "speech_adaptive runs=40", "test_accuracy", 99.2, *files)
    with tempfile.TemporaryDirectory() as folder:
        each = [
            accuracy_row(options, "speech_adaptive", "test_accuracy", None, *_write_speakers(files, speaker, folder))
            for speaker in (2, 4)
        ]
    measured = "; ".join(f"{row.value:.1f}% ({row.measured})" for row in each)
    yield Row("speakers 2 and 4, each left out", measured, np.mean([row.value for row in each]), "%", at_least=88)


def memory(options: Namespace) -> Iterator[Row]:
    """`sequence` with no setting but the path, on generated tasks and on their shuffled targets."""
    with tempfile.TemporaryDirectory() as folder:
        for name, make in MEMORY_TASKS.items():
            x, y = make(rng := np.random.default_rng(1222))
            for what, targets in ((name, y), (f"{name}, shuffled", rng.permutation(y))):
                np.savez(path := f"{folder}/task.npz", x=x, y=targets)
                found = command(options, "train", "+experiment=sequence", f"task.path={path}", SEED).summary
                score, chance = 100 * found.get("test_accuracy", found.get("test_r2")), 100 * found["chance"]
                bounds = {"at_least": 85} if targets is y else {"at_least": -100, "at_most": round(chance) + 8}
                yield Row(what, f"chance {chance:.1f}%, {found['train_seconds']:.0f} s", score, "%", **bounds)


def digits(options: Namespace) -> Iterator[Row]:
    """`sequence` with no setting but the path, on scikit-learn's digits with one pixel in each step."""
    from sklearn.datasets import load_digits

    x, y = load_digits(return_X_y=True)
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := f"{folder}/digits.npz", x=x[..., None], y=y)
        settings = "+experiment=sequence", f"task.path={path}"
        found = [command(options, "train", *settings, f"seed={seed}").summary for seed in _DIGIT_SPLITS]
    accuracies, linear, seconds = (
        np.array([each[name] for each in found]) for name in ("test_accuracy", "logistic_accuracy", "train_seconds")
    )
    splits = ", ".join(f"{each:.1%}" for each in accuracies)
    measured = f"{splits}; logistic regression {linear.mean():.1%}; {seconds.mean():.0f} s"
    yield Row("digits, five splits", measured, 100 * accuracies.mean(), "%", at_least=95.5)


def delays(options: Namespace) -> Iterator[Row]:
    """The fixed delays get the best of three learning rates."""
    fixed = "delays optimizer.delay_rate=0 optimizer.learning_rate={}"
    yield from (
        rows := [accuracy_row(options, fixed.format(rate), "test_accuracy", None) for rate in (0.003, 0.01, 0.03)]
    )
    yield accuracy_row(options, "delays", "test_accuracy", round(max(each.value for each in rows)) + 15)
