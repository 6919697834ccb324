"""A layer's graph with its backward pass, in a form that each backend turns into code by walking it."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Generic, TypeVar

from torch import Tensor

from spiketorch.tracing.backward import RULES, BackwardBuilder, fewest_to_save
from spiketorch.tracing.graph import TORCH_OPERATIONS, VARYING_LEAVES, Graph, Node, Value, ancestors, arguments
from spiketorch.tracing.surrogates import SHAPES

V = TypeVar("V")
_SAME_VALUES = {"clamp_min": "maximum", "clamp_max": "minimum"}  # only their gradients differ


class Program:
    """The forward and the backward pass of one step. Its attributes are indices into `nodes`.

    Nodes that depend only on coefficients are computed once for a trial. Their gradients are summed over the steps, and
    taken on to the learned coefficients at the end. The backward pass draws no noise: it saves what it needs of that.
    """

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self._builder = BackwardBuilder()
        self.nodes = self._builder.nodes
        leaf = self._builder.leaf
        count = range(len(graph.states))
        self.inputs = [leaf("drive", i).index for i in range(graph.inputs)]
        self.old = [leaf("state", i).index for i in count]
        self._values = self._forward_values()
        self.output, *self.states = (self._values[each].index for each in (graph.output, *graph.states))
        self.initial = [self._values[each].index for each in graph.initial]
        forward_nodes = len(self.nodes)

        self._builder.rearrange = True
        seeds = leaf("grad_output"), *(leaf("grad_state", i) for i in count)
        self.grad_output, *self.grad_new = (each.index for each in seeds)
        sums: dict[int, Value] = {}
        grads = self._backpropagate(list(zip((graph.output, *graph.states), seeds, strict=True)), sums)
        self.grad_inputs = [self._grad_of(("drive", i), grads) for i in range(graph.inputs)]
        self.grad_old = [self._grad_of(("state", i), grads) for i in count]
        self.sums = [each.index for each in sums.values()]
        self.new_sums = [grads[node].index for node in sums]

        starts = [leaf("grad_initial", i) for i in count]
        grads = self._backpropagate([*sums.items(), *zip(graph.initial, starts, strict=True)], None)
        self.grad_initial = [each.index for each in starts]
        self.grad_learned = [self._grad_of(("coefficient", row), grads) for row in graph.learned]

        varies = self._builder.varies
        results = [*self.grad_inputs, *self.grad_old, *self.new_sums]
        forward = [index for index in range(forward_nodes) if varies[index]]
        used = {each for index in ancestors(self.nodes, results, forward) for each in arguments(self.nodes[index])}
        self.saved = fewest_to_save(self._builder, forward, sorted((used | set(results)) & set(forward)))
        everything = [self.output, *self.states, *self.initial, *results, *self.grad_learned]
        self.constants = [index for index in ancestors(self.nodes, everything) if not varies[index]]
        self.order = functools.cache(lambda wanted, known: ancestors(self.nodes, wanted, (*known, *self.constants)))
        self.text = graph.text
        self.fires = graph.fires
        self.has_bias = graph.has_bias
        self.has_noise = any(node[0] == "noise" for node in graph.nodes)
        self.sizes = {"rows": graph.per_neuron, "scalars": graph.coefficients - graph.per_neuron}
        self.sizes |= {"variables": len(graph.states), "slots": len(self.saved)}

    def __reduce__(self) -> tuple[Any, ...]:
        return program_of, (self.graph.text,)

    def for_backward(self) -> "Program":
        """Unlike an `EagerStep`, a program keeps nothing between its two passes, and so serves any number of them."""
        return self

    def _forward_values(self) -> dict[int, Value]:
        """Copy the leaves and the nodes of the forward pass. What a `with_gradient` computes going back is left out."""
        graph = self.graph
        forward = [(node[0], *_forward_arguments(node)) if arguments(node) else node for node in graph.nodes]
        leaves = [index for index, node in enumerate(graph.nodes) if node[0] in VARYING_LEAVES]
        values: dict[int, Value] = {}
        for index in ancestors(forward, [*leaves, graph.output, *graph.states, *graph.initial]):
            values[index] = self._copy(forward[index], values)
        return values

    def _copy(self, node: Node, values: Mapping[int, Value]) -> Value:
        """Copy a node without what matters only to the gradient. For example, a spike becomes its comparison."""
        builder = self._builder
        name: str = node[0]
        given = [values[each] for each in arguments(node)]
        if name in SHAPES:
            return builder.apply("real", given[1])
        if name in ("detach", "function", "backward"):
            return given[0]
        if name == "incoming":  # this result of its function has no gradient
            return builder.leaf("constant", 0)
        if name == "gt" and given[0].name == "sub" and self.nodes[given[1].index] == ("constant", 0.0):
            return builder.apply("gt", *given[0].arguments)  # the next step waits for one operation less
        return builder.apply(_SAME_VALUES.get(name, name), *given) if given else builder.leaf(*node)

    def _backpropagate(self, seeds: list[tuple[int, Value]], sums: dict[int, Value] | None) -> dict[int, Value]:
        """Return the gradient of each node of the graph that has one.

        With `sums`, it covers one step. The gradient stops at the nodes that are the same in each step, where it is
        added to a running sum. `sums` receives the old value of each such sum.
        """
        nodes = self.graph.nodes
        grads = dict[int, Value]()
        learns = _learning_nodes(self.graph)
        is_summed = [sums is not None and not each for each in _nodes_of_each_step(self.graph)]

        def add(index: int, grad: Value | None) -> None:
            if grad is None or not learns[index]:
                return
            if is_summed[index] and nodes[index][0] == "sub":
                minuend, subtrahend = arguments(nodes[index])
                if not learns[minuend]:  # so that `1 - decay` shares the sum of `decay`
                    return add(subtrahend, -grad)
            if sums is not None and is_summed[index] and index not in sums:
                grads[index] = sums[index] = self._builder.leaf("sum", len(sums))
            grads[index] = grads[index] + grad if index in grads else grad

        for index, grad in seeds:
            add(index, grad)
        for index in reversed(range(len(nodes))):
            if index in grads and arguments(nodes[index]) and not is_summed[index]:
                for argument, passed in self._passed_on(index, grads):
                    add(argument, passed)
        return grads

    def _passed_on(self, index: int, grads: Mapping[int, Value]) -> list[tuple[int, Value | None]]:
        """Return what a node adds to the gradient of each of its arguments."""
        nodes = self.graph.nodes
        name = nodes[index][0]
        given = arguments(nodes[index])
        if name == "function":
            _, incoming, backward = given
            return [(incoming, grads[index]), (backward, grads[index])]  # the second only marks that it is reached
        if name != "backward":
            parts = RULES[name](grads[index], self._values[index], *(self._values[each] for each in given))
            return list(zip(given, parts, strict=False))
        values = self._values | {leaf: grad for leaf, grad in grads.items() if nodes[leaf][0] == "incoming"}
        for each in ancestors(nodes, given[1::2], values):
            values[each] = self._copy(nodes[each], values)
        return [(argument, values[grad]) for argument, grad in zip(given[::2], given[1::2], strict=True)]

    def _grad_of(self, leaf: tuple[str, int], grads: Mapping[int, Value]) -> int:
        index = self.graph.nodes.index(leaf) if leaf in self.graph.nodes else -1
        return (grads.get(index) or self._builder.leaf("constant", 0)).index


def _forward_arguments(node: Node) -> tuple[int, ...]:
    """Return the arguments that are computed in the forward pass."""
    return arguments(node)[:: 2 if node[0] in ("function", "backward") else 1]


def _learning_nodes(graph: Graph) -> list[bool]:
    """Return whether a gradient can pass from each node to an input, the state or a learned coefficient."""
    learns: list[bool] = []
    for node in graph.nodes:
        name = node[0]
        if name in RULES or name in ("function", "backward"):
            learns.append(any(learns[each] for each in _forward_arguments(node)))
        else:
            learns.append(
                name in ("drive", "state", "incoming") or (name == "coefficient" and node[1] in graph.learned)
            )
    return learns


def _nodes_of_each_step(graph: Graph) -> list[bool]:
    """Return whether each node passes its gradient on in every step. A user's `backward` always does."""
    found: list[bool] = []
    for node in graph.nodes:
        found.append(node[0] in (*VARYING_LEAVES, "incoming", "backward") or any(found[i] for i in arguments(node)))
    return found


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
        self._compute([index for index in program.constants if index not in self.constants], self.constants, None)
        self.initial = [self.constants[index] for index in program.initial]

    def _compute(self, order: Sequence[int], values: dict[int, V], draw: Callable[[int], V] | None) -> None:
        for index in order:
            node = self._program.nodes[index]
            if draw and node[0] == "noise":
                values[index] = draw(node[1])
            else:
                values[index] = self._apply(node[0], *([values[each] for each in arguments(node)] or node[1:]))

    def results(
        self, wanted: Sequence[int], known: Sequence[int], given: Sequence[V], draw: Callable[[int], V] | None = None
    ) -> list[V]:
        """Compute the `wanted` nodes, if the `known` ones have the `given` values."""
        values = self.constants | dict(zip(known, given, strict=True))
        self._compute(self._program.order(tuple(wanted), tuple(known)), values, draw)
        return [values[index] for index in wanted]

    def forward(self, inputs: Sequence[V], state: Sequence[V], draw: Callable[[int], V]) -> tuple[V, list[V], list[V]]:
        """Take one step. Returns the output, the new state, and the values to save for `backward`.

        `draw` gives this step's uniform random number for each place in the step.
        """
        p = self._program
        output, *rest = self.results([p.output, *p.states, *p.saved], [*p.inputs, *p.old], [*inputs, *state], draw)
        return output, rest[: len(state)], rest[len(state) :]

    def backward(
        self, saved: Sequence[V], grad_output: V, grad_state: Sequence[V], sums: Sequence[V]
    ) -> tuple[list[V], list[V], list[V]]:
        """Go back by one step. Returns the gradients of its inputs and of its old state, and the new running sums."""
        p = self._program
        known = [*p.saved, p.grad_output, *p.grad_new, *p.sums]
        found = self.results(
            [*p.grad_inputs, *p.grad_old, *p.new_sums], known, [*saved, grad_output, *grad_state, *sums]
        )
        first_state = len(p.inputs)
        first_sum = first_state + len(grad_state)
        return found[:first_state], found[first_state:first_sum], found[first_sum:]

    def finish(self, sums: Sequence[V], grad_initial: Sequence[V]) -> list[V]:
        """Return the gradient of each learned coefficient. `grad_initial` is 0 if a state was given."""
        p = self._program
        return self.results(p.grad_learned, [*p.sums, *p.grad_initial], [*sums, *grad_initial])


def on_tensors(coefficients: Sequence[Tensor], like: Tensor) -> Callable[..., Tensor]:
    """Return the `apply` with which an `Evaluator` computes in torch, with the dtype and the device of `like`."""
    functions = TORCH_OPERATIONS | {
        "constant": lambda value: like.new_full((), value),
        "coefficient": coefficients.__getitem__,
        "real": lambda flags: flags.to(like.dtype),
    }
    return lambda name, *values: functions[name](*values)
