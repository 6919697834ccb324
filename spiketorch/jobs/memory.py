"""Whether a job fits in memory, known before anything is drawn or allocated."""

from spiketorch.jobs.plan import Plan
from spiketorch.jobs.ranks import Ranks
from spiketorch.tasks.task import TRIALS
from spiketorch.training.footprint import WEIGHTS, Footprint

_LIBRARIES = 300_000_000  # bytes that a process has yet to load, to compile and to draw


def require_room(plan: Plan, ranks: Ranks) -> None:
    run, network, shape = plan.run, plan.architecture, plan.task._shape()
    device = ranks.device(run.device, run.backend)
    share = Footprint(
        shape=shape,
        sizes=network._sizes(shape),
        delays=network.delays,
        spacing=round(network.delay_step / plan.task._dt()),
        runs=-(-plan.networks // ranks.size),
        epochs=run.epochs,
        method=plan.method(plan.cells),
        recorded=len(run.record),
        train_noise=bool(plan.noise.train),
        test_noise=bool(plan.noise.test or plan.noise.probe_jitter),
        backend=run.backend if run.backend != "auto" else "numba" if device.type == "cpu" else "triton",
        device=device,
        real=8 if run.dtype == "float64" else 4,
    )
    needs = share.on_host()
    needs[TRIALS] += _LIBRARIES + shape.footprint(share.runs)
    needs[WEIGHTS] += 8 * share.weights
    # Rank 0 keeps the curves of all ranks.
    needs = {remedy: size * (ranks.size if "epochs" in remedy else ranks.local_size) for remedy, size in needs.items()}
    share.require_room(f"runs={run.runs} and epochs={run.epochs}", needs)
