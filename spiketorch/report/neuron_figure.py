"""A figure of one neuron under a given drive."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from spiketorch.checks import Positive, checked, require
from spiketorch.model.neuron import is_lif
from spiketorch.report.style import BLUE, VERMILION, panels
from spiketorch.tracing.calling import require_drive, require_neuron
from spiketorch.tracing.eager import simulate_typical
from spiketorch.tracing.neuron import Neuron


class Response(NamedTuple):
    """What a neuron does under a drive. Each array has an entry for each step."""

    drive: np.ndarray
    outputs: np.ndarray
    traces: dict[str, np.ndarray]  # by the label of their axis
    dt: float


def plot_neuron(neuron: Neuron, drive: Sequence[float] | Tensor | np.ndarray, *, dt: float = 1.0) -> Figure:
    """Plot a neuron's spikes and each state variable, under a `drive` with one number for each step of `dt` ms.

    A `PerNeuron` field has the mean of its first values.
    """
    found = response(neuron, drive, dt)
    figure, axes = panels(1 + len(found.traces), 1, (8, 1.8 + 1.4 * len(found.traces)), sharex=True)
    draw_response(found, axes[:, 0], type(neuron).__name__)
    return figure


def response(neuron: Any, drive: Any, dt: float) -> Response:
    values = torch.as_tensor(drive, dtype=torch.float64).detach().cpu()
    require(
        values.ndim == 1 and len(values) and values.isfinite().all(), "drive must be one finite number for each step"
    )
    outputs, traces = _simulate(neuron, values[None], checked("dt", dt, Positive))
    named = {name: each[0].numpy() for name, each in traces.items()}
    if is_lif(neuron):
        named = {"rest + v (mV)": named.pop("v") + getattr(neuron.rest, "typical", neuron.rest)} | named
    return Response(values.numpy(), outputs[0].numpy(), named, dt)


def draw_response(found: Response, axes: np.ndarray, title: str) -> None:
    """Draw the drive and the outputs on the first axes, and a state variable on each further one."""
    times = np.arange(len(found.drive)) * found.dt
    fired = found.outputs != 0
    axes[0].plot(times, found.drive, "black", drawstyle="steps-post", linewidth=1)
    if np.isin(found.outputs, (0, 1)).all():
        axes[0].vlines(times[fired], 0, 0.35, VERMILION, linewidth=1, transform=axes[0].get_xaxis_transform())
        title += f": {fired.sum()} spikes"
    else:
        axes[0].twinx().plot(times, found.outputs, VERMILION, linewidth=1)[0].axes.set_ylabel("Output", color=VERMILION)
    axes[0].set(title=title, ylabel="Drive")
    for each, (name, trace) in zip(axes[1:], found.traces.items(), strict=False):
        each.plot(times, trace, BLUE, linewidth=1)
        each.set_ylabel(name)
    axes[-1].set_xlabel("Time (ms)")
    axes[-1].tick_params(labelbottom=True)


def pulse(neuron: Neuron, steps: int, dt: float) -> Tensor:
    """Return a drive that is on for the middle three fifths of the steps, and strong enough for about five spikes."""
    heights = 2 ** (torch.arange(-40, 60, dtype=torch.float64) / 4)
    shape = torch.zeros(steps, dtype=torch.float64)
    shape[steps // 5 : steps - steps // 5] = 1
    enough = heights[_simulate(neuron, heights[:, None] * shape, dt)[0].abs().sum(1) >= 5]
    return shape * (enough[0] if len(enough) else 1)


def _simulate(neuron: Neuron, drive: Tensor, dt: float) -> tuple[Tensor, dict[str, Tensor]]:
    """Simulate one neuron in each trial of a drive `[trials, time]`."""
    require_neuron(neuron)
    require_drive(neuron)
    neuron._require_dt(dt)
    outputs, traces = simulate_typical(neuron, drive, dt)
    return outputs[..., 0], {name: each[..., 0] for name, each in traces.items()}
