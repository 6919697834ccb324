"""Lets pickle find the classes whose modules have moved since a release.

A pickle names each class by its module. Users pickle a task beside their networks, since it holds the codec.
"""

import importlib
import importlib.abc
import importlib.util
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_MODULES = {
    "tasks.classification": "decoding.trials.classification",
    "tasks.decoding": "decoding.trials.decoding",
    "tasks.design": "decoding.trials.design",
    "tasks.encoding": "decoding.trials.encoder",
    "tasks.labelled_spec": "decoding.trials.spec",
    "tasks.labelled_task": "decoding.trials.task",
    "tasks.lags": "decoding.sequences.lags",
    "tasks.regression": "decoding.signals.spec",
    "tasks.regression_task": "decoding.signals.task",
    "tasks.sequence_coding": "decoding.sequences.codec",
    "tasks.sequence_targets": "decoding.sequences.targets",
    "tasks.sequence_task": "decoding.sequences.task",
    "tasks.sequences": "decoding.sequences.spec",
    "tasks.signal_coding": "decoding.signals.codec",
    "tasks.stretches": "decoding.signals.stretches",
    "tasks.yinyang": "decoding.trials.yinyang",
    "training.fit": "trained.model",
    "training.prediction": "decoding.trials.codec",
    "training.sequence_prediction": "decoding.sequences.codec",
}
_CLASSES = {"SequenceCoding": "SequenceCodec", "SignalCoding": "SignalCodec"}
_PACKAGE = "spiketorch."


class _MovedModules(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Imports each former module as one that takes its names from the present one."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name.startswith(_PACKAGE) and name.removeprefix(_PACKAGE) in _MODULES:
            return importlib.util.spec_from_loader(name, self)
        return None

    def exec_module(self, module: ModuleType) -> None:
        present = importlib.import_module(_PACKAGE + _MODULES[module.__name__.removeprefix(_PACKAGE)])

        def attribute(name: str) -> Any:
            return getattr(present, _CLASSES.get(name, name))

        vars(module)["__getattr__"] = attribute


def keep_importable() -> None:
    """Make the former modules importable. Python asks for them only after it has found no such file."""
    sys.meta_path.append(_MovedModules())
