"""Labelled data that the tests make for themselves."""

import numpy as np
import pandas as pd

import spiketorch as st

CLASSES = ("=1+1", "café", "$x^$")  # a formula, an accent, and faulty mathtext


def timed_trials(per_class=10, seed=0):
    """Each of 12 neurons fires twice in each trial, so only the times tell the classes apart."""
    templates, random = np.random.default_rng(99).uniform([5, 55], [45, 90], (3, 12, 2)), np.random.default_rng(seed)
    trials = templates.repeat(per_class, 0) + random.uniform(-3, 3, (3 * per_class, 12, 2))
    return st.Spikes.from_trains(trials.round(1), np.repeat(CLASSES, per_class))


def write_events(path, **options):
    spikes = timed_trials(**options)
    rows = zip(spikes.trial, spikes.neuron, spikes.times, strict=True)
    lines = [f"{trial},{spikes.labels[trial]},{neuron},{time}\n" for trial, neuron, time in rows]
    path.write_text("trial,label,neuron,time_ms\n" + "".join(lines), encoding="utf-8")
    return path


def write_features(path, per_class=15, seed=0):
    values = np.eye(3).repeat(per_class, 0) + np.random.default_rng(seed).normal(0, 0.15, (3 * per_class, 3))
    lines = [f"{a:.2f},{b:.2f},{1000 * c:.1f},{CLASSES[row // per_class]}\n" for row, (a, b, c) in enumerate(values)]
    path.write_text("width,height,mass,label\n" + "".join(lines), encoding="utf-8")
    return path


def sequences(trials=40, steps=20, seed=0):
    """Spikes `[trials, steps, 3]`, and for each step the input that fired last, or -1 before the first spike."""
    rng = np.random.default_rng(seed)
    fired = np.where(rng.random((trials, steps)) < 0.3, rng.integers(3, size=(trials, steps)), -1)
    last = np.maximum.accumulate(np.where(fired >= 0, np.arange(steps), 0), 1)
    return (fired[..., None] == np.arange(3)).astype(np.float32), np.take_along_axis(fired, last, 1)


def heading(seed=0):
    """Eight units follow a heading for 120 s. Returns the tables of the spikes and of the signal."""
    rng, times = np.random.default_rng(seed), np.arange(0, 120, 0.02)
    angle = np.convolve(rng.normal(0, 0.4, len(times)), np.ones(25) / 25, "same").cumsum()
    step, unit = np.nonzero(
        rng.random((len(times), 8)) < 0.1 * np.exp(2 * np.cos(angle[:, None] - np.arange(8) * np.pi / 4))
    )
    spikes = pd.DataFrame({"unit": unit, "time_s": times[step] + 0.01})
    return spikes, pd.DataFrame({"time_s": times, "heading": np.degrees(angle) % 360, "x": 50 + 10 * np.cos(angle)})


def write_signal(folder, spikes, signal):
    spikes.to_csv(folder / "spikes.csv", index=False)
    signal.to_csv(folder / "signal.csv", index=False)
    return {"path": str(folder / "spikes.csv"), "signal": str(folder / "signal.csv")}


def write_step_labels(path, trials, steps):
    """Random spikes and labels in the proportions of the ECG data: four inputs, and one of six labels for each step."""
    rng = np.random.default_rng(0)
    np.savez(path, x=rng.random((trials, steps, 4)) < 0.1, y=rng.integers(6, size=(trials, steps)))
    return path


def write_words(path, trials, neurons):
    """Random spikes in the proportions of the Heidelberg digits, where a neuron fires about ten times in 900 ms."""
    rng = np.random.default_rng(0)
    trial = np.arange(trials).repeat(rng.integers(5 * neurons, 15 * neurons, trials))
    columns = {"trial": trial, "label": trial % 10, "neuron": rng.integers(neurons, size=len(trial))}
    pd.DataFrame(columns | {"time_ms": rng.uniform(0, 900, len(trial)).round(1)}).to_csv(path, index=False)
    return path
