"""Generates the two scans over time of a neuron's `Program`, as C functions on one trial.

The other kernels call them by their address. So those compile once for all neurons, and a new neuron compiles only
this little. Neurons lie along the lanes, in rows that are padded to `width`. What the padding computes is dropped.
"""

import functools
import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import torch
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from spiketorch.kernels.numba.jit import compiled
from spiketorch.kernels.numba.simd import LANES, WIDE, Pointer
from spiketorch.kernels.numba.vector_code import INT, VectorCode
from spiketorch.tracing.program import Evaluator, Program, with_compound_operations


class Neurons(NamedTuple):
    """The arguments that both scans take.

    The values that the forward pass saves are `[slot, time, width]`. The first slot has a pointer and offsets of its
    own, so that it can overwrite the drive, and be overwritten by the gradient of the drive.
    """

    steps: int
    post: int
    width: int
    per_neuron: Pointer  # [rows, width]
    scalars: Pointer
    first_slot: Pointer
    first_offsets: Pointer
    other_slots: Pointer
    drive: Pointer  # in the backward pass, it receives its gradient
    offsets: Pointer


class Forward(NamedTuple):
    """The other arguments of the forward scan. A pointer that is 0 stands for none."""

    masks: Pointer  # a bit for each output that is not 0, in whole 64-bit words for each step
    outputs: Pointer = 0  # [time, width]
    state: Pointer = 0  # [variables, width], at the start
    final: Pointer = 0
    traces: Pointer = 0  # [variables, time, width]. It needs `outputs`


class Backward(NamedTuple):
    """The other arguments of the backward scan. The first four are the fields of `GradSpikes`."""

    rows: Pointer
    terms: int
    factors: Pointer
    stride: int
    grad_per_neuron: Pointer  # is added to
    grad_final: Pointer = 0
    grad_traces: Pointer = 0
    grad_state: Pointer = 0  # receives the gradient of the state at the start, if that was given


@intrinsic
def call_scan(_: Any, address: Any, neurons: Any, others: Any) -> Any:
    """Call a scan with `Neurons`, and `Forward` or `Backward`. It takes them as an array of integers."""

    def code(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        values = [each for part in arguments[1:] for each in cgutils.unpack_tuple(builder, part)]
        words = cgutils.alloca_once(builder, INT, len(values))
        for index, value in enumerate(values):
            word = value if value.type == INT else builder.ptrtoint(value, INT)
            builder.store(word, builder.gep(words, [INT(index)]))
        kind = ir.FunctionType(ir.VoidType(), [INT])
        builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), [builder.ptrtoint(words, INT)])

    return types.void(types.int64, neurons, others), code


def _evaluator(program: Program, code: VectorCode, n: Neurons, i: Any) -> Evaluator[Any]:
    def apply(name: str, *values: Any) -> Any:
        if name != "coefficient":
            return code.apply(name, *values)
        row, rows = values[0], program.graph.per_neuron
        return code.load(n.per_neuron, (row, n.width), i) if row < rows else code.broadcast(n.scalars, row - rows)

    return Evaluator(program, with_compound_operations(apply))


def _slot(code: VectorCode, n: Neurons, slot: int, t: Any, i: Any) -> tuple[Any, ...]:
    """Return the address and the index of a saved value."""
    if slot:
        return n.other_slots, (slot - 1, n.steps, n.width), (t, n.width), i
    return n.first_slot, code.load_integer(n.first_offsets, t), i


def _real_lanes(code: VectorCode, n: Neurons, i: Any) -> Any:
    """Return an integer with a bit for each lane that is no padding."""
    b, kind = code.builder, ir.IntType(code.lanes)
    padding = b.sub(code.index(i, code.lanes), n.post)
    return b.lshr(kind(-1), b.trunc(b.select(b.icmp_signed(">", padding, INT(0)), padding, INT(0)), kind))


def _forward(program: Program, code: VectorCode, n: Neurons, a: Forward, i: Any) -> None:
    """Emit the forward scan of the vector of neurons that starts at `i`."""
    b, step, real = code.builder, _evaluator(program, code, n, i), _real_lanes(code, n, i)
    state, words = code.variables(step.initial), b.lshr(code.index(n.width, 63), INT(6))
    with code.if_given(a.state):
        code.write(state, [code.load(a.state, (k, n.width), i) for k in range(len(state))])
    with code.loop(n.steps) as t:
        output, new, saved = step.forward(code.load(n.drive, code.load_integer(n.offsets, t), i), code.read(state))
        code.write(state, new)
        for slot, value in enumerate(saved):
            code.store(value, *_slot(code, n, slot, t, i))
        mask = b.and_(b.bitcast(b.fcmp_unordered("!=", output, code.zero), real.type), real)
        b.store(mask, code.pointer(a.masks, ir.IntType(8), real.type, (t, words, 8), b.lshr(i, INT(3))), align=2)
        with code.if_given(a.outputs):
            code.store(output, a.outputs, (t, n.width), i)
            with code.if_given(a.traces):
                for k, value in enumerate(new):
                    code.store(value, a.traces, (k, n.steps, n.width), (t, n.width), i)
    with code.if_given(a.final):
        for k, value in enumerate(code.read(state)):
            code.store(value, a.final, (k, n.width), i)


