import csv
import io
from pathlib import Path

import numpy as np
import pytest

import spiketorch as st
from spiketorch.report.tables import as_csv
from tests import folders, samples

CLASSIFY = ("train", "runs=5", "epochs=60", "out=model")


@pytest.mark.parametrize("write", [samples.write_events, samples.write_features])
@pytest.mark.parametrize("experiment", ["classify", "classify_deep", "classify_trains"])
def test_a_stored_model_labels_new_trials_without_its_training_file(command, write, experiment):
    command(*CLASSIFY, f"+experiment={experiment}", f"task.path={write(Path('my data.csv'))}")
    Path("my data.csv").unlink()
    command("predict", "model=model", f"data={write(Path('new.csv'), per_class=1, seed=1)}", "spikes=true")

    summary = folders.summary("model")
    assert summary["test_accuracy"] > 0.9 and summary["chance"] == pytest.approx(1 / 3)
    assert np.trace(summary["confusion"]) / np.sum(summary["confusion"]) == pytest.approx(summary["test_accuracy"])
    assert folders.board("model").Scalars("test/accuracy")[-1].value == pytest.approx(summary["test_accuracy"])
    assert [row["predicted"] for row in folders.rows("model/predictions/new.csv")] == ["'=1+1", "café", "$x^$"]
    found = st.load_run("model").classify("new.csv", spikes=True)
    assert found.labels == samples.CLASSES
    assert len(folders.rows("model/predictions/new_spikes.csv")) == found.spikes.sum()
    assert found.spikes.any() == (experiment == "classify_trains")  # a class readout never fires


def test_neurons_are_matched_by_name_and_unknown_ones_refused(command):
    command(*CLASSIFY, "+experiment=classify", f"task.path={samples.write_events(Path('train.csv'))}")
    trial = samples.timed_trials(per_class=1, seed=1).trains(1)
    lines = [f"{time / 1000:.4f}\t{neuron}\n" for neuron in range(11, 0, -1) for time in trial[neuron]]
    Path("one.tsv").write_text("Time (s)\tNeuron\n" + "".join(lines))
    command("predict", "model=model", "data=one.tsv", "out=labels.csv")
    assert folders.rows("labels.csv")[0]["predicted"] == "café"
    assert "is not overwritten" in command("predict", "model=model", "data=one.tsv", "out=labels.csv", status=2)

    Path("other.csv").write_text("neuron,time_ms\n3,10\n12,20\n")
    error = command("predict", "model=model", "data=other.csv", status=2)
    assert "other.csv, line 3: the model does not know the neuron '12'" in error


def test_a_logic_run_is_no_classifier(command):
    command("train", "runs=1", "epochs=0", "out=model")
    assert "holds no classifier" in command("predict", "model=model", "data=x.csv", status=2)


def test_a_label_with_a_line_break_stays_in_its_row():
    rows = [["a\rb", "c\nd", "e\r\n"], ["1", "2", "3"]]
    assert list(csv.reader(io.StringIO(as_csv(rows).decode(), newline=""))) == rows
