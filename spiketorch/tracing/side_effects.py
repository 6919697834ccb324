"""Refuses a step that keeps a state outside its variables, or that draws random numbers from Python or numpy.

A graph would hold the values of one call for ever. Probes can miss that, since such a step may differ only rarely.
"""

import ast
import contextlib
import os
import random
import sys
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any

import numpy as np

from spiketorch.tracing.calling import Line, Untraceable, current_line
from spiketorch.tracing.neuron import Neuron
from spiketorch.tracing.reach import Reach, syntax_of

_RANDOM = (
    "it draws random numbers from Python or numpy, which the kernels cannot repeat. Use uniform_like(v) or "
    "normal_like(v)"
)


def require_no_side_effects(neuron: Neuron, take_step: Callable[[], Any]) -> Reach:
    """Return what a neuron reaches. `take_step` must call this very object. Its first call may fill a cache."""
    if not (reach := Reach(neuron)).functions:
        return reach
    take_step()
    before = Reach(neuron)
    shared_state = _state_of_shared_generators()
    with _watching_for_random_numbers() as lines:
        take_step()
    reach = Reach(neuron)
    if lines:
        raise Untraceable(_RANDOM, lines[0])
    if _state_of_shared_generators() != shared_state:
        raise Untraceable(_RANDOM, next(_lines_that_read(reach, "random"), None))
    for names in reach.changed_since(before):
        name = names[-1]
        line = next(_lines_that_read(reach, name), None)
        if names in reach.generators:
            raise Untraceable(
                f"it draws from `{name}`, which the kernels cannot do. For noise, use uniform_like(v)", line
            )
        if line:  # a log or a counter that the step only writes changes no result
            raise Untraceable(f"it changes `{name}` from call to call. Keep all that changes in the state", line)
    return reach


def _state_of_shared_generators() -> Any:
    state: Any = np.random.get_state(legacy=False)
    return random.getstate(), [np.asarray(each).tobytes() for each in state.pop("state").values()], state


@contextlib.contextmanager
def _watching_for_random_numbers() -> Iterator[list[Line | None]]:
    """Collect the lines that call Python's `random`. A new generator without a seed does so too, also in numpy."""
    lines: list[Line | None] = []

    def watch(frame: FrameType, event: str, called: Any) -> None:
        is_method = event == "c_call" and isinstance(getattr(called, "__self__", None), random.Random)
        if is_method or called is os.urandom or (event == "call" and frame.f_globals is vars(random)):
            lines.append(current_line())

    is_free = sys.getprofile() is None  # a profiler cannot be put back
    if is_free:
        sys.setprofile(watch)
    try:
        yield lines
    finally:
        if is_free:
            sys.setprofile(None)


def _lines_that_read(reach: Reach, name: str) -> Iterator[Line]:
    """Yield each line that uses a variable or an attribute other than to assign it, add to it or append to it."""
    for function in reach.functions:
        code = function.__code__
        trees = syntax_of(function)
        if not trees and name in (*code.co_names, *code.co_freevars):
            yield Line(code.co_filename, code.co_firstlineno)
        nodes = [node for tree in trees for node in ast.walk(tree)]
        written = {id(each) for node in nodes for target in _targets_of(node) for each in ast.walk(target)}
        for node in nodes:
            if name in (getattr(node, "id", None), getattr(node, "attr", None)) and id(node) not in written:
                yield Line(code.co_filename, getattr(node, "lineno", code.co_firstlineno))


def _targets_of(node: ast.AST) -> list[ast.expr]:
    match node:
        case ast.Assign(targets=targets):
            return targets
        case ast.AugAssign(target=target) | ast.Expr(ast.Call(ast.Attribute(target, "append"))):
            return [target]
    return []
