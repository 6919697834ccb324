"""Generates the two scans over time of a neuron's `Program`, as Triton source. A lane is one neuron in one trial.

The source holds only the templates on this page, names made from counters, and numbers.

In a recurrent layer, one program has all neurons of one trial, so the whole trial is still one launch. Its lanes read
what the others stored in earlier steps, so each step ends with a barrier.
"""

import functools
import hashlib
import linecache
from collections.abc import Iterable
from typing import Any, NamedTuple

import triton
import triton.language as tl

from spiketorch.kernels.triton import functions, jit
from spiketorch.tracing.compound import with_compound_operations
from spiketorch.tracing.program import Evaluator, Program

_EXPRESSIONS = {
    **{name: f"tl.{name}({{}})" for name in ("abs", "sqrt", "exp", "log", "sin", "cos", "floor")},
    "pow": "functions.power({}, {})",
    "fmod": "functions.fmod({}, {})",
    "neg": "-{}",
    "add": "{} + {}",
    "sub": "{} - {}",
    "mul": "{} * {}",
    "div": "{} / {}",
    "gt": "{} > {}",
    "ge": "{} >= {}",
    "eq": "{} == {}",
    "and": "{} & {}",
    "or": "{} | {}",
    "not": "{} == 0",
    "real": "{}.to(zero.dtype)",
    "where": "tl.where({}, {}, {})",
    "fma": "{} * {} + {}",
    "constant": "tl.full((LANES,), {!r}, zero.dtype)",
}
_ROUNDINGS = {"floor", "ceil", "trunc", "round", "floor_divide"}  # after these, a quotient's last bit can be a whole 1

# Lanes beyond the last one repeat it, and store nothing.
_START = """\
def {name}({pointers}, per_neuron, per_neuron_stride, scalars, runs, trials, steps, length, post):
    lane = tl.program_id(0).to(tl.int64) * LANES + tl.arange(0, LANES)
    inside = lane // post // trials < runs
    lane = tl.where(inside, lane, 0)
    trial, neuron = lane // post, lane % post
    zero = tl.zeros((LANES,), scalars.dtype.element_ty)"""

_RECURRENT_START = """\
def {name}({pointers}, per_neuron, per_neuron_stride, scalars, trials, steps, length, post,
        recurrent, recurrent_stride, recurrent_delays, spacing):
    trial = tl.program_id(0).to(tl.int64)
    inside = tl.arange(0, LANES) < post
    neuron = tl.where(inside, tl.arange(0, LANES), 0)
    recurrent += trial // trials * recurrent_stride
    zero = tl.zeros((LANES,), scalars.dtype.element_ty)"""
_TILE = 2048  # numbers of the recurrent weights that a program loads at a time


