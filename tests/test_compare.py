"""The command `compare`."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from tests import folders, samples

pytestmark = [
    pytest.mark.filterwarnings("ignore::spiketorch.InputWarning"),
    pytest.mark.usefixtures("unrendered_figures"),
]
SETTINGS = "+experiment=classify", "task.logistic=false", "runs=5", "epochs=2"
SLOW = "optimizer.learning_rate=1e-9"


def write_noisy_table(path, seed):
    values = np.random.default_rng(seed).normal(np.arange(60)[:, None] % 2, 1, (60, 2))
    Path(path).write_text("a,b,label\n" + "".join(f"{a},{b},{row % 2}\n" for row, (a, b) in enumerate(values)))


def test_the_table_has_the_intervals_of_scipy_and_warns_only_of_other_test_trials(command):
    write_noisy_table("a.csv", 0)
    write_noisy_table("b.csv", 1)
    trainings = {
        "first": ["task.path=a.csv"],
        "rate=1_9&": ["task.path=a.csv", SLOW],
        "seed": ["task.path=a.csv", "seed=1"],
        "data": ["task.path=b.csv"],
    }
    for index, (name, own) in enumerate(trainings.items()):
        command("train", *SETTINGS, *own, f"out=run{index}")
        Path(f"run{index}").rename(name)
    first, slow, seed, _ = (folders.arrays(name)["test_accuracy"][-1] for name in trainings)

    printed = command("compare", *trainings)

    rows = folders.rows("comparison/table.csv")
    assert [row["training"] for row in rows] == list(trainings)
    for row, column, test in (
        (0, "test_accuracy", stats.ttest_1samp(first, 0)),
        (1, "difference", stats.ttest_rel(slow, first)),
        (2, "difference", stats.ttest_ind(seed, first, equal_var=False)),
    ):
        found = [float(rows[row][f"{column}_{end}"]) for end in ("low", "high")]
        assert found == pytest.approx(test.confidence_interval(), abs=1e-6)
    assert float(rows[0]["parameters"]) == folders.summary("first")["parameters"]
    assert "covers the seeds, and not the sample of test trials" in printed
    warnings = [line for line in Path("comparison/table.md").read_text("utf-8").splitlines() if "trials of" in line]
    assert [line.split()[5] for line in warnings] == ["seed", "data"]
    assert r"rate=1\_9\&" in Path("comparison/table.tex").read_text("utf-8")
    assert Path("comparison/comparison.png").read_bytes().startswith(b"\x89PNG")
    assert "is not overwritten" in command("compare", "first", "seed", "out=comparison", status=2)


def test_a_sweep_enters_with_its_best_cell_or_else_with_all(command):
    samples.write_features(Path("a.csv"))
    sweep = "task.path=a.csv", "optimizer.learning_rate=[1e-9,0.01]"
    command("train", *SETTINGS, *sweep, "out=plain")
    command("train", *SETTINGS, *sweep, "task.validation_fraction=0.2", "out=validated")
    command("train", "runs=2", "epochs=2", "out=xor")

    command("compare", "plain", "validated")

    names = [row["training"].partition(":")[0] for row in folders.rows("comparison/table.csv")]
    assert names == ["plain, cell 0", "plain, cell 1", "validated, cell 1"]
    assert "xor is judged by solved" in command("compare", "plain", "xor", status=2)
    assert "two or more run folders" in command("compare", "plain", status=2)
    assert "nowhere has no results.npz" in command("compare", "plain", "nowhere", status=2)
