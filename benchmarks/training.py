"""The paper's XOR experiment through the Python API, against an outside baseline and other simulators."""

import functools
import importlib.util
import itertools
import shlex
import subprocess
import time
import warnings
from argparse import Namespace
from collections.abc import Iterator

import numpy as np

import spiketorch as st
from benchmarks.measures import Row, medians
from spiketorch.presets import preset

EPOCHS = 2000
READINGS = {name: st.Scaling(**preset("scaling", name)) for name in ("ordered", "printed")}


def train(reading: str, runs: int = 100, epochs: int = EPOCHS, **engine: str) -> st.Result:
    task = st.Logic().draw(runs)
    return st.fit(st.Architecture().draw(task), task, epochs=epochs, scaling=READINGS[reading], **engine)


def seconds(reading: str, runs: int = 100, **engine: str) -> float:
    """Drawing the trains and the weights counts. Compiling does not."""
    train(reading, runs=1, epochs=1, **engine)
    began = time.perf_counter()
    train(reading, runs, EPOCHS, **engine)
    return time.perf_counter() - began


def parity(options: Namespace) -> Iterator[Row]:
    fast, plain = (
        train("printed", 10, 200, backend=backend, device=device, dtype="float64")
        for backend, device in (("auto", options.device), ("torch", "cpu"))
    )
    gap = np.abs(fast.curves["ste"] - plain.curves["ste"]).max()
    yield Row(f"{fast.backend} on {fast.device} against torch on cpu", "largest gap in STE", gap, "", at_most=1e-9)
    task = st.YinYang(points=96, test_points=30).draw(2)
    network = st.Architecture(
        hidden=(20, 9), initial_mean=(0.5,), initial_sd=(1,), weight_limit=99, readout_gain=10
    ).draw(task)
    with warnings.catch_warnings(action="ignore", category=st.InputWarning):  # that so few updates do not learn
        fast, plain = (
            st.fit(network, task, epochs=3, backend=backend, device=device, dtype="float64").network.weights[0]
            for backend, device in (("auto", options.device), ("torch", "cpu"))
        )
    yield Row(
        "the same for hidden-layer learning",
        "largest gap in a weight",
        float((fast - plain).abs().max()),
        "",
        at_most=1e-9,
    )


def training(options: Namespace) -> Iterator[Row]:
    def baseline(scaling: st.Scaling, runs: int) -> float:
        arguments = map(str, (scaling.rate_min, scaling.rate_max, runs))
        return float(subprocess.check_output([*shlex.split(options.baseline), *arguments]).split()[0])

    for runs in (100, 1000):
        for reading, scaling in READINGS.items():
            what, ours = f"{runs} runs, {reading}", functools.partial(seconds, reading, runs, device=options.device)
            if options.baseline:
                own, theirs = medians(options.repeats, ours, functools.partial(baseline, scaling, runs))
                yield Row(
                    what, f"{own:.2f} s, baseline {theirs:.2f} s", own / theirs, at_most=1.3 if runs == 1000 else 1.5
                )
            else:
                yield Row(what, f"{medians(options.repeats, ours)[0]:.2f} s")


def peers(options: Namespace) -> Iterator[Row]:
    if not all(map(importlib.util.find_spec, ("snntorch", "brian2"))):
        yield Row("snnTorch and Brian2", "not installed: use `make benchmark`")
        return
    from benchmarks import brian2_peer, snntorch_peer

    task = st.Logic().draw(100)
    for reading, scaling in READINGS.items():
        network = train(reading, epochs=EPOCHS // 2).network  # the peers are timed on networks in mid-training
        snntorch_peer.check(task, scaling)
        ours, snntorch = medians(
            options.repeats,
            functools.partial(seconds, reading, device=options.device),
            functools.partial(snntorch_peer.seconds, network, task, scaling, EPOCHS, options.device),
        )
        yield Row(f"snnTorch, {reading}", f"{snntorch:.0f} s, ours {ours:.2f} s", snntorch / ours)
        brian2 = min(brian2_peer.seconds(network, task, EPOCHS, threads) for threads in (False, True))
        yield Row(f"Brian2 without learning, {reading}", f"{brian2:.0f} s, ours {ours:.2f} s", brian2 / ours)
        if reading == "ordered":
            plain = seconds(reading, backend="torch", device=options.device)
            target = 10 if options.device == "cpu" else None
            yield Row(
                "snnTorch against backend=torch, ordered", f"ours {plain:.1f} s", snntorch / plain, at_least=target
            )


def sweep(options: Namespace) -> Iterator[Row]:
    """Both sides run in this process, so the cells are not charged for starting Python."""
    grid = preset("experiment", "sweep")
    rules = [
        st.ReSuMe(**dict(zip(grid["rule"], cell, strict=True))) for cell in itertools.product(*grid["rule"].values())
    ]

    def seconds(cells: list[st.ReSuMe]) -> float:
        began, task = time.perf_counter(), st.Logic().draw([*range(grid["runs"])] * len(cells))
        each_run = [rule for rule in cells for _ in range(grid["runs"])]
        st.fit(st.Architecture().draw(task), task, rule=each_run, device=options.device)
        return time.perf_counter() - began

    seconds(rules[:1])
    batch, singly = medians(options.repeats, lambda: seconds(rules), lambda: sum(seconds([rule]) for rule in rules))
    yield Row(
        f"{len(rules)} cells of {grid['runs']} seeds",
        f"{batch:.1f} s, one by one {singly:.1f} s",
        batch / singly,
        at_most=1,
    )