@triton.jit
def _through_recurrent(
    values: jit.Pointer,
    weights: jit.Pointer,
    neuron: jit.Int,
    first: jit.Int,
    stride: jit.Int,
    steps: jit.Int,
    post: jit.Int,
    delays: jit.Int,
    terms: tl.constexpr,
) -> Any:
    """Sum `values[first + k * stride, j] * weights[j, k, neuron]` over j and k, for the steps within the trial."""
    total = tl.zeros((terms, neuron.shape[0]), values.dtype.element_ty)
    for start in range(0, post * delays, terms):
        synapse = start + tl.arange(0, terms)[:, None]
        step = first + synapse % delays * stride
        size = tl.load(
            values + (step * post + synapse // delays), (synapse < post * delays) & (step >= 0) & (step < steps), 0
        )
        total += size * tl.load(weights + (synapse * post + neuron[None, :]), size != 0, 0)
    return tl.sum(total, 0)


class Scans(NamedTuple):
    forward: Any
    backward: Any


class _Source:
    """The lines of one kernel. Its values are the names of variables. `width` is that of `scans`."""

    def __init__(self, program: Program, name: str, pointers: str, width: int) -> None:
        self.name = "recurrent_" * bool(width) + name
        self.sizes = program.sizes
        self.depth = 1
        self._width = width
        self._expressions = dict(_EXPRESSIONS)
        if any(node[0] in _ROUNDINGS for node in program.nodes):
            self._expressions["div"] = "functions.exact_quotient({}, {})"
        start = (_RECURRENT_START if width else _START).format(name=self.name, pointers=pointers)
        self._lines = [start]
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
            return self.value(self._expressions[name].format(*values))
        row = int(values[0])
        rows = self.sizes["rows"]
        if row < rows:
            return self.value(f"tl.load(per_neuron + trial // trials * per_neuron_stride + {row} * post + neuron)")
        return self.value(f"tl.load(scalars + trial // trials * {self.sizes['scalars']} + {row - rows})")

    def draw(self, place: int) -> str:
        return self.value(f"functions.uniform_noise(noise_keys + 2 * trial, t, neuron, {int(place)}, zero)")

    def at(self, pointer: str, dimension: str, index: int) -> str:
        """Return the address in a tensor `[trials, dimension, post]`."""
        return f"{pointer} + (trial * {self.sizes[dimension]} + {index}) * post + neuron"

    def at_step(self, pointer: str, dimension: str = "", index: int = 0) -> str:
        """Return the address in a tensor `[trials, dimension, time, post]`."""
        return f"{pointer} + ((trial * {self.sizes.get(dimension, 1)} + {index}) * steps + t) * post + neuron"

    def with_recurrent(self, value: str, values: str, sign: str) -> str:
        """Add to `value` what comes through any recurrent weights from `values`, in earlier (-) or later (+) steps."""
        if not self._width:
            return self.value(value)
        sizes = f"steps, post, recurrent_delays, {max(1, _TILE // self._width)}"
        return self.value(
            f"{value} + through_recurrent({values}, recurrent, neuron, t {sign} 1, 0 {sign} spacing, {sizes})"
        )

    def end_step(self) -> None:
        if self._width:
            self.add("tl.debug_barrier()")
        self.depth -= 1

    def kernel(self) -> Any:
        """Define the kernel. Triton reads its source through `linecache`, and keys its own cache by that source."""
        text = "\n".join([*self._lines, ""]).replace("LANES", str(self._width or jit.LANES.value))
        file = f"<spiketorch scan {hashlib.sha256(text.encode()).hexdigest()[:16]}>"
        linecache.cache[file] = len(text), None, text.splitlines(keepends=True), file
        namespace: dict[str, Any] = {"__name__": __name__, "tl": tl, "functions": functions}
        namespace["through_recurrent"] = _through_recurrent
        exec(compile(text, file, "exec"), namespace)
        return jit.program(namespace[self.name])


def _forward(program: Program, width: int) -> Any:
    pointers = "drive, outputs, saved, state, final, traces" + ", noise_keys" * program.has_noise
    code = _Source(program, "neurons_forward", pointers, width)
    state = [code.value(each) for each in code.step.initial]
    for i, name in enumerate(state):
        code.add(f"{name} = tl.load({code.at('state', 'variables', i)})", only_if="state")
    code.add("for t in range(steps):")
    code.depth += 1
    drive = "tl.load(drive + (trial * length + t) * post + neuron)"
    drive = code.with_recurrent(drive, "outputs + trial * steps * post", "-")
    output, new, saved = code.step.forward([drive], state, code.draw)
    code.add(f"tl.store({code.at_step('outputs')}, {output}, inside)")
    for i, name in enumerate(saved):
        code.add(f"tl.store({code.at_step('saved', 'slots', i)}, {name}, inside)")
    code.assign(state, new)
    for i, name in enumerate(state):
        code.add(f"tl.store({code.at_step('traces', 'variables', i)}, {name}, inside)", only_if="traces")
    code.end_step()
    for i, name in enumerate(state):
        code.add(f"tl.store({code.at('final', 'variables', i)}, {name}, inside)", only_if="final")
    return code.kernel()


def _backward(program: Program, width: int) -> Any:
    """The kernel writes `grad_drive` within the trial, and each trial's `grad_rows`."""
    pointers = "grad_drive, grad_rows, grad_state, saved, grad_outputs, grad_final, grad_traces"
    code = _Source(program, "neurons_backward", pointers, width)
    grad_state, sums = ([code.value("zero") for _ in each] for each in (program.states, program.sums))
    for i, name in enumerate(grad_state):
        code.add(f"{name} = tl.load({code.at('grad_final', 'variables', i)})", only_if="grad_final")
    code.add("for back in range(steps):")
    code.depth += 1
    code.add("t = steps - 1 - back")
    for i, name in enumerate(grad_state):
        code.add(f"{name} += tl.load({code.at_step('grad_traces', 'variables', i)})", only_if="grad_traces")
    saved = [code.value(f"tl.load({code.at_step('saved', 'slots', i)})") for i in range(len(program.saved))]
    given = f"tl.load({code.at_step('grad_outputs')})"
    grad_output = code.with_recurrent(given, "grad_drive + trial * length * post", "+")
    (grad_drive,), grad_old, new_sums = code.step.backward(saved, grad_output, grad_state, sums)
    code.add(f"tl.store(grad_drive + (trial * length + t) * post + neuron, {grad_drive}, inside)")
    code.assign([*grad_state, *sums], [*grad_old, *new_sums])
    code.end_step()
    for i, name in enumerate(grad_state):
        code.add(f"tl.store({code.at('grad_state', 'variables', i)}, {name}, inside)", only_if="grad_state")
        code.add(f"{name} = zero", only_if="grad_state")
    learned = dict(zip(program.graph.learned, code.step.finish(sums, grad_state), strict=True))
    for row in range(program.sizes["rows"]):
        code.add(f"tl.store({code.at('grad_rows', 'rows', row)}, {learned.get(row, 'zero')}, inside)")
    return code.kernel()


@functools.lru_cache(256)
def scans(program: Any, width: int) -> Scans:
    """Return the kernels of a `Program`. `width` is the lanes of a recurrent layer, a power of two, or else 0."""
    return Scans(_forward(program, width), _backward(program, width))
