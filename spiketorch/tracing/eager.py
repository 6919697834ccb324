"""Runs a neuron's own `step` on real tensors, under autograd. The torch backend does so if a step cannot be traced."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from spiketorch.checks import require
from spiketorch.tracing.neuron import Neuron, per_neuron_fields, with_tensors
from spiketorch.tracing.surrogates import SurrogateSettings, using_surrogate
from spiketorch.tracing.tracer import explaining_errors, initial_state, take_step


def simulate(
    neuron: Neuron, fields: Mapping[str, Tensor], drive: Tensor, dt: float, state: Tensor | None = None,
    feedback: Callable[[Sequence[Tensor]], Tensor | float] = lambda outputs: 0.0,
) -> tuple[Tensor, dict[str, Tensor]]:  # fmt: skip
    """Return the outputs under a drive `[trials, time, neurons]`, and each variable after each step, in that shape.

    `fields` has the values of the `PerNeuron` fields. `state` is `[trials, variables, neurons]`, or None at the start.
    `feedback` gets the outputs so far, and returns what they add to the next step's drive.
    """
    own = with_tensors(neuron, fields)
    like = drive[:, 0]

    def filled(value: Tensor | float) -> Tensor:
        return torch.as_tensor(value, dtype=like.dtype).to(like.device).expand_as(like)

    def run() -> tuple[Tensor, dict[str, Tensor]]:
        start = initial_state(own)
        values = list(map(filled, start.values())) if state is None else state.unbind(1)
        outputs = list[Tensor]()
        rows = []
        for now in drive.unbind(1):  # the copies leave a step free to change its arguments in place
            copies = {name: each.clone() for name, each in zip(start, values, strict=True)}
            output, new = take_step(own, now + feedback(outputs), dt, copies)
            outputs.append(filled(output))
            rows.append(values := list(map(filled, new)))
        traces = (torch.stack(each, 1) for each in zip(*rows, strict=True))
        return torch.stack(outputs, 1), dict(zip(start, traces, strict=True))

    return explaining_errors(neuron, run)


@dataclass(frozen=True, eq=False)
class EagerStep:
    """Stands for a `Program`. Its rows are any bias and the `PerNeuron` fields, and its scalar is the variant."""

    variants: tuple[tuple[Neuron, SurrogateSettings], ...]
    state_names: tuple[str, ...]
    dt: float
    has_bias: bool
    fires = True  # as far as is known

    @property
    def sizes(self) -> dict[str, int]:
        """As in `Program`. The backward pass runs the step again, so it saves the drive and a seed for any noise."""
        rows = self.has_bias + len(per_neuron_fields(self.variants[0][0]))
        return {"rows": rows, "scalars": 1, "variables": len(self.state_names), "slots": 2}

    def scan(
        self, drive: Tensor, per_neuron: Tensor, scalars: Tensor, state: Tensor | None,
        feedback: Callable[[int, Sequence[Tensor]], Tensor | float],
    ) -> tuple[Tensor, Tensor]:  # fmt: skip
        """Return the outputs `[runs, trials, time, post]`, and the traces `[runs, trials, variables, time, post]`.

        `feedback` is that of `simulate`, with the run as its first argument.
        """
        outputs = []
        traces = []
        for run, rows in enumerate(per_neuron):
            neuron, surrogate = self.variants[int(scalars[run, 0])]
            fields = dict(zip(per_neuron_fields(neuron), rows[int(self.has_bias) :], strict=True))
            own = drive[run] + rows[0] if self.has_bias else drive[run]
            with using_surrogate(surrogate):
                start = None if state is None else state[run]
                output, found = simulate(neuron, fields, own, self.dt, start, functools.partial(feedback, run))
            require(
                tuple(found) == self.state_names,
                f"the neuron {type(neuron).__name__} cannot be traced, so all runs must have the same state variables",
            )
            outputs.append(output)
            traces.append(torch.stack([output, *found.values()], 1)[:, 1:])
        return torch.stack(outputs), torch.stack(traces)
