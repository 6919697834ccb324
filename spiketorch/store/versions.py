"""The format version that each file of a run folder carries, and the migrations that update older files when read.

To change a stored format, append a `Migration` to `MIGRATIONS`. That raises `FORMAT_VERSION` by one.
"""

import json
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from spiketorch.checks import Settings, require
from spiketorch.decoding.codec import real_measures
from spiketorch.statistics import FINAL
from spiketorch.store.positional_state import named_state


class Migration(NamedTuple):
    """The step from one format version to the next: for the settings, for `results.npz`, and for a checkpoint's state.

    A new setting gets the value that does what the older release did, whatever its default has become since.
    """

    settings: Callable[[Settings], Settings]
    arrays: Callable[[dict[str, np.ndarray]], dict[str, np.ndarray]]
    # This one also gets the names of the tensors that the job expects.
    state: Callable[[dict[str, Tensor], Sequence[str]], dict[str, Tensor]] = lambda state, names: state


def require_version(version: Any, what: object) -> None:
    """Refuse a file that has no format version, or one from a newer release."""
    require(isinstance(version, int) and version >= 1, f"{what} has no valid format_version")
    require(
        version <= FORMAT_VERSION,
        f"{what} has format version {version}, newer than this spiketorch reads ({FORMAT_VERSION}). Upgrade spiketorch",
    )


def upgraded_settings(settings: Settings, version: int) -> Settings:
    """Bring settings that were stored with format `version` up to the current format."""
    for migration in MIGRATIONS[version - 1 :]:
        settings = migration.settings(settings)
    return settings


