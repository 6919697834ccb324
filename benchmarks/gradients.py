"""Hidden-layer learning against the yardstick, Spyx and snnTorch."""

import functools
import importlib
import importlib.util
import time
from argparse import Namespace
from collections.abc import Callable, Iterator

from benchmarks.commands import command
from benchmarks.measures import Row, medians
from benchmarks.problems import Problem, problems
from benchmarks.yardstick import Yardstick

SAMPLE = 30  # updates that are timed, of a peer or of the modules. Each takes about the same work
PEERS = {name: name.lower() for name in ("Spyx", "snnTorch") if importlib.util.find_spec(name.lower())}
_LEADS = {("Spyx", "yinyang"): 10, ("Spyx", "speech"): 5}


def timer(train: Callable[[], None], updates: int) -> Callable[[], float]:
    """The seconds for one update. Compiling does not count."""

    def seconds() -> float:
        began = time.perf_counter()
        train()
        return (time.perf_counter() - began) / updates

    train()
    return seconds


def peer_timer(name: str, problem: Problem, runs: int, device: str) -> Callable[[], float]:
    module = importlib.import_module(f"benchmarks.{PEERS[name]}_gradients")
    return timer(module.trainer(problem, runs, SAMPLE, device), runs * SAMPLE)


def _our_seconds(problem: Problem, options: Namespace) -> float:
    """All that the epochs add to the command: each one's test, TensorBoard, checkpoints, and their figure."""
    whole, empty = (command(options, "train", *problem.settings, f"epochs={n}").seconds for n in (problem.epochs, 0))
    return whole - empty


def hidden(options: Namespace) -> Iterator[Row]:
    """A peer has the faster of one run and all runs at a time, and neither tests nor logs."""
    for problem in problems(options):
        (yardstick := Yardstick(problem)).check()
        peers = [
            peer_timer(name, problem, runs, options.device) for name in PEERS for runs in (1, problem.network.runs)
        ]
        ours, limit, *updates = medians(
            options.repeats,
            functools.partial(_our_seconds, problem, options),
            lambda yardstick=yardstick, problem=problem: yardstick.train(problem.epochs, problem.adam.batch)[0],
            *peers,
        )
        yield Row(f"{problem.name}, yardstick", f"{limit:.1f} s, ours {ours:.1f} s", ours / limit, at_most=2)
        for index, name in enumerate(PEERS):
            theirs = problem.updates * min(updates[2 * index : 2 * index + 2])
            yield Row(
                f"{problem.name}, {name}", f"{theirs:.0f} s", theirs / ours, at_least=_LEADS.get((name, problem.name))
            )
