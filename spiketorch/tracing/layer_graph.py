"""Makes one graph for a whole layer, from the steps of its runs, their surrogates, and the layer's bias."""

from collections.abc import Sequence
from typing import NamedTuple

from spiketorch.tracing.graph import Builder, Graph, Value, arguments
from spiketorch.tracing.neuron import DRIVE

EXTRA_SCALARS = 3  # after each variant's own scalars: the surrogate's slope and height, and 1 in the runs that have it


class Variant(NamedTuple):
    """A step as some runs of a batch take it. Most batches have one, but a sweep may change a step's graph."""

    graph: Graph
    input_names: tuple[str, ...]
    state_names: tuple[str, ...]
    surrogate: str  # its shape


def layer_graph(
    variants: Sequence[Variant], has_bias: bool, fed: Sequence[str] = (DRIVE,)
) -> tuple[Graph, tuple[str, ...]]:
    """Return the layer's graph, and the names of its state variables. Its inputs are those `fed`, and others are 0.

    Its coefficients are any bias, those with a value for each neuron, and then the scalars of each variant in turn.
    With several variants, each run computes all of them and keeps the results of its own. The others see only their
    initial state and no drive, and pass no gradient. So a run's numbers are the same as without them.
    """
    builder = Builder()
    first = variants[0].graph
    names = tuple(dict.fromkeys(name for each in variants for name in each.state_names))
    inputs = {name: builder.leaf("drive", index) for index, name in enumerate(fed)}
    if has_bias:
        inputs[DRIVE] += builder.leaf("coefficient", 0)
    zero = builder.leaf("constant", 0)
    results = [zero] * (1 + 2 * len(names))  # the output, the new state and the initial state
    start = per_neuron = has_bias + first.per_neuron
    for variant in variants:
        graph = variant.graph
        slots = [names.index(name) for name in variant.state_names]
        end = start + graph.coefficients - graph.per_neuron + EXTRA_SCALARS
        rows = [builder.leaf("coefficient", row) for row in (*range(has_bias, per_neuron), *range(start, end))]
        own = rows[-1] > 0 if len(variants) > 1 else None
        drives = [inputs.get(name, zero) for name in variant.input_names]
        leaves = {"drive": drives, "state": [builder.leaf("state", slot) for slot in slots], "coefficient": rows}
        if own is not None:
            rows[: graph.per_neuron] = [
                each.where(own, builder.apply("detach", each)) for each in rows[: graph.per_neuron]
            ]
            unmasked = _copy(variant, leaves, builder)
            states = [
                each.where(own, unmasked[node]) for each, node in zip(leaves["state"], graph.initial, strict=True)
            ]
            leaves |= {"drive": [each.where(own, 0.0) for each in drives], "state": states}
        values = _copy(variant, leaves, builder)
        places = [0, *(1 + slot for slot in slots), *(1 + len(names) + slot for slot in slots)]
        for place, node in zip(places, (graph.output, *graph.states, *graph.initial), strict=True):
            results[place] = values[node] if own is None else values[node].where(own, results[place])
        start = end
    output, *others = (each.index for each in results)
    graph = Graph(
        nodes=tuple(builder.nodes),
        output=output,
        states=tuple(others[: len(names)]),
        initial=tuple(others[len(names) :]),
        coefficients=start,
        per_neuron=per_neuron,
        learned=(*range(has_bias), *(has_bias + row for row in first.learned)),
        has_bias=has_bias,
        inputs=len(fed),
    )
    return graph, names


def _copy(variant: Variant, leaves: dict[str, list[Value]], builder: Builder) -> list[Value]:
    """Add a variant's nodes to `builder`, with other values for its leaves, and with its surrogate at each spike."""
    values: list[Value] = []
    for node in variant.graph.nodes:
        name = node[0]
        given = [values[each] for each in arguments(node)]
        if name == "spike":
            values.append(builder.apply(variant.surrogate, *given, *leaves["coefficient"][-EXTRA_SCALARS:-1]))
        elif name == "incoming":
            values.append(builder.incoming())
        elif given:
            values.append(builder.apply(name, *given))
        else:
            values.append(leaves[name][node[1]] if name in leaves else builder.leaf(*node))
    return values
