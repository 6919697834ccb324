"""How a user's data is coded for networks: what they remember of it, and what an exported graph says about it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np


@dataclass(frozen=True, kw_only=True, eq=False)
class Coding:
    """The meaning of the networks' inputs and outputs."""

    outputs: tuple[str, ...]  # the names of the classes or of a signal's columns, in their order
    inputs: tuple[str, ...]  # likewise, if the inputs have names
    scaling: np.ndarray  # [runs|1, numbers]: all the numbers by which the data is scaled, or placed in time
    scales_inputs: bool  # whether the networks' inputs are other numbers than those of the data

    def select(self, runs: Sequence[int]) -> "Coding":
        return replace(self, scaling=self.scaling[np.array(runs) % len(self.scaling)])

    def differences(self, other: "Coding") -> list[str]:
        """Name what differs in another coding, which may have more runs."""
        scaling = other.select(range(len(self.scaling))).scaling
        is_scaled_alike = scaling.shape == self.scaling.shape and np.allclose(scaling, self.scaling, 1e-6, 1e-12)
        checks = {
            f"its classes ({_listed(other.outputs)}, and not {_listed(self.outputs)})": other.outputs == self.outputs,
            "the names or the order of its inputs": other.inputs == self.inputs,
            "the scaling or the time window of its data": is_scaled_alike,
        }
        return [what for what, is_same in checks.items() if not is_same]


class Scaled(NamedTuple):
    """A value in the networks' units is `(value - offset) / unit`. Each array has a number for each input or output."""

    offset: np.ndarray
    unit: np.ndarray


class Export(NamedTuple):
    """What an exported graph needs beside the network."""

    inputs: Scaled | None
    outputs: Scaled | None
    metadata: dict[str, Any]  # all that the graph cannot compute, as numbers, texts and lists of them


def _listed(names: tuple[str, ...]) -> str:
    return "[" + ", ".join(names[:10]) + ", ..." * (len(names) > 10) + "]"
