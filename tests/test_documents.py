"""The code and the commands in the docs run at a small size. Their links lead somewhere."""

import datetime
import importlib.util
import re
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest

from tests import folders, samples
from tests.folders import ROOT

PAGES = ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))
BLOCK = re.compile(r"^```(.*?)\n(.*?)^```", re.DOTALL | re.MULTILINE)
CANNOT_RUN = "device=cuda", "docker", "#SBATCH", "QTDB_", "spoken_digits_"  # a `bash` block has one of these
SMALL = {
    "train": ["runs=4", "epochs=1"],
    "simulate": ["runs=2", "duration=200", "interval=100"],
    "reproduce": ["runs=2", "epochs=2"],
}
SMALLER = {"task.shuffles=99": "task.shuffles=2", "epochs=5000": "epochs=2", "runs=2": "runs=2"}


def write_session(path):
    pynwb = pytest.importorskip("pynwb")
    rng = np.random.default_rng(0)
    file = pynwb.NWBFile("test", "test", datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC))
    file.add_unit_column("quality", "test")
    for quality in ("good", "good", "mua"):
        file.add_unit(spike_times=np.sort(rng.uniform(0, 40, 400)), quality=quality)
    for name in ("stimulus", "correct"):
        file.add_trial_column(name, "test")
    for onset, stimulus in enumerate(rng.permutation(["face", "car"] * 20)):
        file.add_trial(float(onset), onset + 0.8, stimulus=str(stimulus), correct=int(onset % 5 > 0))
    with pynwb.NWBHDF5IO(path, "w") as writer:
        writer.write(file)


def write_the_readers_own_files(text):
    """Write the files that a page names as examples of what its reader has."""
    if "session.nwb" in text:
        write_session("session.nwb")
    for seed, name in enumerate(("words.npz", "new_words.npz")):
        x, y = samples.sequences(seed=seed)
        np.savez(name, x=x, y=y)
    if "my_rules.Pairs" in text:
        _, first_block = BLOCK.search(text).groups()
        Path("my_rules.py").write_text(re.match(r".*?^class .*?\n(?=\S)", first_block, re.DOTALL | re.MULTILINE)[0])
        Path("my_circuits.py").write_text(RING)


RING = """
from spiketorch import LIF
from spiketorch.circuits import Circuit, Connection, Population

def ring(size):
    return Circuit({"cells": Population(size, LIF())}, {"own": Connection("cells", "cells", weight=0.01)})
"""


def made_small(name, arguments):
    arguments = [SMALLER.get(each, each) for each in arguments]
    if name in SMALL and not any(each.startswith("out=") for each in arguments):  # or the clock would name the folder
        arguments.append(f"out=run_{len(list(Path().glob('run_*')))}")
    kept = {each.partition("=")[0] for each in arguments if each in SMALLER.values()}
    sizes = {each.partition("=")[0]: each for each in SMALL.get(name, ())}
    given = [each for each in arguments if each.partition("=")[0] not in sizes.keys() - kept]
    return given + [each for key, each in sizes.items() if key not in kept]


def run_line(line, command):
    words = shlex.split(line, comments=True)
    if words[0] == "make":
        folders.finished("make", "--dry-run", *words[1:])
    elif words[0] == "tensorboard":
        assert list(Path(words[-1]).rglob("events.out.tfevents*"))
    elif words[0] == "printf":
        folders.finished("sh", "-c", line, cwd=".")
    else:
        run_module(words, command)


def run_module(words, command):
    """A plain command runs in this process. One with a launcher, ranks or an environment gets its own."""
    start = words.index("-m") + 2
    name = words[start - 1].removeprefix("spiketorch.")
    arguments = made_small(name, words[start:])
    if words[0] == "python" and "-m" not in arguments:
        assert command(name, *arguments)
        return
    programs = {"python": [sys.executable], "torchrun": [sys.executable, "-m", "torch.distributed.run", "--standalone"]}
    own = [part for word in words[:start] for part in programs.get(word, [word])]
    folders.finished("env", f"PYTHONPATH={ROOT}", *own, *arguments, cwd=".")


@pytest.mark.filterwarnings("ignore::spiketorch.InputWarning")
@pytest.mark.parametrize("page", [each for each in PAGES if "```" in each.read_text("utf-8")], ids=lambda x: x.name)
def test_the_examples_of_a_page_run_in_order(page, command, unrendered_figures, monkeypatch):
    text = page.read_text("utf-8")
    write_the_readers_own_files(text)
    monkeypatch.syspath_prepend(Path.cwd())
    names = {}
    for kind, code in BLOCK.findall(text):
        if kind == "python" and ("import snntorch" not in code or importlib.util.find_spec("snntorch")):
            exec(code, names)
        elif kind == "sh":
            for line in code.replace("\\\n", " ").splitlines():
                run_line(line, command)
        else:
            assert kind in ("", "python") or (kind == "bash" and any(each in code for each in CANNOT_RUN)), code


def anchors(page):
    titles = re.findall(r"^#+ (.*)", BLOCK.sub("", page.read_text("utf-8")), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", each.lower()).replace(" ", "-") for each in titles}


@pytest.mark.parametrize("page", [*PAGES, *sorted(ROOT.glob("notebooks/*.ipynb"))], ids=lambda x: x.name)
def test_each_link_leads_to_a_file_and_a_heading(page):
    for name, anchor in re.findall(r"\]\(([\w./-]+\.\w+|)(?:#([\w-]+))?\)", BLOCK.sub("", page.read_text("utf-8"))):
        target = page.parent / (name or page.name)
        assert target.exists() and (not anchor or anchor in anchors(target)), f"{name}#{anchor}"


def test_the_page_of_all_settings_is_up_to_date():
    script = (
        "from benchmarks.settings_page import PAGE, page; assert PAGE.read_text('utf-8') == page(), 'Write it again'"
    )
    assert not folders.finished(sys.executable, "-c", script)
