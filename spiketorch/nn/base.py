"""What all layers share: their neurons, their settings, and the checks around a call."""

import contextlib
import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from spiketorch.checks import Count, InputError, Positive, checked, note, require
from spiketorch.kernels.bptt.protocol import LayerTensors
from spiketorch.kernels.noise import trial_keys
from spiketorch.kernels.selection import BackendName
from spiketorch.learning.surrogate import Surrogate, settings_of
from spiketorch.model.chain import ChainLayer
from spiketorch.model.layer import LayerOutput, LayerState, run_layer
from spiketorch.model.layer_neurons import Fields
from spiketorch.model.lowering import LoweredLayer
from spiketorch.model.parameters import FIELDS, WEIGHTS, Values, Weights
from spiketorch.model.topology import Population
from spiketorch.nn.as_torch_does import refresh_weights
from spiketorch.nn.descriptions import neuron_settings, neuron_text, require_same_settings
from spiketorch.nn.fractions import fraction_groups
from spiketorch.per_run import PerRun
from spiketorch.tracing.neuron import Neuron, per_neuron_fields


def on_host() -> contextlib.AbstractContextManager[Any]:
    """Within the block, new tensors are on the CPU, whatever device the user has made the default."""
    return contextlib.nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")


class Layer(torch.nn.Module):
    """The base class of `SpikingLayer`, `Neurons` and `Readout`.

    The settings are plain attributes. They describe a `ChainLayer`, whose table says which parameters the module has.
    `_derive` runs again when a setting is assigned or the layer is unpickled, so nothing can be out of date.
    """

    neuron: PerRun[Neuron]
    dt: float
    runs: int | None
    backend: str
    outputs: int
    batch_first: bool = True  # such defaults serve the pickles of earlier releases
    surrogate: PerRun[Surrogate] = Surrogate()

    _assignable: ClassVar[tuple[str, ...]] = ("neuron", "surrogate", "dt", "backend", "batch_first")
    _fixed: ClassVar[tuple[str, ...]] = ("runs", "outputs")  # the shapes of the parameters fix these
    _stored: ClassVar[tuple[str, ...]] = ("dt",)  # besides the neuron, these give the parameters their meaning
    _derived: ClassVar[tuple[str, ...]] = ("_lowered", "_neurons", "_fractions", "_shortest_checked")

    def _configure(self, **settings: Any) -> None:
        """Take some settings. If they are refused, the layer stays as it was."""
        before = dict(vars(self))
        vars(self).update({name: tuple(x) if isinstance(x, list) else x for name, x in settings.items()})
        try:
            with on_host():
                self._check_settings()
                self._derive()
            if "_lowered" in before:
                _require_same_fields(before["_lowered"].layer.fields, self._lowered.layer.fields)
        except BaseException:
            vars(self).clear()
            vars(self).update(before)
            raise

    def _check(self, **kinds: Any) -> None:
        vars(self).update({name: checked(name, getattr(self, name), kind) for name, kind in kinds.items()})

    def _check_settings(self) -> None:
        self._check(outputs=Count, dt=Positive, runs=Count | None, backend=BackendName, batch_first=bool)

    def _population(self, size: int) -> Population:
        return Population(name="layer", size=size, neuron=self.neuron)

    def _describe(self, sizes: Mapping[str, Any]) -> ChainLayer:
        """Describe the layer. `sizes` has the settings that are `_fixed`."""
        size = sizes["outputs"]
        return ChainLayer(population=self._population(size), inputs=size, feed=None, runs=self.runs or 1, dt=self.dt)

    def _derive(self) -> None:
        layer = self._describe({name: getattr(self, name) for name in self._fixed})
        self._lowered = LoweredLayer(layer, self.backend, settings_of(self.surrogate))
        self._neurons = self._lowered.neurons  # a readout's step is traced here, since torch.compile cannot do that
        self._fractions = fraction_groups(layer.parameters)
        self._shortest_checked = math.inf  # in steps. `_warn_if_silent` looks only at shorter trials

    def _sizes(self) -> dict[str, Any]:
        """Return the settings that are `_fixed`, as the parameters have them now. A user may have replaced those."""
        return {name: getattr(self, name) for name in self._fixed}

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._assignable:
            self._configure(**{name: value})
        elif name in self._fixed:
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

    def _add_parameters(self) -> None:
        """Register each parameter of the layer's table. One that does not learn is a buffer."""
        leading = [self.runs] if self.runs else []
        for parameter in self._lowered.layer.parameters:
            tensor = torch.empty(*leading, *parameter.shape)
            if parameter.learns:
                self.register_parameter(parameter.module_name, torch.nn.Parameter(tensor))
            else:
                self.register_buffer(parameter.module_name, tensor)

    def _reset_fields(self) -> None:
        fields = self._lowered.layer.fields
        with on_host():
            runs = self.runs or 1
            uniform = {name: torch.rand(runs, groups, dtype=torch.float32) for name, groups in fields.groups.items()}
            self._set_values({FIELDS + name: fields.initial(name, each) for name, each in uniform.items()})

    @torch.no_grad()
    def _set_values(self, learned: Values) -> None:
        """Copy learned values into some or all of the parameters."""
        values = dict(learned)
        for group in self._fractions:
            values |= group.fractions(learned)
        for parameter in self._lowered.layer.parameters:
            if parameter.key in values:
                self._by_run(getattr(self, parameter.module_name)).copy_(values[parameter.key])

    def _values(self, rounded: bool) -> dict[str, Tensor]:
        """Return the learned values of all parameters by their keys, each with the runs first."""
        values = {}
        for group in self._fractions:
            values.update(group.values(self))
        for parameter in self._lowered.layer.parameters:
            if not parameter.is_fraction:
                values[parameter.key] = self._by_run(getattr(self, parameter.module_name))
            if isinstance(parameter, Weights) and parameter.connection.constraint is not None:
                values[parameter.key] = self._constrained(parameter)
            if rounded and parameter.is_rounded:
                values[parameter.key] = values[parameter.key].round()
        return values

    def _constrained(self, parameter: Weights) -> Tensor:
        """Return the weights `[runs, ...]` as their constraint lets them be used."""
        raise NotImplementedError

    def _field_values(self) -> dict[str, Tensor]:
        """Return each field as `[runs, outputs]`."""
        values = self._values(rounded=False)
        fields = self._lowered.layer.fields
        return {name: fields.for_each_neuron(values[FIELDS + name]) for name in fields.learns}

    def _check_parameters(self, device: torch.device | None = None) -> None:
        """Refuse parameters that a user has replaced with unfit ones, or that do not suit inputs on this device."""

    def _by_run(self, tensor: Tensor) -> Tensor:
        return tensor if self.runs else tensor[None]

    def _batch_first(self, inputs: Tensor, shape: Sequence[int]) -> Tensor:
        """Check that each step of the inputs has this shape, and return them as `[runs|1, batch, time, *shape]`."""
        name = type(self).__name__
        ndim = 2 + len(shape)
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
        """Return the parameters as the kernels take them, for inputs with the dtype and the device of `like`."""
        values = self._values(rounded=not self.training)
        if self._lowered.layer.transforms:
            values[WEIGHTS] = self._lowered.layer.used_weights(values)
        return self._lowered.tensors(values, like)

    def _simulate(
        self, source: Tensor, state: LayerState | None = None, record: Sequence[str] = (), needs_state: bool = False
    ) -> LayerOutput:
        """Simulate inputs `[runs|1, batch, time, inputs]`. The result has the runs and then the batch first."""
        return run_layer(
            self._lowered,
            self._tensors(source),
            source,
            backend=self.backend,
            state=state,
            record=record,
            needs_state=needs_state,
            new_noise_keys=lambda: self._draw_noise_keys(source.shape[1]),
        )

    def _draw_noise_keys(self, trials: int) -> Tensor:
        """Take the seeds from torch's generator for the CPU, so that each device gets the same noise."""
        seeds = torch.randint(2**32, (self.runs or 1, 2), device="cpu")
        return trial_keys(seeds, torch.arange(trials, device="cpu"))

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
            state = _indexed(state, None)
        result = self._simulate(source, state, [record] if isinstance(record, str) else record, needs_state=True)
        run = slice(None) if self.runs else 0
        rest = self._lowered.layer.fields.rest(self._field_values()).to(source)
        state = dataclasses.replace(_indexed(result.state, run), rest=rest[run])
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
        name = f"{type(self).__name__}({self.extra_repr()})"
        steps = source.shape[2]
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


def _indexed(state: LayerState, index: int | slice | None) -> LayerState:
    """Apply an index to the first dimension of a state's tensors."""
    variables = {name: each[index] for name, each in state.variables.items()}
    keys = None if state.noise_keys is None else state.noise_keys[index]
    return LayerState(variables, state.buffer[index], noise_keys=keys)


def described(module: Layer) -> tuple[ChainLayer, dict[str, Tensor]]:
    """Return the description of a module as it is now, and its parameters as a `Network` would store them."""
    refresh_weights(module)
    module._check_parameters()
    with on_host():
        layer = module._describe(module._sizes())
        return layer, layer.stored_values(module._values(rounded=True))


def _require_same_fields(old: Fields, new: Fields) -> None:
    before, after = ([per_neuron_fields(each.neurons[i]) for i in each.index.tolist()] for each in (old, new))
    require(
        before == after and (old.size == new.size or not old.learns),
        "a layer's PerNeuron fields are its parameters, and cannot be replaced. Create a new layer",
    )
