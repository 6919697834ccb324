from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests import folders, samples

pytestmark = pytest.mark.usefixtures("unrendered_figures")


def test_options_may_stand_between_the_settings(command):
    command("train", "+experiment=xor", "-m", "seed=0,1", "runs=1", "epochs=0", "out=jobs")
    command("train", "epochs=1", "--config-path", "jobs/1", "out=again")
    assert folders.summary("again")["epochs"] == 1 and Path("jobs/0/summary.json").exists()


def test_relative_paths_survive_hydras_change_of_directory(command):
    samples.write_features(Path("f.csv"))
    command("train", "+experiment=classify", "task.path=f.csv", "hydra.job.chdir=true", "runs=1", "epochs=1", "out=run")
    assert folders.summary("run")["runs"] == 1


def with_own_experiment(command, text, *arguments, status=0):
    Path("own/experiment").mkdir(parents=True, exist_ok=True)
    Path("own/experiment/mine.yaml").write_bytes(text.encode())
    return command("train", "--config-dir", "own", "+experiment=mine", "epochs=0", *arguments, status=status)


@pytest.mark.parametrize("above", ["---\n", "# My experiment\r\n\r\n", "\ufeff"])
def test_the_package_line_may_stand_below_others(command, above):
    with_own_experiment(command, above + "# @package _global_\nruns: 2\n", "out=run")
    assert folders.summary("run")["runs"] == 2


@pytest.mark.parametrize(
    ("text", "words"), [("runs: 2\n", "# @package _global_"), ('# @package _global_\nruns: "2"\n', "without quotes")]
)
def test_an_error_in_a_settings_file_names_its_cause(command, text, words):
    assert words in with_own_experiment(command, text, status=2)


def test_an_id_stays_the_text_that_was_typed(command):
    trial = np.arange(60).repeat(5)
    sites = np.select([trial < 20, trial < 36], ["1_2", "010"], "12")
    columns = {"trial": trial, "neuron": 0, "time_ms": np.arange(300) % 47, "label": trial % 2, "site": sites}
    pd.DataFrame(columns).to_csv("sites.csv", index=False)
    job = "task.path=sites.csv", "runs=1", "epochs=0"
    command("train", "+experiment=classify", *job, "task.keep_trials={site:[1_2]}", "out=typed")
    text = "# @package _global_\ndefaults: [classify]\ntask:\n  keep_trials: {site: [1_2, 010]}\n"
    with_own_experiment(command, text, *job, "out=written")
    assert [folders.arrays(each)["held_out"].shape[1] for each in ("typed", "written")] == [20, 36]


def test_hydras_sweeps_and_relative_folders_work(command):
    command("train", "-m", "+experiment=choice(xor,and)", "runs=1", "epochs=0", "out=jobs")
    command("train", "--config-path=jobs/1", "epochs=1", "out=again")
    assert "AND" in Path("again/config.yaml").read_text().upper() and folders.summary("again")["epochs"] == 1
