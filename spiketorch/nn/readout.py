"""The layer that turns spikes into logits or other real outputs."""

from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor

from spiketorch.checks import Positive, require, whole_steps
from spiketorch.kernels.arguments import NO_DELAY, Delays, ReadoutMode
from spiketorch.kernels.equations import readout_forward, step_shares
from spiketorch.kernels.precision import full_precision
from spiketorch.model.compiling import never_compiled
from spiketorch.model.constraint import Constraint
from spiketorch.model.layer import LayerOutput, LayerState
from spiketorch.model.neuron import LIF, is_plain_lif
from spiketorch.model.readout import ReadoutPopulation
from spiketorch.nn.as_torch_does import as_one_operation, refresh_weights
from spiketorch.nn.functions import curves
from spiketorch.nn.synapses import Synapses
from spiketorch.per_run import PerRun, distinct

Lengths = Tensor | Sequence[int] | None
_NEURON = LIF()
_IF_SILENT = "The inputs come too late for the delays. Use longer trials, or a shorter first delay"


class _Bindings(dict[Any, Any]):
    def __deepcopy__(self, memo: Any) -> "_Bindings":
        """A parametrized module is copied without `__getstate__`, and bound kernels cannot be copied."""
        return _Bindings()


class Readout(Synapses):
    """A layer of neurons that never fire. It maps inputs `[batch, time, inputs]` to logits `[batch, classes]`.

    A logit is `gain` times the voltage above rest, in units of the threshold: its mean over the trial, or its value at
    `time` ms. With `mode="max"` it is the maximum over the trial. With `mode="steps"` the layer returns the value of
    each step, `[batch, time, classes]`. The other options are those of `SpikingLayer`, and its neuron is a plain `LIF`.
    """

    gain: float
    time: float | None
    mode: str = "mean"
    _assignable = (*Synapses._assignable, "gain", "time", "mode")
    _stored = (*Synapses._stored, "gain", "time", "mode")
    _derived = (*Synapses._derived, "_readout", "_membrane", "_bindings")

    def __init__(
        self,
        inputs: int,
        classes: int,
        *,
        delays: int = 10,
        delay_step: float = 1.0,
        neuron: PerRun[LIF] = _NEURON,
        dt: float = 1.0,
        runs: int | None = None,
        backend: str = "auto",
        gain: float = 10.0,
        time: float | None = None,
        bias: bool = False,
        first_delay: float | None = None,
        mode: str = "mean",
        learn_delays: bool = False,
        batch_first: bool = True,
        constraint: Constraint | None = None,
    ) -> None:
        super().__init__(
            inputs=inputs,
            outputs=classes,
            delays=delays,
            delay_step=delay_step,
            neuron=neuron,
            dt=dt,
            runs=runs,
            backend=backend,
            gain=gain,
            time=time,
            bias=bias,
            first_delay=first_delay,
            mode=mode,
            learn_delays=learn_delays,
            batch_first=batch_first,
            constraint=constraint,
        )
        self.reset_parameters()

    def _check_settings(self) -> None:
        super()._check_settings()
        self._check(gain=Positive, time=Positive | None, mode=ReadoutMode)
        neurons, _ = distinct("neuron", self.neuron, self.runs or 1)
        require(
            all(map(is_plain_lif, neurons)),
            "the neuron of a Readout never fires, and must be a LIF without refractory, reset_mode or PerNeuron fields",
        )
        require(self.time is None or self.mode == "mean", f"a Readout takes one time or mode={self.mode}, and not both")

    def _population(self, size: int) -> ReadoutPopulation:
        at = None if self.time is None else whole_steps("time", self.time, self.dt)
        mode = cast(ReadoutMode, self.mode)
        return ReadoutPopulation(name="layer", size=size, neuron=self.neuron, gain=self.gain, mode=mode, at=at)

    def _derive(self) -> None:
        super()._derive()
        self._readout = self._population(self.outputs)
        self._membrane = self._lowered.layer.membranes()  # this is no buffer, which .float() would round for good
        self._bindings = _Bindings()  # the kernels that `Stack` has bound for the layers up to this one

    def _initial_weights(self, normal: Tensor) -> Tensor:
        return 0.3 * normal

    def _own_options(self) -> list[str]:
        return ["gain", "mode" if self.time is None else "time"]

    @as_one_operation
    def forward(self, inputs: Tensor, lengths: Lengths = None) -> Tensor:
        """`lengths` is the number of steps of each trial. The padding after them changes nothing, and gives 0."""
        source = self._checked(inputs)
        if (within := self._within(lengths, source)) is not None:
            source = source.where(within, 0)
        if self._readout.has_curve(lengths is not None):
            outputs = self._from_curve(source, within)
            self._warn_if_too_short(source, outputs)
            return outputs if self.runs else outputs.squeeze(0)
        outputs = self._simulate(source).outputs
        self._warn_if_too_short(source, outputs)
        return self._report(outputs, within)

    @as_one_operation
    def run(self, inputs: Tensor, state: LayerState | None = None) -> LayerOutput:
        """Take the steps of `inputs` from `state`. In any `mode`, the result has the `outputs` of each step."""
        refresh_weights(self)
        return self._continue(self._checked(inputs), state)

    def _from_curve(self, source: Tensor, within: Tensor | None) -> Tensor:
        tensors = self._tensors(source)
        weights = tensors.weights
        assert weights is not None
        by_delay = self._curves(source, self._lowered.delays(tensors))
        with full_precision(source.device):
            logits, _ = readout_forward(source, weights, by_delay)
        if not self._has_bias:
            return logits
        shares = self._curves(source, NO_DELAY)[..., None]
        return logits + tensors.per_neuron * (shares if within is None else shares * within).sum(2)

    def _curves(self, source: Tensor, delays: Delays) -> Tensor:
        """Return what an input at each step adds to a logit through each delay, `[runs, delay, time]`."""
        steps = source.shape[2]
        at = self._readout.at
        own = curves(self._membrane, self.gain, at, steps, delays.number, delays.first, delays.spacing, source.dtype)
        return own if source.is_cpu else own.to(source.device, non_blocking=True)

    def _report(self, outputs: Tensor, within: Tensor | None) -> Tensor:
        """Turn the outputs of each step, `[runs, batch, time, classes]`, into what the `mode` asks for."""
        if self.mode == "steps":
            return self._as_given(outputs if within is None else outputs.where(within, 0))
        lengths = outputs.new_full((), outputs.shape[2], dtype=torch.int64) if within is None else within.sum((1, 2))
        logits = (outputs * step_shares(outputs.detach(), self.mode, lengths)).sum(2)
        return logits if self.runs else logits.squeeze(0)

    def _warn_if_too_short(self, source: Tensor, outputs: Tensor) -> None:
        if not self._is_checked(source):
            # A readout at a given time also sees what arrives after the trial.
            delay = self._lowered.layer.delays.first if self.time is None else 0
            self._warn_if_silent(source, outputs, delay, _IF_SILENT if self.weight.any() else None)

    def _within(self, lengths: Lengths, source: Tensor) -> Tensor | None:
        """Return whether each step lies within its trial, `[batch, time, 1]`."""
        if lengths is None:
            return None
        _, trials, steps, _ = source.shape
        own = _checked_lengths(lengths, trials, steps)
        return (torch.arange(steps, device=source.device) < own.to(source.device)[:, None])[..., None]


@never_compiled
def _checked_lengths(lengths: Tensor | Sequence[int], trials: int, steps: int) -> Tensor:
    own = torch.as_tensor(lengths, device="cpu")
    require(
        own.shape == (trials,) and not (trials and own.is_floating_point()) and ((own >= 1) & (own <= steps)).all(),
        f"lengths must be {trials} whole numbers from 1 to {steps}, one for each trial",
    )
    return own
