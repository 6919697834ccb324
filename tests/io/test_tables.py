"""Events and features, saved in the ways that people save them."""

import re

import numpy as np
import pytest
from hypothesis import given, strategies as some

import spiketorch as st
from spiketorch.io.opening import MAX_TEXT
from spiketorch.io.options import FileFormat
from spiketorch.io.reading import read_trials

HEADER = ["trial", "label", "neuron", "time_ms"]
EVENTS = [
    ["1", "café", "10001", "2.5"],
    ["1", "café", "10002", "29"],
    ["2", "b, c", "10001", "7.25"],
    ["10", "café", "", ""],
]
FEATURES = [["0.5", "12", "café"], ["-1.25", "7", "b, c"], ["3", "1000.5", "café"]]

styles = some.fixed_dictionaries(
    {
        "encoding": some.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
        "newline": some.sampled_from(["\n", "\r\n", "\r"]),
        "delimiter": some.sampled_from([",", ";", "\t"]),
        "comma": some.booleans(),
        "spell": some.sampled_from([str, str.upper, lambda name: f" {name.title().replace('_', ' ')} "]),
        "title": some.sampled_from([[], ["Recordings of day 3", ""], ["# trial, neuron and time", "# more"]]),
        "gaps": some.booleans(),
        "extra": some.booleans(),
        "seed": some.integers(0, 99),
    }
)


def save(path, header, rows, *, encoding, newline, delimiter, comma, spell, title, gaps, extra, seed):
    random = np.random.default_rng(seed)
    table = [[*map(spell, header), "Notes"], *([*rows[i], "fine"] for i in random.permutation(len(rows)))]
    columns, lines = random.permutation(len(header) + extra), list(title)
    for row in table:
        cells = (row[i].replace(".", ",") if comma and delimiter != "," else row[i] for i in columns)
        lines.append(delimiter.join(f'"{cell}"' if delimiter in cell else cell for cell in cells))
        lines += [delimiter * (len(columns) - 1), ""] * gaps
    path.write_bytes(newline.join(lines).encode(encoding))
    return path


@pytest.mark.filterwarnings("ignore::spiketorch.InputWarning")
@given(styles)
def test_events_read_the_same_however_they_are_saved(tmp_path, style):
    spikes = st.read_spikes(save(tmp_path / "my events.csv", HEADER, EVENTS, **style))
    assert (spikes.trial_names, spikes.neuron_names) == (("1", "2", "10"), ("10001", "10002"))
    assert spikes.labels == ("café", "b, c", "café")
    trains = [[train.tolist() for train in spikes.trains(trial)] for trial in range(3)]
    assert trains == [[[2.5], [29]], [[7.25], []], [[], []]]


@pytest.mark.filterwarnings("ignore::spiketorch.InputWarning")
@given(styles)
def test_features_read_the_same_however_they_are_saved(tmp_path, style):
    table = read_trials(save(tmp_path / "f.csv", ["depth", "mass", "species"], FEATURES, **style), FileFormat())
    rows = sorted(zip(table.values.tolist(), table.labels, strict=True))
    assert rows == [([-1.25, 7], "b, c"), ([0.5, 12], "café"), ([3, 1000.5], "café")]


@pytest.mark.parametrize("title", ["", "# a comment\n", "2024 survey, trees\n\n"])
def test_scikit_learns_first_line_names_the_classes(tmp_path, title):
    (tmp_path / "f.csv").write_text(title + "3,2,oak,elm\n1.5,2,0\n3,4,1\n5,6,0\n")
    table = read_trials(tmp_path / "f.csv", FileFormat())
    assert (table.labels, table.values.tolist()) == (("oak", "elm", "oak"), [[1.5, 2], [3, 4], [5, 6]])


GOOD = "trial,label,neuron,time_ms\n1,a,0,1\n2,a,0,2\n3,b,0,3\n4,b,0,4\n"


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (GOOD + "4,b,0,NaN\n", "f.csv, line 6, column time_ms: 'NaN' is not a finite number"),
        (GOOD + "4,a,0,5\n", "f.csv, line 6: trial 4 has the label 'a', but 'b' at line 5"),
        (GOOD + "5,c,0,5\n", "f.csv, line 6: the class 'c' has only this trial"),
        (GOOD + "4,b,0,1e12\n", "f.csv, line 6: the time 1e+12 ms"),
        (GOOD + "4,b,,5\n", "f.csv, line 6: neuron is missing"),
        (GOOD + "4,b,0,5,5\n", "f.csv, line 6 has more cells"),
        (GOOD.replace("time_ms", "time"), "Set task.time_unit"),
        (GOOD.replace(",", "\t") + "4\tb\t0\t1,234\n", "Set task.decimal"),
        ("x,z\n1,2\n3,4\n", "task.label_column"),
        ("x,label\n1,a\n1x,a\n3,b\n4,b\n", "f.csv, line 3, column x"),
        ("PK\x03\x04", "workbook"),
        ("", "is empty"),
    ],
)
def test_a_fault_is_named_with_its_line_or_its_setting(tmp_path, content, words):
    (tmp_path / "f.csv").write_text(content)
    with pytest.raises(st.InputError, match=re.escape(words)):
        st.Classification(path=tmp_path / "f.csv").draw(runs=1)


def test_a_file_past_the_limit_is_not_read(tmp_path):
    with (tmp_path / "f.csv").open("wb") as file:
        file.truncate(MAX_TEXT + 1)
    with pytest.raises(st.InputError, match="the limit is 100 MB"):
        st.read_spikes(tmp_path / "f.csv")
