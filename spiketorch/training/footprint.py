"""How much memory a training needs, known from its sizes alone. It errs on the high side."""

from dataclasses import dataclass
from itertools import pairwise

import torch

from spiketorch.kernels.protocol import BATCH_NUMBERS
from spiketorch.room import require_room
from spiketorch.tasks.task import TRIALS, Shape

WEIGHTS = "runs or network.hidden"


@dataclass(frozen=True, kw_only=True)
class Footprint:
    shape: Shape
    sizes: tuple[int, ...]  # of the layers, from the inputs on
    delays: int
    spacing: int
    runs: int
    epochs: int
    rules: int  # distinct ones
    recorded: int  # runs
    train_noise: bool
    test_noise: bool
    backend: str
    device: torch.device
    real: int  # bytes of a number

    @property
    def weights(self) -> int:
        return self.runs * self.delays * sum(pre * post for pre, post in pairwise(self.sizes))

    def on_device(self) -> int:
        shape, sizes, runs, real = self.shape, self.sizes, self.runs, self.real
        noisy, arrivals = self.train_noise or self.test_noise, shape.steps + self.delays * self.spacing
        trials = shape.patterns * (1 + noisy) + (shape.presentations or shape.patterns) * self.train_noise
        inputs = shape.steps * shape.inputs * trials * (1 if shape.shared_inputs and not noisy else runs)
        targets = shape.steps * shape.classes * shape.outputs * (1 if shape.shared_inputs else runs)
        cells = runs * trials * arrivals
        spikes = {
            "numba": 4 * cells * sum(-(-size // 32) for size in sizes[1:]),
            "triton": cells * ((1 + real) * sum(sizes[1:]) + real * shape.outputs),
            "torch": 2 * cells * sum(sizes[1:]) + 8 * targets,
        }[self.backend]
        scratch = 16 * real * arrivals * max(sizes)  # numba works on a few trials for each thread
        if self.backend == "torch":  # which works on batches of one run or more
            one_run = trials * arrivals * max(pre + post * self.delays for pre, post in pairwise(sizes))
            scratch = 4 * real * max(one_run, min(BATCH_NUMBERS, runs * one_run))
        tables = 8 * arrivals * (8 * self.rules + runs * (self.rules > 1))
        scores = 8 * runs * shape.patterns * shape.classes * (1 + shape.outputs * (self.backend == "triton"))
        return real * self.weights + inputs * (1 + noisy) + targets + spikes + scratch + tables + scores

    def on_host(self) -> dict[str, int]:
        """By what would lower them. The task and the untrained networks are not counted."""
        shape = self.shape
        return {
            WEIGHTS: (4 + 2 * self.real) * self.weights,
            TRIALS: 16 * self.runs * (shape.presentations or shape.patterns)
            + self.on_device() * (self.device.type == "cpu"),
            "runs or epochs": self.epochs * self.runs * (36 + 2 * shape.patterns * bool(shape.presentations)),
            "epochs or record": self.epochs * self.recorded * shape.patterns * shape.steps * shape.outputs * 2,
        }

    def require_room(self, what: str, on_host: dict[str, int]) -> None:
        require_room(what, on_host)
        if self.device.type == "cuda":
            free = torch.cuda.mem_get_info(self.device)[0]
            free += torch.cuda.memory_reserved(self.device) - torch.cuda.memory_allocated(self.device)
            require_room(what, {WEIGHTS: self.on_device()}, free, f"memory on {self.device}")
