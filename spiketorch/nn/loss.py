"""A learning rule as a loss on spike times."""

import math
from typing import Any

import torch
from torch import Tensor

from spiketorch.checks import InputError, Positive, checked, note, require
from spiketorch.kernels.precision import full_precision
from spiketorch.kernels.spike_trains import trace, window_correlator
from spiketorch.learning.rules import ReSuMe, Rule
from spiketorch.learning.windows import tabulate_window
from spiketorch.model.compiling import never_compiled
from spiketorch.model.functions import refuse_second_derivatives
from spiketorch.nn.base import on_host
from spiketorch.nn.drive_search import find_drive
from spiketorch.per_run import PerRun

_RULE = ReSuMe()


class SpikeTimeLoss(torch.nn.Module):
    """A loss on spike times. Its value is the spike-train error, and its gradient is minus the rule's update.

    Both are sums over the batch. `output` holds the spikes of a `SpikingLayer` or of `Neurons`, or a part of them. That
    layer's drive gets the rule's update directly, and the layers below get their gradient through their surrogates.

    The runs may share the `target`, and `rule` may be a list with an entry for each run. `tau_c` is the time constant
    of the van Rossum distance, in ms. With `batch_first=False`, time comes before the batch in both arguments.
    """

    batch_first = True  # for pickles of earlier releases

    def __init__(
        self, rule: PerRun[Rule] = _RULE, *, dt: float = 1.0, tau_c: float = 10.0, batch_first: bool = True
    ) -> None:
        super().__init__()
        self.rule = rule
        self.dt = checked("dt", dt, Positive)
        self.tau_c = checked("tau_c", tau_c, Positive)
        self.batch_first = checked("batch_first", batch_first, bool)

    @never_compiled  # a rule may be any Python code
    def forward(self, output: Tensor, target: Tensor) -> Tensor:
        if output.ndim not in (3, 4) or target.shape not in (output.shape, output.shape[-3:], (1, *output.shape[1:])):
            raise InputError(
                "SpikeTimeLoss expects an output [batch, time, neurons], perhaps with the runs first, and a target "
                f"of the shape {list(output.shape[-3:])}, not {list(output.shape)} and {list(target.shape)}"
            )
        dtype = output.dtype if output.is_floating_point() else torch.get_default_dtype()
        error = output.detach().to(dtype) - target.detach().to(dtype)
        traces = trace(self._by_trial(error).mT, math.exp(-self.dt / self.tau_c))
        value = (traces.square().sum() * self.dt / self.tau_c).to(dtype)
        if not (output.requires_grad and torch.is_grad_enabled()):
            return value
        placeholder, error = self._at_drive(output, error)
        with on_host():
            window = tabulate_window(self.rule, placeholder.shape[2], self.dt, error.new_ones(len(error)))
        with full_precision(error.device):
            grad_drive = window_correlator(window, placeholder.shape[2])(error).mT if error.numel() else placeholder
        return _WithGradient.apply(value, grad_drive.detach(), placeholder, output)

    def _by_trial(self, values: Tensor) -> Tensor:
        """Return values in the shape of the output as `[runs, batch, time, neurons]`."""
        values = values if self.batch_first else values.transpose(-3, -2)
        return values if values.ndim == 4 else values[None]

    def _at_drive(self, output: Tensor, error: Tensor) -> tuple[Tensor, Tensor]:
        """Return the tensor that receives the rule's update, and the error at each of its neurons and steps."""
        if (drive := find_drive(output)) is None:
            note(
                "SpikeTimeLoss did not get the spikes of one layer of spiketorch. So the rule's update is taken for "
                "the gradient of the spikes, and reaches the weights through the surrogate"
            )
            return self._by_trial(output), self._by_trial(error)
        require(drive.dt == self.dt, f"SpikeTimeLoss has dt={self.dt:g}, but the layer has dt={drive.dt:g}")
        require(
            drive.batch_first == self.batch_first,
            f"SpikeTimeLoss has batch_first={self.batch_first}, but its spikes have batch_first={drive.batch_first}",
        )
        for move in drive.moves:
            error = move(error)
        return drive.placeholder, error


class _WithGradient(torch.autograd.Function):
    """Gives a value the gradient `grad` with respect to `placeholder`.

    It also takes the spikes, so that the backward pass visits each operation behind them. DistributedDataParallel waits
    for one of those.
    """

    @staticmethod
    def forward(ctx: Any, value: Tensor, grad: Tensor, placeholder: Tensor, spikes: Tensor) -> Tensor:
        ctx.save_for_backward(grad)
        return value.clone()

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        refuse_second_derivatives()
        return None, None, grads[0] * ctx.saved_tensors[0], None
