"""The kernels of `single_layer`. An `item` counts the trials of all runs.

Each trial's inputs are first listed as spikes with a size, which the functions of `trial` take. The inputs, the outputs
and their gradients have no padding. If the scans need some, a trial is copied through a buffer that is in the cache.
"""

from typing import Any, NamedTuple

import torch

from spiketorch.kernels.bptt.numba import scan_steps, spike_lists, trial
from spiketorch.kernels.numba import simd
from spiketorch.kernels.numba.generated import call_generated
from spiketorch.kernels.numba.jit import Absent, helper, pasted, worker_range
from spiketorch.kernels.numba.simd import LANES, Pointer, Rows, is_given, load, row, shift, store
from spiketorch.kernels.numba.vectors import add_row, copy_rows, fill, nan_unless_finite


class Layer(NamedTuple):
    """What stays the same from one call to the next."""

    n: trial.Sizes
    runs: int
    trials: int
    has_weights: int
    scan: int  # its address
    offsets: Rows
    terms: Rows
    step_offsets: Rows  # of each step in a buffer [time, width]
    codes: Rows  # scratch from here on
    numbers: Rows  # a drive, and then the sizes of the spikes
    workspace: Rows
    padded: Rows  # [time, width] or [time, pre_width]


class LayerTensors(NamedTuple):
    """The tensors that each call of both kernels hands over. Any may be absent, here and in the next two records."""

    inputs: Rows = None
    weights: Rows = None
    recurrent: Rows = None
    per_neuron: Rows = None
    scalars: Rows = None


class ForwardTensors(NamedTuple):
    """These and the `BackwardTensors` have a row for each item."""

    saved: Rows = None
    outputs: Rows = None
    state: Rows = None
    pending: Rows = None
    new_state: Rows = None
    new_pending: Rows = None
    traces: Rows = None
    noise_keys: Rows = Absent(torch.int64)


class BackwardTensors(NamedTuple):
    saved: Rows = None
    spikes: Rows = None
    grad_outputs: Rows = None
    grad_final: Rows = None
    grad_traces: Rows = None
    grad_drive: Rows = None
    grad: Rows = None  # results from here on. This one has a row for each group of each run
    grad_input: Rows = None
    grad_state: Rows = None
    grad_pending: Rows = None


class Forward(NamedTuple):
    shared: LayerTensors = LayerTensors()  # these two come first, so that each call can replace them
    own: ForwardTensors = ForwardTensors()
    layer: Any = None  # a `Layer`
    masks: Rows = None  # scratch
    coefficients: int = 0  # the rows of `per_neuron`
    sums: Rows = None  # one for each worker. With weights, it is finite only if the inputs and the parameters are


class Backward(NamedTuple):
    shared: LayerTensors = LayerTensors()
    own: BackwardTensors = BackwardTensors()
    layer: Any = None
    groups: int = 1
    grad_size: int = 0  # of a row of `grad`: the weights, the recurrent weights and the coefficients
    transposed: Rows = None  # scratch


@helper
def _inputs(a: Forward | Backward, item: int) -> Pointer:
    run, number = divmod(item, a.layer.trials)
    return shift(row(a.shared.inputs, run), number * a.layer.n.steps * a.layer.n.pre)


@helper
def _list_nonzero(layer: Layer, values: Pointer, neurons: int, worker: int) -> trial.SpikeList:
    """List the numbers of one trial, `[time, neurons]`, that are not zero, as spikes."""
    codes = row(layer.codes, worker)
    sizes = shift(row(layer.numbers, worker), layer.n.span)
    length = spike_lists.list_nonzero(values, layer.n.steps, neurons, codes, sizes)
    return trial.SpikeList(codes=codes, sizes=sizes, stride=1, length=length)


@helper
def _with_padding(values: Pointer, n: trial.Sizes, buffer: Pointer) -> Pointer:
    """Return the rows `[time, post]` as `[time, width]`."""
    if n.post == n.width:
        return values
    copy_rows(values, n.post, buffer, n.width, n.steps)
    return buffer


