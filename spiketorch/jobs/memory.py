"""Checks that a job fits in memory, before anything is drawn or allocated."""

import torch

from spiketorch import memory
from spiketorch.jobs.plan import Plan
from spiketorch.jobs.ranks import Ranks
from spiketorch.tasks.task import TRIAL_SETTINGS
from spiketorch.training.architecture import Architecture, count_weights
from spiketorch.training.memory_estimate import WEIGHT_SETTINGS, MemoryEstimate

_LIBRARIES = 300_000_000  # bytes that a process has yet to load, to compile and to draw
_BYTES_A_WEIGHT = 24  # the fewest that any training needs


def estimate_of(plan: Plan, runs: int, device: torch.device) -> MemoryEstimate:
    """Return the estimate for so many of the plan's runs on a device."""
    run = plan.run
    return MemoryEstimate(
        shape=plan.task.shape(),
        chain=plan.outline(),
        runs=runs,
        epochs=run.epochs,
        method=plan.method(plan.cells),
        recorded=len(run.record),
        train_noise=bool(plan.noise.train),
        test_noise=bool(plan.noise.test or plan.noise.probe_jitter),
        backend=run.backend if run.backend != "auto" else "numba" if device.type == "cpu" else "triton",
        device=device,
        itemsize=8 if run.dtype == "float64" else 4,
    )


def require_memory(plan: Plan, ranks: Ranks) -> None:
    run = plan.run
    shape = plan.task.shape()
    runs = -(-plan.networks // ranks.size)
    what = f"runs={run.runs} and epochs={run.epochs}"
    if isinstance(plan.networks_from, Architecture):  # the sizes may be too large even for the outline of one network
        weights = runs * count_weights(plan.networks_from, shape)
        memory.require_memory(what, {WEIGHT_SETTINGS: _BYTES_A_WEIGHT * weights})
    shard = estimate_of(plan, runs, ranks.device(run.device, run.backend))
    needs = shard.on_host()
    needs[TRIAL_SETTINGS] += _LIBRARIES + shard.shape.memory_estimate(shard.runs)
    needs[WEIGHT_SETTINGS] += 8 * shard.weights
    # Rank 0 keeps the curves of all ranks.
    needs = {
        setting: size * (ranks.size if "epochs" in setting else ranks.local_size) for setting, size in needs.items()
    }
    memory.require_memory(what, needs)
    shard.require_card_memory(what)