def _grad_output(code: VectorCode, n: Neurons, a: Backward, t: Any, i: Any) -> Any:
    total = code.variables([code.zero])
    with code.builder.if_else(code.is_set(a.terms)) as (product, written_out):
        with product, code.loop(a.terms) as k:
            factor, row = code.broadcast(a.factors, (t, a.stride), k), code.load(a.rows, (k, n.width), i)
            code.write(total, [code.apply("fma", factor, row, *code.read(total))])
        with written_out:
            code.write(total, [code.load(a.rows, (t, n.width), i)])
    return code.read(total)[0]


def _backward(program: Program, code: VectorCode, n: Neurons, a: Backward, i: Any) -> None:
    """Emit the backward scan of the vector of neurons that starts at `i`."""
    b, step, count = code.builder, _evaluator(program, code, n, i), range(len(program.states))
    grad_state, sums = (code.variables([code.zero] * len(each)) for each in (count, program.sums))
    with code.if_given(a.grad_final):
        code.write(grad_state, [code.load(a.grad_final, (k, n.width), i) for k in count])
    with code.loop(n.steps) as back:
        t = code.index(n.steps, -1, (back, -1))
        with code.if_given(a.grad_traces):
            given = (code.load(a.grad_traces, (k, n.steps, n.width), (t, n.width), i) for k in count)
            code.write(grad_state, list(map(b.fadd, code.read(grad_state), given)))
        grad_output = _grad_output(code, n, a, t, i)
        saved = [code.load(*_slot(code, n, slot, t, i)) for slot in range(len(program.saved))]
        grad_drive, grad_old, new_sums = step.backward(saved, grad_output, code.read(grad_state), code.read(sums))
        code.write([*grad_state, *sums], [*grad_old, *new_sums])
        code.store(grad_drive, n.drive, code.load_integer(n.offsets, t), i)
    with code.if_given(a.grad_state):
        for k, value in enumerate(code.read(grad_state)):
            code.store(value, a.grad_state, (k, n.width), i)
        code.write(grad_state, [code.zero for _ in count])
    real = b.bitcast(_real_lanes(code, n, i), ir.VectorType(ir.IntType(1), code.lanes))
    for row, grad in zip(program.graph.learned, step.finish(code.read(sums), code.read(grad_state)), strict=True):
        place = a.grad_per_neuron, (row, n.width), i
        code.store(b.fadd(code.load(*place), b.select(real, grad, code.zero)), *place)
    with b.if_then(b.icmp_signed(">", code.index(i, code.lanes), n.post)), code.loop(n.steps) as t:
        place = n.drive, code.load_integer(n.offsets, t), i
        code.store(b.select(real, code.load(*place), code.zero), *place)


def _emit_scan(program: Program, backward: bool, bits: int, builder: Any, words: Any) -> None:
    """Emit a scan over all neurons. Wide vectors hide the latency of a short step, but a long one needs registers."""
    plain, kind = VectorCode(builder, bits, LANES), Backward if backward else Forward
    values = [plain.load_integer(words, index) for index in range(len(Neurons._fields) + len(kind._fields))]
    n, a = Neurons(*values[: len(Neurons._fields)]), kind(*values[len(Neurons._fields) :])
    carried, done = len(program.states) + backward * len(program.sums), INT(0)
    for lanes in (WIDE, LANES) if carried <= 3 and len(program.graph.nodes) < 100 else (LANES,):
        code, blocks = VectorCode(builder, bits, lanes), builder.udiv(builder.sub(n.width, done), INT(lanes))
        with code.loop(blocks) as block:
            emit: Any = _backward if backward else _forward
            emit(program, code, n, a, code.index(done, (block, lanes)))
        done = code.index(done, (blocks, lanes))


_EMITTERS: dict[int, Callable[[Any, Any], None]] = {}


@intrinsic(prefer_literal=True)
def _generated(_: Any, key: Any, words: Any) -> Any:
    return types.void(key, words), lambda _, builder, __, values: _EMITTERS[key.literal_value](builder, values[1])


@functools.cache
def _compile(program: Program, backward: bool, bits: int) -> Any:
    """numba's cache on disk knows the scan by a hash of its graph, in which no value of a field stands."""
    key = int(hashlib.sha256(f"{program.text} {backward} {bits}".encode()).hexdigest()[:15], 16)
    _EMITTERS[key] = functools.partial(_emit_scan, program, backward, bits)

    def scan(words: int) -> None:
        _generated(key, words)

    scan.__name__ = f"scan_{key:x}"
    return compiled(numba.cfunc, types.void(types.int64), scan, _nrt=False)


def scan_address(program: Any, dtype: torch.dtype, backward: bool = False) -> int:
    """Return the address of a `Program`'s forward or backward scan, for `call_scan`."""
    return _compile(program, backward, 8 * dtype.itemsize).address
