"""Run folders that a release wrote, less their pictures. Add an archive for each format, and never rewrite one."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import spiketorch as st
from spiketorch.store.versions import FORMAT_VERSION
from tests import folders, samples


@pytest.fixture(params=range(1, FORMAT_VERSION))
def stored(request, command):
    shutil.unpack_archive(folders.ROOT / f"tests/store/format_{request.param}.zip")


def test_a_stored_run_is_drawn_and_extended(stored, command):
    before = folders.arrays("logic")["ste"]
    assert len(command("plot", "logic").splitlines()) == 3
    command("train", "runs=2", "epochs=8", "network.hidden=[3]", "record=[0]", "out=logic", "resume=true")
    after = folders.arrays("logic")["ste"]
    assert len(after) == 8 and np.array_equal(after[:5], before)


def test_a_stored_classifier_labels_new_trials(stored):
    assert st.load_run(Path("classifier")).classify(samples.timed_trials(1, seed=1)).labels == samples.CLASSES


@pytest.mark.parametrize(("change", "words"), [({"format_version": 99}, "newer"), ({"dt": np.array([{}])}, "damaged")])
def test_newer_or_pickled_results_are_refused(stored, change, words):
    np.savez("logic/results.npz", **folders.arrays("logic") | change)
    with pytest.raises(st.InputError, match=words):
        st.load_run("logic")
