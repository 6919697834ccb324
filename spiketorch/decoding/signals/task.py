"""A drawn task of decoding a continuous signal, and the analysis of how well it was decoded."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spiketorch.decoding.baselines import ridge_regression
from spiketorch.decoding.codec import codec_arrays, varies
from spiketorch.decoding.sequences.targets import SequenceTargets
from spiketorch.decoding.signals.codec import SignalCodec
from spiketorch.decoding.signals.stretches import Splits
from spiketorch.decoding.significance import SIGNIFICANCE
from spiketorch.decoding.task import DecodingTask
from spiketorch.learning.losses import Loss
from spiketorch.model.network import layer_outputs
from spiketorch.model.readout import ReadoutPopulation
from spiketorch.model.simulation import NoiseSource
from spiketorch.statistics import FINAL, Arrays, Estimate
from spiketorch.tasks.analysis import Analysis
from spiketorch.tasks.task import Evaluation, TaskShape, rng_of

_SHIFTS = 199


@dataclass(frozen=True, kw_only=True, eq=False)
class RegressionTask(DecodingTask):
    """The `Task` that `Regression` draws. Its patterns are windows, but the final test runs without a break."""

    _coding: SignalCodec = field(repr=False)
    _start: float  # ms
    _inputs: np.ndarray = field(repr=False)  # [steps, inputs], of the whole recording
    _signal: np.ndarray = field(repr=False)  # [steps, outputs], in the network's units
    _windows: SequenceTargets = field(repr=False)
    _training: np.ndarray = field(repr=False)  # [runs, patterns]. A window near a border is in no set
    _splits: Splits = field(repr=False)

    @property
    def codec(self) -> SignalCodec:
        return self._coding

    def shape(self) -> TaskShape:
        return super().shape()._replace(step_targets="values", sequences=True)

    def has_trains(self) -> bool:
        return False

    def trained_patterns(self) -> np.ndarray:
        return self._training

    def loss(self, readout: ReadoutPopulation | None) -> Loss:
        return self._windows.step_loss(readout, has_one_variance=True)

    def example_patterns(self) -> list[int]:
        return np.flatnonzero(self.tested_patterns()[0])[:1].tolist()

    def example_targets(self, run: int, patterns: list[int]) -> Tensor:
        return torch.from_numpy(self._windows.array[patterns])

    def arrays(self, evaluation: Evaluation) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        whole = torch.from_numpy(self._inputs)[None, None]
        seeds = rng_of(self).fork("final test").uniform(1)[:, 0] * 2**32
        by_run = []
        for run, seed in enumerate(seeds):  # one at a time, since the recording may be long
            layers = layer_outputs(evaluation.network.select([run]), whole, evaluation.engine, NoiseSource(int(seed)))
            by_run.append(layers[-1][0, 0].numpy())
        decoded = np.array(by_run)
        tests = self._splits.test
        untested = self._splits.training | self._splits.validation
        fits = (ridge_regression(self._inputs, self._signal, steps) for steps in untested)
        shared = {"dt": self.dt, "signal_start": self._start, "signal_targets": self._signal.astype(np.float32)}
        return shared | codec_arrays(self.codec), {
            "signal_outputs": np.where(tests[..., None], decoded, np.nan).astype(np.float32),
            "tested_steps": tests,
            "baseline_squared_errors": _squared_errors(fits, tests, self._signal),
        }

    def analysis(self, arrays: Arrays) -> Analysis:
        tests = [np.flatnonzero(each) for each in arrays["tested_steps"]]
        outputs = [each[test].astype(float) for each, test in zip(arrays["signal_outputs"], tests, strict=True)]
        scatter = _mean_scatter(arrays["tested_steps"], self._signal)
        scores = 1 - _squared_errors(arrays["signal_outputs"], arrays["tested_steps"], self._signal) / scatter
        baseline = 1 - arrays["baseline_squared_errors"] / scatter
        p_value = _shift_test(outputs, tests, self._signal)
        lines = [
            f"R2: test {Estimate.of(scores)}; ridge regression {Estimate.of(baseline)}",
            f"p = {p_value:.3g}, against {_SHIFTS} shifts of the signal in time",
        ]
        if not (above := bool(p_value <= SIGNIFICANCE and scores.mean() > 0)):
            lines.append(f"This is no better than chance: that needs p of {SIGNIFICANCE} or less, and an R2 above 0.")
        return Analysis(
            scores={"test_r2": scores, "baseline_r2": baseline},
            summary={"signal": list(self._coding.names), "dt": self.dt, "p_value": p_value, "above_chance": above},
            arrays={f"{FINAL}test_r2": scores, "baseline_r2": baseline},
            figures=("signal",),
            lines=tuple(lines),
        )


def _squared_errors(outputs: Iterable[np.ndarray], tests: np.ndarray, signal: np.ndarray) -> np.ndarray:
    """Return each run's sum over its test stretch, from its outputs `[steps, outputs]` and its mask of steps."""
    return np.array([np.nansum(np.square(own[test] - signal[test])) for own, test in zip(outputs, tests, strict=True)])


def _mean_scatter(tests: np.ndarray, signal: np.ndarray) -> float:
    """Return a run's mean sum of squares around the mean of all runs' test steps, or NaN if the signal is constant.

    With this as each run's denominator, the mean of their R² is the one R² over all test steps.
    """
    tested = signal[np.nonzero(tests)[1]]
    return float(np.square(_centred(tested)).sum() / len(tests)) if varies(tested) else np.nan


def _centred(values: np.ndarray) -> np.ndarray:
    """Subtract each column's mean. A missing value becomes 0."""
    known = ~np.isnan(values)
    return np.where(known, values - np.nansum(values, 0) / known.sum(0).clip(1), 0)


def _shift_test(outputs: list[np.ndarray], tests: list[np.ndarray], signal: np.ndarray) -> float:
    """Return the share of circular shifts of the signal, with the real one, that correlate as well with the outputs."""
    known = np.flatnonzero(~np.isnan(signal).all(1))
    places = [np.flatnonzero(np.isin(known, test)) for test in tests]
    centred = [_centred(own[np.isin(test, known)]) for own, test in zip(outputs, tests, strict=True)]

    def correlation(shift: int) -> float:
        targets = (_centred(signal[known[(each + shift) % len(known)]]) for each in places)
        pairs = zip(centred, targets, strict=True)
        return sum((a * b).sum() / np.sqrt(max(np.square(a).sum() * np.square(b).sum(), 1e-30)) for a, b in pairs)

    shifts = [index * len(known) // (1 + _SHIFTS) for index in range(1 + _SHIFTS)]
    found = np.array([correlation(shift) for shift in shifts])
    return float((found >= found[0]).mean())
