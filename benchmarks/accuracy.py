"""What each experiment reaches at its full size. No setting was chosen on the seed that is used here."""

from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

from benchmarks.commands import command
from benchmarks.measures import Row
from benchmarks.problems import data_settings

SEED = "seed=1222"
_SIX_BITS = "task.bits=6 network.hidden=[32] epochs=500 optimizer.batch=16 runs=40"
# The file in `--data`, the experiment, and the least accuracy. None: that of `classify_trains` on the same splits.
_DECODED = (
    ("lab/star_e060817.csv", "classify", 75),
    ("it_objects_pseudopop132.csv", "classify", 87),
    *((f"{name}.csv", "classify", None) for name in ("iris", "wine", "breast_cancer")),
    ("iris.csv", "classify_deep", 95),
)


def accuracy_row(options: Namespace, settings: str, measure: str, least: float | None, *paths: str) -> Row:
    usage = command(options, "train", *f"+experiment={settings}".split(), SEED, *paths)
    summary = usage.summary
    measured = f"{summary['runs']} runs, +-{100 * summary[f'{measure}_se']:.2f}, {usage.seconds:.0f} s"
    for name in ("logistic", "baseline"):
        key = measure.replace("test", name)
        measured += f", {name} {summary[key]:.1%}" if key in summary and key != measure else ""
    what = " ".join([settings, *(Path(path).name for path in paths[:1])])
    return Row(what, measured, 100 * summary[measure], "%", at_least=least)


def exact(options: Namespace) -> Iterator[Row]:
    for settings, least in (("xor_exact", 99), ("parity_exact", 98), (f"parity_exact {_SIX_BITS}", 90)):
        yield accuracy_row(options, settings, "exact", least)


def accuracy(options: Namespace) -> Iterator[Row]:
    points, words = (data_settings(name, options) for name in ("yinyang", "speech"))
    yield accuracy_row(options, "yinyang", "test_accuracy", 98.2, *points)
    yield accuracy_row(options, "yinyang task.dt=0.25 epochs=100", "test_accuracy", 99, *points)
    if words:
        yield accuracy_row(options, "speech", "test_accuracy", 98, *words)


def decoding(options: Namespace) -> Iterator[Row]:
    for file, experiment, least in _DECODED:
        if options.data and (path := Path(options.data, file)).exists():
            if least is None:
                yield (
                    former := accuracy_row(
                        options, "classify_trains runs=50", "test_accuracy", None, f"task.path={path}"
                    )
                )
                least = former.value
            yield accuracy_row(options, f"{experiment} runs=50", "test_accuracy", least, f"task.path={path}")