@helper
def _neurons(a: Forward | Backward, item: int, drive: Pointer, worker: int) -> scan_steps.Neurons:
    """Describe the neurons in one trial."""
    n = a.layer.n
    run = item // a.layer.trials
    saved = row(a.own.saved, item)
    return scan_steps.Neurons(
        steps=n.steps,
        post=n.post,
        width=n.width,
        per_neuron=row(a.shared.per_neuron, run),
        scalars=row(a.shared.scalars, run),
        first_slot=saved,
        first_offsets=row(a.layer.step_offsets, 0),
        other_slots=shift(saved, n.steps * n.width),
        drive=drive,
        offsets=row(a.layer.offsets, 0),
        recurrent=row(a.shared.recurrent, run),
        delays=n.recurrent,
        spacing=n.spacing,
        workspace=row(a.layer.workspace, worker),
    )


@helper
def _add_steps(drive: Pointer, offsets: Pointer, rows: Rows, item: int, steps: int, n: trial.Sizes) -> None:
    """If `rows` are given, add an item's `[steps, width]` to the first steps of the drive, or of its gradient."""
    for u in range(steps if is_given(rows) else 0):
        add_row(shift(drive, offsets[u]), shift(row(rows, item), u * n.width), 1.0, n.width)


@helper
def _copy_steps(drive: Pointer, offsets: Pointer, rows: Rows, item: int, steps: int, n: trial.Sizes) -> None:
    """If `rows` are given, copy the steps of the drive that `offsets` begins with to an item's `[steps, width]`."""
    for u in range(steps if is_given(rows) else 0):
        for i in range(0, n.width, LANES):
            store(row(rows, item), u * n.width + i, load(drive, offsets[u] + i))


