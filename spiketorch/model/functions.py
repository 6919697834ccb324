"""The backends' kernels for one layer, as a differentiable function.

`torch.compile` cannot look into them, so it sees them as custom operators. Plain calls skip that dispatch. An operator
takes a program as its text, and returns an empty tensor for each result that was not asked for.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from spiketorch.kernels.arguments import Delays
from spiketorch.kernels.bptt.protocol import Backend, DenseLayer, NeuronStep, OutputGrads
from spiketorch.kernels.selection import select_engine
from spiketorch.tracing.eager import EagerStep
from spiketorch.tracing.program import program_of


class Options(NamedTuple):
    """The arguments of `LayerFunction` that are no tensors."""

    program: str | EagerStep
    backend: str
    first_delay: int
    spacing: int
    has_bias: bool
    needs_state: bool
    needs_traces: bool


def as_operator(function: Callable[..., Any], shapes: Callable[..., Any]) -> Callable[..., Any]:
    """Register a function for `torch.compile`. `shapes` takes the same arguments, and returns empty results."""
    operator = torch.library.custom_op(f"spiketorch::{function.__name__.lstrip('_')}", function, mutates_args=())
    operator.register_fake(shapes)
    return lambda *arguments: (operator if torch.compiler.is_compiling() else function)(*arguments)


@functools.cache
def _backend(name: str, device: torch.device, dtype: torch.dtype) -> Backend:
    if device.type not in ("cpu", "cuda") and name in ("auto", "torch"):
        return select_engine("torch", "cpu").bptt
    return select_engine(name, str(device), dtype).bptt


def _contiguous(tensors: Sequence[Tensor | None]) -> list[Any]:
    return [None if each is None else each.contiguous() for each in tensors]


def _delays(tensors: Sequence[Any], first: int, spacing: int) -> Delays:
    return Delays(tensors[0].shape[3], first, spacing, 0 if tensors[5] is None else tensors[5].shape[3])


def _layer(tensors: Sequence[Any], program: Any, first: int, spacing: int, **needs: bool) -> DenseLayer:
    weights, per_neuron, (inputs, state, pending), recurrent = *tensors[:2], _contiguous(tensors[2:5]), tensors[5]
    return DenseLayer(
        weights=weights, per_neuron=per_neuron, inputs=inputs, state=state, pending=pending, recurrent=recurrent,
        neurons=NeuronStep(program_of(program) if isinstance(program, str) else program, tensors[6].contiguous()),
        delays=_delays(tensors, first, spacing), **needs,
    )  # fmt: skip


def _layer_forward(
    tensors: Sequence[Tensor | None], program: str, backend: str, first: int, spacing: int, needs_state: bool,
    needs_traces: bool,
) -> list[Tensor]:  # fmt: skip
    """Return the fields of `LayerResult`. `tensors` are the first seven arguments of `LayerFunction`."""
    layer = _layer(tensors, program, first, spacing, needs_state=needs_state, needs_traces=needs_traces)
    results = _backend(backend, layer.weights.device, layer.weights.dtype).layer_forward(layer)
    return [layer.weights.new_empty(0) if each is None else each for each in results]


def _forward_shapes(
    tensors: Sequence[Any], program: str, _: str, first: int, spacing: int, *needs: bool
) -> list[Tensor]:
    (runs, _, post, _), (_, trials, steps, _), sizes = (
        tensors[0].shape,
        tensors[2].shape,
        program_of(program).sizes,
    )
    variables, longest = sizes["variables"], _delays(tensors, first, spacing).longest
    shapes = (steps,), (sizes["slots"], steps), (variables,), (longest,), (variables, steps)
    pairs = zip(shapes, (True, True, needs[0], *needs), strict=True)
    return [tensors[0].new_empty((runs, trials, *shape, post) if needed else 0) for shape, needed in pairs]


def _layer_backward(
    tensors: Sequence[Tensor | None], grads: Sequence[Tensor | None], program: str, backend: str, first: int,
    spacing: int, needs_input_grad: bool,
) -> list[Tensor]:  # fmt: skip
    """Return the fields of `InputGrads`. `grads` are the six tensors of `OutputGrads`."""
    layer, (saved, spikes, outputs, state, traces, drive) = _layer(tensors, program, first, spacing), _contiguous(grads)
    given = OutputGrads(
        saved=saved, spikes=spikes, outputs=outputs, state=state, traces=traces, drive=drive,
        needs_input_grad=needs_input_grad,
    )  # fmt: skip
    results = _backend(backend, layer.weights.device, layer.weights.dtype).layer_backward(layer, given)
    if results.inputs is not None:
        results = results._replace(inputs=results.inputs.sum_to_size(layer.inputs.shape))
    # An operator's results may share no memory.
    recurrent = None if results.recurrent is None else results.recurrent.clone()
    results = results._replace(per_neuron=results.per_neuron.clone(), recurrent=recurrent)
    return [layer.weights.new_empty(0) if each is None else each.contiguous() for each in results]


def _backward_shapes(tensors: Sequence[Any], grads: Sequence[Any], *others: Any) -> list[Tensor]:
    needed = (
        True,
        True,
        others[-1],
        tensors[3] is not None and grads[2] is not None,
        *(each is not None for each in tensors[4:6]),
    )
    return [tensors[0].new_empty(each.shape if wanted else 0) for each, wanted in zip(tensors, needed, strict=False)]


_forward, _backward = as_operator(_layer_forward, _forward_shapes), as_operator(_layer_backward, _backward_shapes)


class LayerFunction(torch.autograd.Function):
    """A layer's forward and backward pass. It takes and returns tensors as `DenseLayer` and `LayerResult` have them.

    In place of the saved values, it returns a placeholder for the layer's drive, which holds zeros. `SpikeTimeLoss`
    sends its gradient there, past the surrogate.
    """

    @staticmethod
    def forward(
        ctx: Any, weights: Tensor, per_neuron: Tensor, inputs: Tensor, state: Tensor | None, pending: Tensor | None,
        recurrent: Tensor | None, scalars: Tensor, options: Options,
    ) -> tuple[Tensor, ...]:  # fmt: skip
        tensors = [weights, per_neuron, inputs, state, pending, recurrent, scalars]
        outputs, saved, *others = _forward(tensors, *options[:4], options.needs_state, options.needs_traces)
        ctx.save_for_backward(*tensors, saved, None if recurrent is None else outputs)
        ctx.options = options
        if not torch.compiler.is_compiling():
            ctx.set_materialize_grads(False)
        runs, trials, steps, post = outputs.shape
        arrivals = steps + _delays(tensors, options.first_delay, options.spacing).longest
        return outputs, outputs.new_zeros(()).expand(runs, trials, arrivals, post), *others

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        (*tensors, saved, spikes), options = ctx.saved_tensors, ctx.options
        wanted = True, True, options.needs_state, options.needs_state, options.needs_traces
        outputs, given, state, pending, traces = (
            each if needed else None for each, needed in zip(grads, wanted, strict=True)
        )
        (runs, trials, _, steps, post), drive = saved.shape, given
        if pending is not None:
            late = torch.nn.functional.pad(pending, (0, 0, steps, 0))
            drive = late if drive is None else drive + late
        if outputs is None and (drive is None or state is not None or traces is not None):
            outputs = saved.new_zeros(runs, trials, steps, post)
        found = _backward(
            tensors, [saved, spikes, outputs, state, traces, drive], *options[:4], ctx.needs_input_grad[2]
        )
        if options.has_bias and given is not None:
            bias, fields = found[1].tensor_split([1], 1)
            found[1] = torch.cat([bias + given[:, :, :steps].sum((1, 2))[:, None], fields], 1)
        return *(each if each.ndim > 1 else None for each in found), None, None
