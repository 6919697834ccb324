"""The backends' kernels for one layer, as a differentiable function.

`torch.compile` cannot look into them, so it sees them as custom operators. Plain calls skip that dispatch. An operator
takes a program as its text, and returns an empty tensor for each result that was not asked for.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from spiketorch.checks import InputError
from spiketorch.kernels.arguments import Delays
from spiketorch.kernels.bptt.protocol import DenseLayer, LayerShape, NeuronStep, OutputGrads
from spiketorch.kernels.selection import Engine, select_engine
from spiketorch.model.compiling import as_operator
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
    dt: float  # only `SpikeTimeLoss` reads it


@functools.cache
def engine_of(backend: str, device: torch.device, dtype: torch.dtype) -> Engine:
    """Return the engine for tensors on this device. Only the torch backend runs on other devices than CPU and CUDA."""
    if device.type not in ("cpu", "cuda") and backend in ("auto", "torch"):
        return Engine("torch", device, dtype)
    return select_engine(backend, str(device), dtype)


def refuse_second_derivatives() -> None:
    """Call this in a `backward` whose results have no graph."""
    if not torch.compiler.is_compiling() and torch.is_grad_enabled():
        raise InputError("spiketorch's layers have no second derivatives, so they do not take create_graph=True")


def _contiguous(tensors: Sequence[Tensor | None]) -> list[Any]:
    return [None if each is None else each.contiguous() for each in tensors]


def _delays(tensors: Sequence[Any], first: int, spacing: int) -> Delays:
    weights, recurrent = tensors[0], tensors[5]
    return Delays(
        1 if weights is None else weights.shape[3], first, spacing, 0 if recurrent is None else recurrent.shape[3]
    )


def _program(program: Any) -> Any:
    return program_of(program) if isinstance(program, str) else program


def _layer(tensors: Sequence[Any], program: Any, first: int, spacing: int, **needs: bool) -> DenseLayer:
    weights, per_neuron, (inputs, state, pending), recurrent = *tensors[:2], _contiguous(tensors[2:5]), tensors[5]
    return DenseLayer(
        weights=weights, per_neuron=per_neuron, inputs=inputs, state=state, pending=pending, recurrent=recurrent,
        neurons=NeuronStep(_program(program), tensors[6].contiguous()), delays=_delays(tensors, first, spacing),
        **needs,
    )  # fmt: skip


def _layer_forward(
    tensors: Sequence[Tensor | None], program: str, backend: str, first: int, spacing: int, needs_state: bool,
    needs_traces: bool,
) -> list[Tensor]:  # fmt: skip
    """Return the fields of `LayerResult`. `tensors` are the first seven arguments of `LayerFunction`."""
    layer = _layer(tensors, program, first, spacing, needs_state=needs_state, needs_traces=needs_traces)
    if not layer.inputs.shape[1]:
        return _forward_shapes(tensors, program, backend, first, spacing, needs_state, needs_traces)
    results = engine_of(backend, layer.inputs.device, layer.inputs.dtype).bptt.layer_forward(layer)
    _pass_on_nan(layer, results.outputs)
    return [layer.inputs.new_empty(0) if each is None else each for each in results]


def _pass_on_nan(layer: DenseLayer, outputs: Tensor) -> None:
    """A NaN voltage fires no spike, which would hide a fault. So the outputs become NaN, as those of torch's layers do.

    An infinite or NaN parameter spoils its run, and such an input the rest of its trial.
    """
    parameters = [
        each for each in (layer.weights, layer.per_neuron, layer.recurrent) if each is not None and each.numel()
    ]
    if outputs.is_cpu and math.isfinite(sum(each.sum().item() for each in (layer.inputs, *parameters))):
        return  # on a GPU, that test would make the host wait
    outputs += (0 * layer.inputs).sum(3, keepdim=True).cumsum(2)
    for each in parameters:
        outputs += (0 * each).flatten(1).sum(1)[:, None, None, None]


def _forward_shapes(
    tensors: Sequence[Any], program: str, backend: str, first: int, spacing: int, *needs: bool
) -> list[Tensor]:
    (runs, rows, post), inputs, sizes = tensors[1].shape, tensors[2], _program(program).sizes
    (_, trials, steps, pre), delays = inputs.shape, _delays(tensors, first, spacing)
    layout = engine_of(backend, inputs.device, inputs.dtype).bptt.layout([LayerShape(pre, post, delays, rows)], False)
    shapes = (
        (steps, post), (sizes["slots"], steps, layout.layers[0].width), (sizes["variables"], post),
        (delays.longest, post), (sizes["variables"], steps, post),
    )  # fmt: skip
    pairs = zip(shapes, (True, True, needs[0], *needs), strict=True)
    return [inputs.new_empty((runs, trials, *shape) if needed else 0) for shape, needed in pairs]


def _layer_backward(
    tensors: Sequence[Tensor | None], grads: Sequence[Tensor | None], program: str, backend: str, first: int,
    spacing: int, needs_input_grad: bool,
) -> list[Tensor]:  # fmt: skip
    """Return the fields of `InputGrads`. `grads` are the six tensors of `OutputGrads`."""
    layer, (saved, spikes, outputs, state, traces, drive) = _layer(tensors, program, first, spacing), _contiguous(grads)
    if not layer.inputs.shape[1]:
        return [each.zero_() for each in _backward_shapes(tensors, grads, needs_input_grad)]
    given = OutputGrads(
        saved=saved, spikes=spikes, outputs=outputs, state=state, traces=traces, drive=drive,
        needs_input_grad=needs_input_grad,
    )  # fmt: skip
    results = engine_of(backend, layer.inputs.device, layer.inputs.dtype).bptt.layer_backward(layer, given)
    if results.inputs is not None:
        summed = results.inputs.sum_to_size(layer.inputs.shape)
        results = results._replace(inputs=summed.clone() if summed is drive else summed)
    # An operator's results may share no memory.
    recurrent = None if results.recurrent is None else results.recurrent.clone()
    results = results._replace(per_neuron=results.per_neuron.clone(), recurrent=recurrent)
    return [layer.inputs.new_empty(0) if each is None else each.contiguous() for each in results]


def _backward_shapes(tensors: Sequence[Any], grads: Sequence[Any], *others: Any) -> list[Tensor]:
    wanted = True, True, others[-1], grads[2] is not None, True, True
    pairs = zip(tensors, wanted, strict=False)
    return [tensors[2].new_empty(each.shape if needed and each is not None else 0) for each, needed in pairs]


_forward, _backward = as_operator(_layer_forward, _forward_shapes), as_operator(_layer_backward, _backward_shapes)


class LayerFunction(torch.autograd.Function):
    """A layer's forward and backward pass. It takes and returns tensors as `DenseLayer` and `LayerResult` have them.

    In place of the saved values, it returns a placeholder for the layer's drive, which holds zeros. `SpikeTimeLoss`
    sends its gradient there, past the surrogate. It finds the placeholder as the last of the saved tensors.
    """

    @staticmethod
    def forward(
        ctx: Any, weights: Tensor | None, per_neuron: Tensor, inputs: Tensor, state: Tensor | None,
        pending: Tensor | None, recurrent: Tensor | None, scalars: Tensor, options: Options,
    ) -> tuple[Tensor, ...]:  # fmt: skip
        tensors = [weights, per_neuron, inputs, state, pending, recurrent, scalars]
        outputs, saved, *others = _forward(tensors, *options[:4], options.needs_state, options.needs_traces)
        runs, trials, steps, post = outputs.shape
        arrivals = steps + _delays(tensors, options.first_delay, options.spacing).longest
        placeholder, compiling = (
            outputs.new_zeros(()).expand(runs, trials, arrivals, post),
            torch.compiler.is_compiling(),
        )
        ctx.save_for_backward(
            *tensors, saved, None if recurrent is None else outputs, None if compiling else placeholder
        )
        ctx.options = options
        if not compiling:
            ctx.set_materialize_grads(False)
        return outputs, placeholder, *others

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        refuse_second_derivatives()
        (*tensors, saved, spikes, _), options = ctx.saved_tensors, ctx.options
        wanted = True, True, options.needs_state, options.needs_state, options.needs_traces
        outputs, given, state, pending, traces = (
            each if needed else None for each, needed in zip(grads, wanted, strict=True)
        )
        (runs, _, post), (_, trials, steps, _), drive = tensors[1].shape, tensors[2].shape, given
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
