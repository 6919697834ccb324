"""Hidden-layer learning against the yardstick, Spyx and snnTorch: whole trainings, and one step of the modules."""

import functools
import importlib
import importlib.util
import time
from argparse import Namespace
from collections.abc import Callable, Iterator

import torch
from torch.nn.functional import cross_entropy

from benchmarks.commands import command
from benchmarks.measures import Row, medians
from benchmarks.problems import Problem, problems
from benchmarks.yardstick import Yardstick

SAMPLE = 30  # updates that are timed, of a peer or of the modules. Each takes about the same work
_PEERS = {name: name.lower() for name in ("Spyx", "snnTorch") if importlib.util.find_spec(name.lower())}
_LEADS = {("Spyx", "yinyang"): 10, ("Spyx", "speech"): 5}


def timer(train: Callable[[], None], updates: int) -> Callable[[], float]:
    """The seconds for one update. Compiling does not count."""

    def seconds() -> float:
        began = time.perf_counter()
        train()
        return (time.perf_counter() - began) / updates

    train()
    return seconds


def _peer(name: str, problem: Problem, runs: int, device: str) -> Callable[[], float]:
    module = importlib.import_module(f"benchmarks.{_PEERS[name]}_gradients")
    return timer(module.trainer(problem, runs, SAMPLE, device), runs * SAMPLE)


def _our_seconds(problem: Problem, options: Namespace) -> float:
    """All that the epochs add to the command: each one's test, TensorBoard, checkpoints, and their figure."""
    whole, empty = (command(options, "train", *problem.settings, f"epochs={n}").seconds for n in (problem.epochs, 0))
    return whole - empty


def hidden(options: Namespace) -> Iterator[Row]:
    """A peer has the faster of one run and all runs at a time, and neither tests nor logs."""
    for problem in problems(options):
        (yardstick := Yardstick(problem)).check()
        peers = [_peer(name, problem, runs, options.device) for name in _PEERS for runs in (1, problem.network.runs)]
        ours, limit, *updates = medians(
            options.repeats,
            functools.partial(_our_seconds, problem, options),
            lambda yardstick=yardstick, problem=problem: yardstick.train(problem.epochs, problem.adam.batch)[0],
            *peers,
        )
        yield Row(f"{problem.name}, yardstick", f"{limit:.1f} s, ours {ours:.1f} s", ours / limit, at_most=2)
        for index, name in enumerate(_PEERS):
            theirs = problem.updates * min(updates[2 * index : 2 * index + 2])
            yield Row(
                f"{problem.name}, {name}", f"{theirs:.0f} s", theirs / ours, at_least=_LEADS.get((name, problem.name))
            )


def module_trainer(problem: Problem, device: str) -> Callable[[], None]:
    model, batches = problem.modules().to(device), [each.to(device) for each in problem.batches(SAMPLE)]
    optimizer = torch.optim.Adam(model.parameters(), problem.adam.learning_rate)

    def train() -> None:
        for counts, labels in zip(*batches, strict=True):
            optimizer.zero_grad()
            cross_entropy(model(counts)[0], labels).backward()
            optimizer.step()
        model[0].weight.sum().item()

    return train


def modules(options: Namespace) -> Iterator[Row]:
    """Forward, back and Adam, for one run and a batch of 32."""
    for problem in problems(options):
        own = timer(module_trainer(problem, options.device), SAMPLE)
        ours, *others = medians(3 * options.repeats, own, *(_peer(name, problem, 1, options.device) for name in _PEERS))
        yield Row(f"{problem.name}, a step of spiketorch.nn", f"{1000 * ours:.2f} ms")
        for name, theirs in zip(_PEERS, others, strict=True):
            lead = 10 if name == "snnTorch" else 1
            yield Row(f"{problem.name}, {name}", f"{1000 * theirs:.1f} ms", theirs / ours, at_least=lead)
