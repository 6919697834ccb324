"""Traced neurons: their speed, the time to compile a new one, and whether each learns from the default weights."""

import functools
import importlib
import importlib.util
import inspect
import json
import shlex
import subprocess
import sys
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

from benchmarks.gradients import SAMPLE, timer
from benchmarks.measures import Row, medians, python
from benchmarks.problems import FILES, data_settings, problem
from spiketorch.neurons import adlif
from spiketorch.neurons.names import BUILT_IN

_RANGES = {"tau": (40, 200), "tau_w": (480, 2400), "a": (0, 120), "b": (0, 240)}  # Baronig et al.'s, for steps of 8 ms
_LEARNED = [f"neuron.{name}={{low: {low}, high: {high}}}" for name, (low, high) in _RANGES.items()]


def _summary(*settings: str, folder: str | None = None) -> dict[str, float]:
    """Train from within `folder`, whose own modules and package come first."""
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "spiketorch.train", *settings, f"out={out}"]
        subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
        return json.loads(Path(out, "summary.json").read_text())


def _seconds(*settings: str, folder: str | None = None) -> float:
    return _summary(*settings, folder=folder)["train_seconds"]


def _absolute(options: Namespace) -> Namespace:
    return Namespace(data=options.data and Path(options.data).resolve())


def checkout(options: Namespace) -> Iterator[Row]:
    """The two experiments on the LIF, here and in another checkout of the project."""
    for name in FILES if options.checkout else ():
        if (files := data_settings(name, _absolute(options))) or name != "speech":
            each = (
                functools.partial(_seconds, f"+experiment={name}", *files, folder=f) for f in (None, options.checkout)
            )
            ours, theirs = medians(options.repeats, *each)
            yield Row(
                f"{name}, against the checkout", f"{theirs:.2f} s, ours {ours:.2f} s", ours / theirs, at_most=1.05
            )


def adaptive(options: Namespace) -> Iterator[Row]:
    """`speech` with AdLIF neurons that learn four fields, against a user's copy of that neuron, C and JAX."""
    if not (files := data_settings("speech", _absolute(options))):
        return
    speech = ["+experiment=speech", *files, *_LEARNED]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "own.py").write_text(inspect.getsource(adlif))
        timers = {
            "ours": functools.partial(_seconds, *speech, "neuron=adlif"),
            "copy": functools.partial(_seconds, *speech, "neuron._target_=own.AdLIF", folder=folder),
        }
        if options.adaptive_baseline:
            timers["C"] = lambda: float(subprocess.check_output(shlex.split(options.adaptive_baseline)).split()[-2])
        if importlib.util.find_spec("spyx"):
            own, make = (
                problem("speech", [*speech, "neuron=adlif"]),
                importlib.import_module("benchmarks.jax_adlif").trainer,
            )
            peers = [timer(make(own, runs, SAMPLE), runs * SAMPLE) for runs in (1, own.network.runs)]
            timers["JAX"] = lambda: own.updates * min(peer() for peer in peers)
        found = dict(zip(timers, medians(options.repeats, *timers.values()), strict=True))
    ours = found["ours"]
    yield Row(
        "a user's copy of AdLIF", f"{found['copy']:.1f} s, built-in {ours:.1f} s", found["copy"] / ours, at_most=1.1
    )
    if "C" in found:
        yield Row("AdLIF, C baseline", f"{found['C']:.1f} s, ours {ours:.1f} s", ours / found["C"], at_most=1.5)
    if "JAX" in found:
        yield Row("AdLIF, JAX scan", f"{found['JAX']:.0f} s", found["JAX"] / ours)


_OWN_SURROGATE = """

class FastSigmoid(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        context.save_for_backward(x)
        fired = torch.zeros_like(x)
        fired[x > 0] = 1.0
        return fired

    @staticmethod
    def backward(context, grad):
        (x,) = context.saved_tensors
        return grad.clone() / (SLOPE * x.abs() + 1.0) ** 2


spike = FastSigmoid.apply
"""


def own_surrogate(options: Namespace) -> Iterator[Row]:
    """A user's copy of AdLIF with a `torch.autograd.Function`, against one with `spike` and the same derivative."""
    slope = 5.0
    jobs = {"yinyang": ["epochs=30"], "speech": data_settings("speech", _absolute(options))}
    with tempfile.TemporaryDirectory() as folder:
        source = inspect.getsource(adlif)
        Path(folder, "plain.py").write_text(source)
        Path(folder, "own.py").write_text(source + _OWN_SURROGATE.replace("SLOPE", str(slope)))
        for experiment, settings in jobs.items():
            if not settings:
                continue
            job = f"+experiment={experiment}", *settings, "surrogate.shape=fast_sigmoid", f"surrogate.slope={slope}"
            timers = [
                functools.partial(_seconds, *job, f"neuron._target_={module}.AdLIF", folder=folder)
                for module in ("own", "plain")
            ]
            own, plain = medians(options.repeats, *timers)
            yield Row(
                f"a user's surrogate, {experiment}", f"{own:.1f} s, spike {plain:.1f} s", own / plain, at_most=1.1
            )


_CHECK = """
import time, spiketorch as st
from spiketorch.nn import Neurons
from own import AdLIF

Neurons(1, st.LIF())
for _ in range(2):
    start = time.perf_counter()
    Neurons(128, AdLIF(tau=st.PerNeuron(5, 25)))
    print(1000 * (time.perf_counter() - start))
"""


def checking(options: Namespace) -> Iterator[Row]:
    """The time to make a layer, which traces and checks a user's step, for the first time and again."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "own.py").write_text(inspect.getsource(adlif) + _OWN_SURROGATE.replace("SLOPE", "5"))
        first, again = map(float, subprocess.check_output([sys.executable, "-c", _CHECK], cwd=folder).split())
    yield Row("tracing and checking a step", f"{first:.0f} ms, and {again:.0f} ms for a further layer")


def compiling(options: Namespace) -> Iterator[Row]:
    """Whole commands that start from an empty cache, and then a further neuron."""
    short = "+experiment=yinyang", "epochs=1", "runs=1"
    with tempfile.TemporaryDirectory() as folder:

        def seconds(cache: str, *settings: str) -> float:
            out = f"out={tempfile.mkdtemp(dir=folder)}"
            return python("-m", "spiketorch.train", *settings, out, NUMBA_CACHE_DIR=f"{folder}/{cache}").seconds

        paper, first = seconds("paper", "+experiment=xor"), seconds("own", *short, "neuron=adlif", *_LEARNED)
        further, cached = (seconds("own", *short, "neuron=resonator", f"neuron.omega={omega}") for omega in (10, 20))
    yield Row("the first command with a neuron", f"{first:.1f} s, the paper's {paper:.1f} s", first / paper, at_most=2)
    yield Row("a further neuron", f"{further:.1f} s, and {cached:.1f} s with other values of its fields")


def defaults(options: Namespace) -> Iterator[Row]:
    """The test accuracy with only `neuron=` changed."""
    iris = Path(options.data or "", "iris.csv")
    jobs = {"speech": data_settings("speech", options), "classify_deep": [f"task.path={iris}"] * iris.exists()}
    for experiment, files in jobs.items():
        for name in BUILT_IN if files else ():
            found = _summary(f"+experiment={experiment}", *files, f"neuron={name}", "seed=1")
            yield Row(
                f"{experiment}, {name}",
                f"{found['train_seconds']:.1f} s",
                100 * found["test_accuracy"],
                "%",
                at_least=90,
            )
