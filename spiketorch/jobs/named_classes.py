"""The classes that settings name by `_target_`. One that only a stored file names is never imported."""

from collections.abc import Collection, Iterator
from typing import Any

from spiketorch import circuits
from spiketorch.checks import Settings, require
from spiketorch.learning.losses import LOSSES
from spiketorch.learning.rules import RULES
from spiketorch.neurons.names import BUILT_IN

_CLASSES = (*RULES.values(), *BUILT_IN.values())
_BUILT_IN = {
    "auto",
    *(f"spiketorch.circuits.{name}" for name in dir(circuits) if name.endswith(("STDP", "ReSuMe", "Scaling"))),
    *LOSSES,
    *(f"spiketorch.{cls.__name__}" for cls in _CLASSES),
    *(f"{cls.__module__}.{cls.__name__}" for cls in _CLASSES),
}


def named_classes(settings: Any, prefix: str = "") -> Iterator[tuple[str, str]]:
    """Yield the dotted name and the value of each `_target_`, however deep it lies in groups and lists."""
    if isinstance(settings, list):
        settings = dict(enumerate(settings))
    if not isinstance(settings, dict):
        return
    for name, value in settings.items():
        if name == "_target_" and isinstance(value, str):
            yield f"{prefix}{name}", value
        else:
            yield from named_classes(value, f"{prefix}{name}.")


def require_trusted(settings: Settings, trusted: Collection[str]) -> None:
    """Refuse a class that is neither built in nor `trusted`, since a stored file may come from anyone."""
    for setting, target in named_classes(settings):
        require(
            target in _BUILT_IN or target in trusted,
            f"the stored settings name the class {target}, and importing it would run its code. If you trust it, "
            f"add {setting}={target} to the command, or repeat the command that began the run",
        )
