"""The layer that turns spikes into logits or other real outputs."""

from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor

from spiketorch.checks import Positive, checked, require, whole_steps
from spiketorch.kernels.arguments import ReadoutMode
from spiketorch.kernels.equations import by_delay, readout_forward, step_shares
from spiketorch.model.layer import LayerOutput, LayerState, run_layer
from spiketorch.model.layer_neurons import Fields, LayerNeurons
from spiketorch.model.neuron import LIF, discretize, is_plain_lif
from spiketorch.model.readout import Integrator
from spiketorch.nn.functions import curve
from spiketorch.nn.synapses import Synapses
from spiketorch.per_run import PerRun, map_runs, tabulate

_NEURON = LIF()


class Readout(Synapses):
    """A layer of neurons that never fire. It maps inputs `[batch, time, inputs]` to logits `[batch, classes]`.

    A logit is `gain` times the voltage above rest, in units of the threshold: its mean over the trial, or its value at
    `time` ms. With `mode="max"` it is the maximum over the trial. With `mode="steps"` the layer returns the value of
    each step, `[batch, time, classes]`. The other options are those of `SpikingLayer`, and its neuron is a plain `LIF`.
    """

    _initial_scale = 0.3

    def __init__(
        self, inputs: int, classes: int, *, delays: int = 10, delay_step: float = 1.0, neuron: PerRun[LIF] = _NEURON,
        dt: float = 1.0, runs: int | None = None, backend: str = "auto", gain: float = 10.0, time: float | None = None,
        bias: bool = False, first_delay: float | None = None, mode: str = "mean", learn_delays: bool = False,
    ) -> None:  # fmt: skip
        super().__init__(
            inputs, classes, delays=delays, delay_step=delay_step, neuron=neuron, dt=dt, runs=runs, backend=backend,
            bias=bias, first_delay=first_delay, learn_delays=learn_delays,
        )  # fmt: skip
        require(
            all(map(is_plain_lif, self._fields.neurons)),
            "the neuron of a Readout never fires, and must be a LIF without refractory, reset_mode or PerNeuron fields",
        )
        # No buffer, which .float() would round for good.
        self._membrane = tabulate("neuron", neuron, runs or 1, lambda each: discretize(each, dt))
        self.reset_parameters()
        self.gain, self.time = checked("gain", gain, Positive), checked("time", time, Positive | None)
        self._at = None if time is None else whole_steps("time", time, dt)
        self.mode = checked("mode", mode, ReadoutMode)
        require(time is None or mode == "mean", f"a Readout takes the value at one time, or mode={mode}, and not both")
        self._trace()

    def _trace(self) -> None:
        """Trace the neurons for the modes that need each step. Their gain is 1, since `gain` may be changed later."""
        neuron = map_runs(self.neuron, lambda each: Integrator.of(cast(LIF, each), 1.0, self.dt))
        fields = Fields(neuron, self.runs or 1, self.outputs, self.dt)
        self._neurons = LayerNeurons(fields, self.dt, has_bias=self.bias is not None, backend=self.backend)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_neurons" not in state:
            self.mode = "mean"
            self._trace()

    def forward(self, inputs: Tensor, lengths: Tensor | Sequence[int] | None = None) -> Tensor:
        """`lengths` is the number of steps of each trial. The padding after them changes nothing, and gives 0."""
        if self.mode == "mean" and lengths is None:
            return self._from_curve(inputs)
        require(self.time is None, "a Readout at one time takes no lengths")
        outputs = self._run(inputs, None, needs_state=False).outputs
        trials, steps = outputs.shape[-3:-1]
        own = torch.full((trials,), steps) if lengths is None else _checked_lengths(lengths, trials, steps)
        if self.mode == "steps":
            return outputs if lengths is None else outputs * (torch.arange(steps) < own[:, None]).to(outputs)[..., None]
        return (outputs * step_shares(outputs.detach(), self.mode, own.to(outputs.device))).sum(-2)

    def run(self, inputs: Tensor, state: LayerState | None = None) -> LayerOutput:
        """Take the steps of `inputs` from `state`. In any `mode`, the result has the `outputs` of each step."""
        return self._as_returned(self._run(inputs, self._with_runs(state), needs_state=True), self._fields.rest({}))

    def _run(self, inputs: Tensor, state: LayerState | None, needs_state: bool) -> LayerOutput:
        source, weights = self._checked(inputs), self._weights()
        result = run_layer(
            self._neurons, source, weights=weights, delays=self._delays(), backend=self.backend, state=state,
            per_neuron=self._neurons.per_neuron(self._bias(), {}, weights), needs_state=needs_state,
        )  # fmt: skip
        outputs = self.gain * (result.outputs if self.runs else result.outputs.squeeze(0))
        return LayerOutput(outputs, result.state, result.traces, result._drive)

    def _from_curve(self, inputs: Tensor) -> Tensor:
        """The mean and the value at one time are linear in the inputs, so they take two matrix products."""
        source, weights = self._checked(inputs), self._weights()
        steps, delays = source.shape[2], self._delays()
        own = curve(self._membrane, self.gain, self._at, steps, steps + delays.longest).to(weights, non_blocking=True)
        logits, _ = readout_forward(source, weights, by_delay(own, steps, delays).contiguous())
        if (bias := self._bias()) is not None:
            logits = logits + bias[:, None] * own[:, None, :steps].sum(2, keepdim=True)
        return logits if self.runs else logits.squeeze(0)


@torch.compiler.disable
def _checked_lengths(lengths: Tensor | Sequence[int], trials: int, steps: int) -> Tensor:
    own = torch.as_tensor(lengths).cpu()
    require(
        own.shape == (trials,) and not own.is_floating_point() and ((own >= 1) & (own <= steps)).all(),
        f"lengths must be {trials} whole numbers from 1 to {steps}, one for each trial",
    )
    return own
