"""A codec turns a user's data into the inputs of networks, and their outputs into answers.

It is fitted when a task is drawn, and a run folder stores it. So new data is treated exactly as the training data was.
"""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Protocol, Self, TypeVar, get_origin

import numpy as np

from spiketorch.checks import require
from spiketorch.decoding.outputs import Batch, Outputs, Responder
from spiketorch.kernels.selection import Engine
from spiketorch.model.network import Network
from spiketorch.statistics import Arrays
from spiketorch.tasks.task import Task

KIND = "codec"  # the array of a run folder that holds the `kind` of its codec
Data = TypeVar("Data")
Answer = TypeVar("Answer")


class AnswerTable(NamedTuple):
    """A part of an answer as the command `predict` writes it, and what the command prints about it."""

    rows: Iterable[Iterable[Any]]  # the header comes first
    title: str
    remarks: Sequence[str] = ()
    suffix: str = ""  # of the file's name


class Codec(Protocol[Data, Answer]):
    """What `predict` needs to know about one kind of data. `predict` calls the methods in the order given here."""

    kind: ClassVar[str]

    def responder(self, network: Network, backend: str, device: str) -> Responder:
        """Return the way to run the networks that gives what `decode` needs."""

    def read(self, source: Any, network: Network, **options: Any) -> Data:
        """Read and check new data, from a file or from Python's objects. An option that does not apply is refused."""

    def encode(self, data: Data, network: Network) -> Iterator[Batch]:
        """Yield the networks' inputs, in batches that fit in memory."""

    def decode(self, data: Data, outputs: Iterable[Outputs], engine: Engine) -> Answer:
        """Join the outputs of all batches and runs into one answer, in the user's names and units."""

    def tables(self, answer: Answer, runs: int) -> list[AnswerTable]:
        """Return the answer of so many runs as tables."""

    def to_arrays(self) -> dict[str, Any]:
        """Return the arrays that a run folder stores."""

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        """Restore the codec from the arrays of a run folder."""


class DecodingTask(Task):
    """A drawn task of labelled data."""

    @property
    def codec(self) -> Codec[Any, Any]:
        raise NotImplementedError

    def codec_arrays(self) -> dict[str, Any]:
        """Return the arrays that hold the codec, and the one that states its kind."""
        return self.codec.to_arrays() | {KIND: self.codec.kind}


@dataclass(frozen=True, kw_only=True, eq=False)
class StoredFields:
    """A dataclass that a run folder stores with an array for each field. The array's name begins with `prefix`."""

    prefix: ClassVar[str]

    def to_arrays(self) -> dict[str, Any]:
        return {self.prefix + each.name: np.asarray(getattr(self, each.name)) for each in dataclasses.fields(self)}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        values: dict[str, Any] = {}
        for each in dataclasses.fields(cls):
            array = arrays.get(cls.prefix + each.name)
            if array is None:
                require(each.default is not dataclasses.MISSING, f"the run lacks its array {cls.prefix}{each.name}")
            elif each.type is np.ndarray:
                values[each.name] = array
            else:
                values[each.name] = tuple(array.tolist()) if get_origin(each.type) is tuple else array.item()
        return cls(**values)


@dataclass(frozen=True, kw_only=True, eq=False)
class Units(StoredFields):
    """A network gets `(x - input_offset) / input_unit`, and learns `(y - target_offset) / target_unit`."""

    input_offset: np.ndarray = field(repr=False)  # [inputs]
    input_unit: np.ndarray = field(repr=False)
    target_offset: np.ndarray = field(repr=False)  # [outputs], or empty for labels
    target_unit: np.ndarray = field(repr=False)

    def scaled_inputs(self, x: np.ndarray) -> np.ndarray:
        return (x - self.input_offset) / self.input_unit

    def scaled_targets(self, y: np.ndarray) -> np.ndarray:
        return (y - self.target_offset) / self.target_unit

    def in_target_units(self, outputs: np.ndarray) -> np.ndarray:
        """Undo `scaled_targets`."""
        return outputs * self.target_unit + self.target_offset
