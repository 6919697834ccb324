"""Derives the settings of a decoder from its data: the delays, time constants, initial weights and optimiser.

The constants here hold for the neuron of `conf/network/classes.yaml`, whose threshold is 1 mV above rest. They also
assume input scales under which all of a neuron's spikes in a trial count as about one.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from spiketorch.checks import Count, Positive, Settings, checked
from spiketorch.decoding.trials.time_scales import DELAYS, FITTED, PENALTY
from spiketorch.tasks.task import TaskShape

_BATCH = 32
_EPOCHS = 20, 300  # the fewest and the most


class _Hyperparameters(NamedTuple):
    """The derived settings of one kind of decoder. Times are in steps."""

    delays: int
    spacing: int
    tau: float | None  # None: fitted
    rate: float
    penalty: float
    updates: int
    gain: float = 1.0
    tau_synapse: float = 0.0
    deviations: Sequence[float] = (0.0,)  # of the initial weights
    readout_time: int | None = None


_Spread = Callable[[int, float], tuple[int, int]]


def trial_settings(shape: TaskShape, dt: float, network: Settings) -> Settings:
    """Derive all settings from the task's shape.

    `network` holds the given `hidden`, `delays` and `delay_step`, if any.
    """
    hidden = checked("network.hidden", network.get("hidden", ()), tuple[Count, ...])
    step = checked("network.delay_step", network.get("delay_step"), Positive | None)
    window = shape.window or shape.steps

    def spread(delays: int, reach: float) -> tuple[int, int]:
        """Return a number of delays and the steps between them, so that the longest delay is about `reach` steps."""
        default = math.ceil(reach * dt / step) if step else delays
        delays = checked("network.delays", network.get("delays", default), Count)
        return delays, max(1, round(step / dt if step else reach / delays))

    shallow = _table if shape.tabular else _linear
    own = _deep(shape, window, spread, hidden) if hidden else shallow(shape, window, spread)
    fewest, most = _EPOCHS
    epochs = math.ceil(own.updates / math.ceil(0.8 * shape.patterns / _BATCH))
    lif = {"tau": FITTED if own.tau is None else own.tau * dt, "tau_synapse": own.tau_synapse * dt}
    return {
        "epochs": min(max(epochs, fewest), most),
        "network": {
            "delays": own.delays,
            "delay_step": own.spacing * dt,
            "initial_sd": list(own.deviations),
            "readout_gain": own.gain,
            "readout_time": own.readout_time and own.readout_time * dt,
            "reference_lif": lif,
        },
        "neuron": lif,
        "optimizer": {"learning_rate": own.rate, "batch": _BATCH, "penalty": own.penalty},
    }


def _linear(shape: TaskShape, window: int, spread: _Spread) -> _Hyperparameters:
    """Settings for spikes without a hidden layer.

    Through some delay, each spike reaches the voltage that is read out.
    """
    delays, spacing = spread(2 * DELAYS, 2 * window)
    rate = 0.1 / math.sqrt(shape.inputs)
    end = (delays + 1) * spacing - 1
    return _Hyperparameters(delays, spacing, tau=None, rate=rate, penalty=PENALTY, updates=600, readout_time=end)


def _table(shape: TaskShape, window: int, spread: _Spread) -> _Hyperparameters:
    """Settings for features without a hidden layer. With hardly any leak, a logit is piecewise linear in each time."""
    delays, spacing = spread(4, window)
    gain = 6 * shape.steps / window / math.sqrt(2 * delays)
    penalty = min(2.5, (shape.inputs / 20) ** 3)  # a few features need hardly any
    return _Hyperparameters(delays, spacing, tau=1000 * window, rate=0.15, penalty=penalty, updates=1500, gain=gain)


def _deep(shape: TaskShape, window: int, spread: _Spread, hidden: Sequence[int]) -> _Hyperparameters:
    """Settings for hidden layers.

    For spikes, short time constants find local patterns. Features need slow potentials and many hidden spikes, so that
    the output varies smoothly.
    """
    delays, spacing = spread(6, window * 3 / 16)
    if shape.tabular:
        tau = 0.4 * window
        tau_synapse = 0.1 * window
        drive = 4
        gain = 20
        penalty = 0.064
    else:
        tau = max(2, window / 12)
        tau_synapse = 0
        drive = 1
        gain = 50
        penalty = 0.2
    # Voltages then scatter by about `drive` thresholds, if each source fires once a trial.
    sd, *inner = (math.sqrt(window / (delays * sources * tau)) for sources in (shape.inputs, *hidden[:-1]))
    sd *= drive
    return _Hyperparameters(
        delays,
        spacing,
        tau=tau,
        tau_synapse=tau_synapse,
        rate=0.03 * sd,
        penalty=penalty / (sd * len(hidden)) ** 2,
        updates=1000,
        gain=gain / (sd * tau * math.sqrt(hidden[-1])),
        deviations=[sd, *inner, sd / 4],
    )
