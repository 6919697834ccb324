"""Derives the settings of a recurrent network from the shape of some sequences. Times are in steps, times `dt`."""

import math

from spiketorch.checks import Count, Settings, checked
from spiketorch.tasks.task import TaskShape

_UPDATES = 1500
_FEWEST_EPOCHS = 10
_MOST_EPOCHS = 300
_LONGEST = 10  # times the usual epochs, for a training that goes on while it improves
_AVERAGE = 0.995
_DELAYS = 8
_REACH = 128  # the delays span the trial, or at most so many steps


def adaptive_neuron(dt: float) -> Settings:
    """Return the ranges in which each `AdLIF` learns its fields, as in Baronig et al. 2025."""
    ranges = {"tau": (5 * dt, 25 * dt), "tau_w": (60 * dt, 300 * dt), "a": (0, 120), "b": (0, 240)}
    return {name: {"low": low, "high": high} for name, (low, high) in ranges.items()}


def leaky_neuron(dt: float) -> Settings:
    """Return the range in which each `LIF` learns its time constant."""
    return {"tau": {"low": 2 * dt, "high": 20 * dt}}


def input_delays(steps: int, delays: int | None = None) -> tuple[int, int]:
    """Return the number of input delays for trials of so many steps, unless it is given, and the steps between them."""
    delays = delays or min(_DELAYS, steps)
    return delays, max(1, min(_REACH, steps) // delays) if delays > 1 else 1


def sequence_settings(shape: TaskShape, dt: float, given: Settings) -> Settings:
    """Derive all settings. `given` holds those of the network that are not `auto`."""
    batch = 16 if shape.patterns < 2000 else 32
    lif = {"tau": 15 * dt}
    delays, spacing = input_delays(shape.steps, checked("network.delays", given.get("delays"), Count | None))
    epochs = math.ceil(_UPDATES / math.ceil(0.72 * shape.patterns / batch))
    network = {"delays": delays, "delay_step": spacing * dt, "readout_tau": 3 * dt}
    return {
        "epochs": min(max(epochs, _FEWEST_EPOCHS), _MOST_EPOCHS),
        "network": network | {"readout_mode": "steps" if shape.step_targets else "mean", "reference_lif": lif},
        "neuron": lif,
        "rule": {"_target_": "squared_error" if shape.step_targets == "values" else "cross_entropy"},
        "optimizer": {"batch": batch},
    }


def stopping_settings(epochs: int, stops_early: bool) -> Settings:
    """Return the settings that end a training, given its usual number of epochs.

    If it `stops_early`, a run goes on until so many epochs have brought no better validation score. Its end is then not
    known in advance, so the learning rate stays constant, and averaged weights take the place of its decay.
    """
    if stops_early:
        optimizer = {"schedule": "constant", "average": _AVERAGE}
        return {"epochs": _LONGEST * epochs, "patience": epochs, "optimizer": optimizer}
    return {"epochs": epochs, "patience": None, "optimizer": {"schedule": "cosine", "average": None}}
