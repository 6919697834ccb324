"""Reads new data with the settings by which a model's training data was read."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

from spiketorch.checks import InputError, Settings, T, note
from spiketorch.decoding.kinds import SPECS
from spiketorch.decoding.task import DecodingSpec
from spiketorch.io.options import PATH_SETTINGS, FileFormat, is_path

_OF_ONE_FILE = *PATH_SETTINGS, "name", "signal", "keep_trials", "test_groups", "keep_invalid", "guards"
_READING = (
    *(each.name for each in dataclasses.fields(FileFormat)),
    *("trials", "onset_column", "label_column", "signal_time_column", "signal_time_unit"),
    *("signal_rows", "frame_rate", "body_part", "min_likelihood", "angle_unit", "lengths_name"),
)


def carried_settings(task: Settings, spec: type[DecodingSpec]) -> Settings:
    """Return those settings of a training's task that also hold for other data, and that `spec` has."""
    trained_on = SPECS.get(task.get("name", ""), spec)
    fields: Any = spec
    names = {each.name for each in dataclasses.fields(fields)} - {*_OF_ONE_FILE, *trained_on.of_one_recording}
    carried = {name: value for name, value in task.items() if name in names}
    if (table := carried.get("trials")) and (Path(table).suffix or len(Path(table).parts) > 1):
        del carried["trials"]  # it is a file, and not the name of a table within the recording
    if "normalise" in names and "normalise" not in task and trained_on is not spec:
        carried["normalise"] = False
    return carried


def reading_settings(carried: Settings) -> Settings:
    """Return those of the `carried_settings` that say how to read a file, unless they have their default."""
    return {name: value for name, value in carried.items() if name in _READING and value not in (None, [], ())}


def read_as_trained(read: Callable[[Settings], T], data: Any, remembered: Settings, given: Settings) -> T:
    """Call `read` with the `remembered` settings and the `given` ones, which win.

    New data may have no labels, or another format. A remembered setting that does not fit it is dropped, with a note.
    """
    remembered = {name: value for name, value in remembered.items() if name not in given}
    if not (is_path(data) or hasattr(data, "columns")):
        remembered = {}
    try:
        return read(remembered | given)
    except InputError as error:
        if not remembered:
            raise
        first_error = error
    without_labels = {name: value for name, value in remembered.items() if name != "label_column"}
    for kept in [without_labels] * (len(remembered) > len(without_labels) > 0) + [{}]:
        try:
            result = read(kept | given)
        except InputError:
            continue
        note(
            f"the data is read without these settings of the training: {_listed(remembered, kept)}. They do not fit it"
        )
        return result
    raise InputError(
        f"{first_error} (these settings come from the training: {_listed(remembered, {})})"
    ) from first_error


def _listed(settings: Settings, without: Settings) -> str:
    return ", ".join(f"{name}={value}" for name, value in settings.items() if name not in without)
