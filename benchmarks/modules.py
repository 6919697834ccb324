"""One training step of the modules, against Spyx, snnTorch and JAX. A step is forward, back and Adam, for one run."""

import contextlib
import importlib
import importlib.util
import os
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from subprocess import PIPE

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

import spiketorch as st
from benchmarks import module_steps
from benchmarks.ecg_problem import DROPOUT, Ecg, ecg_files
from benchmarks.gradients import PEERS, SAMPLE, peer_timer, timer
from benchmarks.measures import Row, medians
from benchmarks.problems import problems
from spiketorch.nn import Neurons, Stack, clip_grad_norm_

_LEADS = {("Spyx", "yinyang"): 2, ("Spyx", "speech"): 3, ("snnTorch", "yinyang"): 10, ("snnTorch", "speech"): 10}
_KINDS = {"Stack": Stack, "separate layers": torch.nn.Sequential}
_ECG_UPDATES = 10
_CONVOLVED = (128, 25, 12, 24, 24), (64, 25, 16, 6, 6)  # [batch, time, *shape], as for MNIST and for 8 x 8 digits


def _timer(model: torch.nn.Module, adam: st.Adam, batches: tuple[Tensor, ...], device: str) -> Callable[[], float]:
    inputs, labels = (each.to(device) for each in batches)
    optimizer = torch.optim.Adam(model.to(device).parameters(), adam.learning_rate, fused=True)

    def train() -> None:
        for batch, own in zip(inputs, labels, strict=True):
            optimizer.zero_grad()
            cross_entropy(model(batch)[0].movedim(-1, 1), own).backward()
            if adam.clip_norm:
                clip_grad_norm_(model, adam.clip_norm)
            optimizer.step()
        next(model.parameters()).sum().item()

    return timer(train, len(inputs))


def _rows(name: str, own: list[float], peers: dict[str, tuple[float, float | None]]) -> Iterator[Row]:
    """`own` has the seconds of each of `_KINDS`, and `peers` their seconds and the lead that `Stack` must have."""
    for kind, seconds in zip(_KINDS, own, strict=True):
        yield Row(f"{name}, {kind}", f"{1000 * seconds:.2f} ms")
    for peer, (seconds, lead) in peers.items():
        measured = f"{1000 * seconds:.1f} ms, {seconds / own[1]:.1f}x the separate layers"
        yield Row(f"{name}, {peer} against Stack", measured, seconds / own[0], at_least=lead)


def modules(options: Namespace) -> Iterator[Row]:
    for problem in problems(options):
        batches = problem.batches(SAMPLE)
        own = [_timer(kind(*problem.modules()), problem.adam, batches, options.device) for kind in _KINDS.values()]
        found = medians(3 * options.repeats, *own, *(peer_timer(name, problem, 1, options.device) for name in PEERS))
        peers = {name: (seconds, _LEADS[name, problem.name]) for name, seconds in zip(PEERS, found[2:], strict=True)}
        yield from _rows(problem.name, found[:2], peers)
    if ecg_files(options) and importlib.util.find_spec("optax"):
        yield from _ecg(options)
    if "snnTorch" in PEERS:
        yield from (_neurons(shape, options) for shape in _CONVOLVED)


@contextlib.contextmanager
def _step_timer(checkout: str | Path, arguments: list[str]) -> Iterator[Callable[[str], float]]:
    """Yield a function that times a step of a container in the `checkout`, which has a process of its own."""
    command = [sys.executable, module_steps.__file__, *arguments]
    environment = os.environ | {"PYTHONPATH": str(Path(checkout).resolve())}
    with subprocess.Popen(command, cwd=checkout, env=environment, stdin=PIPE, stdout=PIPE, text=True) as process:

        def seconds(container: str) -> float:
            time.sleep(0.3)  # the other process's threads spin for a while after their last task
            print(container, file=process.stdin, flush=True)
            return float(process.stdout.readline())

        yield seconds


def against_release(options: Namespace) -> Iterator[Row]:
    """The modules against the separate layers of the release with format version 2, whose only neuron is the LIF."""
    data = Namespace(data=options.data and Path(options.data).resolve())
    for problem in problems(data) if options.lif_release else ():
        with tempfile.TemporaryDirectory() as folder:
            arguments = [str(Path(folder, "batches.pt")), *problem.settings]
            torch.save(problem.batches(SAMPLE), arguments[0])
            here = Path(__file__).parents[1]
            with _step_timer(options.lif_release, arguments) as old, _step_timer(here, arguments) as new:
                timers = partial(old, "Sequential"), partial(new, "Sequential"), partial(new, "Stack")
                released, separate, stack = medians(3 * options.repeats, *timers)
        for kind, seconds, target in (("separate layers", separate, 1), ("Stack", stack, 0.6)):
            measured = f"{1000 * seconds:.2f} ms, the release {1000 * released:.2f} ms"
            yield Row(f"{problem.name}, {kind}", measured, seconds / released, at_most=target)


def _ecg(options: Namespace) -> Iterator[Row]:
    ecg, own = Ecg(options, 1), []
    batches = tuple(each.transpose(1, 2).contiguous() for each in ecg.batches(_ECG_UPDATES))
    for kind in _KINDS.values():
        first, second, readout = ecg.problem.modules()
        model = kind(first, torch.nn.Dropout(DROPOUT), second, torch.nn.Dropout(DROPOUT), readout)
        own.append(_timer(model, ecg.problem.adam, batches, options.device))
    scan = importlib.import_module("benchmarks.jax_recurrent").trainer(ecg, 1, _ECG_UPDATES)
    *found, theirs = medians(3 * options.repeats, *own, timer(scan, _ECG_UPDATES))
    yield from _rows("ecg", found, {"JAX scan": (theirs, 6)})


def _neurons(shape: tuple[int, ...], options: Namespace) -> Row:
    """Forward and back through the neurons alone. Each side gets the drive in its own order of dimensions."""
    leaky = importlib.import_module("snntorch").Leaky(0.875).to(options.device)
    lif = st.LIF(rest=0, threshold=1, reset=0, tau=8, reset_mode="delayed_subtract")
    neurons = Neurons(shape[2:], lif, surrogate=st.Surrogate(shape="atan", slope=torch.pi))
    generator = torch.Generator().manual_seed(0)
    ours, grad = (0.1 + 0.3 * torch.randn(shape, generator=generator).to(options.device) for _ in range(2))
    theirs, their_grad = (each.transpose(0, 1).contiguous() for each in (ours, grad))

    def vectorised() -> Tensor:
        return torch.autograd.grad(neurons(ours.requires_grad_()), ours, grad)[0]

    def loop() -> Tensor:
        voltage, spikes = leaky.reset_mem().detach(), []
        for now in theirs.requires_grad_().unbind():
            fired, voltage = leaky(now, voltage)
            spikes.append(fired)
        return torch.autograd.grad(torch.stack(spikes), theirs, their_grad)[0].transpose(0, 1)

    assert (vectorised() - loop()).norm() < 0.01 * loop().norm(), "the peer must compute what spiketorch does"
    timers = (timer(lambda each=each: each()[0, 0].sum().item(), 1) for each in (vectorised, loop))
    own, other = medians(3 * options.repeats, *timers)
    measured = f"{1000 * other:.1f} ms, ours {1000 * own:.1f} ms"
    return Row(f"Neurons {list(shape)}, snnTorch", measured, other / own, at_least=3)