def upgraded_arrays(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Bring the arrays of a `results.npz` up to the current format."""
    for migration in MIGRATIONS[int(arrays["format_version"]) - 1 :]:
        arrays = migration.arrays(arrays)
    return arrays


def upgraded_state(state: dict[str, Tensor], version: int, names: Sequence[str]) -> dict[str, Tensor]:
    """Bring the tensors of a checkpoint up to the current format."""
    for migration in MIGRATIONS[version - 1 :]:
        state = migration.state(state, names)
    return state


def _settings_1_to_2(settings: Settings) -> Settings:
    """Version 2 added learning by gradient, and more options for reading files."""
    if not all(isinstance(settings.get(name), dict) for name in ("task", "network")):
        return settings
    reading: Settings = dict.fromkeys(("time_column", "sample_rate")) | {"guards": False}
    reading |= {"neuron_column": [], "trial_column": [], "axes": [], "missing": None}
    labelled: Settings = dict.fromkeys(("trials", "onset_column", "group_column", "test_path"))
    labelled |= {"shuffles": 0, "shuffle_runs": 5, "logistic": True, "text_features": False}
    kind = settings["task"].get("name", "logic")
    task = {"logic": {"tolerance": None}, "mapping": reading, "classification": reading | labelled}.get(kind, {})
    network: Settings = {"initial_sd": [], "initial_mean": [], "readout_gain": None, "readout_time": None}
    added = {
        "hidden_rule": "scaling",
        "surrogate": {"slope": 5.0},
        "optimizer": {"name": "sum", "learning_rate": 1.0, "batch": None, "schedule": "constant", "penalty": 0.0},
        "presets": {"experiment": "classify"} if kind == "classification" else {},
    }
    return added | settings | {"task": task | settings["task"], "network": network | settings["network"]}


def _arrays_1_to_2(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Version 2 added the lists of a run's measures and figures."""
    trained = len(arrays.get("ste", ())) > 0
    run = arrays["kind"] == "run"
    figures = {
        "spikes": run,
        "confusion": "confusion" in arrays,
        "jitter": "probe_le" in arrays,
        "learning_curves": run and trained,
        "sweep": trained and "sweep_names" in arrays,
        "recorded": run and trained,
        "series": trained and not run,
        "capacity": "load" in arrays,
    }
    measures = [name for name in ("matched", "train_accuracy", "test_accuracy") if name in arrays]
    return arrays | {"measures": np.array(measures), "figures": np.array([name for name in figures if figures[name]])}


def _settings_2_to_3(settings: Settings) -> Settings:
    """Version 3 added other neurons than the plain LIF, recurrence, more readouts, regularisers and validation sets."""
    network: Settings = {"first_delay": None, "bias": [False], "neurons": [], "initial_gain": [], "output_delays": None}
    network |= {"readout_mode": "mean", "readout_tau": None, "recurrent": [0], "recurrent_gain": 1.0}
    added: Settings = {
        "neuron": {"_target_": "spiketorch.LIF", "refractory": 0.0, "reset_mode": "value"},
        "network": network | {"learn_delays": [False]},
        "surrogate": {"shape": "fast_sigmoid", "height": 1.0},
        "optimizer": {"clip_norm": None, "delay_rate": 1.0},
    }
    if isinstance(task := settings.get("task"), dict):
        settings = {"patience": None, "regularizer": {"dropout": 0.0, "rate_penalty": 0.0, "max_rate": 0.0}} | settings
        if task.get("name") in ("classification", "decoding", "yinyang"):
            added["task"] = {"validation_path": None, "validation_fraction": 0.0, "independent_trials": True}
        if task.get("name") == "decoding":
            added["task"]["balance_classes"] = False
        if task.get("name") in ("classification", "decoding", "yinyang", "mapping"):
            added["task"] = added.get("task", {}) | {"keep_trials": None, "keep_units": None, "keep_invalid": True}
    return settings | {name: new | old for name, new in added.items() if isinstance(old := settings.get(name), dict)}


def _arrays_2_to_3(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Version 3 added a description of each layer's neuron."""
    if "neuron" not in arrays:
        return arrays
    names = ("rest", "threshold", "reset", "tau", "tau_synapse")
    each = ({"built_in": "lif", "fields": dict(zip(names, row, strict=False))} for row in arrays["neuron"].tolist())
    texts = np.array([json.dumps(description).encode() for description in each])
    return arrays | {name.replace("weights", "neurons"): texts for name in arrays if name.startswith("weights_")}


def _settings_3_to_4(settings: Settings) -> Settings:
    """Version 4 added averaged weights, a model to start from, test groups, constraints, and more settings of tasks."""
    task = settings.get("task")
    if not isinstance(task, dict):
        return settings
    added: Settings = {}
    if isinstance(optimizer := settings.get("optimizer"), dict):
        added["optimizer"] = {"average": None} | optimizer
    if isinstance(network := settings.get("network"), dict):
        added["network"] = {"constraint": None, "recurrent_constraint": None} | network
    if task.get("name") in ("classification", "decoding", "yinyang", "sequences"):
        added["task"] = {"test_groups": None} | task
    if task.get("name") in ("classification", "decoding", "yinyang"):
        added["task"] = {"balance_classes": False, "balance_validation": False} | added["task"]
    if task.get("name") == "sequences":
        added["task"] = {"padding": "end", "targets_per": "by_shape"} | added["task"]
    if task.get("name") == "regression" and task.get("angles"):
        added["task"] = {"angle_unit": "by_size"} | task
    return {"start": None, "new_classes": False} | settings | added


def _arrays_3_to_4(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Version 4 added the names of the networks' parameters, the kind of any codec, and the measures not to show.

    It also added each run's R² on its unbroken test stretch of a signal.
    """
    names = []
    for name in arrays:
        if found := re.fullmatch(r"(weights|bias|recurrent_weights|learned_delays)_(\d+)", name):
            names.append(f"layer_{found[2]}/{found[1]}")
        elif found := re.fullmatch(r"field_(\d+)_(.+)", name):
            names.append(f"layer_{found[1]}/fields/{found[2]}")
    added = {"parameter_names": np.array(names)} if names else {}
    for name, kind in (("encoder_clock", "trials"), ("sequence_x_name", "sequences"), ("signal_names", "signal")):
        if name in arrays:
            added["codec"] = np.array(kind)
    if "signal_outputs" in arrays:
        runs = zip(arrays["signal_outputs"], arrays["tested_steps"], strict=True)
        signal = arrays["signal_targets"].astype(float)
        scores = [real_measures(own[None, None, test], signal[None, test])["r2"] for own, test in runs]
        added[f"{FINAL}test_r2"] = np.concatenate(scores)
    if arrays["kind"] == "run":
        is_split = "le" in arrays and "held_out" in arrays
        added["file_only_measures"] = np.array(["le", "solved"] if is_split else [], str)
    return arrays | added


# Entry i leads from version i + 1 to version i + 2.
MIGRATIONS = [
    Migration(_settings_1_to_2, _arrays_1_to_2),
    Migration(_settings_2_to_3, _arrays_2_to_3),
    Migration(_settings_3_to_4, _arrays_3_to_4, named_state),
]
FORMAT_VERSION = len(MIGRATIONS) + 1
