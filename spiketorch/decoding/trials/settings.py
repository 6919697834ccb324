"""Derives the settings of a decoder from its data: the delays, time constants, initial weights and optimiser.

The constants here hold for the neuron of `conf/network/classes.yaml`, whose threshold is 1 mV above rest. They also
assume input scales under which all of a neuron's spikes in a trial count as about one.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from spiketorch.checks import Count, Positive, Settings, checked, require
from spiketorch.decoding.sequences.settings import adaptive_neuron, sequence_settings
from spiketorch.decoding.signals.task import RegressionTask
from spiketorch.decoding.trials.time_scales import DELAYS, FITTED, PENALTY, fitted_neurons
from spiketorch.learning.optimizers import Adam
from spiketorch.learning.regularizer import Regularizer
from spiketorch.learning.surrogate import Surrogate
from spiketorch.neurons.adlif import AdLIF
from spiketorch.neurons.lif import LIF
from spiketorch.presets import preset
from spiketorch.tasks.task import Task, TaskShape
from spiketorch.tracing.neuron import Neuron, PerNeuron
from spiketorch.training.architecture import Architecture
from spiketorch.training.fit import Result, fit

AUTO = "auto"
_BATCH = 32
_EPOCHS = 20, 300  # the fewest and the most


def decode(task: Task, *, hidden: Sequence[int] = (), neuron: Neuron | None = None, **options: Any) -> Result:
    """Train a class readout for each run of a drawn `Decoding`, as `+experiment=classify` does.

    With `hidden` layers, such as `(64,)`, it is `+experiment=classify_deep`, and those layers may have any `neuron`.
    For drawn `Sequences` it is `+experiment=sequence`, and for a `Regression` `+experiment=regress`. The other options
    are those of `fit`.
    """
    require(isinstance(task, Task), "decode needs a task, such as Decoding(path=...).draw(runs)")
    if task._shape().sequences:
        return _fit_sequences(task, hidden, neuron, options)
    settings = _derived(task._shape(), task.dt, {"hidden": hidden})
    require(neuron is None or len(hidden), "neuron has no effect without hidden layers: a class readout never fires")
    classes, fitted = preset("network", "classes")["network"], settings["neuron"]["tau"] == FITTED
    lif = LIF(**classes["reference_lif"], **({} if fitted else settings["neuron"]))
    architecture = Architecture(hidden=tuple(hidden), **classes | settings["network"] | {"reference_lif": lif})
    network = architecture.draw(task, fitted_neurons(task, [lif] * len(task._run_numbers)) if fitted else neuron or lif)
    defaults = {"epochs": settings["epochs"], "optimizer": Adam(**settings["optimizer"])}
    return fit(network, task, **defaults | options)


def _fit_sequences(task: Task, hidden: Sequence[int], neuron: Neuron | None, options: Settings) -> Result:
    experiment = "regress" if isinstance(task, RegressionTask) else "sequence"
    given, layers = preset("experiment", experiment), preset("network", "recurrent")["network"]
    given["network"] = layers | given["network"] | ({"hidden": hidden} if len(hidden) else {})
    given["neuron"] = {} if neuron else preset("neuron", "adaptive")
    settings = fill_auto_settings(given, task._shape, lambda: task.dt)
    ranges: Settings = {name: PerNeuron(**x) for name, x in settings["neuron"].items() if name != "_target_"}
    architecture = Architecture(**settings["network"] | {"reference_lif": LIF(**settings["network"]["reference_lif"])})
    defaults = {
        "epochs": settings["epochs"], "optimizer": Adam(**settings["optimizer"]),
        "hidden_rule": Surrogate(**settings["surrogate"]), "regularizer": Regularizer(**settings["regularizer"]),
    }  # fmt: skip
    return fit(architecture.draw(task, neuron or AdLIF(**ranges)), task, **defaults | options)


def fill_auto_settings(settings: Settings, shape: Callable[[], TaskShape], dt: Callable[[], float]) -> Settings:
    """Return the settings with each `auto` replaced by its derived value.

    The data is read only if there is an `auto`.
    """
    groups = {
        name: each
        for name in ("network", "neuron", "optimizer", "rule")
        if isinstance(each := settings.get(name), dict)
    }
    nested = [*groups.values(), groups.get("network", {}).get("reference_lif")]
    if AUTO not in (
        settings.get("epochs"),
        *(value for each in nested if isinstance(each, dict) for value in each.values()),
    ):
        return dict(settings)
    network = {name: value for name, value in groups.get("network", {}).items() if value != AUTO}
    is_adaptive = groups.get("neuron", {}).get("_target_") == "spiketorch.AdLIF"
    if shape().sequences or groups.get("network", {}).get("readout_tau"):
        found = sequence_settings(shape(), dt(), network)
    else:
        found = _derived(shape(), dt(), network) | {"rule": {"_target_": "cross_entropy"}}
    found["network"]["scale_to_neuron"] = not is_adaptive
    return _filled(settings, found | ({"neuron": adaptive_neuron(dt())} if is_adaptive else {}))


def _filled(given: Settings, found: Settings) -> Settings:
    groups = {
        name: each for name, each in found.items() if isinstance(each, dict) and isinstance(given.get(name), dict)
    }
    values = {name: each for name, each in found.items() if given.get(name) == AUTO}
    return given | values | {name: _filled(given[name], each) for name, each in groups.items()}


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


def _derived(shape: TaskShape, dt: float, network: Settings) -> Settings:
    """Derive all settings from the task's shape.

    `network` holds the given `hidden`, `delays` and `delay_step`, if any.
    """
    hidden = checked("network.hidden", network.get("hidden", ()), tuple[Count, ...])
    step = checked("network.delay_step", network.get("delay_step"), Positive | None)
    window = shape.window or shape.steps

    def spread(delays: int, reach: float) -> tuple[int, int]:
        """Return a number of delays and the steps between them, so that the longest delay is about `reach` steps."""
        delays = checked(
            "network.delays", network.get("delays", math.ceil(reach * dt / step) if step else delays), Count
        )
        return delays, max(1, round(step / dt if step else reach / delays))

    shallow = _table if shape.tabular else _linear
    own = _deep(shape, window, spread, hidden) if hidden else shallow(shape, window, spread)
    epochs = math.ceil(own.updates / math.ceil(0.8 * shape.patterns / _BATCH))
    lif = {"tau": FITTED if own.tau is None else own.tau * dt, "tau_synapse": own.tau_synapse * dt}
    return {
        "epochs": min(max(epochs, _EPOCHS[0]), _EPOCHS[1]),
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
    rate, end = 0.1 / math.sqrt(shape.inputs), (delays + 1) * spacing - 1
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
    tau, tau_synapse = (0.4 * window, 0.1 * window) if shape.tabular else (max(2, window / 12), 0)
    drive, gain, penalty = (4, 20, 0.064) if shape.tabular else (1, 50, 0.2)
    # Voltages then scatter by about `drive` thresholds, if each source fires once a trial.
    sd, *inner = (math.sqrt(window / (delays * sources * tau)) for sources in (shape.inputs, *hidden[:-1]))
    sd *= drive
    return _Hyperparameters(
        delays, spacing, tau=tau, tau_synapse=tau_synapse, rate=0.03 * sd, penalty=penalty / (sd * len(hidden)) ** 2,
        updates=1000, gain=gain / (sd * tau * math.sqrt(hidden[-1])), deviations=[sd, *inner, sd / 4],
    )  # fmt: skip
