"""What the linear nodes of a NIR graph compute, as a sum over their sources and delays.

A path of `Linear`, `Affine`, `Scale` and `Delay` nodes becomes one term. So the terms that reach a neuron can be put
into the weights of one `SpikingLayer`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Term(NamedTuple):
    """The output of the node `source`, so many steps ago, times `weight`."""

    source: str
    delay: int
    weight: np.ndarray  # a matrix [post, pre], or else a factor for each element
    is_matrix: bool
    synapses: np.ndarray = np.ones((), bool)  # the entries of `weight` that the graph has. Training keeps the others 0

    def matrix(self, size: int) -> np.ndarray:
        """Return the weight as a matrix, for a source with so many outputs."""
        return self.weight if self.is_matrix else np.diag(np.broadcast_to(self.weight, size))

    def synapse_matrix(self, size: int) -> np.ndarray:
        """Return `synapses` like `matrix`."""
        return np.broadcast_to(self.synapses, self.weight.shape) if self.is_matrix else self.matrix(size) != 0


class Bias(NamedTuple):
    """A constant that is there from the step `delay` on."""

    delay: int
    values: np.ndarray


class Signal(NamedTuple):
    terms: tuple[Term, ...]
    biases: tuple[Bias, ...] = ()

    @classmethod
    def of(cls, source: str) -> "Signal":
        return cls((Term(source, 0, np.ones((), np.float32), False),))

    @classmethod
    def sum(cls, signals: Sequence["Signal"]) -> "Signal":
        return cls(tuple(x for each in signals for x in each.terms), tuple(x for each in signals for x in each.biases))

    @property
    def plain_source(self) -> str | None:
        """The node whose output this is, if it is no more than that."""
        (source, delay, weight, is_matrix, _), *others = self.terms
        return None if others or self.biases or delay or is_matrix or (weight != 1).any() else source

    def affine(self, matrix: np.ndarray, bias: np.ndarray | None, synapses: np.ndarray) -> "Signal":
        terms = (
            each._replace(weight=matrix @ each.weight, synapses=Term._field_defaults["synapses"])
            if each.is_matrix
            else each._replace(weight=matrix * each.weight, is_matrix=True, synapses=synapses & each.synapses)
            for each in self.terms
        )
        biases = [each._replace(values=each.values @ matrix.T) for each in self.biases]
        return Signal(tuple(terms), (*biases, *([] if bias is None else [Bias(0, bias)])))

    def scaled(self, factors: np.ndarray, delay: int = 0) -> "Signal":
        terms = []
        for each in self.terms:
            own = factors[..., None] if each.is_matrix else factors
            terms.append(
                each._replace(weight=each.weight * own, delay=each.delay + delay, synapses=each.synapses & (own != 0))
            )
        return Signal(tuple(terms), tuple(Bias(each.delay + delay, each.values * factors) for each in self.biases))

    def delayed(self, steps: np.ndarray) -> "Signal":
        """Delay each element by its own number of steps."""
        return Signal.sum([self.scaled((steps == each).astype(np.float32), int(each)) for each in np.unique(steps)])
