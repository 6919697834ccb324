"""Each kind of job on a GPU and on the CPU: whether they agree, and their time and memory. It needs no download.

With device=cpu, the torch backend stands in for the GPU, so that this script can be tried without one.
"""

import json
import runpy
import subprocess
import sys
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from tests import samples

_LARGEST_GAP = 1e-6  # relative to the largest weight, after a short training in float64
_WEIGHTS = "weights_", "weight_sample/"  # how their names start in the results of the two commands
_PEAK = "peak_bytes.txt"


class Job(NamedTuple):
    name: str
    command: str
    settings: str
    shorter: str  # the settings of the run that is compared with the CPU


_JOBS = [
    Job("xor, 100 runs", "train", "+experiment=xor", "runs=4 epochs=50"),
    Job("xor, 10,000 runs", "train", "+experiment=xor runs=10000 epochs=200", "runs=300 epochs=3"),
    Job("xor with noise", "train", "+experiment=xor noise.train.jitter=1 epochs=200", "runs=4 epochs=20"),
    Job("xor_exact", "train", "+experiment=xor_exact epochs=20", "runs=2 epochs=3"),
    Job("yinyang, 10 runs", "train", "+experiment=yinyang epochs=3", "runs=2 epochs=1"),
    Job("yinyang, 100 runs", "train", "+experiment=yinyang epochs=3 runs=100", "runs=20 epochs=1 task.points=200"),
    Job("speech, 700 inputs", "train", "+experiment=speech task.path=words.csv epochs=2", "runs=2 epochs=1"),
    Job("ecg", "train", "+experiment=ecg task.path=beats.npz epochs=2", "runs=2 epochs=1 optimizer.batch=128"),
    Job("delays", "train", "+experiment=delays epochs=2", "runs=2 epochs=1"),
    Job("circuit stdp, 100 runs", "simulate", "+experiment=stdp runs=100 duration=1000", "runs=2"),
]


class _Outcome(NamedTuple):
    seconds: float
    peak: int  # bytes of the GPU's tensors
    backend: str
    weights: np.ndarray


class Comparison(NamedTuple):
    """A line of the table."""

    what: str
    gap: float
    repeats: bool
    on_cpu: _Outcome
    on_gpu: _Outcome

    @property
    def missed(self) -> bool:
        return not (self.gap <= _LARGEST_GAP and self.repeats)

    def cells(self) -> dict[str, str]:
        return {
            "Job": self.what,
            "Backend": self.on_gpu.backend,
            "Gap to the CPU": f"{self.gap:.0e}" + " MISSED" * (not self.gap <= _LARGEST_GAP),
            "Same bits twice": "yes" if self.repeats else "MISSED",
            "CPU": f"{self.on_cpu.seconds:.2f} s",
            "GPU": f"{self.on_gpu.seconds:.2f} s",
            "CPU / GPU": f"{self.on_cpu.seconds / self.on_gpu.seconds:.2f}",
            "Peak on the GPU": f"{self.on_gpu.peak / 1e6:,.0f} MB",
        }


def _run(data: str, job: Job, settings: str) -> _Outcome:
    """Run a command in a process of its own. Its time leaves out the start and the writing of the results."""
    with tempfile.TemporaryDirectory() as folder:
        arguments = [each.replace("task.path=", f"task.path={data}/") for each in f"{job.settings} {settings}".split()]
        command = [sys.executable, "-m", "benchmarks.gpu", job.command, *arguments, f"out={folder}"]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        summary = json.loads(Path(folder, "summary.json").read_text())
        with np.load(Path(folder, "results.npz")) as arrays:
            weights = np.concatenate([arrays[name].ravel() for name in arrays if name.startswith(_WEIGHTS)])
        return _Outcome(
            summary[f"{job.command}_seconds"], int(Path(folder, _PEAK).read_text()), summary["backend"], weights
        )


def against_the_cpu(options: Namespace) -> Iterator[Comparison]:
    """Each timed job runs twice, and the second time counts, since the first may compile."""
    cpu = "device=cpu"
    gpu = f"device={options.device}" + " backend=torch" * (options.device == "cpu")
    with tempfile.TemporaryDirectory() as data:
        samples.write_words(Path(data, "words.csv"), trials=640, neurons=700)
        samples.write_step_labels(Path(data, "beats.npz"), trials=618, steps=1301)
        for job in _JOBS:
            print(f"Running {job.name}", file=sys.stderr, flush=True)
            expected, found = (_run(data, job, f"{job.shorter} dtype=float64 {each}").weights for each in (cpu, gpu))
            _, on_cpu, first, on_gpu = (_run(data, job, each) for each in (cpu, cpu, gpu, gpu))
            gap = np.abs(found - expected).max() / np.abs(expected).max()
            yield Comparison(job.name, gap, np.array_equal(first.weights, on_gpu.weights), on_cpu, on_gpu)


def _run_and_write_peak() -> None:
    name = sys.argv.pop(1)
    out = sys.argv[-1].removeprefix("out=")
    try:
        runpy.run_module(f"spiketorch.{name}", run_name="__main__")
    finally:
        peaks = [torch.cuda.max_memory_allocated(index) for index in range(torch.cuda.device_count())]
        Path(out, _PEAK).write_text(str(max(peaks, default=0)))


if __name__ == "__main__":
    _run_and_write_peak()
