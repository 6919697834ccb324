"""What each experiment reaches at its full size. No setting was chosen on the seed that is used here."""

from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

from benchmarks.commands import command
from benchmarks.measures import Row
from benchmarks.problems import data_settings

_SEED = "seed=2026"
_SIX_BITS = "task.bits=6 network.hidden=[32] epochs=500 optimizer.batch=16 runs=40"
# The file in `--data`, the experiment, and the least accuracy.
_DECODED = (
    ("lab/star_e060817.csv", "classify", 75),
    ("it_objects_pseudopop132.csv", "classify", 87),
    ("iris.csv", "classify", 96),
    ("iris.csv", "classify_deep", 95),
)


def _row(options: Namespace, settings: str, measure: str, least: float, *paths: str) -> Row:
    usage = command(options, "train", *f"+experiment={settings}".split(), _SEED, *paths)
    summary = usage.summary
    measured = f"{summary['runs']} runs, +-{100 * summary[f'{measure}_se']:.2f}, {usage.seconds:.0f} s"
    if "logistic_accuracy" in summary:
        measured += f", logistic regression {summary['logistic_accuracy']:.1%}"
    what = " ".join([settings, *(Path(path).name for path in paths[:1])])
    return Row(what, measured, 100 * summary[measure], "%", at_least=least)


def exact(options: Namespace) -> Iterator[Row]:
    for settings, least in (("xor_exact", 99), ("parity_exact", 98), (f"parity_exact {_SIX_BITS}", 90)):
        yield _row(options, settings, "exact", least)


def accuracy(options: Namespace) -> Iterator[Row]:
    points, words = (data_settings(name, options) for name in ("yinyang", "speech"))
    yield _row(options, "yinyang", "test_accuracy", 98.2, *points)
    yield _row(options, "yinyang task.dt=0.25 epochs=100", "test_accuracy", 99, *points)
    if words:
        yield _row(options, "speech", "test_accuracy", 98, *words)


def decoding(options: Namespace) -> Iterator[Row]:
    for file, experiment, least in _DECODED:
        if options.data and (path := Path(options.data, file)).exists():
            yield _row(options, f"{experiment} runs=50", "test_accuracy", least, f"task.path={path}")
