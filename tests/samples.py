"""Labelled data that the tests make for themselves."""

import numpy as np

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
