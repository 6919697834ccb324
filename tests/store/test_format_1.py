"""Each experiment at a small size, as the release with format version 1 ran it. `commands.json` has the arguments.

The archive's pictures are empty files, which keep only their names.
"""

import json
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest

import spiketorch as st
from tests import folders, samples

ARCHIVE = folders.ROOT / "tests/store/format_1_experiments.zip"
COMMANDS = json.loads(zipfile.Path(ARCHIVE, "commands.json").read_text())
CIRCUMSTANCES = {"format_version", "train_seconds", "versions", "threads", "out"}


@pytest.fixture(autouse=True)
def released(command):
    shutil.unpack_archive(ARCHIVE)


def assert_same_results(new, old):
    """Bit for bit, but for the last digits of float64, in which processors' exp() may differ."""
    for path in Path(old).rglob("results.npz"):
        part = Path(new, path.parent.relative_to(old))
        ours, summary = folders.arrays(part), folders.summary(part)
        for name, theirs in folders.arrays(path.parent).items():
            if theirs.dtype == np.float64:
                np.testing.assert_allclose(ours[name], theirs, rtol=1e-12, atol=1e-15, err_msg=name, strict=True)
            elif name not in CIRCUMSTANCES:
                np.testing.assert_array_equal(ours[name], theirs, err_msg=name, strict=True)
        assert folders.summary(path.parent).keys() <= summary.keys()
        for name, theirs in folders.summary(path.parent).items():
            if name not in CIRCUMSTANCES and not isinstance(theirs, list):
                assert summary[name] == pytest.approx(theirs), name
    assert {path.relative_to(old) for path in Path(old).rglob("*")} - {Path("labels.csv")} <= {
        path.relative_to(new) for path in Path(new).rglob("*")
    }


@pytest.mark.parametrize("name", COMMANDS)
@pytest.mark.usefixtures("unrendered_figures")
def test_a_command_gives_the_released_results(command, name):
    """`classify` has new defaults, and its former ones have a name of their own."""
    arguments = [each.replace("=classify", "=classify_trains") for each in COMMANDS[name]]
    command("train", *arguments, *["task.guards=false"] * (name == "odd"), "device=cpu", "out=new")
    assert_same_results("new", name)


@pytest.mark.usefixtures("unrendered_figures")
def test_the_reproduction_gives_the_released_results(command):
    command("reproduce", "runs=2", "epochs=60", "device=cpu", "out=new")
    assert_same_results("new", "paper")
    assert Path("new/table.md").read_text() == Path("paper/table.md").read_text()


@pytest.mark.parametrize("name", ["xor", "noise", "events", "odd"])
@pytest.mark.usefixtures("unrendered_figures")
def test_a_released_run_repeats_and_resumes(command, name):
    command("train", "--config-path", name, "device=cpu", "epochs=75", "out=again")
    command("train", *COMMANDS[name], "device=cpu", "epochs=75", "resume=true", f"out={name}")
    assert_same_results(name, "again")


@pytest.mark.parametrize("name", ["xor", "capacity", "noise", "sweep", "features", "paper"])
def test_a_released_run_gets_the_same_figures(command, name):
    command("plot", name, "out=redrawn")
    assert {path.name for path in Path("redrawn").iterdir()} == {path.name for path in Path(name, "figures").iterdir()}


@pytest.mark.parametrize("name", ["events", "features", "odd"])
def test_a_released_classifier_gives_the_same_labels(command, name):
    command("predict", f"model={name}", f"data={name}.csv", "out=labels.csv")
    assert folders.rows("labels.csv") == folders.rows(f"{name}/labels.csv")


@pytest.fixture
def stored(command):
    shutil.unpack_archive(folders.ROOT / "tests/store/format_1.zip")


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
