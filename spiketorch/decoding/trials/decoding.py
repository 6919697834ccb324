"""Labelled trials for a class readout, on a grid that is fitted to them."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from spiketorch.checks import NonNegative, Positive
from spiketorch.decoding.trials.encoder import Encoder
from spiketorch.decoding.trials.input_scales import feature_scales, neuron_scales
from spiketorch.decoding.trials.spec import LabelledSpec, TimeGrid
from spiketorch.io.grid import refuse_stray_times, time_window
from spiketorch.io.spikes import Spikes
from spiketorch.kernels.events import Events

WINDOW_STEPS = 96
_REACH = 3.0  # standard deviations to each side of a feature's mean that its code covers


@dataclass(frozen=True, kw_only=True)
class Decoding(LabelledSpec):
    """Labelled trials, for a class readout. Spikes that share a step all count. Times are in ms.

    In a table of features, each feature gets two neurons that fire once. For a higher value, one of them fires later
    and the other earlier.
    """

    dt: Positive | None = None  # ms: the length of a step. None: the window has 96 steps
    tail: NonNegative | None = None  # the trial goes on for so long after the window. None: a quarter of that
    bias: bool = True  # whether one more neuron fires at the start of each trial
    normalise: bool = True  # whether each input's weights are scaled to its spikes in the training trials
    text_features: bool = True

    task_name: ClassVar[str] = "decoding"
    _mirrored: ClassVar[bool] = True
    _counted: ClassVar[bool] = True

    def _make_time_grid(self) -> TimeGrid:
        data = self._datasets[0]
        if not isinstance(data, Spikes):
            dt = self.dt or (self.duration or WINDOW_STEPS) / WINDOW_STEPS
            start = 0.0
            window = max(1, round(self.duration / dt)) if self.duration else WINDOW_STEPS
        elif self.dt:
            dt = self.dt
            start, window = time_window(data._arrays, dt, self.start, self.duration, "task.")
        else:
            dt, start = self._fitted(data)
            window = WINDOW_STEPS
        tail = window // 4 if self.tail is None else round(self.tail / dt)
        clock = np.zeros((window + max(tail, not isinstance(data, Spikes)), int(self.bias)), bool)
        clock[0] = True
        return TimeGrid(dt, start, window, clock)

    def _fitted(self, data: Spikes) -> tuple[float, float]:
        """Return a round time step and the start, in ms.

        Unless it is given, the window ends just after the last spike.
        """
        refuse_stray_times(data._arrays, 1.0, self.start, self.duration, section="task.", longest=math.inf)
        first = float(data.times.min())
        last = float(data.times.max())
        late = self.duration is None and first > last / 4
        unit = 10.0 ** (math.floor(math.log10(max(last - first, 10))) - 1)
        start = (first // unit * unit if first < 0 or late else 0.0) if self.start is None else self.start
        if self.duration:
            return self.duration / WINDOW_STEPS, start
        step = max(last - start, 1e-3) * (1 + 1e-5) / WINDOW_STEPS + abs(last) * 2e-7
        digits = 2 - math.floor(math.log10(step))
        return round(math.ceil(step * 10**digits) / 10**digits, digits), start

    def _ranges(self, training: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        known = np.ma.masked_invalid(training)
        mean = known.mean(0).filled(0)
        reach = _REACH * known.std(0).filled(0)
        return mean - reach, mean + reach

    def _task_fields(
        self, encoder: Encoder, events: Events, held_out: np.ndarray, labels: np.ndarray
    ) -> dict[str, Any]:
        extras = super()._task_fields(encoder, events, held_out, labels)
        if not self.normalise:
            return extras
        if encoder.fields:
            data = np.concatenate([vars(part)["values"] for part in self._datasets])
            scales_of = feature_scales
        else:
            data = encoder.counts(events, 3)
            scales_of = neuron_scales
        scales = np.array([scales_of(data[~test], own[~test]) for test, own in zip(held_out, labels, strict=True)])
        are_alike = (scales == scales[0]).all()
        return extras | {"_scales": scales[: 1 if are_alike else None, : encoder.inputs]}
