"""What is measured in any circuit: the rates and the mean weights over time, and samples for the figures."""

import warnings

import numpy as np

from spiketorch.checks import InputWarning
from spiketorch.circuits.drawn import DrawnCircuit
from spiketorch.circuits.experiments.experiment import Measures, Session
from spiketorch.circuits.recording import Activity, Record
from spiketorch.jobs.job import Curves

_SAMPLE = 100_000  # weights of a connection, at most
_RASTER_NEURONS = 100  # of a population, at most
_RASTER_TIME = 1000.0  # ms, at most


def _run(session: Session, record: list[Record]) -> tuple[Activity, Measures]:
    with warnings.catch_warnings():  # the results report the runs that have stopped, by their numbers in the job
        warnings.filterwarnings("ignore", r"\d+ of \d+ runs have stopped", InputWarning)
        return session.run(record)


def curves(session: Session, intervals: int) -> Curves:
    """Run so many intervals. Returns the measures after each, which are NaN for a run that has stopped."""
    drawn = session.drawn
    if not intervals:
        return {f"rate/{drawn.layout.populations[0].name}": np.zeros((0, drawn.runs))}
    rows = []
    for _ in range(intervals):
        activity, own = _run(session, [])
        measures = {
            f"rate/{name}": each.numpy().mean(1) * (1000 / session.interval) for name, each in activity.counts.items()
        }
        measures |= {
            f"weight/{each.name}": _mean_weights(drawn, each.name) for each in drawn.layout.connections if each.handlers
        }
        is_stopped = drawn.arrays["stopped"][:, 0] != 0
        rows.append({name: np.where(is_stopped, np.nan, each).astype(float) for name, each in (measures | own).items()})
    return {name: np.stack([each[name] for each in rows]) for name in rows[0]}


def _mean_weights(drawn: DrawnCircuit, name: str) -> np.ndarray:
    weights = drawn.arrays[f"{name}/w"]
    counts = np.broadcast_to(drawn.arrays[f"{name}/starts"][:, -1], drawn.runs)
    if (counts == weights.shape[1]).all():
        return weights.sum(1, dtype=float) / counts
    return np.array([own[:count].sum(dtype=float) for own, count in zip(weights, counts, strict=True)]) / counts.clip(1)


def weight_samples(drawn: DrawnCircuit, cell_runs: int) -> dict[str, np.ndarray]:
    """Return some weights of each connection that learns, from those runs of the first cell that have not stopped."""
    samples = {}
    for connection in drawn.layout.connections:
        if connection.handlers:
            runs = np.flatnonzero(drawn.arrays["stopped"][:cell_runs, 0] == 0)[: max(1, _SAMPLE // connection.capacity)]
            counts = np.broadcast_to(drawn.arrays[f"{connection.name}/starts"][:, -1], drawn.runs)
            weights = [
                drawn.arrays[f"{connection.name}/w"][run, : counts[run] : 1 + counts[run] // _SAMPLE] for run in runs
            ]
            samples[connection.name] = np.concatenate([np.zeros(0, drawn.layout.dtype), *weights])
    return samples


def final_arrays(drawn: DrawnCircuit, cell_runs: int) -> dict[str, np.ndarray]:
    layout = drawn.layout
    arrays = {f"weight_sample/{name}": each for name, each in weight_samples(drawn, cell_runs).items()}
    arrays["stopped"] = drawn.arrays["stopped"][:, 0].copy()
    arrays["populations"] = np.array([each.name for each in layout.populations])
    arrays["population_sizes"] = np.array([each.size for each in layout.populations])
    arrays["has_neurons"] = np.array([each.step is not None for each in layout.populations])
    return arrays | {"dt": np.array(drawn.dt)}


def raster_arrays(session: Session) -> dict[str, np.ndarray]:
    """Run one more interval, and return the first run's spikes in it as rows of (time in ms, neuron)."""
    drawn = session.drawn
    sizes = {each.name: min(each.size, _RASTER_NEURONS) for each in drawn.layout.populations}
    activity, _ = _run(session, [Record(name, runs=[0], neurons=range(size)) for name, size in sizes.items()])
    arrays = {
        "raster_time": np.array(min(session.interval, _RASTER_TIME)),
        "raster_sizes": np.array(list(sizes.values())),
    }
    for name, size in sizes.items():
        runs, steps, neurons = activity.spikes[name].numpy().T
        is_shown = (runs == 0) & (neurons < size) & (steps * drawn.dt < _RASTER_TIME)
        arrays[f"raster/{name}"] = np.stack([steps * drawn.dt, neurons], 1)[is_shown]
    return arrays | session.figure_arrays()
