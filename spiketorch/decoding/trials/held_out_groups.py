"""Holds out the trials that `task.test_groups` names, such as those of one speaker."""

from dataclasses import replace
from typing import Any

import numpy as np

from spiketorch.checks import note, require
from spiketorch.decoding.trials.data_checks import TrialData


def with_test_marks(data: TrialData, test_groups: Any) -> TrialData:
    """A reader marks the test trials of a file. Trials from Python have no columns, so their `groups` decide."""
    if not test_groups or data._tested is not None:
        return data
    from spiketorch.io.selection import tested_among  # pandas is slow to load

    require(
        data.groups and len(test_groups) == 1,
        f"task.test_groups needs a file with such a column, or trials that have groups. {data._source} has none",
    )
    columns = dict.fromkeys(test_groups, np.array(data.groups, object))
    return replace(data, _tested=tested_among(columns, test_groups, data._source))


def split_by_marks(data: TrialData) -> tuple[TrialData, TrialData]:
    """Return the training trials and the test trials. A trial whose window overlaps a test trial's is in neither."""
    tested = data._tested
    assert tested is not None
    require(tested.any(), f"task.test_groups names no trial of {data._source} that has a label")
    trained = ~tested
    if data._windows is not None:
        begins, ends = np.sort(data._windows[tested], 0).T
        own_begins, own_ends = data._windows.T
        overlaps = trained & (np.searchsorted(begins, own_ends - 1e-3) > np.searchsorted(ends, own_begins + 1e-3))
        if overlaps.any():
            note(f"{data._source}: {overlaps.sum()} trials share spikes with a test trial, and are left out")
        trained &= ~overlaps
    require(trained.any(), f"task.test_groups leaves no trial of {data._source} to train on")
    return data._select_trials(np.flatnonzero(trained)), data._select_trials(np.flatnonzero(tested))
