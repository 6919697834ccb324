"""Sequences as a table with a row for each step of each trial."""

import re
from dataclasses import replace

import numpy as np

from spiketorch.checks import InputError, note, require
from spiketorch.io import names, selection
from spiketorch.io.sequences import SequenceArrays, SequenceFormat, TargetsPer, as_sequences
from spiketorch.io.table import Column, Table
from spiketorch.memory import require_memory


def from_table(table: Table, settings: SequenceFormat, needs_y: bool) -> SequenceArrays:
    """The inputs are all columns of numbers that have no other role."""
    source = table.source
    setting = settings._setting
    for name in ("lengths_name", "axes", "padding"):
        require(not getattr(settings, name), f"{setting(name)} does not apply to {source}, which is a table")
    trial_columns = table.all_for("trial")
    require(
        trial_columns, f"{source} needs a column of trials. Set {setting('trial_column')} to one of {table.listing}"
    )
    _, trial = table.names(trial_columns)
    require((trial >= 0).all(), f"{table.where(int(trial.argmin()))} names no trial")
    time = table.column("time") or table.column("step") or table.column("frame")
    order = _in_order(table, trial, time)
    table = table.select_rows(order) if (np.diff(order) < 0).any() else table
    trial = trial[order]
    lengths = np.bincount(trial)
    firsts = lengths.cumsum() - lengths
    step = np.arange(len(trial)) - firsts[trial]
    targets = _target_columns(table, settings, needs_y)
    inputs = _input_columns(table, {each.header for each in (*trial_columns, *targets, time) if each})
    size = 8 * len(lengths) * int(lengths.max()) * (len(inputs) + len(targets))
    require_memory(f"the trials of {source}", {"the length of its longest trial": size})
    x = np.zeros((len(lengths), lengths.max(), len(inputs)))
    for index, (column, values) in enumerate(zip(inputs, table.numbers(inputs), strict=True)):
        if (is_missing := np.isnan(values)).any():
            raise InputError(f"{table.where(int(is_missing.argmax()))}: {column.header} is missing. Fill it in")
        x[trial, step, index] = values
    y = _targets(table, targets, trial, step, settings) if targets else None
    per: TargetsPer | None = None if y is None else "step" if y.ndim > 1 + (len(targets) > 1) else "trial"
    data = as_sequences(source, x, y, lengths, replace(settings, padding="end", axes=("trial", "time", "neuron")))
    tested = selection.tested_rows(table.select_rows(firsts))
    return replace(data, input_names=tuple(each.header for each in inputs), tested=tested, targets_per=per)


def _in_order(table: Table, trial: np.ndarray, time: Column | None) -> np.ndarray:
    """Return the rows by trial and by time. Without a column of times, the rows of a trial are in order."""
    if time is None:
        return trial.argsort(kind="stable")
    (times,) = table.numbers([time])
    require(not np.isnan(times).any(), f"{table.where(int(np.isnan(times).argmax()))}: {time.header} is missing")
    order = np.lexsort((times, trial))
    is_within = np.diff(trial[order]) == 0
    intervals = np.diff(times[order])[is_within]
    rows = order[1:][is_within]
    if not intervals.all():
        setting = table.options._setting("trial_column")
        raise InputError(
            f"{table.where(int(rows[intervals.argmin()]))} repeats the trial and the {time.header} of another row. A "
            f"row must be one step. If more columns tell the trials apart, list them in {setting}"
        )
    if len(intervals) and (is_long := intervals > 1.5 * np.median(intervals)).any():
        first = table.where(int(rows[is_long.argmax()]))
        note(f"{first}: steps are missing before this row and {is_long.sum() - 1} others. Each row counts as one step")
    return order


def _target_columns(table: Table, settings: SequenceFormat, needs_y: bool) -> list[Column]:
    """Return the column of labels, or the one that `y_name` names, or those that it names with a number."""
    name = settings.y_name
    numbered = [each for each in table.columns if re.fullmatch(rf"{re.escape(name)}[._ ]?\d+", each.header)]
    found = table.all_for("label") if name == SequenceFormat.y_name else []
    found = found or table.named([name]) or numbered
    setting = settings._setting("y_name")
    require(
        found or not needs_y, f"{table.source} has no column {name} of targets. Set {setting} to one of {table.listing}"
    )
    return found


def _input_columns(table: Table, taken: set[str]) -> list[Column]:
    for name in table.options.ignore_columns:
        setting = table.options._setting("ignore_columns")
        require(table.named([name]), f"{table.source} has no {name!r} for {setting}. It has {table.listing}")
    others = [each for each in table.columns if each.header not in taken and not table.ignores(each)]
    is_id = (any(names.has_role(role, x.header) for role in ("row name", "block", "step", "frame")) for x in others)
    inputs = [
        each
        for each, skip in zip(others, is_id, strict=True)
        if not skip and table.is_numeric(each) and not np.isnan(table.numbers([each])[0]).all()
    ]
    require(inputs, f"{table.source} has no column of numbers for the inputs")
    if skipped := [repr(each.header) for each in others if each not in inputs]:
        note(f"{table.source}: columns of ids, of text or without values are no inputs: {names.comma_list(skipped)}")
    return inputs


def _targets(
    table: Table, columns: list[Column], trial: np.ndarray, step: np.ndarray, settings: SequenceFormat
) -> np.ndarray:
    """Return a target for each trial if no trial has two different ones, and otherwise a target for each step."""
    is_text = len(columns) == 1 and not table.is_numeric(columns[0])
    values = np.array(table.labels(columns[0]))[:, None] if is_text else np.stack(table.numbers(columns), 1)
    is_known = (values != "" if is_text else ~np.isnan(values)).any(1)
    trials = trial.max() + 1
    by_trial = np.full((trials, len(columns)), "" if is_text else np.nan, values.dtype)
    by_trial[trial[is_known]] = values[is_known]
    is_constant = np.array_equal(by_trial[trial[is_known]], values[is_known], equal_nan=not is_text)
    changing = np.unique(trial[is_known & (by_trial[trial] != values).any(1)])
    if not is_constant and not settings.targets_per and 2 * len(changing) <= trials:
        note(
            f"{table.where(int(np.argmax(trial == changing[0])))}: {columns[0].header} changes within this trial and "
            f"{len(changing) - 1} others. So each step has its own target. If each trial should have one, check them"
        )
    require(
        is_constant or settings.targets_per != "trial",
        f"{table.source} has several targets within a trial, but {settings._setting('targets_per')}=trial",
    )
    result = by_trial
    if not is_constant or settings.targets_per == "step":
        result = np.full((trials, step.max() + 1, len(columns)), "" if is_text else np.nan, values.dtype)
        result[trial, step] = values
    return result[..., 0] if len(columns) == 1 else result
