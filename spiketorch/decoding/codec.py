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
from spiketorch.io.names import canonical, comma_list
from spiketorch.kernels.arguments import TIE
from spiketorch.kernels.selection import Engine
from spiketorch.model.coding import Coding, Export, Scaled
from spiketorch.model.network import Network
from spiketorch.statistics import Arrays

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
    """What a `Model` needs to know about one kind of data. `predict` calls the first four methods in their order."""

    kind: ClassVar[str]
    is_continuous: ClassVar[bool] = False  # whether each batch continues the one before, and holds no new trials

    def responder(self, network: Network, backend: str, device: str) -> Responder:
        """Return the way to run the networks that gives what `decode` needs."""

    def read(self, source: Any, network: Network, y: Any = None, **options: Any) -> Data:
        """Read and check new data, from a file or from Python's objects. An option that does not apply is refused."""

    def encode(self, data: Data, network: Network) -> Iterator[Batch]:
        """Yield the networks' inputs, in batches that fit in memory."""

    def decode(self, data: Data, outputs: Iterable[Outputs], engine: Engine) -> Answer:
        """Join the outputs of all batches and runs into one answer, in the user's names and units."""

    def measure(self, data: Data, outputs: Iterable[Outputs]) -> dict[str, np.ndarray]:
        """Return each run's `accuracy` or `r2`, and its `loss`, as a training measures them on its test trials."""

    def tables(self, answer: Answer, runs: int) -> list[AnswerTable]:
        """Return the answer of so many runs as tables."""

    @property
    def classes(self) -> tuple[str, ...]:
        """The names of the classes, in the order of the outputs. It is empty for real targets."""

    def coding(self) -> Coding:
        """Return what trained networks remember of this codec."""

    def select(self, runs: Sequence[int]) -> Self:
        """Return the codec of some runs."""
        return self

    def for_export(self, run: int) -> Export:
        """Describe what the codec does in one run."""

    def to_arrays(self) -> dict[str, Any]:
        """Return the arrays that a run folder stores."""

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        """Restore the codec from the arrays of a run folder."""


def codec_arrays(codec: Codec[Any, Any]) -> dict[str, Any]:
    """Return the arrays that hold a codec, and the one that states its kind."""
    return codec.to_arrays() | {KIND: codec.kind}


def class_numbers(names: Sequence[str], classes: Sequence[str], source: str) -> np.ndarray:
    """Return the index of each name among a model's classes. An unknown name is an error."""
    places = {canonical(name): index for index, name in enumerate(classes)}
    found = {name: places.get(canonical(name), -1) for name in dict.fromkeys(names)}
    unknown = [repr(name) for name, place in found.items() if place < 0]
    require(
        not unknown,
        f"{source} has classes that the training trials lack: {comma_list(unknown)}. The known ones are "
        f"{comma_list([repr(each) for each in classes], 100)}",
    )
    return np.array([found[name] for name in names], np.int64)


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

    def coding_with(self, *, inputs: tuple[str, ...], outputs: tuple[str, ...]) -> Coding:
        """Return the `Codec.coding`, given the names of the inputs and of the outputs."""
        numbers = np.concatenate([self.input_offset, self.input_unit, self.target_offset, self.target_unit])
        return Coding(inputs=inputs, outputs=outputs, scaling=numbers[None], scales_inputs=self.scales_inputs)

    @property
    def scales_inputs(self) -> bool:
        return bool(self.input_offset.any() or (self.input_unit != 1).any())

    def export_with(self, metadata: dict[str, Any]) -> Export:
        """Return the result of `Codec.for_export`."""
        return Export(
            inputs=Scaled(self.input_offset, self.input_unit) if self.scales_inputs else None,
            outputs=Scaled(self.target_offset, self.target_unit) if len(self.target_unit) else None,
            metadata=metadata,
        )


def decisions(distances: np.ndarray) -> np.ndarray:
    """Return the nearest class along the last dimension of `distances`, or -1 for a tie."""
    nearest, second = np.moveaxis(np.sort(distances, -1)[..., :2], -1, 0)
    return np.where(nearest < second * (1 - TIE), distances.argmin(-1), -1)


def varies(targets: np.ndarray) -> bool:
    """Whether any output of some targets `[..., outputs]` has two different values. NaN stands for none."""
    rows = targets.reshape(-1, targets.shape[-1])
    return bool(len(rows) and (np.fmax.reduce(rows) > np.fmin.reduce(rows)).any())


def real_measures(outputs: np.ndarray, targets: np.ndarray) -> dict[str, np.ndarray]:
    """Return the `Codec.measure` of outputs `[runs, trials, time, outputs]` for targets with NaN where there is none.

    Both are in the networks' units. A trial's loss is the mean of its squared errors. Targets that do not vary
    have an R² of NaN.
    """
    is_known = ~np.isnan(targets)
    means = np.nansum(targets, (0, 1), dtype=float) / is_known.sum((0, 1)).clip(1)
    scatter = np.nansum(np.square(targets - means)) if varies(targets) else np.nan
    errors = np.array([np.square(np.where(is_known, own.astype(float) - targets, 0)).sum((1, 2)) for own in outputs])
    return {"r2": 1 - errors.sum(1) / scatter, "loss": (errors / is_known.sum((1, 2)).clip(1)).mean(1)}
