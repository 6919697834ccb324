"""Constraints on the weights of a connection: which synapses exist, their signs, their bits, and whether they learn."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np
import torch
from torch import Tensor

from spiketorch.checks import Bound, InputError, Probability, checked, require

_Bits = Annotated[int, Bound(lambda x: 2 <= x <= 16, "from 2 to 16")]
_Density = Annotated[float, Bound(lambda x: 0 < x <= 1, "above 0, and at most 1")]


@dataclass(frozen=True, eq=False)
class Constraint:
    """Limits on the weights of a connection. They hold exactly after every update."""

    mask: Any = None
    """The pairs of neurons that are joined, `[pre, post]` or `[runs, pre, post]`. `[runs|1, pre, post, delay]` chooses
    single synapses. All other weights are 0."""
    density: float = 1.0
    """The share of the pairs that are joined, within any `mask`. Each run draws its own, and all neurons keep the same
    share of their inputs."""
    signs: Any = None
    """For each source neuron +1, -1, or 0 for a free sign, as `[pre]` or `[runs, pre]`. A number from 0 to 1 is the
    share of excitatory neurons. Those are the first ones, and the others are inhibitory."""
    bits: Any = None
    """The weights are whole numbers up to plus or minus `2**(bits - 1) - 1`, times one scale for each run. A list has
    an entry for each run, and None there stands for full precision."""
    learn: bool = True  # if not, the weights stay as they are

    def __post_init__(self) -> None:
        bits = self.bits.tolist() if isinstance(self.bits, np.ndarray | Tensor) else self.bits
        bits_kind: Any = tuple[_Bits | None, ...] if isinstance(bits, Sequence) else _Bits | None
        vars(self).update(
            mask=None if self.mask is None else _checked_mask(self.mask),
            density=checked("constraint.density", self.density, _Density),
            signs=None if self.signs is None else _checked_signs(self.signs),
            bits=checked("constraint.bits", bits, bits_kind),
            learn=checked("constraint.learn", self.learn, bool),
        )

    def __repr__(self) -> str:
        shown = {name: each for name, each in vars(self).items() if each is not None}
        texts = (
            f"{name}=<{' x '.join(map(str, each.shape))}>" if isinstance(each, Tensor) else f"{name}={each}"
            for name, each in shown.items()
            if isinstance(each, Tensor) or each != getattr(Constraint, name)
        )
        return f"Constraint({', '.join(texts)})"


ByLayer = Constraint | Sequence[Constraint | None] | None
"""One constraint for all layers, or one for each."""


def for_each_layer(
    constraint: ByLayer, recurrent_constraint: ByLayer, is_recurrent: Sequence[bool]
) -> dict[str, list[Constraint | None]]:
    """Return each layer's constraint on its `weights` and on its `recurrent_weights`.

    Two constraints are for the hidden layers and for the output. The recurrent ones may leave out the output.
    """
    layers = len(is_recurrent)
    feeds = list(constraint) if isinstance(constraint, Sequence) else [constraint]
    require(
        len(feeds) in (0, 1, layers) or (len(feeds) == 2 and layers > 1),
        f"constraint has {len(feeds)} entries, but needs one, two (hidden layers, output), or one for each of {layers} "
        "layers",
    )
    if len(feeds) < layers:
        feeds = (feeds[:1] or [None]) * (layers - 1) + (feeds[-1:] or [None])
    loops = list(recurrent_constraint) if isinstance(recurrent_constraint, Sequence) else [recurrent_constraint]
    require(any(is_recurrent) or not any(loops), "recurrent_constraint needs a recurrent layer. Set network.recurrent")
    if len(loops) <= 1:
        loops = [loops[0] if loops and own else None for own in is_recurrent]
    require(
        len(loops) in (layers - 1, layers),
        f"recurrent_constraint has {len(loops)} entries, but needs one, or one for each of {layers} layers",
    )
    return {"weights": feeds, "recurrent_weights": [*loops, None][:layers]}


def _as_tensor(name: str, values: Any, allowed: Sequence[int]) -> Tensor:
    try:
        tensor = values.detach().cpu() if isinstance(values, Tensor) else torch.from_numpy(np.array(values))
    except (TypeError, ValueError) as error:
        raise InputError(f"constraint.{name} must be an array of numbers, not {values!r:.60}") from error
    is_allowed = torch.stack([tensor == each for each in allowed]).any(0)
    require(is_allowed.all(), f"constraint.{name} must hold only the values {', '.join(map(str, allowed))}")
    return tensor


def _checked_mask(mask: Any) -> Tensor:
    return _as_tensor("mask", mask, (0, 1)).to(torch.bool, copy=True)


def _checked_signs(signs: Any) -> Tensor | float:
    if isinstance(signs, Sequence) or np.ndim(signs):
        return _as_tensor("signs", signs, (-1, 0, 1)).to(torch.int8, copy=True)
    share: float = checked("constraint.signs", signs.item() if hasattr(signs, "item") else signs, Probability)
    return share


def drawn(
    constraint: Constraint, name: str, shape: Sequence[int], uniform: Callable[[], Tensor] | None = None
) -> Constraint:
    """Return the constraint with a mask, signs and bits for each run, and nothing left to draw.

    `shape` is that of the learned weights, `[runs, pre, post, delay]`, and an error calls the constraint `name`.
    `uniform` gives random numbers `[runs, pre, post]` for a `density`.
    """
    require(isinstance(constraint, Constraint), f"{name} must be a Constraint or None, not {constraint!r:.60}")
    runs, pre, post, delays = shape
    mask = constraint.mask
    if mask is not None:
        mask = _for_each_run(f"{name}.mask", mask, runs, (pre, post, delays) if mask.ndim == 4 else (pre, post))
    if constraint.density < 1:
        require(uniform, f"{name} has a density, which is yet to be drawn. Give it to Architecture or to constrain")
        assert uniform is not None
        mask = _thinned(mask, constraint.density, uniform())
    signs = constraint.signs
    if isinstance(signs, float):
        signs = torch.where(torch.arange(pre, device="cpu") < round(signs * pre), 1, -1)
    if signs is not None:
        signs = _for_each_run(f"{name}.signs", signs, runs, (pre,))
    bits = constraint.bits if isinstance(constraint.bits, tuple) else (constraint.bits,) * runs
    require(len(bits) == runs, f"{name}.bits has {len(bits)} entries: give one number, or one for each of {runs} runs")
    return Constraint(mask=mask, signs=signs, bits=None if constraint.bits is None else bits, learn=constraint.learn)


def constraint_of_runs(constraint: Constraint, runs: Sequence[int]) -> Constraint:
    """Return a `drawn` constraint for some of its runs."""
    return replace(
        constraint,
        mask=None if constraint.mask is None else constraint.mask[list(runs)],
        signs=None if constraint.signs is None else constraint.signs[list(runs)],
        bits=constraint.bits and [constraint.bits[run] for run in runs],
    )


def _for_each_run(name: str, values: Tensor, runs: int, shape: tuple[int, ...]) -> Tensor:
    require(
        values.shape in (shape, (1, *shape), (runs, *shape)),
        f"{name} has the shape {list(values.shape)}, but this connection needs {list(shape)} or {[runs, *shape]}",
    )
    return values.expand(runs, *shape)


def _thinned(mask: Tensor | None, density: float, uniform: Tensor) -> Tensor:
    """Keep a share of each neuron's sources. Where that is no whole number, the neurons take turns to round up."""
    joined = torch.ones_like(uniform, dtype=torch.bool) if mask is None else mask if mask.ndim == 3 else mask.any(3)
    totals = (joined.sum(1).cumsum(1).double() * density + 0.5).floor()
    counts = totals.diff(dim=1, prepend=0 * totals[:, :1])
    ranks = uniform.where(joined, math.inf).argsort(dim=1, stable=True).argsort(1)
    kept = ranks < counts[:, None]
    return kept if mask is None or mask.ndim == 3 else mask & kept[..., None]
