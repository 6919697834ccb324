"""A layer's graph with its backward pass, in a form that each backend turns into code by walking it."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Generic, TypeVar

from spiketorch.tracing.backward import RULES, BackwardBuilder, fewest_to_save
from spiketorch.tracing.graph import Graph, Value, ancestors, arguments
from spiketorch.tracing.surrogates import SHAPES

V = TypeVar("V")


class Program:
    """The forward and the backward pass of one step. Its attributes are indices into `nodes`.

    Nodes that depend only on coefficients are computed once for a trial. Their gradients are summed over the steps, and
    taken on to the learned coefficients at the end.
    """

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self._builder = BackwardBuilder()
        self.nodes = self._builder.nodes
        leaf = self._builder.leaf
        count = range(len(graph.states))
        self.drive = leaf("drive").index
        self.old = [leaf("state", i).index for i in count]
        values = self._forward_values()
        self.output, *self.states = (values[each].index for each in (graph.output, *graph.states))
        self.initial = [values[each].index for each in graph.initial]
        forward_nodes = len(self.nodes)

        self._builder.rearrange = True
        seeds = leaf("grad_output"), *(leaf("grad_state", i) for i in count)
        self.grad_output, *self.grad_new = (each.index for each in seeds)
        sums: dict[int, Value] = {}
        grads = self._backpropagate(values, list(zip((graph.output, *graph.states), seeds, strict=True)), sums)
        inputs = [("drive", 0), *(("state", i) for i in count)]
        self.grad_drive, *self.grad_old = (self._grad_of(node, grads) for node in inputs)
        self.sums = [each.index for each in sums.values()]
        self.new_sums = [grads[node].index for node in sums]

        starts = [leaf("grad_initial", i) for i in count]
        grads = self._backpropagate(values, [*sums.items(), *zip(graph.initial, starts, strict=True)], None)
        self.grad_initial = [each.index for each in starts]
        self.grad_learned = [self._grad_of(("coefficient", row), grads) for row in graph.learned]

        varies = self._builder.varies
        results = [self.grad_drive, *self.grad_old, *self.new_sums]
        forward = [index for index in range(forward_nodes) if varies[index]]
        used = {each for index in ancestors(self.nodes, results, forward) for each in arguments(self.nodes[index])}
        self.saved = fewest_to_save(self._builder, forward, sorted((used | set(results)) & set(forward)))
        everything = [self.output, *self.states, *self.initial, *results, *self.grad_learned]
        self.constants = [index for index in ancestors(self.nodes, everything) if not varies[index]]
        self.order = functools.cache(lambda wanted, known: ancestors(self.nodes, wanted, (*known, *self.constants)))
        self.text = graph.text
        self.fires = graph.fires
        self.has_bias = graph.has_bias
        self.sizes = {"rows": graph.per_neuron, "scalars": graph.coefficients - graph.per_neuron}
        self.sizes |= {"variables": len(graph.states), "slots": len(self.saved)}

    def __reduce__(self) -> tuple[Any, ...]:
        return program_of, (self.graph.text,)

    def _forward_values(self) -> list[Value]:
        """Copy the graph without what matters only to the gradient: a spike becomes its comparison."""
        values = list[Value]()
        builder = self._builder
        for node in self.graph.nodes:
            name = node[0]
            given = [values[each] for each in arguments(node)]
            if name in SHAPES:
                values.append(builder.apply("real", given[1]))
            else:
                values.append(
                    given[0] if name == "detach" else builder.apply(name, *given) if given else builder.leaf(*node)
                )
        return values

    def _backpropagate(
        self, values: list[Value], seeds: list[tuple[int, Value]], sums: dict[int, Value] | None
    ) -> dict[int, Value]:
        """Return the gradient of each node of the graph that has one.

        With `sums`, it covers one step. The gradient stops at the nodes that are the same in each step, where it is
        added to a running sum. `sums` receives the old value of each such sum.
        """
        nodes = self.graph.nodes
        grads = dict[int, Value]()
        learns = list[bool]()
        for node in nodes:
            source = node[0] in ("drive", "state") or (node[0] == "coefficient" and node[1] in self.graph.learned)
            learns.append(source or (node[0] in RULES and any(learns[each] for each in arguments(node))))

        def add(index: int, grad: Value | None) -> None:
            if grad is not None and learns[index]:
                if sums is not None and not values[index].varies and nodes[index][0] == "sub":
                    minuend, subtrahend = arguments(nodes[index])
                    if not learns[minuend]:  # so that `1 - decay` shares the sum of `decay`
                        return add(subtrahend, -grad)
                if sums is not None and not values[index].varies and index not in sums:
                    grads[index] = sums[index] = self._builder.leaf("sum", len(sums))
                grads[index] = grads[index] + grad if index in grads else grad

        for index, grad in seeds:
            add(index, grad)
        for index in reversed(range(len(nodes))):
            if index in grads and (given := arguments(nodes[index])) and (sums is None or values[index].varies):
                parts = RULES[nodes[index][0]](grads[index], values[index], *(values[each] for each in given))
                for each, part in zip(given, parts, strict=False):
                    add(each, part)
        return grads

    def _grad_of(self, leaf: tuple[str, int], grads: Mapping[int, Value]) -> int:
        index = self.graph.nodes.index(leaf) if leaf in self.graph.nodes else -1
        return (grads.get(index) or self._builder.leaf("constant", 0)).index


@functools.lru_cache(256)
def program_of(text: str) -> Program:
    """Return the program of the graph whose `text` this is."""
    return Program(Graph.from_text(text))


class Evaluator(Generic[V]):
    """Walks a program for one backend. Its values may be tensors, registers or names in source code.

    `apply(name, *arguments)` computes one operation. It also gets the leaves "constant" and "coefficient", each with
    its number. Creating an evaluator computes the `constants`, which stay the same during a trial, except for those
    that are `known`.
    """

    def __init__(self, program: Program, apply: Callable[..., V], known: Mapping[int, V] | None = None) -> None:
        self._program = program
        self._apply = apply
        self.constants = dict(known or {})
        self._compute([index for index in program.constants if index not in self.constants], self.constants)
        self.initial = [self.constants[index] for index in program.initial]

    def _compute(self, order: Sequence[int], values: dict[int, V]) -> None:
        for index in order:
            node = self._program.nodes[index]
            values[index] = self._apply(node[0], *([values[each] for each in arguments(node)] or node[1:]))

    def _results(self, wanted: Sequence[int], known: Sequence[int], given: Sequence[V]) -> list[V]:
        values = self.constants | dict(zip(known, given, strict=True))
        self._compute(self._program.order(tuple(wanted), tuple(known)), values)
        return [values[index] for index in wanted]

    def forward(self, drive: V, state: Sequence[V]) -> tuple[V, list[V], list[V]]:
        """Take one step. Returns the output, the new state, and the values to save for `backward`."""
        p = self._program
        output, *rest = self._results([p.output, *p.states, *p.saved], [p.drive, *p.old], [drive, *state])
        return output, rest[: len(state)], rest[len(state) :]

    def backward(
        self, saved: Sequence[V], grad_output: V, grad_state: Sequence[V], sums: Sequence[V]
    ) -> tuple[V, list[V], list[V]]:
        """Go back by one step. Returns the gradients of its drive and of its old state, and the new running sums."""
        p = self._program
        known = [*p.saved, p.grad_output, *p.grad_new, *p.sums]
        given = [*saved, grad_output, *grad_state, *sums]
        grad_drive, *rest = self._results([p.grad_drive, *p.grad_old, *p.new_sums], known, given)
        return grad_drive, rest[: len(grad_state)], rest[len(grad_state) :]

    def finish(self, sums: Sequence[V], grad_initial: Sequence[V]) -> list[V]:
        """Return the gradient of each learned coefficient. `grad_initial` is 0 if a state was given."""
        p = self._program
        return self._results(p.grad_learned, [*p.sums, *p.grad_initial], [*sums, *grad_initial])


_TANH_SERIES = (21844 / 6081075, -1382 / 155925, 62 / 2835, -17 / 315, 2 / 15, -1 / 3, 1.0)


def with_compound_operations(basic: Callable[..., V]) -> Callable[..., V]:
    """Extend a backend's `apply` by maximum, minimum, sigmoid and tanh, which are made of the other operations."""

    def apply(name: str, *values: Any) -> V:
        if name in ("maximum", "minimum"):
            return basic("where", basic("gt", *values[:: -1 if name == "maximum" else 1]), values[1], values[0])
        if name not in ("sigmoid", "tanh"):
            return basic(name, *values)
        (x,) = values
        one = basic("constant", 1.0)
        if name == "sigmoid":
            return basic("div", one, basic("add", one, basic("exp", basic("neg", x))))
        square = basic("mul", x, x)
        series = basic("constant", 0.0)
        for factor in _TANH_SERIES:  # near 0, where the other form loses digits
            series = basic("fma", series, square, basic("constant", factor))
        far = basic("fma", apply("sigmoid", basic("add", x, x)), basic("constant", 2.0), basic("neg", one))
        return basic("where", basic("gt", square, basic("constant", 0.01)), far, basic("mul", x, series))

    return apply
