"""A lab's results speak of accuracy, and the paper's tasks of LE. The arrays and the summary keep both."""

import re
from pathlib import Path

import numpy as np
import pytest
from matplotlib.text import Text
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from spiketorch.report.run_figures import run_figures
from tests import folders, samples

pytestmark = pytest.mark.usefixtures("unrendered_figures")
PROBE = "noise.probe_jitter=[0,3]", "noise.probe_repeats=2", "runs=2", "epochs=3"


def all_that_is_shown(folder, printed):
    texts = [printed, Path(folder, "table.csv").read_text()]
    for events in Path(folder).rglob("events.out.*"):
        tags = EventAccumulator(str(events)).Reload().Tags()
        texts += [*tags["scalars"], *tags["histograms"]]
    for results in Path(folder).rglob("results.npz"):
        for _, figure in run_figures(folders.arrays(results.parent)):
            texts += [each.get_text() for each in figure.findobj(Text)]
    return set(re.findall("[a-z]+", " ".join(texts).lower()))


@pytest.mark.parametrize(
    "settings",
    [
        ("+experiment=classify", "optimizer.learning_rate=[0.01,0.1]"),
        ("+experiment=classify_trains", "record=[0]", "task.start=[0,5]"),
    ],
)
def test_nothing_that_a_lab_sees_speaks_of_le(command, settings):
    printed = command("train", *settings, *PROBE, f"task.path={samples.write_events(Path('trials.csv'))}", "out=run")

    words = all_that_is_shown("run", printed)
    assert "accuracy" in words and not words & {"le", "solved"}
    arrays = folders.arrays("run")
    summary = folders.summary("run")
    assert {"le", "solved", "test_accuracy"} <= (summary.get("sweep") or summary["series"])[0].keys()
    assert {"le", "test_accuracy"} <= summary["probe"][0].keys()
    np.testing.assert_allclose(arrays["probe_test_accuracy"], 1 - arrays["probe_le"] / 6)


def test_the_papers_task_shows_le(command):
    printed = command("train", "rule.learning_rate=[0.001,0.002]", *PROBE, "out=run")
    assert "le" in folders.rows("run/table.csv")[0] and "test/le" in folders.board("run", cell=1).Tags()["scalars"]
    assert "accuracy" not in all_that_is_shown("run", printed)
