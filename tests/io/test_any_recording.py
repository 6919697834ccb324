"""However a recording is saved, it is read back, or the error's advice leads to it. Nothing else is ever returned.

For a longer search:  READER_EXAMPLES=20000 make test ARGS="-k any_recording"
"""

import os
import re
import warnings

import numpy as np
import pytest
from hypothesis import given, settings, strategies as some

import spiketorch as st
from tests.io import recordings

EXAMPLES = int(os.environ.get("READER_EXAMPLES", 400))
# What a user can answer about each file, by the words with which an error asks for it.
KNOWN = {"time_unit": {"time_unit": "ms"}, "decimal": {"decimal": "point"}, "layout=column": {"layout": "column"}}


def outcomes(path, options, depth=0):
    """Yield what the file is read as, and whether the user chose that from a list. Each piece of advice is followed."""
    try:
        with warnings.catch_warnings(action="ignore"):
            spikes = st.read_spikes(path, **options)
    except st.InputError as error:
        _, several, listed = str(error).partition("Set one of these:")
        choices = [dict(re.findall(r"(\w+)=(\S+)", each)) for each in listed.split(";") if "=" in each]
        choices = [
            {name: x.strip("[]").split(",") if name == "axes" else x for name, x in each.items()} for each in choices
        ]
        named = [answer for words, answer in KNOWN.items() if words in str(error) and not answer.keys() <= set(options)]
        found = (x for each in choices or named if depth < 4 for x in outcomes(path, options | each, depth + 1))
        yield from ((trains, was_chosen or several) for trains, was_chosen in found)
        yield f"{options}: {error}", True
    else:
        yield [[x.round(6).tolist() for x in spikes.trains(trial)] for trial in range(len(spikes.trial_names))], False


def check(folder, has_trials, pick):
    rng, most = np.random.default_rng(pick(*range(1000))), pick(3, 12, 6)
    shape = pick(3, 2, 7, 20) if has_trials else 1, pick(3, 2, 5, 1)
    fewest = 2 + (shape == (1, 1))  # nothing shows which way round a table of 2 x 2 numbers is
    counts = rng.integers(fewest, most + 1, shape) if pick(True, False) else np.full(shape, most)
    trials = [[np.sort(rng.choice(recordings.BINS, n, replace=False)).tolist() for n in each] for each in counts]
    write, offset = pick(*recordings.WITH_TRIALS if has_trials else recordings.CONTINUOUS), pick(0.25, 0)
    if write in (recordings.raster, recordings.raster_table, recordings.one_file_for_each_unit):
        offset = 0
    write(path := folder / "a.dat", trials, offset, pick)
    if pick(False, False, True):
        recordings.packed(path)
    expected, found = [[[t + offset for t in x] for x in each] for each in trials], list(outcomes(path, {}))
    assert any(trains == expected for trains, _ in found), (write.__name__, shape, found)
    assert all(trains == expected or was_chosen for trains, was_chosen in found), (write.__name__, shape, found)


@pytest.mark.parametrize("has_trials", [True, False], ids=["trials", "continuous"])
@settings(max_examples=EXAMPLES // 2)
@given(some.data())
def test_any_recording_is_read_back_or_asked_about(tmp_path_factory, has_trials, data):
    check(
        tmp_path_factory.mktemp("any"), has_trials, lambda *values: values[data.draw(some.integers(0, len(values) - 1))]
    )
