"""Generates the two scans over time of a neuron's `Program`, as Triton source. A lane is one neuron in one trial.

The source holds only the templates on this page, names made from counters, and numbers.
"""

import functools
import hashlib
import linecache
from collections.abc import Iterable
from typing import Any, NamedTuple

import triton.language as tl

from spiketorch.kernels.triton import jit
from spiketorch.tracing.program import Evaluator, Program, with_compound_operations

_EXPRESSIONS = {
    "neg": "-{}", "abs": "tl.abs({})", "sqrt": "tl.sqrt({})", "exp": "tl.exp({})", "add": "{} + {}", "sub": "{} - {}",
    "mul": "{} * {}", "div": "{} / {}", "gt": "{} > {}", "ge": "{} >= {}", "eq": "{} == {}", "and": "{} & {}",
    "or": "{} | {}", "not": "{} == 0", "real": "{}.to(zero.dtype)", "where": "tl.where({}, {}, {})",
    "fma": "{} * {} + {}", "constant": "tl.full((LANES,), {!r}, zero.dtype)",
}  # fmt: skip

# Lanes beyond the last one repeat it, and store nothing.
_START = """\
def {name}({pointers}, per_neuron, scalars, runs, trials, steps, arrivals, post):
    lane = tl.program_id(0).to(tl.int64) * LANES + tl.arange(0, LANES)
    inside = lane // post // trials < runs
    lane = tl.where(inside, lane, 0)
    trial, neuron = lane // post, lane % post
    zero = tl.zeros((LANES,), scalars.dtype.element_ty)"""


class Scans(NamedTuple):
    forward: Any
    backward: Any


class _Source:
    """The lines of one kernel. Its values are the names of variables."""

    def __init__(self, program: Program, name: str, pointers: str) -> None:
        self.name, self.sizes, self.depth = name, program.sizes, 1
        self._lines = [_START.format(name=name, pointers=pointers)]
        self.step = Evaluator(program, with_compound_operations(self._apply))

    def add(self, line: str, only_if: str = "") -> None:
        """Add a line. With `only_if`, Triton leaves it out where that pointer is None."""
        self._lines += (
            "    " * self.depth + each
            for each in ([f"if {only_if} is not None:", f"    {line}"] if only_if else [line])
        )

    def value(self, expression: str) -> str:
        self.add(f"{(name := f'x{len(self._lines)}')} = {expression}")
        return name

    def assign(self, names: Iterable[str], values: Iterable[str]) -> None:
        for name, value in zip(names, [self.value(each) for each in values], strict=True):
            self.add(f"{name} = {value}")

    def _apply(self, name: str, *values: Any) -> str:
        if name != "coefficient":
            return self.value(_EXPRESSIONS[name].format(*values))
        row, rows = int(values[0]), self.sizes["rows"]
        if row < rows:
            return self.value(f"tl.load(per_neuron + (trial // trials * {rows} + {row}) * post + neuron)")
        return self.value(f"tl.load(scalars + trial // trials * {self.sizes['scalars']} + {row - rows})")

    def at(self, pointer: str, dimension: str, index: int) -> str:
        """Return the address in a tensor `[trials, dimension, post]`."""
        return f"{pointer} + (trial * {self.sizes[dimension]} + {index}) * post + neuron"

    def at_step(self, pointer: str, dimension: str = "", index: int = 0) -> str:
        """Return the address in a tensor `[trials, dimension, time, post]`."""
        return f"{pointer} + ((trial * {self.sizes.get(dimension, 1)} + {index}) * steps + t) * post + neuron"

    def kernel(self) -> Any:
        """Define the kernel. Triton reads its source through `linecache`, and keys its own cache by that source."""
        text = "\n".join([*self._lines, ""])
        file = f"<spiketorch scan {hashlib.sha256(text.encode()).hexdigest()[:16]}>"
        linecache.cache[file] = len(text), None, text.splitlines(keepends=True), file
        namespace: dict[str, Any] = {"__name__": __name__, "tl": tl, "LANES": jit.LANES}
        exec(compile(text, file, "exec"), namespace)
        return jit.program(namespace[self.name])


def _forward(program: Program) -> Any:
    code = _Source(program, "neurons_forward", "drive, outputs, saved, state, final, traces")
    state = [code.value(each) for each in code.step.initial]
    for i, name in enumerate(state):
        code.add(f"{name} = tl.load({code.at('state', 'variables', i)})", only_if="state")
    code.add("for t in range(steps):")
    code.depth += 1
    output, new, saved = code.step.forward(code.value("tl.load(drive + (trial * arrivals + t) * post + neuron)"), state)
    code.add(f"tl.store({code.at_step('outputs')}, {output}, inside)")
    for i, name in enumerate(saved):
        code.add(f"tl.store({code.at_step('saved', 'slots', i)}, {name}, inside)")
    code.assign(state, new)
    for i, name in enumerate(state):
        code.add(f"tl.store({code.at_step('traces', 'variables', i)}, {name}, inside)", only_if="traces")
    code.depth -= 1
    for i, name in enumerate(state):
        code.add(f"tl.store({code.at('final', 'variables', i)}, {name}, inside)", only_if="final")
    return code.kernel()


def _backward(program: Program) -> Any:
    """The kernel adds to `grad_drive`, and writes each trial's `grad_rows`."""
    pointers = "grad_drive, grad_rows, grad_state, saved, grad_outputs, grad_final, grad_traces"
    code = _Source(program, "neurons_backward", pointers)
    grad_state, sums = ([code.value("zero") for _ in each] for each in (program.states, program.sums))
    for i, name in enumerate(grad_state):
        code.add(f"{name} = tl.load({code.at('grad_final', 'variables', i)})", only_if="grad_final")
    code.add("for back in range(steps):")
    code.depth += 1
    code.add("t = steps - 1 - back")
    for i, name in enumerate(grad_state):
        code.add(f"{name} += tl.load({code.at_step('grad_traces', 'variables', i)})", only_if="grad_traces")
    saved = [code.value(f"tl.load({code.at_step('saved', 'slots', i)})") for i in range(len(program.saved))]
    grad_output = code.value(f"tl.load({code.at_step('grad_outputs')})")
    grad_drive, grad_old, new_sums = code.step.backward(saved, grad_output, grad_state, sums)
    place = code.value("grad_drive + (trial * arrivals + t) * post + neuron")
    code.add(f"tl.store({place}, tl.load({place}, inside, 0) + {grad_drive}, inside)")
    code.assign([*grad_state, *sums], [*grad_old, *new_sums])
    code.depth -= 1
    for i, name in enumerate(grad_state):
        code.add(f"tl.store({code.at('grad_state', 'variables', i)}, {name}, inside)", only_if="grad_state")
        code.add(f"{name} = zero", only_if="grad_state")
    for row, name in zip(program.graph.learned, code.step.finish(sums, grad_state), strict=True):
        code.add(f"tl.store({code.at('grad_rows', 'rows', row)}, {name}, inside)")
    return code.kernel()


@functools.lru_cache(256)
def scans(program: Any) -> Scans:
    """Return the kernels of a `Program`."""
    return Scans(_forward(program), _backward(program))
