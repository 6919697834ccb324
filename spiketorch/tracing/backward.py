"""The chain rule for each operation, and the choice of the values that the forward pass saves for it.

Each rule has the formula of torch, so it also treats ties, NaN and infinity as torch does.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

from spiketorch.tracing.graph import Builder, Value, arguments, is_boolean
from spiketorch.tracing.surrogates import SHAPES


def _share(grad: Value, loses: Value, a: Value, b: Value) -> Value:
    """The gradient of a maximum or a minimum goes to an argument unless it loses. As in torch, a tie shares it."""
    return grad.builder.apply("where", loses, 0.0, (grad * 0.5).where(a.eq(b), grad))


def _power(g: Value, y: Value, base: Value, exponent: Value) -> tuple[Value, Value]:
    """Torch sets both gradients to 0 where their formulas would multiply 0 and infinity."""
    by_base = (g * (exponent * base ** (exponent - 1))).where(~exponent.eq(0), 0.0)
    return by_base, g * (y * base.log()).where(~(base.eq(0) & (exponent >= 0)), 0.0)


def _flat(g: Value, y: Value, *given: Value) -> tuple[Value, ...]:
    """A function in steps passes on a gradient of 0. Unlike no gradient, that gives NaN where it meets infinity."""
    return (g.builder.leaf("constant", 0),) * len(given)


def _surrogate(shape: str) -> Callable[..., tuple[Value]]:
    return lambda g, y, x, fired, slope, height: (SHAPES[shape](g, x.abs() * slope) * height,)


RULES: dict[str, Callable[..., tuple[Value | None, ...]]] = {
    "add": lambda g, y, a, b: (g, g),
    "sub": lambda g, y, a, b: (g, -g),
    "mul": lambda g, y, a, b: (g * b, g * a),
    "div": lambda g, y, a, b: (g / b, -(g / b * y)),
    "neg": lambda g, y, x: (-g,),
    "abs": lambda g, y, x: (g.where(x > 0, (-g).where(x < 0, g * 0.0)),),
    "sqrt": lambda g, y, x: (g / y * 0.5,),
    "exp": lambda g, y, x: (g * y,),
    "sigmoid": lambda g, y, x: (g * (y * (1 - y)),),
    "tanh": lambda g, y, x: (g * (1 - y * y),),
    "log": lambda g, y, x: (g / x,),
    "log1p": lambda g, y, x: (g / (x + 1),),
    "sin": lambda g, y, x: (g * x.cos(),),
    "cos": lambda g, y, x: (-(g * x.sin()),),
    "pow": _power,
    "fmod": lambda g, y, a, b: (g, -(g * (a / b).apply("trunc"))),
    "remainder": lambda g, y, a, b: (g, -(g * a.apply("floor_divide", b))),
    **dict.fromkeys(("sign", "floor", "ceil", "trunc", "round", "floor_divide"), _flat),
    "maximum": lambda g, y, a, b: (_share(g, a < b, a, b), _share(g, a > b, a, b)),
    "minimum": lambda g, y, a, b: (_share(g, a > b, a, b), _share(g, a < b, a, b)),
    "clamp_min": lambda g, y, x, bound: (g.where(x >= bound, 0.0), g.where(x < bound, 0.0)),
    "clamp_max": lambda g, y, x, bound: (g.where(x <= bound, 0.0), g.where(x > bound, 0.0)),
    "where": lambda g, y, c, a, b: (None, g.where(c, 0.0), g.builder.apply("where", c, 0.0, g)),
    **{shape: _surrogate(shape) for shape in SHAPES},
}
"""From the gradient g of a result y, and from the arguments, to the gradient of each argument. Others pass none."""


class BackwardBuilder(Builder):
    """Once `rearrange` is set, this builder may change how a result is rounded, to take fewer operations in each step.

    The forward pass keeps the user's order of operations, because one rounding can move a spike.
    """

    rearrange = False

    def apply(self, name: str, *values: Value | float) -> Value:
        given = [each if isinstance(each, Value) else self.leaf("constant", each) for each in values]
        if self.rearrange and any(each.varies for each in given):
            return self._rearranged(name, *given) or super().apply(name, *given)
        return super().apply(name, *given)

    def _rearranged(self, name: str, a: Value, b: Any = None, *_: Value) -> Value | None:
        if name == "div" and not b.varies:
            return a * (1 / b)
        if name == "mul" and not a.varies:
            return b * a
        if name == "neg" or (name == "mul" and not b.varies) or name == "abs":
            return self._with_factor(name, a, b)
        if name == "add":
            for product, other in ((b, a), (a, b)):
                if product.name == "mul" and product.varies:
                    return super().apply("fma", *product.arguments, other)
                if product.name == "neg":
                    return other - product.arguments[0]
        return None

    def _with_factor(self, name: str, a: Value, b: Any) -> Value | None:
        """If `a` is x times a constant factor, apply the operation to that factor, outside the loop over time."""
        if a.name == "neg":
            return a.arguments[0] * -b if name == "mul" else None
        if a.name not in ("mul", "div") or a.arguments[1].varies:
            return None
        x = a.arguments[0]
        factor = a.arguments[1] if a.name == "mul" else 1 / a.arguments[1]
        return x.abs() * factor.abs() if name == "abs" else x * (-factor if name == "neg" else factor * b)


def fewest_to_save(builder: Builder, forward: Iterable[int], needed: Iterable[int]) -> tuple[int, ...]:
    """Choose the fewest of the `forward` nodes from which the `needed` ones can be computed again.

    Memory traffic costs more than arithmetic. The choice is a minimum cut between the needed nodes and the step's
    inputs. Of all such cuts, it is the nearest to the needed nodes, which leaves the least to compute again.
    """
    capacity: dict[Any, dict[Any, float]] = defaultdict(lambda: defaultdict(float))
    for index in needed:
        capacity["needed"][index] = math.inf
    for index in (forward := list(forward)):
        node = builder.nodes[index]
        capacity[index][index, "cut"] = math.inf if is_boolean(node) else 1
        sources: list[Any] = [each for each in arguments(node) if builder.varies[each]]
        for source in sources or ["inputs"]:
            capacity[index, "cut"][source] = math.inf
    while True:
        parents = {"needed": None}
        queue = list[Any](["needed"])
        for at in queue:
            reached = [each for each, left in capacity[at].items() if left > 0 and each not in parents]
            parents |= dict.fromkeys(reached, at)
            queue += reached
        if "inputs" not in parents:
            return tuple(index for index in forward if index in parents and (index, "cut") not in parents)
        at = "inputs"
        while (parent := parents[at]) is not None:
            capacity[parent][at] -= 1
            capacity[at][parent] += 1
            at = parent
