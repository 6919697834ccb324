"""Turns any rule into the table that the kernels read."""

import torch
from torch import Tensor

from spiketorch.checks import InputError, require
from spiketorch.kernels.arguments import Window
from spiketorch.learning.rules import Rule
from spiketorch.per_run import PerRun, distinct


def sample_window(rule: Rule, lags: Tensor) -> Tensor:
    """Evaluate a rule's window at `lags` ms. The rule may be a user's, so its result is checked."""
    name = type(rule).__name__
    require(callable(getattr(rule, "window", None)), f"the rule {name} has no method window(lag)")
    try:
        values = torch.as_tensor(rule.window(lags.clone())).detach().double()
    except Exception as error:  # a user's own code
        raise InputError(f"{name}.window failed: {type(error).__name__}: {error}") from error
    require(values.shape == lags.shape, f"{name}.window must return one value for each lag")
    require((values.abs() < 1e30).all(), f"{name}.window returned NaN or infinity")
    return values


def tabulate_window(rule: PerRun[Rule], longest: int, dt: float, gain: Tensor) -> Window:
    """Tabulate the window at every lag up to `longest` steps, without the tails that are lost in rounding.

    Cutting the tails keeps the update linear in the trial's length. Each rule is cut on its own, so a run's numbers do
    not depend on the other rules in the batch.
    """
    rules, index = distinct("rule", rule, len(gain))
    lags = torch.arange(-longest, longest + 1, dtype=torch.float64) * dt
    values = torch.stack([sample_window(each, lags) for each in rules])
    negligible = values.abs().amax(1, keepdim=True) * torch.finfo(gain.dtype).eps / 4
    far = values[:, :1]
    offset = torch.where(((far - values[:, -1:]).abs() <= negligible) & (far.abs() > negligible), far, 0)
    values = torch.where((values - offset).abs() > negligible, values - offset, 0)
    support = [longest, *values.any(0).nonzero()[:, 0].tolist()]  # lag 0 is always in it
    table = values[:, min(support) : max(support) + 1]
    return Window(
        table=(table if len(rules) == 1 else table[index]).to(gain).contiguous(),
        first_lag=min(support) - longest,
        offset=offset[index, 0].to(gain),
        gain=gain.contiguous(),
    )
