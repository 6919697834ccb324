"""Checks that a job fits in memory, before anything is drawn or allocated."""

import dataclasses

from spiketorch.jobs.plan import Plan
from spiketorch.jobs.ranks import Ranks
from spiketorch.tasks.task import TRIAL_SETTINGS
from spiketorch.training.memory_estimate import WEIGHT_SETTINGS, MemoryEstimate, neuron_needs

_LIBRARIES = 300_000_000  # bytes that a process has yet to load, to compile and to draw


def require_memory(plan: Plan, ranks: Ranks) -> None:
    run, network, shape = plan.run, plan.architecture, plan.task._shape()
    device = ranks.device(run.device, run.backend)
    shard = MemoryEstimate(
        shape=shape,
        sizes=network._sizes(shape),
        delays=max(network.delays, network.output_delays or 0),
        spacing=round(network.delay_step / plan.task._dt()),
        runs=-(-plan.networks // ranks.size),
        epochs=run.epochs,
        method=plan.method(plan.cells),
        recorded=len(run.record),
        train_noise=bool(plan.noise.train),
        test_noise=bool(plan.noise.test or plan.noise.probe_jitter),
        backend=run.backend if run.backend != "auto" else "numba" if device.type == "cpu" else "triton",
        device=device,
        itemsize=8 if run.dtype == "float64" else 4,
    )
    _require(shard, plan, ranks)  # first, since the sizes may be too large even for the outline of a network
    if needs := neuron_needs(network._outline(shape, [cell.neuron for cell in plan.cells], plan.task._dt())):
        _require(dataclasses.replace(shard, **needs), plan, ranks)


def _require(shard: MemoryEstimate, plan: Plan, ranks: Ranks) -> None:
    needs = shard.on_host()
    needs[TRIAL_SETTINGS] += _LIBRARIES + shard.shape.memory_estimate(shard.runs)
    needs[WEIGHT_SETTINGS] += 8 * shard.weights
    # Rank 0 keeps the curves of all ranks.
    needs = {
        setting: size * (ranks.size if "epochs" in setting else ranks.local_size) for setting, size in needs.items()
    }
    shard.require_memory(f"runs={plan.run.runs} and epochs={plan.run.epochs}", needs)
