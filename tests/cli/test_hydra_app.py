from pathlib import Path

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


def test_an_experiment_without_its_first_line_is_told_so(command):
    Path("own/experiment").mkdir(parents=True)
    Path("own/experiment/mine.yaml").write_text("---\n# @package _global_\nruns: 2\n")
    assert "as its first line" in command("train", "--config-dir", "own", "+experiment=mine", status=2)
