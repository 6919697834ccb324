"""Finds the Python code and the values that a neuron can reach: through its attributes, closures and global names."""

import ast
import dis
import functools
import itertools
import linecache
import numbers
import random
import sys
import types
import zlib
from collections import defaultdict, deque
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from spiketorch.tracing.neuron import Neuron, PerNeuron

Names = tuple[str, ...]
"""The way to a value, such as `("self", "noise", "rng")`. Places in a list or a dict are left out."""

_LIBRARIES = {"torch", "numpy", "spiketorch", *sys.stdlib_module_names} - {"__main__"}
_MOST_OBJECTS = 5000
_MOST_ENTRIES = 500  # of one list or dict
_GENERATORS = random.Random, np.random.Generator, np.random.RandomState, torch.Generator, itertools.count


class Reach:
    """The user's `functions` that a neuron can call, and a summary of each of the `values` that they can read now."""

    def __init__(self, neuron: Neuron) -> None:
        self.functions: list[types.FunctionType] = []
        self.values: dict[Names, list[str]] = defaultdict(list)
        self.generators: set[Names] = set()
        seen: dict[int, Any] = {}
        owner, _ = neuron._source()
        queue = deque[tuple[Names, Any]]([(("self",), owner)])
        while queue and len(seen) < _MOST_OBJECTS:
            names, value = queue.popleft()
            if (summary := summary_of(value)) is not None:
                self.values[names].append(summary)
            if isinstance(value, _GENERATORS):
                self.generators.add(names)
            if id(value) not in seen and not isinstance(value, numbers.Number | str):
                seen[id(value)] = value
                queue.extend(self._parts(names, value))

    def changed_since(self, before: "Reach") -> list[Names]:
        return [names for names in before.values | self.values if before.values.get(names) != self.values.get(names)]

    def _parts(self, names: Names, value: Any) -> Iterator[tuple[Names, Any]]:
        if isinstance(value, list | tuple | deque | dict):
            entries = value.values() if isinstance(value, dict) else value
            yield from ((names, each) for each in itertools.islice(entries, _MOST_ENTRIES))
        elif isinstance(value, types.FunctionType) and _is_users(value.__globals__.get("__name__")):
            self.functions.append(value)
            yield from _variables_of(value)
        elif isinstance(value, type):
            for cls in filter(lambda each: _is_users(each.__module__), value.__mro__):
                yield from _attributes_of(cls, (cls.__name__,))
        elif isinstance(value, functools.partial):
            yield names, (value.func, value.args, value.keywords)
        elif isinstance(value, types.ModuleType):
            return
        elif _is_users(type(value).__module__) or isinstance(value, types.SimpleNamespace | torch.nn.Module):
            yield from _attributes_of(value, names)
            yield names, type(value)
        elif callable(value) or isinstance(value, classmethod | property | functools.cached_property):
            for inner in ("__wrapped__", "__func__", "__self__", "fget", "func"):  # methods and decorators
                yield names, getattr(value, inner, None)


def _is_users(module: Any) -> bool:
    return str(module).partition(".")[0] not in _LIBRARIES


def _attributes_of(owner: Any, names: Names) -> Iterator[tuple[Names, Any]]:
    slots = {name: getattr(owner, name, None) for name in getattr(type(owner), "__slots__", ())}
    for name, value in (slots | dict(getattr(owner, "__dict__", {}))).items():
        if not name.startswith("__") or name == "__call__":
            yield (*names, name), value


def _variables_of(function: types.FunctionType) -> Iterator[tuple[Names, Any]]:
    """Yield the defaults of a function, and the variables from outside it that it names."""
    code = function.__code__
    own = function.__qualname__
    yield (own, "defaults"), (function.__defaults__, function.__kwdefaults__)
    variables = {name: function.__globals__.get(name) for name in _global_names(code)}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        variables[name] = cell.cell_contents if cell != types.CellType() else None
    for name, value in variables.items():
        yield (own, name), value
        if isinstance(value, types.ModuleType) and _is_users(value.__name__):
            yield from (((own, each), vars(value)[each]) for each in code.co_names if each in vars(value))


@functools.lru_cache(256)
def _global_names(code: types.CodeType) -> tuple[str, ...]:
    own = [each.argval for each in dis.get_instructions(code) if each.opname.endswith("_GLOBAL")]
    inner = [name for each in code.co_consts if isinstance(each, types.CodeType) for name in _global_names(each)]
    return tuple(dict.fromkeys(own + inner))


def summary_of(value: Any) -> str | None:
    """Return a text that changes when the value does. It is None for a value that only refers to others."""
    if isinstance(value, torch.Tensor) and value.layout == torch.strided and not value.is_meta:
        return _checksum(value.detach().cpu().reshape(-1).contiguous().view(torch.uint8).numpy())
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return _checksum(value)
    if isinstance(value, torch.Generator):
        return summary_of(value.get_state())
    if isinstance(value, np.random.Generator | np.random.RandomState):
        state: Any = (
            value.bit_generator.state if isinstance(value, np.random.Generator) else value.get_state(legacy=False)
        )
        numbers_of_state = [np.asarray(each).tolist() for each in state.pop("state").values()]
        return str(zlib.crc32(repr((numbers_of_state, state)).encode()))
    if isinstance(value, random.Random) and not isinstance(value, random.SystemRandom):
        return str(hash(value.getstate()[1:2]))
    if isinstance(value, list | tuple | deque | dict | set):
        return f"{len(value)} entries"
    return repr(value) if isinstance(value, numbers.Number | str | PerNeuron | itertools.count) else None


def _checksum(array: np.ndarray) -> str:
    return str(zlib.crc32(array.tobytes()))


def syntax_of(function: types.FunctionType) -> list[ast.AST]:
    """Return the syntax tree of a function, or none without its file. Several lambdas may stand on one line."""
    code = function.__code__
    linecache.checkcache(code.co_filename)
    try:
        module = _parsed("".join(linecache.getlines(code.co_filename, function.__globals__)))
    except SyntaxError:
        return []
    functions = (each for each in ast.walk(module) if isinstance(each, ast.FunctionDef | ast.Lambda))
    return [each for each in functions if _first_line(each) == code.co_firstlineno]


_parsed = functools.lru_cache(8)(ast.parse)


def _first_line(function: ast.FunctionDef | ast.Lambda) -> int:
    return min(each.lineno for each in (function, *getattr(function, "decorator_list", ())))
