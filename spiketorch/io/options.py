"""The settings that say what a file leaves open."""

from dataclasses import dataclass
from typing import ClassVar, Literal

from spiketorch.checks import Positive, require, validate

LIST_SETTINGS = ("ignore_columns", "neuron_column", "trial_column", "axes", "missing")


@dataclass(frozen=True, kw_only=True)
class FileFormat:
    """The settings for reading a file. Where one is None, the file itself must show the answer.

    A column is given by its header, by its number from 1 in a file without headers, or by its path in a MATLAB or HDF5
    file.
    """

    time_unit: Literal["s", "ms", "us"] | None = None
    sample_rate: Positive | None = None  # Hz, for times in samples and for the bins of a raster
    layout: Literal["events", "features", "raster", "nest", "lines", "neo", "column"] | None = None
    time_column: str | None = None
    neuron_column: tuple[str, ...] = ()  # several, if an id is unique only within another column
    trial_column: tuple[str, ...] = ()
    label_column: str | None = None
    ignore_columns: tuple[str, ...] = ()
    axes: tuple[Literal["trial", "neuron", "time"], ...] = ()  # of a raster or a cell array
    missing: tuple[str, ...] | None = None  # further spellings of a missing value. If given, NA is otherwise a name
    decimal: Literal["point", "comma"] | None = None
    encoding: str | None = None
    guards: bool = True  # false: do not look for ids that restart, rasters in disguise or outliers

    _section: ClassVar[str] = ""

    def __post_init__(self) -> None:
        for name, value in vars(self).copy().items():  # a header may look like a number
            if name in LIST_SETTINGS and value is not None:
                object.__setattr__(self, name, tuple(map(str, value if isinstance(value, list | tuple) else [value])))
            elif name.endswith("_column") and isinstance(value, int):
                object.__setattr__(self, name, str(value))
        validate(self, self._section)
        require(len(set(self.axes)) == len(self.axes), f"{self._setting('axes')} names an axis twice")

    def _setting(self, name: str) -> str:
        return f"{self._section}.{name}".lstrip(".")


@dataclass(frozen=True, kw_only=True)
class ReadOptions(FileFormat):
    """The settings for reading a file, and for cutting it into labelled trials. Times are in ms."""

    trials: str | None = None  # a file with a row for each trial, the name of an NWB table of intervals, or "none"
    onset_column: str | None = None
    group_column: str | None = None  # blocks, days or speakers, which are held out whole
    start: float | None = None  # of a trial's window, from its onset. None: 0, or an earlier spike of trials as given
    duration: Positive | None = None  # of that window. None: to the trial's end, or to the last spike
