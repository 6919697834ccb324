"""What every layer does: inputs, parameters and a state go in, and outputs and the new state come out."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from spiketorch.checks import InputError, require
from spiketorch.kernels.arguments import Delays
from spiketorch.kernels.bptt.protocol import LayerTensors
from spiketorch.kernels.equations import delayed_drive
from spiketorch.kernels.noise import keys_after
from spiketorch.kernels.precision import full_precision
from spiketorch.model.compiling import never_compiled
from spiketorch.model.functions import LayerArguments, LayerFunction, Options
from spiketorch.model.lowering import LoweredLayer
from spiketorch.tracing.eager import EagerStep


@dataclass(frozen=True, eq=False)
class LayerState:
    """The state of one layer between two steps. Its tensors start with the runs, if there are any, and the trials."""

    variables: dict[str, Tensor]  # the neurons' state variables by name, each [..., post]
    buffer: Tensor  # [..., longest delay in steps, post]: the drive on its way. Row i arrives i + 1 steps from now
    rest: Tensor | float = 0.0  # mV: the resting potential of a LIF, from which its `v` counts
    noise_keys: Tensor | None = None  # [..., 2], if the step draws noise: they decide that of the trial's later steps

    def detach(self) -> "LayerState":
        """Return the same state without its gradient, as truncated backpropagation through time needs it."""
        variables = {name: each.detach() for name, each in self.variables.items()}
        return dataclasses.replace(self, variables=variables, buffer=self.buffer.detach())

    @property
    def above_rest(self) -> Tensor:
        """The variable `v`, or for a neuron without one, its first variable."""
        return self.variables.get("v", next(iter(self.variables.values())))

    @property
    def voltage(self) -> Tensor:
        """The membrane potential. For a LIF it is in mV."""
        return self.above_rest + self.rest

    @property
    def current(self) -> Tensor:
        """The variable `current`, or 0 for a neuron without one."""
        return self.variables.get("current", torch.zeros_like(self.above_rest))

    # The state was released as a named tuple, so it still works as one.
    _fields = ("above_rest", "current", "buffer", "rest")

    def __getitem__(self, index: int | slice) -> Any:
        return tuple(getattr(self, name) for name in self._fields)[index]

    def __len__(self) -> int:
        return len(self._fields)

    def _replace(self, **changes: Any) -> "LayerState":
        new = {"v": changes.pop("above_rest", None), "current": changes.pop("current", None)}
        variables = {name: old if new.get(name) is None else new[name] for name, old in self.variables.items()}
        return dataclasses.replace(self, variables=variables, **changes)


@dataclass(frozen=True, eq=False)
class LayerOutput:
    """What a layer returns for some steps."""

    outputs: Tensor  # [..., time, post]
    state: LayerState  # after the last step
    traces: dict[str, Tensor]  # of each recorded variable, [..., time, post]: its value after each step
    _drive: Tensor = field(repr=False)  # the placeholder of `LayerFunction`


def run_layer(
    layer: LoweredLayer,
    tensors: LayerTensors,
    inputs: Tensor,
    *,
    backend: str,
    state: LayerState | None = None,
    record: Sequence[str] = (),
    needs_state: bool = True,
    new_noise_keys: Callable[[], Tensor],
) -> LayerOutput:
    """Simulate a layer on inputs `[runs|1, trials, time, pre]`. Without `needs_state`, the result's state is empty.

    `new_noise_keys` gives the keys `[runs, trials, 2]`. It is called if the step draws noise and the state has none.
    """
    neurons = layer.neurons
    program = neurons.program
    names = neurons.state_names
    delays = layer.delays(tensors)
    for name in record:
        require(name in names, f"record={name!r} is no state variable of this neuron. Choose from {', '.join(names)}")
    variables = pending = None
    if state is not None:
        variables, pending = _as_tensors(state, names, tensors.per_neuron, inputs.shape[1], delays)
    keys = _noise_keys(state, new_noise_keys).to(inputs.device, non_blocking=True) if program.has_noise else None
    if torch.is_grad_enabled():
        program = program.for_backward()
    options = Options(
        program=program if isinstance(program, EagerStep) else program.text,
        backend=backend,
        first_delay=delays.first,
        spacing=delays.spacing,
        has_bias=program.has_bias,
        needs_state=needs_state,
        needs_traces=len(record) > 0,
        dt=neurons.dt,
    )
    arguments = LayerArguments(
        weights=tensors.weights,
        per_neuron=tensors.per_neuron,
        inputs=inputs,
        state=variables,
        pending=pending,
        recurrent=tensors.recurrent,
        scalars=neurons.scalars(inputs),
        noise_keys=keys,
    )
    apply = _apply_uncompiled if isinstance(program, EagerStep) else LayerFunction.apply
    outputs, drive, final, buffer, traces = apply(options, *arguments)
    if tensors.recurrent is not None and needs_state:
        buffer = buffer + _recurrent_pending(outputs, tensors.recurrent, delays)
    new_variables = {name: final[:, :, index] for index, name in enumerate(names if needs_state else ())}
    recorded = {name: traces[:, :, names.index(name)] for name in record}
    later_keys = keys_after(keys, inputs.shape[2]) if keys is not None and needs_state else None
    return LayerOutput(outputs, LayerState(new_variables, buffer, noise_keys=later_keys), recorded, drive)


def _noise_keys(state: LayerState | None, new_keys: Callable[[], Tensor]) -> Tensor:
    if state is None or state.noise_keys is None:
        return new_keys()
    if state.noise_keys.shape != (*state.buffer.shape[:2], 2):
        raise InputError(
            "the state's noise_keys must have a row for each of its trials. Set them to None for new noise"
        )
    return state.noise_keys


def _recurrent_pending(outputs: Tensor, recurrent: Tensor, delays: Delays) -> Tensor:
    """Return what the last outputs send through the recurrent weights to later steps, like `LayerState.buffer`."""
    own = delays.of_recurrent
    last = outputs[:, :, -own.longest :].clone()  # the caller may change the outputs in place
    with full_precision(outputs.device):
        later = delayed_drive(last, recurrent, own)[..., -own.longest :]
    return torch.nn.functional.pad(later, (0, delays.longest - own.longest)).permute(0, 2, 3, 1)


@never_compiled
def _apply_uncompiled(*arguments: object) -> tuple[Tensor, ...]:
    return LayerFunction.apply(*arguments)


def _as_tensors(
    state: LayerState, names: Sequence[str], per_neuron: Tensor, trials: int, delays: Delays
) -> tuple[Tensor, Tensor]:
    """Check that a state fits the layer and its inputs, and return it as the kernels take it."""
    runs, _, post = per_neuron.shape
    if set(state.variables) != set(names):
        raise InputError(f"the state has the variables {list(state.variables)}, but this neuron has {list(names)}")
    variables_fit = all(each.shape == (runs, trials, post) for each in state.variables.values())
    if not variables_fit or state.buffer.shape != (runs, trials, delays.longest, post):
        raise InputError(
            f"the state does not fit {trials} trials of {post} neurons with delays of up to {delays.longest} steps. "
            "Give a layer its own state, with the same number of trials, or None for a new trial"
        )
    variables = [state.variables[name].to(per_neuron) for name in names]
    stacked = torch.stack(variables, 2) if names else per_neuron.new_zeros(runs, trials, 0, post)
    return stacked, state.buffer.to(per_neuron)
