"""A small trained model for each kind of data, with data that it has not seen."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import spiketorch as st
from tests import samples

NAMES = np.array(["up", "down", "flat"])


class Trained(NamedTuple):
    result: st.Result
    task: st.Task
    data: Any  # the test set of the training, or for a signal the whole recording
    y: Any = None

    @property
    def model(self):
        return self.result.model


def ramps(trials=60, seed=0):
    """Real sequences far from 0 and 1, whose class is their slope."""
    rng = np.random.default_rng(seed)
    kind = np.arange(trials) % 3
    slope = np.array([1, -1, 0])[kind, None, None] * np.linspace(-1, 1, 12)[:, None]
    return (50 + 20 * (slope + rng.normal(0, 0.3, (trials, 12, 2)))).astype(np.float32), NAMES[kind]


def write_sequences(path, x, y):
    np.savez(path, x=x, y=y)
    return str(path)


def _sequences(folder, make, **options):
    test = make(seed=1)
    paths = write_sequences(folder / "train.npz", *make(seed=0)), write_sequences(folder / "test.npz", *test)
    task = st.Sequences(path=paths[0], test_path=paths[1]).draw(2)
    return Trained(st.decode(task, hidden=(12,), epochs=25, **options), task, *test)


def _values(seed):
    x, _ = ramps(seed=seed)
    return x, 1000 + 3 * x.mean(2, keepdims=True)


def _trials(folder, write, spec=st.Decoding, **options):
    test = str(write(folder / "test.csv", seed=1))
    task = spec(path=str(write(folder / "train.csv")), test_path=test, **options).draw(2)
    if spec is st.Classification:
        options = {"epochs": 40, "rule": st.SPAN(), "optimizer": st.Adam(learning_rate=0.03)}
        return Trained(st.fit(st.Architecture(hidden=()).draw(task), task, **options), task, test)
    return Trained(st.decode(task, hidden=(8,) * (write is samples.write_events), epochs=10), task, test)


def _signal(folder):
    files = samples.write_signal(folder, *samples.heading())
    task = st.Regression(**files, angles=("heading",)).draw(2)
    return Trained(st.decode(task, hidden=(12,), epochs=4), task, files["path"], files["signal"])


_KINDS = {
    "spikes": lambda folder: _trials(folder, samples.write_events),
    "trains": lambda folder: _trials(folder, samples.write_events, st.Classification),
    "features": lambda folder: _trials(folder, samples.write_features),
    "trial labels": lambda folder: _sequences(folder, ramps),
    "step labels": lambda folder: _sequences(folder, samples.sequences),
    "values": lambda folder: _sequences(folder, _values),
    "signal": _signal,
}
KINDS = tuple(_KINDS)


def trained(kind, folder):
    return _KINDS[kind](folder)


def raw_steps(kind, own, stream):
    """Return what a stream takes in each step."""
    if kind == "features":
        return [pd.read_csv(own.data).drop(columns="label").iloc[0]]
    if kind == "signal":
        spikes = pd.read_csv(own.data)
        times = own.model.predict(own.data).times[:300]
        times_ms = (1000 * spikes.time_s).round() + 0.5
        edges = np.append(times[0] - stream.dt, times)
        by_unit = [np.histogram(times_ms[spikes.unit == int(each)], edges)[0] for each in stream.input_names]
        return np.transpose(by_unit)
    if kind in ("spikes", "trains"):
        inputs = own.model.activity(own.data)["input"][0]
        return inputs[..., : len(stream.input_names)].swapaxes(0, 1)
    return own.data.swapaxes(0, 1)
