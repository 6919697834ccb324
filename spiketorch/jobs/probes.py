"""Tests trained networks at each of the jitters in `noise.probe_jitter`."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from spiketorch.checks import Settings
from spiketorch.jobs.plan import NoiseSettings
from spiketorch.model.network import Network
from spiketorch.report.tables import with_errors
from spiketorch.statistics import Arrays, Estimate, estimate_columns, file_only, probe_scores, without
from spiketorch.tasks.analysis import Analysis
from spiketorch.training.trainer import Trainer, make_tester


def probe_arrays(settings: NoiseSettings, trainer: Trainer, network: Network) -> dict[str, np.ndarray]:
    """Return the mean LE `[runs, jitters]` of the trainer's `network`. Where LE is not shown, add the accuracy."""
    names = ["le", "test_accuracy"] if "le" in trainer.file_only_measures else ["le"]
    means: dict[str, list[np.ndarray]] = {name: [] for name in names}
    for jitter in settings.probe_jitter:
        tester = make_tester(network, trainer.task, trainer.engine, dataclasses.replace(settings.test, jitter=jitter))
        tests = [tester.measures(draw) for draw in range(settings.probe_repeats)]
        for name in names:
            means[name].append(np.mean([test[name] for test in tests], 0))
    return {f"probe_{name}": np.stack(each, 1) for name, each in means.items()}


def analysis(arrays: Arrays, parts: Sequence[Settings] = ({},)) -> Analysis:
    """Tabulate the probes. Those of a series are `[parts, runs, jitters]`, and `parts` has each one's setting."""
    found = rows(arrays, parts)
    return (
        Analysis(summary={"probe": found}, figures=("jitter",), lines=(table(arrays, found),)) if found else Analysis()
    )


def rows(arrays: Arrays, parts: Sequence[Settings]) -> list[Settings]:
    """Return the mean scores of each part at each jitter. The parts have equal shares of the runs."""
    found = []
    jitters = arrays["probe_jitter"].tolist() if probe_scores(arrays) else []
    probes = {name: each.reshape(len(parts), -1, len(jitters)) for name, each in probe_scores(arrays).items()}
    for part, setting in enumerate(parts):
        for column, jitter in enumerate(jitters):
            estimates = {name: Estimate.of(each[part, :, column]) for name, each in probes.items()}
            found.append(setting | {"jitter": jitter} | estimate_columns(estimates))
    return found


def table(arrays: Arrays, shown: Sequence[Settings]) -> str:
    """Format some of the `rows`."""
    hidden = file_only(arrays) if len(probe_scores(arrays)) > 1 else ()  # runs up to format 3 probed only LE
    return with_errors([without(row, hidden) for row in shown])
