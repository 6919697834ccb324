"""What the specs and the drawn tasks of all kinds of labelled data share."""

import dataclasses
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np

from spiketorch.checks import Settings, require
from spiketorch.decoding.codec import Codec
from spiketorch.model.coding import Coding
from spiketorch.tasks.task import Task, TaskSpec

ARRAY_SETTINGS = "spikes", "x", "y", "lengths"  # fields of the specs which only Python can give
FINGERPRINTS = "trial_fingerprints"  # the array of a run folder by which two trainings can tell the same trials


@dataclass(frozen=True, kw_only=True, eq=False)
class DecodingTask(Task):
    """A drawn task of labelled data."""

    _settings: Settings | None = field(default=None, repr=False)

    @property
    def codec(self) -> Codec[Any, Any]:
        raise NotImplementedError

    @property
    def settings(self) -> Settings:
        """The settings of the spec that drew the task. A task that an earlier release pickled has none."""
        return self._settings or {}

    def coding(self) -> Coding:
        return self.codec.coding()


class DecodingSpec(TaskSpec):
    """The settings of a task of labelled data. It fits a codec to its data, unless `with_codec` has given it one."""

    task_name: ClassVar[str]  # the value of `task.name`
    fixed_by_codec: ClassVar[tuple[str, ...]] = ()  # the settings that have no effect beside a given codec
    of_one_recording: ClassVar[tuple[str, ...]] = ()  # further settings that do not carry over to other data
    _given_codec: Any = None
    _has_new_classes = False

    def with_codec(self, codec: Codec[Any, Any], fitted_with: Settings, new_classes: bool = False) -> Self:
        """Return a spec that codes its data as a model's training data was coded, with the settings `fitted_with`.

        With `new_classes`, the classes are those of its own data.
        """
        of_codec = self._settings_of_codec(codec)
        require(codec.classes or not new_classes, "new_classes needs a model of classes, and this one has real outputs")
        for name in self.fixed_by_codec:
            value = _plain(getattr(self, name, None))
            allowed = getattr(type(self), name, None), of_codec.get(name), fitted_with.get(name)
            require(
                value in map(_plain, allowed),
                f"task.{name}={value} has no effect, since the model codes data as in its training. Leave it out",
            )
        spec: Any = self
        copy: Self = dataclasses.replace(spec, **of_codec)
        vars(copy).update(_given_codec=codec, _has_new_classes=new_classes)
        return copy

    @classmethod
    def data_settings(cls, codec: Any, data: Any, y: Any, options: Settings) -> Settings:
        """Return the fields that hold the `data` and the `y` of `Model.tune`. `options` are the other fields."""
        raise NotImplementedError

    def _settings_of_codec(self, codec: Any) -> Settings:
        """Return the settings with which data must be read for this codec."""
        return {}

    def _known_classes(self) -> tuple[str, ...]:
        """Return the classes of a given codec, or none if the data decides them."""
        return () if self._given_codec is None or self._has_new_classes else self._given_codec.classes

    def settings(self) -> Settings:
        """Return the fields as `config.yaml` has them."""
        spec: Any = self
        names = (each.name for each in dataclasses.fields(spec) if each.name not in ARRAY_SETTINGS)
        return {"name": self.task_name} | {name: _plain(getattr(self, name)) for name in names}


def _plain(value: Any) -> Any:
    return list(value) if isinstance(value, tuple) else value


def fingerprints(contents: np.ndarray, labels: np.ndarray, classes: Sequence[str]) -> np.ndarray:
    """Return `[trials, 2]`: a number that sums up each trial's raw data, and one for the name of its class."""
    of_names = np.array([zlib.crc32(name.encode(errors="replace")) for name in classes] or [0], float)
    return np.stack([contents, of_names[labels]], 1)
