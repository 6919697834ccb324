"""What all layers share: their neurons, their settings, and the checks around a call."""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from spiketorch.checks import Count, InputError, Positive, checked, note, require
from spiketorch.kernels.arguments import Delays
from spiketorch.kernels.selection import BackendName
from spiketorch.learning.surrogate import Surrogate, settings_of
from spiketorch.model.layer import LayerOutput, LayerState, run_layer
from spiketorch.model.layer_neurons import Fields, LayerNeurons
from spiketorch.nn.descriptions import neuron_settings, neuron_text, require_same_settings
from spiketorch.nn.fractions import FieldRanges
from spiketorch.per_run import PerRun
from spiketorch.tracing.neuron import Neuron, per_neuron_fields


class LayerTensors(NamedTuple):
    """A layer's parameters as the kernels take them, with the runs first."""

    weights: Tensor | None
    per_neuron: Tensor
    recurrent: Tensor | None
    delays: Delays


def on_host() -> contextlib.AbstractContextManager[Any]:
    """Within the block, new tensors are on the CPU, whatever device the user has made the default."""
    return contextlib.nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")


class Layer(torch.nn.Module):
    """The base class of `SpikingLayer`, `Neurons` and `Readout`.

    The settings are plain attributes. `_derive` checks them, and computes all that follows from them. It runs again
    when a setting is assigned or the layer is unpickled, so nothing that is derived can be out of date.
    """

    neuron: PerRun[Neuron]
    dt: float
    runs: int | None
    backend: str
    outputs: int
    batch_first: bool = True  # such defaults serve the pickles of earlier releases
    surrogate: PerRun[Surrogate] = Surrogate()

    _assignable: ClassVar[tuple[str, ...]] = ("neuron", "surrogate", "dt", "backend", "batch_first")
    _stored: ClassVar[tuple[str, ...]] = ("dt",)  # besides the neuron, these give the parameters their meaning
    _derived: ClassVar[tuple[str, ...]] = ("_fields", "_neurons", "_ranges", "_shortest_checked")
    _observer: Callable[["Layer", Tensor, Tensor | None], None] | None = None  # `cost` sees the inputs and spikes here

    def _configure(self, **settings: Any) -> None:
        """Take some settings. If they are refused, the layer stays as it was."""
        before = dict(vars(self))
        vars(self).update({name: tuple(x) if isinstance(x, list) else x for name, x in settings.items()})
        try:
            with on_host():
                self._derive()
            if "_fields" in before:
                _require_same_fields(before["_fields"], self._fields)
        except BaseException:
            vars(self).clear()
            vars(self).update(before)
            raise

    def _check(self, **kinds: Any) -> None:
        vars(self).update({name: checked(name, getattr(self, name), kind) for name, kind in kinds.items()})

    def _derive(self) -> None:
        self._check(outputs=Count, dt=Positive, runs=Count | None, backend=BackendName, batch_first=bool)
        self._fields = Fields(self.neuron, self.runs or 1, self.outputs, self.dt)
        self._ranges = FieldRanges(self._fields) if self._fields.learns else None
        self._shortest_checked = math.inf  # in steps. `_warn_if_silent` looks only at shorter trials

    def _trace(self, fields: Fields, has_bias: bool) -> None:
        surrogates = settings_of(self.surrogate)
        self._neurons = LayerNeurons(fields, self.dt, has_bias=has_bias, backend=self.backend, surrogates=surrogates)

    def _sizes(self) -> dict[str, Any]:
        """Return the settings that the shapes of the parameters fix, as those have them now."""
        return {"runs": self.runs}

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._assignable:
            self._configure(**{name: value})
        elif name in ("runs", "outputs", "shape", "delays", "recurrent", "learn_delays") and name in self._sizes():
            require(
                value == self._sizes()[name],
                f"{name}={value} does not fit the parameters of this {type(self).__name__}. Create a new one",
            )
            self._configure(**{name: value})
        else:
            super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name not in self._derived}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._configure()

    def _settings(self) -> dict[str, Any]:
        return neuron_settings(self.neuron) | {name: getattr(self, name) for name in self._stored}

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        """The settings go into the metadata, so that the entries of a `state_dict` are the parameters alone."""
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if hasattr(destination, "_metadata"):
            destination._metadata[prefix[:-1]]["settings"] = self._settings()

    def _load_from_state_dict(self, state_dict: Any, prefix: str, metadata: Any, *others: Any) -> None:
        name = f"the {type(self).__name__} {prefix[:-1]}".strip()
        require_same_settings(name, metadata.get("settings", {}), self._settings())
        super()._load_from_state_dict(state_dict, prefix, metadata, *others)
        self._shortest_checked = math.inf

    def _replicate_for_data_parallel(self) -> Any:
        require(not self.runs, "DataParallel would split and join along the runs. Use DistributedDataParallel")
        return super()._replicate_for_data_parallel()

    def _options_text(self, *names: str) -> str:
        shown = [*names, "dt", "runs", *["batch_first"] * (not self.batch_first)]
        texts = [f"{name}={getattr(self, name)}" for name in shown] + [f"neuron={neuron_text(self.neuron)}"]
        return ", ".join(texts + [f"surrogate={self.surrogate}"] * (self.surrogate != Layer.surrogate))

    def _add_fields(self) -> None:
        """Register the fraction of each `PerNeuron` field."""
        for name, learns in self._fields.learns.items():
            fraction = torch.empty(*[self.runs] if self.runs else [], self.outputs)
            if learns:
                self.register_parameter(f"{name}_fraction", torch.nn.Parameter(fraction))
            else:
                self.register_buffer(f"{name}_fraction", fraction)

    def _reset_fields(self) -> None:
        with on_host():
            uniform = {
                name: torch.rand(self.runs or 1, self.outputs, dtype=torch.float32) for name in self._fields.learns
            }
            self._set_fields({name: self._fields.initial(name, each) for name, each in uniform.items()})

    @torch.no_grad()
    def _set_fields(self, values: dict[str, Tensor]) -> None:
        if self._ranges:
            fractions = self._ranges.fractions(torch.stack([values[name].double() for name in self._fields.learns], 1))
            for own, each in zip(self._fractions(), fractions.unbind(1), strict=True):
                own.copy_(each.reshape(own.shape))

    def _fractions(self) -> list[Tensor]:
        return [getattr(self, f"{name}_fraction") for name in self._fields.learns]

    def _field_rows(self) -> Tensor | None:
        return None if self._ranges is None else self._ranges.values(self._fractions())

    def _field_values(self) -> dict[str, Tensor]:
        """Return each field as `[runs, outputs]`."""
        rows = self._field_rows()
        return {} if rows is None else dict(zip(self._fields.learns, rows.unbind(1), strict=True))

    def _by_run(self, tensor: Tensor) -> Tensor:
        return tensor if self.runs else tensor[None]

    def _batch_first(self, inputs: Tensor, shape: Sequence[int]) -> Tensor:
        """Check that each step of the inputs has this shape, and return them as `[runs|1, batch, time, *shape]`."""
        name, ndim = type(self).__name__, 2 + len(shape)
        if not isinstance(inputs, Tensor):
            raise InputError(f"{name} takes a tensor, not a {type(inputs).__name__}")
        if not torch.compiler.is_compiling() and (
            torch._C._are_functorch_transforms_active() or torch.jit.is_tracing()
        ):
            raise InputError(f"{name} works in neither torch.func nor torch.jit. Use runs=N, or torch.compile")
        by_run = self.runs and inputs.ndim == ndim + 1 and inputs.shape[0] in (1, self.runs)
        fits = (by_run or inputs.ndim == ndim) and tuple(inputs.shape[-len(shape) :]) == tuple(shape)
        if not fits or inputs.shape[-ndim + self.batch_first] == 0:
            own = f"{'batch, time' if self.batch_first else 'time, batch'}, {', '.join(map(str, shape))}]"
            expected = f"[{own} or [{self.runs}, {own}" if self.runs else f"[{own}"
            raise InputError(f"{name} expects inputs of the shape {expected}, not {list(inputs.shape)}")
        inputs = inputs if by_run else inputs[None]
        return inputs if self.batch_first else inputs.transpose(1, 2)

    def _as_given(self, steps: Tensor) -> Tensor:
        """Return values `[runs, batch, time, neurons]` with their dimensions as the user expects them."""
        steps = steps if self.batch_first else steps.transpose(1, 2)
        return steps if self.runs else steps.squeeze(0)

    def _tensors(self, like: Tensor) -> LayerTensors:
        """Return the parameters, for inputs with the dtype and the device of `like`."""
        raise NotImplementedError

    def _simulate(
        self, source: Tensor, state: LayerState | None = None, record: Sequence[str] = (), needs_state: bool = False
    ) -> LayerOutput:
        """Simulate inputs `[runs|1, batch, time, inputs]`. The result has the runs and then the batch first."""
        weights, per_neuron, recurrent, delays = self._tensors(source)
        result = run_layer(
            self._neurons, source, weights=weights, per_neuron=per_neuron, recurrent=recurrent, delays=delays,
            backend=self.backend, state=state, record=record, needs_state=needs_state,
        )  # fmt: skip
        if self._observer is not None:
            self._observer(self, source, result.outputs)
        return result

    def _spikes(self, result: LayerOutput) -> Tensor:
        spikes = self._as_given(result.outputs)
        if torch.compiler.is_compiling():  # `SpikeTimeLoss` cannot search a compiled graph for this layer
            spikes._spiketorch_drive = result._drive, self.dt, self.batch_first  # type: ignore[attr-defined]
        return spikes

    def _continue(self, source: Tensor, state: LayerState | None, record: Sequence[str] = ()) -> LayerOutput:
        """Do the work of `run`. Without `runs`, the state has no such dimension."""
        require(
            state is None or isinstance(state, LayerState), "state must be the .state of an earlier result, or None"
        )
        if state is not None and not self.runs:
            state = LayerState({name: each[None] for name, each in state.variables.items()}, state.buffer[None])
        result = self._simulate(source, state, [record] if isinstance(record, str) else record, needs_state=True)
        run, rest = slice(None) if self.runs else 0, self._fields.rest(self._field_values()).to(source)
        variables = {name: each[run] for name, each in result.state.variables.items()}
        state = LayerState(variables, result.state.buffer[run], rest[run])
        traces = {name: self._as_given(each) for name, each in result.traces.items()}
        return LayerOutput(self._spikes(result), state, traces, result._drive)

    def _is_checked(self, source: Tensor) -> bool:
        return torch.compiler.is_compiling() or source.is_meta or source.shape[2] >= self._shortest_checked

    def _warn_if_silent(self, source: Tensor, outputs: Tensor, delay: int, advice: str | None) -> None:
        """Warn once if whole trials give nothing but zeros. `delay` is the first step that an input can reach.

        The check makes the host wait, so it is made on the first trials with any input, and then only on shorter ones.
        """
        if self._is_checked(source):
            return
        name, steps = f"{type(self).__name__}({self.extra_repr()})", source.shape[2]
        if steps <= delay:
            problem = f"no input arrives within a trial of {steps} steps, as it takes {delay}. Shorten the first delay"
        elif not source.any():
            return
        else:
            silent = ~outputs.flatten(1).any(1) & source.flatten(1).any(1)
            runs = f" in {int(silent.sum())} of {self.runs} runs" if self.runs else ""
            problem = f"all outputs are 0{runs}. {advice}" if advice and silent.any() else ""
        self._shortest_checked = 0 if problem else steps
        if problem:
            note(f"{name}: {problem}")


def _require_same_fields(old: Fields, new: Fields) -> None:
    before, after = ([per_neuron_fields(each.neurons[i]) for i in each.index.tolist()] for each in (old, new))
    require(
        before == after and (old.size == new.size or not old.learns),
        "a layer's PerNeuron fields are its parameters, and cannot be replaced. Create a new layer",
    )
