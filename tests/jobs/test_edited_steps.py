"""A resume refuses a neuron that was edited since the run began."""

import importlib
import shutil
import sys
from pathlib import Path

import pytest

from tests import folders

pytestmark = pytest.mark.usefixtures("unrendered_figures")
MODULE = '''
from dataclasses import dataclass
import torch
import spiketorch as st

GAIN = 0.1
CALLS = []


def bent(x):
    return GAIN * torch.atan(x)


@dataclass(frozen=True, kw_only=True)
class Own(st.Neuron):
    tau: float = 10.0
    jump: float = 0.25

    def initial_state(self):
        return {"v": 0.0}

    def step(self, drive, dt, v):
        """One step."""
        CALLS.append(dt)
        v = UPDATE + drive
        fired = st.spike(v - 1)
        return fired, {"v": v - self.jump * fired}
'''
LEARNED = "+neuron.tau={low:5,high:20}"


@pytest.fixture
def train(command, monkeypatch):
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def run(text, *arguments, status=0):
        Path("edited.py").write_text(text)
        sys.modules.pop("edited", None)
        importlib.invalidate_caches()
        job = "neuron._target_=edited.Own", "runs=1", "backend=torch", "task.duration=40", "task.train_duration=35"
        return command("train", *job, "task.target_spikes=1", "out=run", *arguments, status=status)

    yield run
    sys.modules.pop("edited", None)


@pytest.mark.parametrize(
    ("update", "settings", "edits"),
    [
        ("v * 0.5 ** (dt / self.tau)", [LEARNED], [("0.5 **", "0.6 **"), ("0.5 **", "0.50000001 **")]),
        ("v * bent(self.tau)", [LEARNED], [("GAIN = 0.1", "GAIN = 0.2"), ("atan(x)", "atan(x.detach())")]),
        ("bent(v)", [], [("atan", "erf"), ("GAIN = 0.1", "GAIN = 0.2"), ("= 0.25", "= 0.5"), ("v - 1", "v - 2")]),
        ("v * torch.linspace(0, 1, v.shape[1])", [], [("(0, 1,", "(0, 0.9,")]),
        ("v * (0.5 if self.tau < 15 else 0.75)", ["+neuron.tau=[10,20]"], [("0.75", "0.875")]),
    ],
    ids=["power", "derived", "untraceable", "constants", "second cell"],
)
def test_an_edit_is_refused_but_a_comment_is_not(update, settings, edits, train):
    text = MODULE.replace("UPDATE", update)
    train(text, *settings, "epochs=1")
    for old, new in edits:
        assert "differs from what the run" in train(text.replace(old, new), "resume=true", "epochs=2", status=2)
    commented = text.replace("One step.", "A step.").replace("        fired =", "        # It fires.\n        fired =")
    assert "Resuming at epoch 1" in train(commented, "resume=true", "epochs=2")


def test_an_edit_is_refused_in_a_run_of_format_3(command, monkeypatch):
    shutil.unpack_archive(folders.ROOT / "tests/store/format_3.zip")
    monkeypatch.setattr("tests.own_neurons.Rotating.initial_state", lambda self: {"x": self.start, "y": 0.5})
    arguments = "neuron._target_=tests.own_neurons.Rotating", "resume=true", "out=own_neuron_interrupted"
    assert "differs from what the run" in command("train", *arguments, status=2)
