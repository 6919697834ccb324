"""Trains the networks of `ecg` with `recurrent.c`. It needs gcc, on x86."""

import ctypes
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from torch import Tensor

from benchmarks.ecg_problem import CHECKED_STEPS, DROPOUT, READOUT_TAU, Ecg
from benchmarks.yardstick import address, build


class RecurrentYardstick:
    def __init__(self, ecg: Ecg, steps: int | None = None) -> None:
        self._ecg, (inputs, hidden, _, self._classes) = ecg, ecg.problem.network.sizes
        sizes = {"N": inputs, "H": hidden, "O": self._classes, "T": steps or ecg.x.shape[1]}
        self._library = build("recurrent.c", L=2, D=1, SPACING=1, RECURRENT=1, LOSS=0, **sizes)
        # C pads each row to whole vectors, and gives each layer the weights of as many inputs as it has neurons.
        lanes, shapes = self._library.lanes(), [each.shape for each in ecg.parameters(0)]
        padded = [(*shape[:-1], shape[-1] + -shape[-1] % lanes) for shape in [(hidden, hidden), *shapes[1:]]]
        self._parts, self._size, self._initial = [], 0, list(map(ecg.parameters, range(ecg.problem.network.runs)))
        for shape, own in zip(shapes, padded, strict=True):
            self._parts.append(self._size + np.arange(np.prod(own)).reshape(own)[tuple(map(slice, shape))])
            self._size += int(np.prod(own))

    def _data(self, x: Tensor, y: Tensor) -> tuple[np.ndarray, list[np.ndarray]]:
        """C's struct `Data`, and the arrays that it points to."""
        trial, step, unit = places = x.numpy().nonzero()
        arrays = [np.array(each, np.int32) for each in (np.searchsorted(trial, np.arange(len(x) + 1)), step, unit)]
        arrays += x.numpy()[places], np.eye(self._classes, dtype=np.float32)[y]
        return np.array([len(x), *(each.ctypes.data for each in arrays)], np.int64), arrays

    def _train(self, run: int, data: list, epochs: int, dropout: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the three scores of each epoch, and the gradient of the first batch."""
        ecg, adam, surrogate = self._ecg, self._ecg.problem.adam, self._ecg.problem.surrogate
        (u_min, w_min, *_), (u_max, w_max, q, _) = ecg.low[:, 0].tolist(), ecg.high[:, 0].tolist()
        learning = adam.learning_rate, 1, dropout, adam.clip_norm, surrogate.slope, surrogate.height
        settings = np.array([*learning, READOUT_TAU, u_min, u_max, w_min, w_max, q, 0, 0, 0], np.float32)
        (weights, grad), scores = np.zeros((2, self._size), np.float32), np.zeros((epochs, 3), np.float32)
        for places, values in zip(self._parts, self._initial[run], strict=True):
            weights[places] = values
        held_out = (ctypes.c_void_p * 2)(*(each.ctypes.data for each, _ in data[1:]))
        inputs = address(settings), address(data[0][0]), held_out
        self._library.train(*inputs, run, epochs, adam.batch, *map(address, (weights, scores, grad)))
        return scores, grad

    def train(self, epochs: int) -> tuple[float, float]:
        """The seconds for all runs, and their mean test accuracy at their best epochs."""
        ecg, task = self._ecg, self._ecg.problem.task
        masks = zip(torch.from_numpy(task.trained_patterns()), task.validation, task.held_out, strict=True)
        data = [[self._data(ecg.x[chosen], ecg.y[chosen]) for chosen in each] for each in masks]
        began = time.perf_counter()
        with ThreadPoolExecutor(torch.get_num_threads()) as pool:
            scores = list(pool.map(lambda run: self._train(run, data[run], epochs, DROPOUT)[0], range(len(data))))
        return time.perf_counter() - began, float(np.mean([x[-1 - x[::-1, 1].argmax(), 2] for x in scores]))

    @classmethod
    def check(cls, ecg: Ecg) -> None:
        short = cls(ecg, CHECKED_STEPS)
        short._initial = [ecg.checked_parameters()]
        _, grad = short._train(0, [short._data(*ecg.checked_batch())] * 3, 1, 0.0)
        ecg.require_gradients([grad[places] for places in short._parts])
