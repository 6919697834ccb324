"""A learning rule as a loss on spike times."""

import math

import torch
from torch import Tensor

from spiketorch.checks import InputError, Positive, checked, note, require
from spiketorch.kernels.spike_trains import trace, window_correlator
from spiketorch.learning.rules import ReSuMe, Rule
from spiketorch.learning.windows import tabulate_window
from spiketorch.per_run import PerRun

_RULE = ReSuMe()


class SpikeTimeLoss(torch.nn.Module):
    """A loss on spike times. Its value is the spike-train error, and its gradient is minus the rule's update.

    Both are sums over the batch. `output` is the tensor that a `SpikingLayer` returned. That layer's weights get the
    rule's update directly, and the layers below get their gradient through their surrogates.

    The runs may share the `target`, and `rule` may be a list with an entry for each run. `tau_c` is the time constant
    of the van Rossum distance, in ms.
    """

    def __init__(self, rule: PerRun[Rule] = _RULE, *, dt: float = 1.0, tau_c: float = 10.0) -> None:
        super().__init__()
        self.rule, self.dt, self.tau_c = rule, checked("dt", dt, Positive), checked("tau_c", tau_c, Positive)

    @torch.compiler.disable  # a rule may be any Python code
    def forward(self, output: Tensor, target: Tensor) -> Tensor:
        if output.ndim not in (3, 4) or target.shape not in (output.shape, output.shape[-3:], (1, *output.shape[1:])):
            raise InputError(
                "SpikeTimeLoss expects an output [batch, time, neurons], perhaps with the runs first, and a target "
                f"of the shape {list(output.shape[-3:])}, not {list(output.shape)} and {list(target.shape)}"
            )
        dt = getattr(output, "_spiketorch_dt", self.dt)
        require(dt == self.dt, f"SpikeTimeLoss has dt={self.dt:g}, but the layer has dt={dt:g}")
        dtype = output.dtype if output.is_floating_point() else torch.get_default_dtype()
        error = (output.detach().to(dtype) - target.detach().to(dtype)).reshape(-1, *output.shape[-3:])
        value = (trace(error.mT, math.exp(-dt / self.tau_c)).square().sum() * dt / self.tau_c).to(dtype)
        if not (output.requires_grad and torch.is_grad_enabled()):
            return value
        placeholder = _drive_placeholder(output)
        window = tabulate_window(self.rule, placeholder.shape[2], dt, error.new_ones(len(error)))
        grad_drive = window_correlator(window, placeholder.shape[2])(error).mT
        return value + (placeholder * grad_drive).sum()


def _drive_placeholder(output: Tensor) -> Tensor:
    """Return the placeholder for the layer's drive: zeros `[runs, batch, arrival steps, neurons]` with a gradient."""
    if (placeholder := getattr(output, "_spiketorch_drive", None)) is not None:
        return placeholder
    note(
        "SpikeTimeLoss did not get the very tensor that a SpikingLayer returned. So the rule's update is taken for the "
        "gradient of the spikes, and reaches the weights through the surrogate"
    )
    return (output - output.detach()).reshape(-1, *output.shape[-3:])
