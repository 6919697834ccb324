"""Parameters that are given once for all runs, or once for each."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

import torch
from torch import Tensor

from spiketorch.checks import require

T = TypeVar("T")
PerRun: TypeAlias = T | Sequence[T]


def distinct(name: str, values: PerRun[T], runs: int) -> tuple[list[T], Tensor]:
    """Return the distinct objects among `values`, and for each run the index of its own object."""
    if not isinstance(values, Sequence) or isinstance(values, str):
        return [values], torch.zeros(runs, dtype=torch.int64)
    require(len(values) == runs, f"{name} has {len(values)} entries: give one, or one for each of {runs} runs")
    unique = {id(value): value for value in values}
    position = {key: index for index, key in enumerate(unique)}
    return list(unique.values()), torch.tensor([position[id(value)] for value in values])


def tabulate(name: str, values: PerRun[T], runs: int, numbers: Callable[[T], Any]) -> Tensor:
    """Return `numbers(value)` for each run's value, as a float64 tensor `[runs, ...]`."""
    unique, index = distinct(name, values, runs)
    return torch.tensor([numbers(value) for value in unique], dtype=torch.float64)[index]


def map_runs(values: PerRun[T], function: Callable[[T], Any]) -> Any:
    """Apply `function` to the value for all runs, or once to each distinct value of the runs."""
    if not isinstance(values, Sequence):
        return function(values)
    results = {key: function(value) for key, value in {id(value): value for value in values}.items()}
    return [results[id(value)] for value in values]


def of_runs(values: Any, runs: Sequence[int]) -> Any:
    """Return the values of some runs, or the value that all share."""
    return [values[run] for run in runs] if isinstance(values, Sequence) else values
