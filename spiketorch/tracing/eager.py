"""Runs a neuron's own `step` on real tensors, under autograd. The torch backend does so if a step cannot be traced."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor

from spiketorch.checks import InputError, require
from spiketorch.tracing.calling import Untraceable, explaining_errors, for_each_neuron, initial_state, take_step
from spiketorch.tracing.neuron import DRIVE, Neuron, input_names, per_neuron_fields, with_tensors
from spiketorch.tracing.step_mode import StepMode
from spiketorch.tracing.surrogates import SurrogateSettings, using_surrogate

T = TypeVar("T")
_Traces = dict[str, Tensor]


def simulate(
    neuron: Neuron,
    fields: Mapping[str, Tensor],
    drive: Tensor,
    dt: float,
    *,
    state: Tensor | None = None,
    feedback: Callable[[Sequence[Tensor]], Tensor | float] = lambda outputs: 0.0,
    draw: Callable[[int, int], Tensor] | None = None,
) -> tuple[Tensor, _Traces]:
    """Return the outputs under a drive `[trials, time, neurons]`, and each variable after each step, in that shape.

    `fields` has the values of the `PerNeuron` fields. `state` is `[trials, variables, neurons]`, or None at the start.
    `feedback` gets the outputs so far, and returns what they add to the next step's drive. `draw(step, place)` gives
    the noise, which otherwise comes from torch's generator.
    """
    own = with_tensors(neuron, fields)
    like = drive[:, 0]

    def run() -> tuple[Tensor, _Traces]:
        start = initial_state(own)
        values = [for_each_neuron(each, like) for each in start.values()] if state is None else state.unbind(1)
        outputs = list[Tensor]()
        rows = []
        for step, now in enumerate(drive.unbind(1)):
            # Each argument is a new tensor, which leaves a step free to change it in place.
            inputs = [now + feedback(outputs) if name == DRIVE else torch.zeros_like(now) for name in input_names(own)]
            copies = {name: each.clone() for name, each in zip(start, values, strict=True)}
            with StepMode(like, draw and functools.partial(draw, step)):
                results = take_step(own, inputs, dt, copies)
            output, *values = (for_each_neuron(each, like) for each in results)
            outputs.append(output)
            rows.append(values)
        traces = (torch.stack(each, 1) for each in zip(*rows, strict=True))
        return torch.stack(outputs, 1), dict(zip(start, traces, strict=True))

    return explaining_errors(neuron, run)


def in_either_dtype(action: Callable[[torch.dtype], T]) -> T:
    """Run a user's code in float64 or, if it fails there, in float32. Some functions of torch take only one dtype."""
    try:
        return action(torch.float64)
    except Untraceable:
        raise
    except InputError as error:
        try:
            return action(torch.float32)
        except Untraceable:
            raise
        except InputError:
            raise error from error.__cause__


@contextlib.contextmanager
def seeded_torch(seed: int, device: torch.device | None = None) -> Iterator[None]:
    """Within the block, torch's generators for the CPU and for this device start from a seed. Then they go on."""
    gpus = [device] if device is not None and device.type == "cuda" else []
    with torch.random.fork_rng(gpus):
        torch.default_generator.manual_seed(seed)
        for gpu in gpus:
            torch.cuda.default_generators[gpu.index].manual_seed(seed)
        yield


@torch.no_grad()
def simulate_typical(neuron: Neuron, drive: Tensor, dt: float, neurons: int = 1) -> tuple[Tensor, _Traces]:
    """Simulate so many neurons under one drive `[trials, time]`. Each `PerNeuron` field has its typical value."""

    def run(dtype: torch.dtype) -> tuple[Tensor, _Traces]:
        own = drive[..., None].to(dtype).expand(-1, -1, neurons)
        typical = {name: own.new_full((1,), field.typical) for name, field in per_neuron_fields(neuron).items()}
        with seeded_torch(0):
            return simulate(neuron, typical, own, dt)

    return in_either_dtype(run)


@dataclass(frozen=True, eq=False)
class EagerStep:
    """Stands for a `Program`. Its rows are any bias and the `PerNeuron` fields, and its scalar is the variant."""

    variants: tuple[tuple[Neuron, SurrogateSettings], ...]
    state_names: tuple[str, ...]
    dt: float
    has_bias: bool
    tape: list[Any] | None = None  # if given, it receives autograd's record of a forward pass
    fires = True  # as far as is known, like the next
    has_noise = True

    @property
    def sizes(self) -> dict[str, int]:
        """As in `Program`. What the backward pass needs is on the tape, and not in slots."""
        rows = self.has_bias + len(per_neuron_fields(self.variants[0][0]))
        return {"rows": rows, "scalars": 1, "variables": len(self.state_names), "slots": 0}

    def for_backward(self) -> "EagerStep":
        """Return the step for one forward pass that a backward pass may follow."""
        return dataclasses.replace(self, tape=[])

    def scan(self, drive: Tensor, rows: Tensor, variant: int, **options: Any) -> tuple[Tensor, Tensor]:
        """Return one run's outputs `[trials, time, post]`, and its traces `[trials, variables, time, post]`.

        The options are those of `simulate`.
        """
        neuron, surrogate = self.variants[variant]
        fields = dict(zip(per_neuron_fields(neuron), rows[int(self.has_bias) :], strict=True))
        with using_surrogate(surrogate):
            outputs, traces = simulate(neuron, fields, drive + rows[0] if self.has_bias else drive, self.dt, **options)
        require(
            tuple(traces) == self.state_names,
            f"the neuron {type(neuron).__name__} cannot be traced, so all runs must have the same state variables",
        )
        return outputs, torch.stack([outputs, *traces.values()], 1)[:, 1:]

    def once(
        self,
        fed: Sequence[str],
        inputs: Sequence[Tensor],
        state: Sequence[Tensor],
        *,
        rows: Sequence[Tensor],
        scalars: Tensor,
        draw: Callable[[int], Tensor],
        seeds: Sequence[int],
    ) -> list[Tensor]:
        """Take one step in each run. Returns the output and the new state. These and the arguments are `[runs, size]`.

        `fed` names the `inputs`. A step that calls torch's generator itself starts from its run's entry in `seeds`.
        """
        by_run = []
        for run, variant in enumerate(scalars[:, 0].tolist()):
            neuron, _ = self.variants[int(variant)]
            like = inputs[0][run : run + 1]
            given = {name: each[run : run + 1] for name, each in zip(fed, inputs, strict=True)}
            if self.has_bias:
                given[DRIVE] = given[DRIVE] + rows[0][run]
            own = with_tensors(
                neuron,
                {name: each[run] for name, each in zip(per_neuron_fields(neuron), rows[self.has_bias :], strict=True)},
            )
            arguments = [given.get(name, torch.zeros_like(like)).clone() for name in input_names(own)]
            variables = {name: each[run : run + 1].clone() for name, each in zip(self.state_names, state, strict=True)}
            with seeded_torch(seeds[run], like.device), StepMode(like, functools.partial(_of_run, draw, run)):
                results = explaining_errors(neuron, functools.partial(take_step, own, arguments, self.dt, variables))
            by_run.append([for_each_neuron(each, like) for each in results])
        return [torch.cat(each) for each in zip(*by_run, strict=True)]


def _of_run(draw: Callable[[int], Tensor], run: int, place: int) -> Tensor:
    return draw(place)[run : run + 1]
