"""The settings for reading a continuous recording and its signal."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from spiketorch.checks import Positive
from spiketorch.io.options import FileFormat, Paths, Request
from spiketorch.io.signals import Signal, read_signal


@dataclass(frozen=True, kw_only=True)
class SignalFormat(FileFormat):
    """Times are in ms."""

    signal_time_column: str | None = None
    signal_time_unit: Literal["s", "ms", "us"] | None = None  # if that column does not state it. None: `time_unit`
    signal_offset: float = 0.0  # added to the signal's times, if its clock began at another moment
    start: float | None = None  # of the part to use. None: where both the spikes and the signal have begun
    duration: Positive | None = None

    def read_signal(self, given: str, recording: Paths, columns: Sequence[str]) -> Signal:
        """Read a file, or else a series in the NWB file `recording`. No `columns` means all."""
        options = Request(
            prefix=self._setting(""),
            time_unit=self.signal_time_unit or self.time_unit,
            missing=self.missing,
            decimal=self.decimal,
            encoding=self.encoding,
        )
        found = read_signal(given, recording, columns, self.signal_time_column, options)
        return found._replace(times=found.times + self.signal_offset)
