"""Clipping of the gradient's norm, for each run on its own."""

import torch
from torch import Tensor

from spiketorch.checks import Positive, checked, require
from spiketorch.nn.base import Layer


@torch.no_grad()
def clip_grad_norm_(model: torch.nn.Module, max_norm: float) -> Tensor:
    """Scale each run's gradient down to a norm of at most `max_norm`. Returns the norms before that, `[runs]`.

    torch's function of this name takes one norm over all parameters, so one run would slow the others down.
    """
    limit = checked("max_norm", max_norm, Positive)
    layers = [x for x in model.modules() if isinstance(x, Layer)]
    runs = {each.runs or 1 for each in layers} or {1}
    own = {id(x) for each in layers for x in each.parameters()}
    require(
        runs == {1} or (len(runs) == 1 and all(id(each) in own for each in model.parameters())),
        "clip_grad_norm_ needs a model whose parameters all belong to layers with the same runs",
    )
    (count,) = runs
    grads = [each.grad for each in model.parameters() if each.grad is not None]
    require(grads, "the model has no gradient to clip. Call backward() first")
    norms = torch.linalg.vector_norm(
        torch.cat([each.reshape(count, -1) for each in grads], 1), dim=1, dtype=torch.float64
    )
    factors = (limit / norms).clamp(max=1).to(grads[0])
    if count == 1:
        torch._foreach_mul_(grads, factors[0])
    else:
        torch._foreach_mul_(grads, [factors.view(-1, *[1] * (each.ndim - 1)) for each in grads])
    return norms
