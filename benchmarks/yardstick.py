"""Builds `yardstick.c` for one problem, and trains that problem's networks with it. It needs gcc, on x86."""

import ctypes
import dataclasses
import subprocess
import tempfile
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import torch

import spiketorch as st
from benchmarks.problems import Problem
from spiketorch.model.network import chain_of

_FLAGS = "-O3 -march=native -mprefer-vector-width=512 -ffast-math -shared -fPIC"


def build(source: str, **sizes: int) -> ctypes.CDLL:
    """Compile one of this folder's C files for some sizes, and load it."""
    with tempfile.TemporaryDirectory() as folder:
        defines, out = (f"-D{name}={size}" for name, size in sizes.items()), f"{folder}/built.so"
        subprocess.run(
            ["gcc", *_FLAGS.split(), *defines, Path(__file__).with_name(source), "-o", out, "-lm"], check=True
        )
        library = ctypes.CDLL(out)
    torch.set_flush_denormal(False)  # loading a library built with -ffast-math turns that on for all that follows
    return library


def address(array: np.ndarray) -> ctypes.c_void_p:
    return ctypes.c_void_p(array.ctypes.data)


class Yardstick:
    def __init__(self, problem: Problem) -> None:
        self._problem, network, adam, membrane = problem, problem.network, problem.adam, problem.membrane
        sizes = dict(zip("NHO", network.sizes, strict=True), T=problem.task.targets.shape[2], TIMED=0)
        sizes |= {"D": network.weights[0].shape[3], "SPACING": chain_of(network).output.delays.spacing}
        self._train = build("yardstick.c", **sizes).train
        learning = problem.surrogate.slope, network.readout_gain, adam.learning_rate, adam.beta2, 0
        self._settings = np.array([membrane.decay, *membrane[2:], *learning], np.float32)

    def _data(self, chosen: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """C's struct `Data`, and the arrays that it points to."""
        events = self._problem.task.events.select(np.flatnonzero(chosen)[None])
        columns = events.starts, *events.spikes()[1:], self._problem.task.labels.numpy()[chosen]
        arrays = [np.ascontiguousarray(each, np.int32) for each in columns]
        return np.array([chosen.sum(), *(each.ctypes.data for each in arrays), 0], np.int64), arrays

    def train(self, epochs: int, batch: int) -> tuple[float, np.ndarray, np.ndarray]:
        """The seconds, each run's test accuracy, and the hidden weights."""
        (hidden, output), tested = self._problem.network.weights, self._problem.task.held_out[0].numpy()
        weights = torch.cat([hidden.mT, output.permute(0, 2, 3, 1)], 1).float().contiguous().numpy()
        data, scores = [self._data(chosen) for chosen in (~tested, tested)], np.zeros(len(weights), np.float32)
        inputs, outputs = map(address, (self._settings, data[0][0], data[1][0])), map(address, (weights, scores))
        inputs, outputs, began = list(inputs), list(outputs), time.perf_counter()
        with ThreadPoolExecutor(torch.get_num_threads()) as pool:
            list(pool.map(lambda run: self._train(*inputs, run, epochs, batch, *outputs), range(len(weights))))
        return time.perf_counter() - began, scores, weights[:, : hidden.shape[1]].swapaxes(2, 3)

    def check(self) -> None:
        """With one batch an epoch, the order of the trials does not matter, and the weights must be ours."""
        problem = self._problem
        options = {"hidden_rule": problem.surrogate, "optimizer": dataclasses.replace(problem.adam, batch=None)}
        with warnings.catch_warnings(action="ignore", category=st.InputWarning):  # that so few updates do not learn
            ours = st.fit(problem.network, problem.task, epochs=3, device="cpu", **options).network.weights[0].numpy()
        gap, change = self.train(3, 10**6)[2] - ours, ours - problem.network.weights[0].numpy()
        assert np.linalg.norm(gap) < 0.02 * np.linalg.norm(change), "the yardstick must compute what spiketorch does"
