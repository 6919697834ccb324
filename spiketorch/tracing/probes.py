"""Runs a step in plain torch on probe values, and compares its values and gradients with those of its graph.

The probes are `[rows, neurons]` for each input and state variable. A third of the rows lie around 0 and the initial
state, a third close to the step's thresholds, and a third at sizes from a millionth to a million.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from spiketorch.tracing.calling import Untraceable, for_each_neuron, initial_state, take_step
from spiketorch.tracing.graph import arguments
from spiketorch.tracing.layer_graph import Variant, layer_graph
from spiketorch.tracing.neuron import Neuron, with_tensors
from spiketorch.tracing.own_gradients import saving_copies
from spiketorch.tracing.program import Evaluator, on_tensors, program_of
from spiketorch.tracing.step_mode import StepMode
from spiketorch.tracing.surrogates import DEFAULT_SURROGATE, using_surrogate
from spiketorch.tracing.tracer import Trace

_PROBES = 512  # of each of the three kinds, or one for each neuron
_ROUNDED = {"add", "sub", "mul", "div", "fma", "sqrt", "exp", "log", "log1p", "sin", "cos", "pow", "sigmoid", "tanh"}
_ROUNDINGS = 8  # that are tried, if the graph differs from torch
_Results = dict[str, Tensor]  # by the words for them in a message


def require_same_as_torch(neuron: Neuron, traced: Trace, dt: float, neurons: int, fields: Mapping[str, Tensor]) -> None:
    """`traced` must have been made from these `fields`, which need a gradient if they learn."""
    probes = _Probes(traced, neurons, fields)
    found = probes.by_graph(probes.apply)
    expected = probes.by_torch(neuron, dt)
    with torch.no_grad():
        expected |= {f"{name}, under no_grad": each for name, each in probes.by_torch(neuron, dt).items()}
    for description, values in expected.items():
        name = description.removesuffix(", under no_grad")
        differs = ~torch.isclose(found[name], values, rtol=probes.tolerance, atol=probes.tolerance, equal_nan=True)
        if name.startswith("the gradient"):  # where 0 meets infinity, the order of the chain rule decides
            differs &= values.isfinite()
        if differs.any() and (differs := differs & ~probes.rounding_explains(name, found[name], values)).any():
            place = tuple(differs.nonzero()[0].tolist())
            raise Untraceable(
                f"the traced step differs from plain torch in {description}{probes.described(place)}. Torch gives "
                f"{values[place]:.8g}, and the traced step {found[name][place]:.8g}. The step may use a function "
                "that the tracer cannot see, or a value that changes from call to call"
            )


class _Probes:
    def __init__(self, traced: Trace, neurons: int, fields: Mapping[str, Tensor]) -> None:
        self._traced = traced
        self._fields = fields
        self._names = (*traced.input_names, *traced.state_names)
        self._generator = torch.Generator().manual_seed(0)
        self._rows = [*fields.values(), *traced.derived]
        self._third = max(1, _PROBES // neurons), neurons
        self._like = torch.zeros(3 * self._third[0], neurons, dtype=traced.dtype)
        self.tolerance = 1e-4 if traced.has_float32 or traced.dtype == torch.float32 else 1e-9
        slope, shape, height = DEFAULT_SURROGATE
        variant = Variant(traced.graph, traced.input_names, traced.state_names, shape)
        self._program = program_of(layer_graph([variant], has_bias=False, fed=traced.input_names)[0].text)
        scalars = torch.tensor([*traced.scalars, slope, height, 1.0], dtype=torch.float64)
        self.apply = on_tensors([each.detach().to(traced.dtype) for each in (*self._rows, *scalars)], self._like)
        self._noise = functools.cache(lambda place: self._uniform(*self._third))
        self._arguments = self._draw_arguments()
        self._seeds = self._sized(-2, 2, 1 + 2 * len(traced.state_names), *self._like.shape)

    def _uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self._generator, dtype=torch.float32).to(self._like.dtype)

    def _sized(self, lowest: float, highest: float, *shape: int) -> Tensor:
        """Return numbers of both signs, whose sizes spread over these powers of ten."""
        exponents = lowest + (highest - lowest) * self._uniform(*shape)
        return (2 * self._uniform(*shape) - 1) * (2.302585 * exponents).exp()

    def _draw_arguments(self) -> Tensor:
        """Return the inputs and the old state, `[arguments, rows, neurons]`."""
        shape = len(self._names), *self._third
        step = Evaluator(self._program, self.apply)
        zero = self._like.new_zeros(self._third)
        starts = torch.stack([zero] * len(self._traced.input_names) + [zero + each for each in step.initial])
        starts = starts.nan_to_num(0, 0, 0) * (self._uniform(*shape) < 0.7)
        near = starts + self._sized(-1, 1.5, *shape) * (self._uniform(*shape) < 0.9)
        far = torch.where(self._uniform(*shape) < 0.7, self._sized(-6, 6, *shape), near)
        return torch.cat([near, self._at_thresholds(step, near, starts + self._sized(0, 2, *shape)), far], 1)

    def _at_thresholds(self, step: Evaluator[Tensor], first: Tensor, second: Tensor) -> Tensor:
        """On the line through two probes, go to just beside the point where one of the step's comparisons turns."""
        program = self._program
        known = (*program.inputs, *program.old)
        nodes = [program.nodes[each] for each in program.order((program.output, *program.states), known)]
        sides = [side for node in nodes if node[0] in ("gt", "ge") for side in arguments(node)]
        if not sides:
            return second
        chosen = (self._uniform(1, *self._third) * (len(sides) // 2)).long()

        def distance(probes: Tensor) -> Tensor:
            results = step.results(sides, known, probes.unbind(), self._noise)
            values = torch.stack([each.expand(self._third) for each in results])
            return (values[::2] - values[1::2]).gather(0, chosen)

        start = distance(first)
        share = start / (start - distance(second)) * (1 + self._sized(-3, -1, *self._third))
        return first + (second - first) * share.nan_to_num(1, 1, 1)

    def _draw(self, place: int) -> Tensor:
        return self._noise(place).repeat(3, 1)

    def _named(self, values: Sequence[Tensor], grads: Sequence[Tensor]) -> _Results:
        states = self._traced.state_names
        names = ["the output", *(f"the new `{each}`" for each in states), *(f"the first `{each}`" for each in states)]
        results = {name: each.detach().expand_as(self._like) for name, each in zip(names, values, strict=True)}
        wanted = [*self._names, *(name for name, each in self._fields.items() if each.requires_grad)]
        return results | {f"the gradient of `{name}`": each for name, each in zip(wanted, grads, strict=False)}

    def _gradients(self, values: Sequence[Tensor], seeds: Sequence[Tensor], arguments: list[Tensor]) -> list[Tensor]:
        """Return the gradient of some arguments, and then of the fields that learn."""
        wanted = [*arguments, *(each for each in self._fields.values() if each.requires_grad)]
        terms = [(value * seed).sum() for value, seed in zip(values, seeds, strict=True) if value.requires_grad]
        if not terms:
            return [torch.zeros_like(each) for each in wanted]
        return list(torch.autograd.grad(torch.stack(terms).sum(), wanted, retain_graph=True, materialize_grads=True))

    def by_torch(self, neuron: Neuron, dt: float) -> _Results:
        """Run the user's own code, and autograd unless that is switched off."""
        leaves = [each.clone().requires_grad_() for each in self._arguments]
        given = [each.clone() for each in leaves]
        count = len(self._traced.input_names)
        own = with_tensors(neuron, {name: each.clone() for name, each in self._fields.items()})
        with saving_copies(), using_surrogate(DEFAULT_SURROGATE):
            starts = initial_state(own)
            with StepMode(self._like, self._draw):
                results = take_step(own, given[:count], dt, dict(zip(starts, given[count:], strict=True)))
            values = [for_each_neuron(each, self._like) for each in (*results, *starts.values())]
        return self._named(
            values, self._gradients(values, list(self._seeds), leaves) if torch.is_grad_enabled() else []
        )

    def by_graph(self, apply: Callable[..., Tensor]) -> _Results:
        """Run the program that the backends make their code from."""
        program = self._program
        step = Evaluator(program, apply)
        given = list(self._arguments)
        count = len(program.inputs)
        output, new, saved = step.forward(given[:count], given[count:], self._draw)
        grad_output, *seeds = self._seeds
        sums = [self._like] * len(program.sums)
        grad_inputs, grad_old, sums = step.backward(saved, grad_output, seeds[: len(new)], sums)
        by_row = [each.expand_as(self._like).sum(0) for each in step.finish(sums, seeds[len(new) :])]
        grad_fields = self._gradients([self._rows[row] for row in program.graph.learned], by_row, [])
        grads = [each.expand_as(self._like) for each in (*grad_inputs, *grad_old)]
        return self._named([output, *new, *step.initial], [*grads, *grad_fields])

    @functools.cached_property
    def _with_other_roundings(self) -> tuple[list[_Results], Tensor]:
        """Run the graph with a small random error in each result. Also returns where one leaves float32's range."""
        is_extreme = torch.zeros_like(self._like, dtype=torch.bool)

        def apply(name: str, *values: Any) -> Tensor:
            result = self.apply(name, *values)
            if name not in (*_ROUNDED, "coefficient"):
                return result
            size = result.abs()
            is_extreme.logical_or_((size > 1e30) | ((size > 0) & (size < 1e-30)))
            return result * (1 + self.tolerance / 100 * (2 * self._uniform(*self._like.shape) - 1))

        return [self.by_graph(apply) for _ in range(_ROUNDINGS)], is_extreme

    def rounding_explains(self, name: str, found: Tensor, expected: Tensor) -> Tensor:
        """Return where rounding or an overflow can explain a difference, as at a threshold or where terms cancel."""
        others, is_extreme = self._with_other_roundings
        spread = torch.stack([(each[name] - found).abs() for each in others]).amax(0)
        is_erratic = torch.stack([each[name].isnan() != found.isnan() for each in others]).any(0)
        is_extreme = is_extreme if found.ndim == 2 else is_extreme.any(0)
        return ((found - expected).abs() <= 10 * spread) | is_erratic | is_extreme

    def described(self, place: tuple[int, ...]) -> str:
        if len(place) < 2:  # the gradient of a field is a sum over the rows
            return ""
        values = (f"{name}={each[place]:.8g}" for name, each in zip(self._names, self._arguments, strict=True))
        return f", at {', '.join(values)}"
