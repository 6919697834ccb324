"""Joins files with one unit in each, and the same trials, into one recording."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from spiketorch.checks import InputError, note, require
from spiketorch.io import names
from spiketorch.io.options import Request
from spiketorch.io.recording import Recording, numbers
from spiketorch.io.table import Table, column_of


def joined(parts: Sequence[Recording], source: str, options: Request) -> Recording:
    """The units are named after their files."""
    first = parts[0]
    stems = [Path(each.source).name.removesuffix(".gz").rsplit(".", 1)[0] for each in parts]
    for each in parts:
        require(len(each.neuron_names) == 1, f"{each.source} holds {each}. To be joined, each file must hold one unit")
        may_differ = each.trial is not None and first.trial is not None and not each.lists_all_trials
        require(
            may_differ or (each.trial_names == first.trial_names and (each.trial is None) == (first.trial is None)),
            f"{each.source} has {len(each.trial_names)} trials, but {first.source} has {len(first.trial_names)}. To be "
            "joined, the files must have the same trials",
        )
    trial_names = tuple(dict.fromkeys(name for each in parts for name in each.trial_names))
    if any(each.trial_names != trial_names for each in parts):
        trial_names = names.number_names(trial_names)[0]
        note(f"{source}: a unit counts as silent in the trials that its file does not list")
    place = {name: index for index, name in enumerate(trial_names)}
    trials = (np.array([place[name] for name in each.trial_names])[each.trial] for each in parts)
    units = stems if len(set(stems)) == len(stems) else [each.source for each in parts]
    has_own_trials = not options.trial_file and options.trials != "none"
    return Recording(
        source=source,
        times=np.concatenate([each.times for each in parts]),
        neuron_names=tuple(units),
        neuron=np.arange(len(parts), dtype=np.int32).repeat([len(each.times) for each in parts]),
        trial=None if first.trial is None else np.concatenate(list(trials)),
        trial_names=trial_names,
        trials=_trial_table(parts, trial_names, source, options) if has_own_trials else None,
        units=_unit_table(parts, units, source, options),
        choices=first.choices,
    )


def _unit_table(parts: Sequence[Recording], units: Sequence[str], source: str, options: Request) -> Table:
    columns = [column_of("file", np.array(units, object))]
    for name in options.keep_units or ():
        if all(found := [each.units and each.units.named([name]) for each in parts]):
            columns.append(column_of(name, np.array([own[0].cell(0) for own in found if own], object)))
    return Table(source, columns, options)


def _trial_table(parts: Sequence[Recording], trial_names: Sequence[str], source: str, options: Request) -> Table | None:
    """Return the columns that the reading needs, on which the files must agree."""
    if (first := parts[0].trials) is None:
        return None
    roles = [
        first.columns[i]
        for role in ("label", "group", "onset", "end")
        for i in names.find_role(role, first.headers, options, first.paths)
    ]
    columns = []
    rows = numbers(len(first)) if parts[0].trial is None else trial_names
    for column in dict.fromkeys([*roles, *first.named(options.selecting_columns)]):
        cells: dict[str, str] = {}
        for each in parts:
            own = each.trials.named([column.header]) if each.trials else []
            require(own, f"{each.source} has no {column.header}, as {first.source} has")
            for row, name in enumerate(numbers(len(own[0].coded[0])) if each.trial is None else each.trial_names):
                if (other := cells.setdefault(name, cell := names.canonical(own[0].cell(row)))) != cell:
                    raise InputError(
                        f"{each.source} has the {column.header} {cell!r} in trial {name}, and an earlier file "
                        f"{other!r}. If the files do hold the same trials, name a file with their labels in "
                        f"{options._setting('trials')}"
                    )
        columns.append(column_of(column.header, np.array([cells[name] for name in rows], object), column.unit))
    return replace(first, source=source, columns=columns, lines=None) if columns else None
