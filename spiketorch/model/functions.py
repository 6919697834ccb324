"""The backends' kernels for one layer, as a differentiable function.

`torch.compile` cannot look into them, so it sees them as custom operators. Plain calls skip that dispatch. An operator
takes a program as its text.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from spiketorch.checks import InputError
from spiketorch.kernels.arguments import Delays
from spiketorch.kernels.bptt.protocol import DenseLayer, InputGrads, LayerResult, LayerShape, NeuronStep, OutputGrads
from spiketorch.kernels.selection import Engine, select_engine
from spiketorch.model.compiling import as_list_operator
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


class LayerArguments(NamedTuple):
    """The tensors that `LayerFunction` takes, as `DenseLayer` has them. An operator takes them as a list."""

    weights: Tensor | None
    per_neuron: Tensor
    inputs: Tensor
    state: Tensor | None
    pending: Tensor | None
    recurrent: Tensor | None
    scalars: Tensor
    noise_keys: Tensor | None


class _GivenGrads(NamedTuple):
    """The tensors of `OutputGrads`."""

    saved: Tensor
    spikes: Tensor | None
    outputs: Tensor | None
    state: Tensor | None
    traces: Tensor | None
    drive: Tensor | None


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


def _contiguous(tensor: Tensor | None) -> Tensor | None:
    return None if tensor is None else tensor.contiguous()


def _dense_layer(
    tensors: Sequence[Any],
    program: Any,
    first_delay: int,
    spacing: int,
    needs_state: bool = False,
    needs_traces: bool = False,
) -> DenseLayer:
    given = LayerArguments(*tensors)
    return DenseLayer(
        weights=given.weights,
        per_neuron=given.per_neuron,
        recurrent=given.recurrent,
        inputs=given.inputs.contiguous(),
        state=_contiguous(given.state),
        pending=_contiguous(given.pending),
        noise_keys=_contiguous(given.noise_keys),
        neurons=NeuronStep(program_of(program) if isinstance(program, str) else program, given.scalars.contiguous()),
        delays=Delays.of(given.weights, given.recurrent, first_delay, spacing),
        needs_state=needs_state,
        needs_traces=needs_traces,
    )


def _layer_forward(
    tensors: Sequence[Tensor | None],
    program: str,
    backend: str,
    first_delay: int,
    spacing: int,
    needs_state: bool,
    needs_traces: bool,
) -> list[Tensor | None]:
    """Take the fields of `LayerArguments`, and return the tensors of `_as_list`."""
    layer = _dense_layer(tensors, program, first_delay, spacing, needs_state, needs_traces)
    inputs = layer.inputs
    if not inputs.shape[1]:
        return _forward_shapes(tensors, program, backend, first_delay, spacing, needs_state, needs_traces)
    results = engine_of(backend, inputs.device, inputs.dtype).bptt.layer_forward(layer)
    if not results.is_finite or layer.state is not None:
        _pass_on_nan(layer, results)
    return _as_list(results)


def _as_list(results: LayerResult) -> list[Tensor | None]:
    return [results.outputs, results.saved, results.state, results.pending, results.traces]


def _pass_on_nan(layer: DenseLayer, results: LayerResult) -> None:
    """A NaN voltage fires no spike, which would hide a fault. So the outputs become NaN, as those of torch's layers do.

    An infinite or NaN parameter spoils its run, and such an input the rest of its trial. The trial's whole state then
    becomes NaN, which spoils the next piece. Single values in a state may be NaN or infinite on purpose.
    """
    parameters = [
        each for each in (layer.weights, layer.per_neuron, layer.recurrent) if each is not None and each.numel()
    ]
    earlier = [each for each in (layer.state, layer.pending) if each is not None and each.numel()]
    outputs = results.outputs
    tested = earlier if results.is_finite else (layer.inputs, *parameters, *earlier)
    if outputs.is_cpu and math.isfinite(sum(each.sum().item() for each in tested)):
        return  # on a GPU, that test would make the host wait
    spoiled = (0 * layer.inputs).sum(3, keepdim=True).cumsum(2)
    for each in parameters:
        spoiled = spoiled + (0 * each).flatten(1).sum(1)[:, None, None, None]
    for each in earlier:
        spoiled = spoiled.masked_fill(each.isnan().all((2, 3), keepdim=True), math.nan)
    outputs += spoiled
    for later in (results.state, results.pending):
        if later is not None:
            later += spoiled[:, :, -1:]


def _without_padding(layer: DenseLayer, given: OutputGrads) -> DenseLayer | None:
    """Return the layer with 0 for each NaN in its inputs, if there are any, and no gradient comes from the later steps.

    Such steps are padding. A gradient of 0 times their NaN would still spoil the weights.
    """
    if not layer.inputs.is_cpu or given.outputs is None or math.isfinite(layer.inputs.sum().item()):
        return None
    is_finite = layer.inputs.isfinite()
    is_spoiled = (~is_finite).any(3, keepdim=True).cumsum(2) > 0
    if given.state is not None or ((given.outputs != 0) & is_spoiled).any():
        return None
    return dataclasses.replace(layer, inputs=layer.inputs.where(is_finite, 0))


def _forward_shapes(
    tensors: Sequence[Any],
    program: str,
    backend: str,
    first_delay: int,
    spacing: int,
    needs_state: bool,
    needs_traces: bool,
) -> list[Tensor | None]:
    layer = _dense_layer(tensors, program, first_delay, spacing)
    inputs = layer.inputs
    sizes = layer.neurons.program.sizes
    runs, rows, post = layer.per_neuron.shape
    _, trials, steps, pre = inputs.shape
    kernels = engine_of(backend, inputs.device, inputs.dtype).bptt
    (place,) = kernels.layout([LayerShape(pre, post, layer.delays, rows)], False).layers

    def empty(is_needed: bool, *shape: int) -> Any:
        return inputs.new_empty(runs, trials, *shape) if is_needed else None

    results = LayerResult(
        outputs=empty(True, steps, post),
        saved=empty(True, sizes["slots"], steps, place.width),
        state=empty(needs_state, sizes["variables"], post),
        pending=empty(needs_state, layer.delays.longest, post),
        traces=empty(needs_traces, sizes["variables"], steps, post),
    )
    return _as_list(results)


def _layer_backward(
    tensors: Sequence[Tensor | None],
    grads: Sequence[Tensor | None],
    program: str,
    backend: str,
    first_delay: int,
    spacing: int,
    needs_input_grad: bool,
) -> list[Tensor | None]:
    """Take the fields of `LayerArguments` and of `_GivenGrads`, and return those of `InputGrads`."""
    layer = _dense_layer(tensors, program, first_delay, spacing)
    inputs = layer.inputs
    if not inputs.shape[1]:
        empty = _backward_shapes(tensors, grads, program, backend, first_delay, spacing, needs_input_grad)
        return [None if each is None else each.zero_() for each in empty]
    by_name: dict[str, Any] = dict(zip(_GivenGrads._fields, map(_contiguous, grads), strict=True))
    given = OutputGrads(**by_name, needs_input_grad=needs_input_grad)
    kernels = engine_of(backend, inputs.device, inputs.dtype).bptt
    if cleaned := _without_padding(layer, given):
        layer = cleaned
        again = kernels.layer_forward(layer)
        given = dataclasses.replace(given, saved=again.saved, spikes=None if given.spikes is None else again.outputs)
    results = kernels.layer_backward(layer, given)
    if results.inputs is not None:
        grad_inputs = results.inputs.sum_to_size(inputs.shape)
        # An operator's results may share no memory with its arguments.
        results = results._replace(inputs=grad_inputs.clone() if grad_inputs is given.drive else grad_inputs)
    return list(map(_contiguous, results))


def _backward_shapes(
    tensors: Sequence[Any],
    grads: Sequence[Any],
    program: str,
    backend: str,
    first_delay: int,
    spacing: int,
    needs_input_grad: bool,
) -> list[Tensor | None]:
    given = LayerArguments(*tensors)
    like = InputGrads(
        weights=given.weights,
        per_neuron=given.per_neuron,
        inputs=given.inputs if needs_input_grad else None,
        state=None if _GivenGrads(*grads).outputs is None else given.state,
        pending=given.pending,
        recurrent=given.recurrent,
    )
    return [None if each is None else given.inputs.new_empty(each.shape) for each in like]


_forward = as_list_operator(_layer_forward, _forward_shapes)
_backward = as_list_operator(_layer_backward, _backward_shapes)


class LayerFunction(torch.autograd.Function):
    """A layer's forward and backward pass. It takes `Options` and then the fields of `LayerArguments`.

    It returns the tensors of `_as_list`. In place of the saved values stands a placeholder for the layer's drive,
    which holds zeros. `SpikeTimeLoss` sends its gradient there, past the surrogate. It finds the placeholder as the
    last of the saved tensors.
    """

    @staticmethod
    def forward(ctx: Any, options: Options, *tensors: Any) -> tuple[Tensor, ...]:
        given = LayerArguments(*tensors)
        outputs, saved, state, pending, traces = _forward(
            list(tensors),
            options.program,
            options.backend,
            options.first_delay,
            options.spacing,
            options.needs_state,
            options.needs_traces,
        )
        runs, trials, steps, post = outputs.shape
        arrivals = steps + Delays.of(given.weights, given.recurrent, options.first_delay, options.spacing).longest
        placeholder = outputs.new_zeros(()).expand(runs, trials, arrivals, post)
        is_compiling = torch.compiler.is_compiling()
        # A later module may change the outputs in place.
        spikes = outputs.clone() if given.recurrent is not None and any(ctx.needs_input_grad) else None
        ctx.save_for_backward(*tensors, saved, spikes, None if is_compiling else placeholder)
        ctx.options = options
        if not is_compiling:
            ctx.set_materialize_grads(False)
        return outputs, placeholder, state, pending, traces

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        refuse_second_derivatives()
        options: Options = ctx.options
        *tensors, saved, spikes, _ = ctx.saved_tensors
        given = LayerArguments(*tensors)
        runs, _, post = given.per_neuron.shape
        _, trials, steps, _ = given.inputs.shape
        grad_outputs, grad_placeholder, grad_state, grad_pending, grad_traces = grads
        if not options.needs_state:
            grad_state = grad_pending = None
        if not options.needs_traces:
            grad_traces = None
        grad_drive = grad_placeholder
        if grad_pending is not None:
            late = torch.nn.functional.pad(grad_pending, (0, 0, steps, 0))
            grad_drive = late if grad_drive is None else grad_drive + late
        if grad_outputs is None and (grad_drive is None or grad_state is not None or grad_traces is not None):
            grad_outputs = saved.new_zeros(runs, trials, steps, post)
        start = _GivenGrads(
            saved=saved, spikes=spikes, outputs=grad_outputs, state=grad_state, traces=grad_traces, drive=grad_drive
        )
        _, *needs_grad = ctx.needs_input_grad
        found = InputGrads(
            *_backward(
                tensors,
                list(start),
                options.program,
                options.backend,
                options.first_delay,
                options.spacing,
                LayerArguments(*needs_grad).inputs,
            )
        )
        if options.has_bias and grad_placeholder is not None:
            bias, fields = found.per_neuron.tensor_split([1], 1)
            bias = bias + grad_placeholder[:, :, :steps].sum((1, 2))[:, None]
            found = found._replace(per_neuron=torch.cat([bias, fields], 1))
        return None, *(each if each is not None and each.ndim > 1 else None for each in found), None, None
