"""Trains a decoder from Python, with the settings that the command derives from the data."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from spiketorch.checks import Settings, require
from spiketorch.decoding.auto_settings import fill_auto_settings
from spiketorch.decoding.signals.task import RegressionTask
from spiketorch.decoding.trials.settings import trial_settings
from spiketorch.decoding.trials.time_scales import FITTED, fitted_neurons
from spiketorch.learning.optimizers import Adam
from spiketorch.learning.regularizer import Regularizer
from spiketorch.learning.surrogate import Surrogate
from spiketorch.model.constraint import ByLayer
from spiketorch.neurons.adlif import AdLIF
from spiketorch.neurons.lif import LIF
from spiketorch.per_run import PerRun
from spiketorch.presets import preset
from spiketorch.tasks.task import Task
from spiketorch.tracing.neuron import Neuron, PerNeuron
from spiketorch.trained.fit import fit
from spiketorch.trained.model import Result
from spiketorch.training.architecture import Architecture

_Choices = tuple[Architecture, PerRun[Neuron], Settings]  # the last are the arguments of `fit`


def decode(
    task: Task,
    *,
    hidden: Sequence[int] = (),
    neuron: Neuron | None = None,
    constraint: ByLayer = None,
    recurrent_constraint: ByLayer = None,
    **options: Any,
) -> Result:
    """Train a class readout for each run of a drawn `Decoding`, as `+experiment=classify` does.

    With `hidden` layers, such as `(64,)`, it is `+experiment=classify_deep`, and those layers may have any `neuron`.
    For drawn `Sequences` it is `+experiment=sequence`, and for a `Regression` `+experiment=regress`. The constraints
    are those of `Architecture`, and the other options are those of `fit`.
    """
    require(isinstance(task, Task), "decode needs a task, such as Decoding(path=...).draw(runs)")
    if task.shape().sequences:
        architecture, neurons, defaults = _for_sequences(task, hidden, neuron, options)
    else:
        architecture, neurons, defaults = _for_trials(task, hidden, neuron)
    architecture = replace(architecture, constraint=constraint, recurrent_constraint=recurrent_constraint)
    return fit(architecture.draw(task, neurons), task, **defaults | options)


def _for_trials(task: Task, hidden: Sequence[int], neuron: Neuron | None) -> _Choices:
    settings = trial_settings(task.shape(), task.dt, {"hidden": hidden})
    require(neuron is None or len(hidden), "neuron has no effect without hidden layers: a class readout never fires")
    layers = preset("network", "classes")["network"]
    is_fitted = settings["neuron"]["tau"] == FITTED
    lif = LIF(**layers["reference_lif"], **({} if is_fitted else settings["neuron"]))
    architecture = Architecture(hidden=tuple(hidden), **layers | settings["network"] | {"reference_lif": lif})
    neurons = fitted_neurons(task, [lif] * len(task.run_numbers)) if is_fitted else neuron or lif
    arguments = {"epochs": settings["epochs"], "optimizer": Adam(**settings["optimizer"])}
    return architecture, neurons, arguments


def _for_sequences(task: Task, hidden: Sequence[int], neuron: Neuron | None, options: Settings) -> _Choices:
    given = preset("experiment", "regress" if isinstance(task, RegressionTask) else "sequence")
    given["network"] = preset("network", "recurrent")["network"] | given["network"]
    if len(hidden):
        given["network"]["hidden"] = hidden
    given["neuron"] = {} if neuron else preset("neuron", "adaptive")
    given |= {name: options[name] for name in ("epochs", "patience") if name in options}
    settings = fill_auto_settings(given, task.shape, lambda: task.dt)
    ranges: Settings = {name: PerNeuron(**each) for name, each in settings["neuron"].items() if name != "_target_"}
    reference = LIF(**settings["network"]["reference_lif"])
    architecture = Architecture(**settings["network"] | {"reference_lif": reference})
    arguments = {
        "epochs": settings["epochs"],
        "patience": settings.get("patience"),
        "optimizer": Adam(**settings["optimizer"]),
        "hidden_rule": Surrogate(**settings["surrogate"]),
        "regularizer": Regularizer(**settings["regularizer"]),
    }
    return architecture, neuron or AdLIF(**ranges), arguments
