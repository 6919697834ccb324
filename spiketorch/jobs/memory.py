"""How much memory a job needs, known before anything is drawn or allocated."""

import contextlib
from decimal import Decimal
from itertools import pairwise
from pathlib import Path

import psutil
import torch

from spiketorch.checks import require
from spiketorch.jobs.plan import Plan
from spiketorch.kernels.protocol import BATCH_NUMBERS

_LIBRARIES = 600_000_000  # bytes that a process takes before it trains
_TRIALS = "runs, the layer sizes, the trial's length or the number of patterns"
_CGROUP_LIMITS = (("", "memory.max"), ("memory", "memory.limit_in_bytes"))


def _needs(plan: Plan, runs: int, backend: str) -> tuple[dict[str, int], int]:
    """Bytes on the host, by what would lower them, and bytes on the device, for one rank with so many runs."""
    shape, network, run = plan.task._shape(), plan.architecture, plan.run
    real, sizes = 8 if run.dtype == "float64" else 4, (shape.inputs, *network.hidden, shape.outputs)
    weights = runs * network.delays * sum(pre * post for pre, post in pairwise(sizes))
    presentations = shape.presentations or shape.patterns
    noisy = bool(plan.noise.train or plan.noise.test or plan.noise.probe_jitter)
    trials = shape.patterns + presentations * bool(plan.noise.train) + shape.patterns * noisy
    arrivals = shape.steps + network.delays * round(network.delay_step / plan.task.dt)
    input_bins = shape.steps * shape.inputs * trials * (1 if shape.shared_inputs and not noisy else runs)
    target_bins = shape.steps * shape.classes * shape.outputs * (1 if shape.shared_inputs else runs)
    cells = runs * trials * arrivals
    spikes = {
        "numba": 4 * cells * sum(-(-size // 32) for size in sizes[1:]),
        "triton": cells * ((1 + real) * sum(sizes[1:]) + real * shape.outputs),
        "torch": 2 * cells * sum(sizes[1:]) + 8 * target_bins,
    }[backend]
    scratch = 16 * real * arrivals * max(sizes)  # numba works on a few trials for each thread
    if backend == "torch":  # which works on batches of one run or more
        one_run = trials * arrivals * max(pre + post * network.delays for pre, post in pairwise(sizes))
        scratch = 4 * real * max(one_run, min(BATCH_NUMBERS, runs * one_run))
    tables = 8 * arrivals * (8 * len(plan.cells) + (runs if plan.swept else 0))
    scores = 8 * runs * shape.patterns * shape.classes * (1 + shape.outputs * (backend == "triton"))
    device = real * weights + input_bins + target_bins + spikes + scratch + tables + scores
    row = 36 + 2 * shape.patterns * bool(shape.presentations)
    recorded = len(run.record) * shape.patterns * shape.steps * shape.outputs
    host = {
        "runs or network.hidden": (12 + 2 * real) * weights,
        _TRIALS: input_bins * (3 if noisy else 1) // 2 + 2 * target_bins + runs * (2000 + 16 * presentations),
        "runs or epochs": run.epochs * plan.networks * row,
        "epochs or record": run.epochs * recorded * 2,
    }
    return host, device


def available() -> int:
    """The machine's free memory, or the limit of a container or a Slurm job if that is lower."""
    limits = [psutil.virtual_memory().available + psutil.Process().memory_info().rss]
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[2])
            for folder in (group, *group.parents):
                for tree, name in _CGROUP_LIMITS:
                    with contextlib.suppress(OSError, ValueError):
                        limits.append(int(Path(f"/sys/fs/cgroup/{tree}{folder}/{name}").read_text()))
    return min(limits)


def estimate(plan: Plan, device: torch.device, ranks: int = 1, local_ranks: int = 1) -> tuple[dict[str, int], int]:
    """Bytes on this machine, by what would lower them, and bytes on each GPU."""
    backend = plan.run.backend if plan.run.backend != "auto" else "numba" if device.type == "cpu" else "triton"
    host, on_device = _needs(plan, -(-plan.networks // ranks), backend)
    host[_TRIALS] += _LIBRARIES + on_device * (device.type == "cpu")
    shares = {remedy: size * (1 if "epochs" in remedy else local_ranks) for remedy, size in host.items()}
    return shares, on_device * (device.type != "cpu")


def require_room(plan: Plan, device: torch.device, ranks: int = 1, local_ranks: int = 1) -> None:
    host, on_gpu = estimate(plan, device, ranks, local_ranks)
    places = [("memory", sum(host.values()), available(), max(host, key=host.__getitem__))]
    if on_gpu:
        places.append((f"memory on {device}", on_gpu, torch.cuda.mem_get_info(device)[0], "runs or network.hidden"))
    for place, needed, room, remedy in places:
        require(
            needed <= room,
            f"runs={plan.run.runs} and epochs={plan.run.epochs} need about {Decimal(needed) / 10**9:,.1f} GB "
            f"of {place}, but {room / 1e9:,.1f} GB are available. Lower {remedy}",
        )
