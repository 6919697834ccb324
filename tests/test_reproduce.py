from pathlib import Path

import pytest

import spiketorch as st
from tests import folders


def test_the_table_and_the_figures_come_from_the_sixteen_trainings(command):
    printed = command("reproduce", "out=paper", "runs=3", "epochs=220", "scaling=printed", "record=[1]")
    task = st.Logic(operation="and").draw(runs=3)
    network, scaling = st.Architecture(hidden=(12,)).draw(task), st.Scaling(rate_min=0.3, rate_max=0.1)
    ste = st.fit(network, task, epochs=220, scaling=scaling).curves["ste"]

    rows = {(row["network"], row["operation"]): row for row in folders.rows("paper/table.csv")}
    assert len(rows) == 16
    values = [float(rows["hidden12", "and"][name]) for name in ("ste_mid", "ste", "paper_ste")]
    assert values == pytest.approx([ste[10:110].mean(), ste[120:].mean(), 5.52])
    assert Path("paper/table.md").read_text() in printed
    assert [claim["verdict"] for claim in folders.summary("paper")["claims"]] == ["undecided"] * 12  # too few runs

    command("plot", "paper", "format=pdf", "out=redrawn")
    assert {path.stem for path in Path("redrawn").iterdir()} == {"curves_hidden20", "curves_direct20", "run_1"}
    assert all(path.read_bytes().startswith(b"%PDF") for path in Path("redrawn").iterdir())


@pytest.mark.parametrize(
    ("name", "argument", "words"),
    [
        ("reproduce", "scaling=high", "low, ordered, printed"),
        ("reproduce", "epochs=0", "at least 1"),
        ("reproduce", "runs=1000000000", "GB of memory"),
        ("reproduce", "rns=1", "rns is not a setting"),
        ("plot", "nowhere", "has no results.npz"),
        ("plot", "format=pdf", "run=... must be given"),
    ],
)
def test_a_bad_argument_is_named(command, name, argument, words):
    assert words in command(name, argument, status=2)
