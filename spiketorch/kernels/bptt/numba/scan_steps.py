"""The arguments of a generated scan, and its code for one step of one vector of neurons.

Neurons lie along the lanes, in rows that are padded to `width`. What the padding computes is dropped.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from llvmlite import ir

from spiketorch.kernels.numba.noise import emit_uniform
from spiketorch.kernels.numba.simd import Pointer
from spiketorch.kernels.numba.vector_code import INT, VectorCode
from spiketorch.tracing.compound import with_compound_operations
from spiketorch.tracing.program import Evaluator, Program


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
    recurrent: Pointer  # the weights [post, delay, width]. For the backward pass, transposed to [delay, post, width]
    delays: int  # of those
    spacing: int
    workspace: Pointer  # for a recurrent scan


class Forward(NamedTuple):
    """The other arguments of the forward scan. A pointer that is 0 stands for none."""

    masks: Pointer  # a bit for each output that is not 0, in whole 64-bit words for each step
    outputs: Pointer = 0  # [time, width]
    state: Pointer = 0  # [variables, width], at the start
    final: Pointer = 0
    traces: Pointer = 0  # [variables, time, width]. It needs `outputs`
    noise_key: Pointer = 0  # of the trial, if the step draws noise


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


class VectorSteps:
    """Emits the parts of a scan for the vector of neurons that starts at `i`. `known` are constants of the program."""

    def __init__(
        self, program: Program, code: VectorCode, n: Neurons, i: Any, known: Mapping[int, Any] | None = None
    ) -> None:
        self._program = program
        self._code = code
        self._n = n
        self._i = i
        self._variables = range(len(program.states))
        self.evaluator = Evaluator(program, with_compound_operations(self._apply), known)

    def _apply(self, name: str, *values: Any) -> Any:
        code = self._code
        n = self._n
        if name != "coefficient":
            return code.apply(name, *values)
        row = values[0]
        rows = self._program.graph.per_neuron
        return code.load(n.per_neuron, (row, n.width), self._i) if row < rows else code.broadcast(n.scalars, row - rows)

    def _slot(self, slot: int, t: Any) -> tuple[Any, ...]:
        """Return the address and the index of a saved value."""
        n = self._n
        if slot:
            return n.other_slots, (slot - 1, n.steps, n.width), (t, n.width), self._i
        return n.first_slot, self._code.load_integer(n.first_offsets, t), self._i

    def drive_at(self, t: Any) -> tuple[Any, ...]:
        """Return the address and the index of the drive, or of its gradient."""
        return self._n.drive, self._code.load_integer(self._n.offsets, t), self._i

    def real_lanes(self) -> Any:
        """Return an integer with a bit for each lane that is no padding."""
        b = self._code.builder
        kind = ir.IntType(self._code.lanes)
        padding = b.sub(self._code.index(self._i, self._code.lanes), self._n.post)
        return b.lshr(kind(-1), b.trunc(b.select(b.icmp_signed(">", padding, INT(0)), padding, INT(0)), kind))

    def without_padding(self, vector: Any) -> Any:
        b = self._code.builder
        flags = ir.VectorType(ir.IntType(1), self._code.lanes)
        return b.select(b.bitcast(self.real_lanes(), flags), vector, self._code.zero)

    def load_state(self, address: Any, state: Sequence[Any]) -> None:
        """If the address of an array `[variables, width]` is given, read it into the variables `state`."""
        with self._code.if_given(address):
            self._code.write(state, [self._code.load(address, (k, self._n.width), self._i) for k in self._variables])

    def store_state(self, address: Any, state: Sequence[Any]) -> None:
        with self._code.if_given(address):
            for k, value in enumerate(self._code.read(state)):
                self._code.store(value, address, (k, self._n.width), self._i)

    def forward(self, a: Forward, t: Any, drive: Any, state: Sequence[Any]) -> Any:
        """Emit a step, which updates the variables `state`. Returns a bit for each output that is not 0."""
        code = self._code
        n = self._n
        b = self._code.builder
        draw = functools.partial(emit_uniform, code, a.noise_key, t, self._i)
        output, new, saved = self.evaluator.forward([drive], code.read(state), draw)
        code.write(state, new)
        for slot, value in enumerate(saved):
            code.store(value, *self._slot(slot, t))
        with code.if_given(a.outputs):
            code.store(output, a.outputs, (t, n.width), self._i)
            with code.if_given(a.traces):
                for k, value in enumerate(new):
                    code.store(value, a.traces, (k, n.steps, n.width), (t, n.width), self._i)
        return b.and_(b.bitcast(b.fcmp_unordered("!=", output, code.zero), ir.IntType(code.lanes)), self.real_lanes())

    def add_grad_traces(self, a: Backward, t: Any, grad_state: Sequence[Any]) -> None:
        code = self._code
        n = self._n
        with code.if_given(a.grad_traces):
            given = (code.load(a.grad_traces, (k, n.steps, n.width), (t, n.width), self._i) for k in self._variables)
            code.write(grad_state, list(map(code.builder.fadd, code.read(grad_state), given)))

    def backward(self, t: Any, grad_output: Any, grad_state: Sequence[Any], sums: Sequence[Any]) -> Any:
        """Emit a step back, which updates the variables `grad_state` and `sums`. Returns the gradient of the drive."""
        code = self._code
        saved = [code.load(*self._slot(slot, t)) for slot in range(len(self._program.saved))]
        (grad_drive,), grad_old, new_sums = self.evaluator.backward(
            saved, grad_output, code.read(grad_state), code.read(sums)
        )
        code.write([*grad_state, *sums], [*grad_old, *new_sums])
        return grad_drive

    def finish(self, a: Backward, grad_state: Sequence[Any], sums: Sequence[Any]) -> None:
        """Emit the end of the backward pass: the gradients of any given state, and of the learned coefficients."""
        code = self._code
        self.store_state(a.grad_state, grad_state)
        with code.if_given(a.grad_state):
            code.write(grad_state, [code.zero for _ in grad_state])
        grads = self.evaluator.finish(code.read(sums), code.read(grad_state))
        for row, grad in zip(self._program.graph.learned, grads, strict=True):
            place = a.grad_per_neuron, (row, self._n.width), self._i
            code.store(code.builder.fadd(code.load(*place), self.without_padding(grad)), *place)


def grad_outputs(code: VectorCode, n: Neurons, a: Backward, t: Any, starts: Sequence[Any]) -> list[Any]:
    """Return variables that hold the gradient of the outputs in step t, for the vectors at `starts`."""
    totals = code.variables([code.zero for _ in starts])
    with code.builder.if_else(code.is_set(a.terms)) as (product, written_out):
        with product, code.loop(a.terms) as k:
            code.add_rows(totals, code.broadcast(a.factors, (t, a.stride), k), a.rows, (k, n.width), starts)
        with written_out:
            code.write(totals, [code.load(a.rows, (t, n.width), i) for i in starts])
    return totals
