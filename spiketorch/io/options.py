"""The settings that say what a file leaves open."""

import contextlib
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, ClassVar, Literal, TypeAlias

from spiketorch.checks import Positive, checked, require, validate

Paths: TypeAlias = Any  # a file, a folder, a pattern such as unit*.mat, or a list of files
Wanted: TypeAlias = Literal["spikes", "trials", "anything"]
PATH_SETTINGS = "path", "test_path", "validation_path", "data"
LIST_SETTINGS = (
    *("ignore_columns", "neuron_column", "trial_column", "axes", "missing"),
    *("signal_columns", "angles", "body_part"),
)
COLUMN_VALUE_SETTINGS = "keep_trials", "keep_units", "test_groups", "signal_rows"


def _texts(values: Any) -> tuple[str, ...]:
    return tuple(map(str, values if hasattr(values, "__iter__") and not isinstance(values, str) else [values]))


def is_path(data: Any) -> bool:
    """Whether `data` is of the type `Paths`."""
    each = data if isinstance(data, list | tuple) and data else [data]
    return all(isinstance(one, str | os.PathLike) for one in each)


def column_values(setting: str, value: Any) -> dict[str, tuple[str, ...]] | None:
    """Check a setting of the form `{column: [values]}`, and return its values as texts."""
    require(isinstance(value, Mapping), f"{setting}={value} must be like {{column: [values]}}")
    return {str(column): _texts(each) for column, each in value.items()} or None


class ReadingSettings:
    """What the dataclasses of settings for reading share: their names and ids are kept as texts."""

    _section: ClassVar[str] = ""

    def __post_init__(self) -> None:
        for name, value in vars(self).copy().items():  # a header may look like a number
            if name in LIST_SETTINGS and value is not None:
                object.__setattr__(self, name, _texts(value))
            elif name in PATH_SETTINGS and value is not None and not isinstance(value, tuple):
                kind = tuple[str, ...] if isinstance(value, list) else str
                object.__setattr__(self, name, checked(self._setting(name), value, kind))
            elif name in COLUMN_VALUE_SETTINGS and value is not None:
                object.__setattr__(self, name, column_values(self._setting(name), value))
            elif name.endswith("_column") and isinstance(value, int):
                object.__setattr__(self, name, str(value))
        validate(self, self._section)
        axes = vars(self).get("axes", ())
        require(len(set(axes)) == len(axes), f"{self._setting('axes')} names an axis twice")

    def _setting(self, name: str) -> str:
        return f"{self._section}.{name}".lstrip(".")


@dataclass(frozen=True, kw_only=True)
class FileFormat(ReadingSettings):
    """The settings for reading a file. Where one is None, the file itself must show the answer.

    A column is given by its header, by its number from 1 in a file without headers, or by its path in a MATLAB or HDF5
    file.
    """

    time_unit: Literal["s", "ms", "us"] | None = None  # the unit of the times, if the file does not state it
    sample_rate: Positive | None = None  # Hz, for times in samples and for the bins of a raster
    layout: Literal["events", "features", "raster", "nest", "lines", "neo", "column", "transposed"] | None = None
    """How the data is laid out, if it fits several ways."""
    time_column: str | None = None  # the column of spike times, if its header does not show that
    neuron_column: tuple[str, ...] = ()
    """The column of neurons, or several if an id is unique only within another column."""
    trial_column: tuple[str, ...] = ()  # the column of trials, or several if it takes them all to name a trial
    label_column: str | None = None  # the column of labels, if its name is unusual or several fit
    ignore_columns: tuple[str, ...] = ()  # columns that have no role, and are no features
    axes: tuple[Literal["trial", "label", "neuron", "time"], ...] = ()  # the order of an array's dimensions
    missing: tuple[str, ...] | None = None  # further spellings of a missing value. If given, NA is otherwise a name
    decimal: Literal["point", "comma"] | None = None  # the decimal mark, if the numbers fit both
    encoding: str | None = None  # the encoding of a text that is neither Unicode nor Windows-1252
    keep_trials: Any = None  # {column: [values]}: only the trials that have one of the values in each column
    keep_units: Any = None  # {column: [values]}: only the units that have one of the values in each column
    keep_invalid: bool = False  # true: keep NWB's noise units, and trials at invalid or unobserved times
    guards: bool = True  # false: do not check that the result is plausible, nor that each setting applies


@dataclass(frozen=True, kw_only=True)
class ReadOptions(FileFormat):
    """The settings for reading a file, and for cutting it into labelled trials. Times are in ms."""

    trials: str | None = None  # a file with a row for each trial, the name of an NWB table of intervals, or "none"
    onset_column: str | None = None  # the column of `trials` from which a trial's times count
    group_column: str | None = None  # the column of blocks, days or speakers, which are held out whole
    start: float | None = None  # ms from a trial's onset to its window. None: 0, or an earlier spike
    duration: Positive | None = None  # ms: the length of a trial's window. None: to its end, or to the last spike


@dataclass(frozen=True, kw_only=True)
class Request(ReadOptions):
    """The settings of one reading, and what that reading has done with them."""

    test_groups: Any = None  # like `keep_trials`, but the trials are only marked
    wanted: Wanted = "spikes"
    one_unit: bool = False  # whether the file is one of several, each with one unit
    prefix: str = ""  # of the settings in messages
    applied: set[str] = field(default_factory=set, compare=False)  # the settings that have had an effect
    files: contextlib.ExitStack = field(default_factory=contextlib.ExitStack, compare=False)  # closes what is opened

    @classmethod
    def of(cls, options: FileFormat, wanted: Wanted) -> "Request":
        given = {each.name: getattr(options, each.name, each.default) for each in fields(ReadOptions)}
        given["test_groups"] = getattr(options, "test_groups", None)
        return cls(**given, wanted=wanted, prefix=options._setting(""))  # type: ignore[arg-type]

    def _setting(self, name: str) -> str:
        return self.prefix + name

    def use(self, name: str) -> Any:
        """Return a setting, and record that it has an effect."""
        self.applied.add(name)
        return getattr(self, name)

    def allows(self, *layouts: str) -> bool:
        """Whether the setting `layout` leaves one of these layouts open."""
        return self.layout is None or self.layout in layouts

    @property
    def selecting_columns(self) -> tuple[str, ...]:
        """The columns by whose values trials are kept or marked."""
        return *(self.keep_trials or ()), *(self.test_groups or ())

    @property
    def trial_file(self) -> str | None:
        """The setting `trials`, if it names a file."""
        return (
            self.trials if self.trials and self.trials != "none" and Path(self.trials).expanduser().exists() else None
        )
