"""Checks that the trials of a file can be trained and tested on."""

from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from spiketorch.checks import InputError, note, require
from spiketorch.decoding.codec import class_numbers
from spiketorch.io.names import comma_list, find_named, has_role, number_names
from spiketorch.io.options import ReadOptions, Request
from spiketorch.io.spikes import Spikes

if TYPE_CHECKING:
    from spiketorch.io.layouts.features import Features

TrialData: TypeAlias = "Spikes | Features"


def _where(data: TrialData, trial: int) -> str:
    return data._source + ("" if data._trial_lines is None else f", line {data._trial_lines[trial]}")


def with_labels(data: TrialData, guards: bool) -> TrialData:
    """Return the trials that have a label, and note how many have none."""
    if data.labels is None:
        held = f". It holds {comma_list(data._choices)}" if data._choices else ""
        continuous = len(data.trial_names) == 1
        raise InputError(
            f"{data._source} has no labels. Set task.label_column"
            + ", and for a continuous recording task.onset_column and perhaps task.trials=FILE" * continuous
            + held
        )
    lacking = np.array([not label for label in data.labels]) | np.array([not group for group in data.groups or [" "]])
    require(not lacking.all(), f"{data._source} has no trial with a label")
    if lacking.any():
        note(
            f"{lacking.sum()} trials lack a label{' or a group' * bool(data.groups)}, and are left out (first: "
            f"{_where(data, int(lacking.argmax()))})"
        )
        data = data._select_trials(np.flatnonzero(~lacking))
    if not isinstance(data, Spikes):  # so that the order of the rows changes nothing
        return data._select_trials(np.lexsort([*data.values.T, number_names(data.labels or ())[1]]))
    require(len(data.times), f"{data._source} holds no spikes")
    if guards and len(data.times) < 10**7:
        _require_trial_times(data)
    return data


def _require_trial_times(data: Spikes) -> None:
    """Refuse times that count from the start of the recording. They would tell the trial, and may pass for a code."""
    first = np.full(len(data.trial_names), np.inf)
    last = np.full(len(data.trial_names), -np.inf)
    np.minimum.at(first, data.trial, data.times)
    np.maximum.at(last, data.trial, data.times)
    order = np.argsort(first[long := last > first])
    require(
        long.sum() < 6 or (first[long][order][1:] < last[long][order][:-1]).mean() > 0.1,
        f"{data._source}: the trials follow one another in time, so the times seem to count from the start of the "
        "recording. Name the trials' onsets in task.onset_column (or set task.guards=false)",
    )


def require_classes(data: TrialData, splitting: bool) -> None:
    """Require two classes or more. If the data is to be split, each class needs two trials, or two groups."""
    class_names, labels = number_names(data.labels or ())
    require(len(class_names) > 1, f"{data._source} has only the class {class_names[0]!r}, and needs two or more")
    spellings: dict[str, str] = {}
    for name in class_names:
        if (other := spellings.setdefault(name.casefold(), name)) != name:
            note(f"{data._source}: the labels {other!r} and {name!r} differ only in case, and count as two classes")
    units = number_names(data.groups)[1] if data.groups else np.arange(len(labels))
    lone = splitting & (np.bincount(np.unique([labels, units], axis=1)[0])[labels] < 2)
    require(
        not lone.any(),
        f"{_where(data, int(lone.argmax()))}: the class {class_names[labels[lone.argmax()]]!r} has only this "
        f"{'group' if data.groups else 'trial'}, and needs at least two: one to train on and one to test",
    )


def require_known_classes(data: TrialData, known: tuple[str, ...], splitting: bool) -> None:
    """Require the classes of a trained model, of which some may be absent, and enough trials to split."""
    labels = class_numbers(data.labels or (), known, data._source)
    require(
        not splitting or np.bincount(labels).max() >= 3,
        f"{data._source} needs three trials of some class: one to train on, one to validate and one to test",
    )


def raw_sums(data: TrialData) -> np.ndarray:
    """Return a number for each trial that sums up its spike times or its features."""
    if isinstance(data, Spikes):
        return np.bincount(data.trial, data.times, len(data.trial_names))
    return np.nansum(data.values * (1 + np.arange(data.values.shape[1])), 1)


def mention_groups(data: TrialData, options: ReadOptions) -> None:
    """Point out a column that looks like a block or a session, unless a setting uses it."""
    selecting = Request.of(options, "anything").selecting_columns
    used = options.label_column or "", *options.trial_column, *options.ignore_columns, *selecting
    headers = [*data._choices, *(name.partition("=")[0] for name in getattr(data, "feature_names", ()))]
    found = [
        x for x in dict.fromkeys(headers) if has_role("block", x) and not any(find_named(y, [x]) for y in used if y)
    ]
    if found and not data.groups:
        note(
            f"{data._source}: {comma_list(found)} looks like a block or a session, and is not used for the splits. If "
            f"its trials resemble each other, set task.group_column={found[0]}"
        )
