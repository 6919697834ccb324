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
        output, _ = process.communicate(timeout=300)
    assert process.returncode == status, output
    return output


def wait_for(condition, process):
    deadline = time.monotonic() + 200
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


def board(folder):
    return EventAccumulator(str(Path(folder, "tensorboard")), size_guidance={"scalars": 0}).Reload()


def assert_same_run(first, second):
    """Every array bit for bit, and TensorBoard's curves with each epoch once."""
    np.testing.assert_equal(arrays(first), arrays(second))
    tag = "test/ste" if "ste" in arrays(first) else "test/loss"
    ours, theirs = ([(point.step, point.value) for point in board(each).Scalars(tag)] for each in (first, second))
    assert ours == theirs
    assert [step for step, _ in ours] == list(range(summary(first)["epochs"]))
