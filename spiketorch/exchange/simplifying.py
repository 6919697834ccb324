"""Brings the stages of a model into the form of a NIR graph, which has weights with biases, and no end of a trial."""

import dataclasses
from collections import Counter
from collections.abc import Callable, Sequence

import numpy as np

from spiketorch.checks import require
from spiketorch.exchange.stages import Elementwise, Flattened, OfLayer, OverTime, Pooled, Stage, Weighted

_OF_LAYER = "of a layer"  # a reduction that stands in the metadata of the layer's own node


def simplified(
    stages: Sequence[Stage], steps: int, what: Callable[[Stage], str]
) -> tuple[str | None, dict[Stage, Stage]]:
    """Fold each scaling into the weights before it, and move any reduction over time to the very end.

    Returns that reduction, and the stages to write in their order, each under the last of the given ones that it holds.
    `steps` is the length of the example, and `what` names a stage in an error.
    """
    uses = Counter(source for each in stages for source in each.sources)
    written: dict[Stage, Stage] = {}
    reports: dict[Stage, str | None] = {}
    for stage in stages:
        new = dataclasses.replace(stage, sources=tuple(written[each] for each in stage.sources))
        reports[stage] = _report_after(stage, [reports[each] for each in stage.sources], what)
        if isinstance(new, OfLayer) and new.report == "mean" and uses[stage]:
            reports[stage] = "mean"
            new = dataclasses.replace(new, report=None)
        elif isinstance(new, Elementwise):
            (source,) = stage.sources
            if reports[source] == "sum" and np.allclose(new.factors * steps, 1, 1e-6, 0):
                reports[stage] = "mean"
                new = Stage(sources=new.sources, shape=new.shape, module=new.module)
            elif isinstance(weighted := written[source], Weighted) and uses[source] == 1 and is_by_channel(new):
                del written[source]
                new = folded(weighted, new)
        written[stage] = new
    report = reports[stages[-1]]
    return None if report == _OF_LAYER else report, written


def _report_after(stage: Stage, of_sources: Sequence[str | None], what: Callable[[Stage], str]) -> str | None:
    """Return how a stage's output is reduced over time. Only a stage that could come before that may follow it."""
    earlier = next(filter(None, of_sources), None)
    if earlier is None:
        if isinstance(stage, OfLayer) and stage.report is not None:
            return _OF_LAYER
        return stage.report if isinstance(stage, OverTime) else None
    has_offset = (isinstance(stage, Weighted) and stage.bias is not None) or (
        isinstance(stage, Elementwise) and stage.offsets.any()
    )
    is_linear = type(stage) in (Stage, Weighted, Elementwise, Flattened, Pooled)
    commutes = is_linear and len(set(of_sources)) == 1 and (earlier == "mean" or (earlier == "sum" and not has_offset))
    source = next(each for each, report in zip(stage.sources, of_sources, strict=True) if report)
    require(
        commutes,
        f"{what(source)} cannot be exported: NIR has no output for a whole trial, so it must be the last module",
    )
    return earlier


def is_by_channel(stage: Elementwise) -> bool:
    """Whether the factors and the offsets depend only on the first dimension."""
    tables = (each.reshape(len(each), -1) for each in (stage.factors, stage.offsets))
    return all((each == each[:, :1]).all() for each in tables)


def folded(weighted: Weighted, after: Elementwise) -> Weighted:
    """Return one stage that does the work of both. The second must be `is_by_channel`."""
    factors, offsets = (each.reshape(len(each), -1)[:, 0] for each in (after.factors, after.offsets))
    weight = weighted.weight * factors.reshape(-1, *[1] * (weighted.weight.ndim - 1))
    if weighted.bias is None and not offsets.any():
        return dataclasses.replace(weighted, weight=weight)
    return dataclasses.replace(
        weighted, weight=weight, bias=offsets + factors * (0 if weighted.bias is None else weighted.bias)
    )
