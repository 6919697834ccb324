"""Classification of labelled trials by output neurons that fire target trains."""

from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

import numpy as np
import torch

from spiketorch.checks import Bound, Count, Positive, Settings, require
from spiketorch.decoding.trials.encoder import Encoder
from spiketorch.decoding.trials.spec import LabelledSpec, TimeGrid
from spiketorch.io.grid import time_window
from spiketorch.io.spikes import Spikes
from spiketorch.kernels.events import Events

# A long latency code resolves values more finely. Each run encodes its own copy, so large tables get a short one.
_LONG_CODE = 80.0  # ms
_SHORT_CODE = 20.0  # ms
_LARGE_TABLE = 20_000  # values
_CLOCK_NEURONS = 20
_RATE_BIN = 20.0  # ms


@dataclass(frozen=True, kw_only=True)
class Classification(LabelledSpec):
    """Labelled trials, for output neurons that learn to fire target trains.

    Each class has `outputs` neurons. In the trials of their class they take turns to fire a regular train, and in other
    trials they are silent. Times are in ms. For a table of features, `duration` is that of the latency code.
    """

    tail: Positive = 40.0  # a trial goes on for so long after the data, for delayed spikes to arrive
    fields: Annotated[int, Bound(lambda x: x >= 2, "at least 2")] = 10  # input neurons for each feature
    outputs: Count = 2  # output neurons for each class
    interval: Positive = 5.0  # between the spikes of the targets, and of the clock
    tau_c: Positive = 40.0  # ms: the time constant of the van Rossum distance
    dt: Positive = 1.0  # ms: the length of a step

    task_name: ClassVar[str] = "classification"

    def _settings_of_codec(self, codec: Any) -> Settings:
        settings = super()._settings_of_codec(codec)
        _, classes, _, neurons = codec.targets.shape
        return settings | {"outputs": neurons // classes, "tau_c": codec.tau_c}

    def _steps(self, time: float) -> int:
        return max(1, round(time / self.dt))

    def _ticks(self, steps: int) -> np.ndarray:
        return np.arange(steps // self._steps(self.interval)) * self._steps(self.interval)

    def _make_time_grid(self) -> TimeGrid:
        data = self._datasets[0]
        if isinstance(data, Spikes):
            start, window = time_window(data._arrays, self.dt, self.start, self.duration, "task.")
        else:
            start = 0.0
            window = self._steps(self.duration or (_SHORT_CODE if data.values.size > _LARGE_TABLE else _LONG_CODE))
        steps = window + self._steps(self.tail)
        ticks = self._ticks(steps)
        require(
            self.outputs < len(ticks),
            f"network.outputs={self.outputs} cannot share the target spikes of {steps * self.dt:g} ms, "
            f"task.interval={self.interval:g} apart",
        )
        return TimeGrid(self.dt, start, window, _split_ticks(ticks, min(_CLOCK_NEURONS, len(ticks)), steps))

    def _fields(self) -> int:
        return self.fields

    def _outputs(self) -> int:
        return self.outputs

    def _task_fields(
        self, encoder: Encoder, events: Events, held_out: np.ndarray, labels: np.ndarray
    ) -> dict[str, Any]:
        steps = len(encoder.clock)
        classes = len(encoder.class_names)
        own = _split_ticks(self._ticks(steps)[1:], self.outputs, steps)
        if self._given_codec:  # each class has the same trains, on neurons of its own
            own = self._given_codec.targets[0, 0, :, : self.outputs].numpy()
        return {
            "targets": torch.from_numpy(np.kron(np.eye(classes, dtype=bool)[:, None], own)[None]),
            "tau_c": self.tau_c,
            "rate_scale": torch.from_numpy(_rate_scales(events, held_out, self._steps(_RATE_BIN))),
        }


def _split_ticks(ticks: np.ndarray, neurons: int, steps: int) -> np.ndarray:
    """Return spikes `[time, neurons]` in which each neuron fires a consecutive part of the steps in `ticks`."""
    spikes = np.zeros((steps, neurons), bool)
    spikes[ticks, np.arange(len(ticks)) * neurons // len(ticks)] = True
    return spikes


def _rate_scales(inputs: Events, held_out: np.ndarray, bin_steps: int) -> np.ndarray:
    """Return 1 / the top eigenvalue of X'X for each run, where X holds the binned counts of its training trials.

    That is the scale of the largest stable step of a least-squares rule. Counts are positive, so the top eigenvector is
    near their totals. Integer sums keep the result the same on every machine.
    """
    scales = []
    for run, test in enumerate(held_out):
        if run < inputs.shape[0]:
            counts = inputs.binned(np.arange(inputs.shape[2]) // bin_steps, run, np.int64)
        training = counts[~test]
        totals = training.sum((0, 1))
        scales.append(np.square(totals, dtype=float).sum() / np.square(training @ totals, dtype=float).sum())
    return np.array(scales)
