"""Starting the commands as users do, and reading what they leave."""

import contextlib
import csv
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

ROOT = Path(__file__).parents[1]
TRAIN = [sys.executable, "-m", "spiketorch.train"]
HANG_SECONDS = 1200  # only ends a test that hangs; no passing test comes near it, even on a loaded machine

_SIGNAL_AT_WRITE = """
import os, runpy, sys

number, remaining = map(int, sys.argv[1:3])
del sys.argv[1:3]
out = next(each[4:] for each in sys.argv if each.startswith("out="))

def watch(event, arguments):
    global remaining
    writes = event == "os.rename" or (event == "open" and arguments[2] & os.O_WRONLY)
    if writes and str(arguments[0]).startswith(out):
        remaining -= 1
        if remaining == 0:
            os.kill(os.getpid(), number)

sys.addaudithook(watch)
runpy.run_module("spiketorch.train", run_name="__main__")
"""


_IN_TURN = """
import os, signal, sys
import spiketorch.cli.train_app, spiketorch.jobs.series, spiketorch.kernels.local.numba

script, first, last, *arguments = sys.argv[1:]
for write in range(int(first), int(last) + 1):
    if not os.fork():
        sys.argv[1:] = int(signal.SIGKILL), write, *arguments
        exec(script)
        sys.exit("The job ended before it was killed.")
    assert os.waitstatus_to_exitcode(os.wait()[1]) == -signal.SIGKILL
"""


def train_until(number, write):
    """A `train` command that sends itself a signal just before it opens or renames a file for the `write`-th time."""
    return sys.executable, "-c", _SIGNAL_AT_WRITE, int(number), write


def train_until_killed_at_each(first, last):
    """Repeats `train_until` with SIGKILL for each write from `first` to `last`. The jobs share their imports."""
    return sys.executable, "-c", _IN_TURN, _SIGNAL_AT_WRITE, first, last


@contextlib.contextmanager
def started(*command, **options):
    """A process in the checkout, which is ended with the block."""
    options = {"cwd": ROOT, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True} | options
    with subprocess.Popen(list(map(str, command)), start_new_session=True, **options) as process:
        try:
            yield process
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def finished(*command, status=0, **options):
    with started(*command, **options) as process:
        output, _ = process.communicate(timeout=HANG_SECONDS)
    assert process.returncode == status, output
    return output


def wait_for(condition, process):
    deadline = time.monotonic() + HANG_SECONDS
    while not condition():
        assert process.poll() is None, process.stdout.read()
        assert time.monotonic() < deadline
        time.sleep(0.005)


def arrays(folder):
    with np.load(Path(folder, "results.npz")) as file:
        return dict(file)


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


def rows(path):
    return list(csv.DictReader(Path(path).read_text("utf-8-sig").splitlines()))


def saved_epoch(folder):
    path = Path(folder, "checkpoint.pt")
    return torch.load(path, weights_only=True)["epoch"] if path.exists() else -1


def board(folder, cell=None):
    own = Path(folder, "tensorboard", "" if cell is None else f"cell_{cell:03}")
    return EventAccumulator(str(own), size_guidance={"scalars": 0}).Reload()


def scalars(folder, tag, cell=None):
    return [(point.step, point.value) for point in board(folder, cell).Scalars(tag)]


def assert_same_run(first, second):
    """Every array bit for bit, and TensorBoard's curves with each epoch once."""
    np.testing.assert_equal(arrays(first), arrays(second))
    tag = "test/ste" if "ste" in arrays(first) else "test/loss"
    cell = 1 if "sweep_names" in arrays(first) else None
    ours, theirs = (scalars(each, tag, cell) for each in (first, second))
    assert ours == theirs
    assert [step for step, _ in ours] == list(range(summary(first)["epochs"]))