@pasted
def _drive(a: Forward, item: int, worker: int) -> Pointer:
    """Compute the drive of one trial, and write what is still on its way at the end."""
    n = a.layer.n
    drive = row(a.layer.numbers, worker)
    if not a.layer.has_weights:
        return _with_padding(_inputs(a, item), n, drive)
    offsets = row(a.layer.offsets, 0)
    longest = n.arrivals - n.steps
    fill(drive, n.span, 0.0)
    _add_steps(drive, offsets, a.own.pending, item, longest, n)
    spikes = _list_nonzero(a.layer, _inputs(a, item), n.pre, worker)
    row(a.sums, 0)[worker] += spike_lists.sum_of(spikes.sizes, spikes.length)
    weights = row(a.shared.weights, item // a.layer.trials)
    trial.add_drive(spikes, weights, drive, offsets, n, not is_given(a.own.pending))
    _copy_steps(drive, shift(offsets, n.steps), a.own.new_pending, item, longest, n)
    return drive


@helper
def _parameters_sum(a: Forward, run: int) -> float:
    n = a.layer.n
    total = nan_unless_finite(row(a.shared.weights, run), n.pre * n.length)
    total += nan_unless_finite(row(a.shared.recurrent, run), n.post * n.recurrent * n.width)
    return total + nan_unless_finite(row(a.shared.per_neuron, run), a.coefficients * n.width)


def layer_forward(arguments: Pointer, worker: int, workers: int) -> None:
    a = arguments[0]
    n = a.layer.n
    mode = simd.swap_float_mode(simd.NO_DENORMALS)
    begin, end = worker_range(a.layer.runs * a.layer.trials, worker, workers)
    row(a.sums, 0)[worker] = 0
    for item in range(begin, end):
        if a.layer.has_weights and (item == begin or item % a.layer.trials == 0):
            row(a.sums, 0)[worker] += _parameters_sum(a, item // a.layer.trials)
        drive = _drive(a, item, worker)
        outputs = row(a.own.outputs, item) if n.post == n.width else row(a.layer.padded, worker)
        others = scan_steps.Forward(
            masks=row(a.masks, worker),
            outputs=outputs,
            state=row(a.own.state, item),
            final=row(a.own.new_state, item),
            traces=row(a.own.traces, item),
            noise_key=row(a.own.noise_keys, item),
        )
        call_generated(a.layer.scan, _neurons(a, item, drive, worker), others)
        if n.post < n.width:
            copy_rows(outputs, n.width, row(a.own.outputs, item), n.post, n.steps)
    simd.swap_float_mode(mode)


@pasted
def _neurons_backward(a: Backward, item: int, worker: int, grad_drive: Pointer, grad_per_neuron: Pointer) -> None:
    """Write the gradient of one trial's drive."""
    n = a.layer.n
    offsets = row(a.layer.offsets, 0)
    if is_given(a.own.grad_outputs):
        others = scan_steps.Backward(
            rows=_with_padding(row(a.own.grad_outputs, item), n, row(a.layer.padded, worker)),
            terms=0,
            factors=0,
            stride=0,
            grad_per_neuron=grad_per_neuron,
            grad_final=row(a.own.grad_final, item),
            grad_traces=row(a.own.grad_traces, item),
            grad_state=row(a.own.grad_state, item),
        )
        call_generated(a.layer.scan, _neurons(a, item, grad_drive, worker), others)
        trial.clear_after_trial(grad_drive, offsets, n)
    else:
        fill(grad_drive, n.span if a.layer.has_weights else n.steps * n.width, 0.0)
    _add_steps(grad_drive, offsets, a.own.grad_drive, item, n.arrivals, n)
    _copy_steps(grad_drive, offsets, a.own.grad_pending, item, n.arrivals - n.steps, n)


@pasted
def _trial_backward(a: Backward, item: int, worker: int, grad: Pointer) -> None:
    """Add the gradient of the parameters in one trial to `grad`, and write any gradient of its inputs."""
    layer = a.layer
    n = layer.n
    offsets = row(layer.offsets, 0)
    looped = trial.recurrent_sizes(n)
    grad_recurrent = shift(grad, n.pre * n.length * layer.has_weights)
    needs_input_grad = is_given(a.own.grad_input)
    is_in_place = needs_input_grad and n.pre == n.pre_width
    grad_input = row(a.own.grad_input, item) if is_in_place else row(layer.padded, worker)
    grad_drive = grad_input if is_in_place and not layer.has_weights else row(layer.numbers, worker)
    _neurons_backward(a, item, worker, grad_drive, shift(grad_recurrent, n.post * looped.length))
    if layer.has_weights:
        trial.weight_grad(_list_nonzero(layer, _inputs(a, item), n.pre, worker), grad, grad_drive, offsets, n)
        if needs_input_grad:
            trial.input_grad(grad_drive, offsets, row(layer.terms, 0), row(a.transposed, worker), n, out=grad_input)
    else:
        grad_input = grad_drive
    if needs_input_grad and not is_in_place:
        copy_rows(grad_input, n.pre_width, row(a.own.grad_input, item), n.pre, n.steps)
    if is_given(a.own.spikes):
        trial.clear_after_trial(grad_drive, offsets, n)
        spikes = _list_nonzero(layer, row(a.own.spikes, item), n.post, worker)
        trial.weight_grad(spikes, grad_recurrent, grad_drive, offsets, looped)


def layer_backward(arguments: Pointer, worker: int, workers: int) -> None:
    a = arguments[0]
    trials = a.layer.trials
    mode = simd.swap_float_mode(simd.NO_DENORMALS)
    begin, end = worker_range(a.layer.runs * a.groups, worker, workers)
    for index in range(begin, end):
        run, group = divmod(index, a.groups)
        grad = row(a.own.grad, index)
        fill(grad, a.grad_size, 0.0)
        if is_given(a.shared.weights) and (index == begin or group == 0):
            trial.transpose(row(a.shared.weights, run), a.layer.n, row(a.transposed, worker))
        for item in range(run * trials + group, (run + 1) * trials, a.groups):
            _trial_backward(a, item, worker, grad)
    simd.swap_float_mode(mode)
