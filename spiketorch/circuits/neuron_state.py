"""Reads and sets the state variables of a circuit's neurons."""

from collections.abc import Iterator, Mapping
from typing import Any

import torch

from spiketorch.checks import InputError
from spiketorch.circuits.drawn import DrawnCircuit
from spiketorch.circuits.values import by_neuron


class _NoSuchVariable(InputError, KeyError):
    __str__ = InputError.__str__


class NeuronState(Mapping[str, Any]):
    """The variables by names such as `"cell.v"`, each `[runs, neurons]`. `state["cell"]["v"]` is the same.

    A tensor is a view of the simulation's own values, so it changes while that runs. Clone it to keep it.
    """

    def __init__(self, drawn: DrawnCircuit, prefix: str = "") -> None:
        self._drawn = drawn
        self._prefix = prefix
        names = (
            f"{each.name}.{name}" for each in drawn.layout.populations if each.step for name in each.step.variables
        )
        self._names = [name.removeprefix(prefix) for name in names if name.startswith(prefix)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def _array(self, name: str) -> Any:
        if name not in self._names:
            raise _NoSuchVariable(f"{name!r} is no state variable. Choose from {', '.join(self._names)}")
        return self._drawn.arrays[(self._prefix + name).replace(".", "/state/", 1)]

    def __getitem__(self, name: str) -> Any:
        if not self._prefix and name in self._drawn.layout.population:
            return NeuronState(self._drawn, f"{name}.")
        return torch.from_numpy(self._array(name))

    def __setitem__(self, name: str, values: Any) -> None:
        array = self._array(name)
        array[:] = by_neuron(self._prefix + name, values, *array.shape, may_be_infinite=True)
