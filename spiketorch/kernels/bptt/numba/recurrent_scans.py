"""The scans of a recurrent layer. Time is the outer loop, since each step needs all outputs of the steps before it.

So the state cannot stay in registers. It lies in a workspace `[vector, row, lanes]`, with the program's constants.
Neurons are taken in chunks of 64, whose spikes are one word of bits and whose recurrent drive is summed in registers.
The last chunk has only as many vectors as it needs, so the code depends on `Chunks`.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

from spiketorch.kernels.bptt.numba.scan_steps import Backward, Forward, Neurons, VectorSteps, grad_outputs
from spiketorch.kernels.numba.jit import round_up
from spiketorch.kernels.numba.simd import LANES, NATIVE
from spiketorch.kernels.numba.vector_code import INT, VectorCode
from spiketorch.tracing.graph import is_boolean
from spiketorch.tracing.program import Program


class Chunks(NamedTuple):
    has_whole: bool  # whether the layer has 64 neurons or more
    last: int  # the vectors after the whole chunks

    @classmethod
    def of(cls, neurons: int) -> "Chunks":
        return cls(neurons >= 64, -(-(neurons % 64) // NATIVE))


def workspace_rows(program: Any) -> int:
    """Return the number of values that a scan keeps for each neuron."""
    return len(program.states) + len(program.sums) + len(program.constants)


def emit_scan(program: Program, plain: VectorCode, n: Neurons, a: Forward | Backward, chunks: Chunks) -> None:
    if not chunks.has_whole:  # a constant width saves the registers that addresses would take
        n = n._replace(width=INT(round_up(chunks.last * NATIVE, LANES)))
    scan = _Scan(program, VectorCode(plain.builder, plain.bits, NATIVE), n, chunks)
    scan.backward(a) if isinstance(a, Backward) else scan.forward(a)


class _Scan:
    def __init__(self, program: Program, code: VectorCode, n: Neurons, chunks: Chunks) -> None:
        self.program = program
        self.code = code
        self.b = code.builder
        self.n = n
        self.chunks = chunks
        self.words = self.b.lshr(code.index(n.post, 63), INT(6)) if chunks.has_whole else INT(1)
        self.stored = [index for index in program.constants if program.nodes[index][0] != "constant"]

    def _rows(self, i: Any) -> tuple[list[Any], list[Any], dict[int, Any]]:
        """Return one vector's variables in the workspace: the state or its gradient, the sums, and the constants."""
        code = self.code
        count = workspace_rows(self.program)
        rows = (
            code.pointer(self.n.workspace, code.type.element, code.type, (i, count), k * NATIVE) for k in range(count)
        )
        state, sums = ([next(rows) for _ in each] for each in (self.program.states, self.program.sums))
        return state, sums, dict(zip(self.stored, rows, strict=False))

    def _vectors(self) -> Iterator[tuple[VectorSteps, list[Any], list[Any]]]:
        """Emit a loop over all vectors. It computes their constants, and writes them to the workspace."""
        code = self.code
        with code.loop(self.b.udiv(code.index(self.n.post, NATIVE - 1), INT(NATIVE))) as vector:
            steps = VectorSteps(self.program, code, self.n, i := code.index((vector, NATIVE)))
            state, sums, constants = self._rows(i)
            for index, variable in constants.items():
                value = steps.evaluator.constants[index]
                code.write([variable], [code.apply("real", value) if is_boolean(self.program.nodes[index]) else value])
            yield steps, state, sums

    def _within_trial(self, i: Any) -> tuple[VectorSteps, list[Any], list[Any]]:
        """Like one pass of `_vectors`, but with the constants read from the workspace."""
        code = self.code
        state, sums, constants = self._rows(i)
        known = {
            index: code.apply("gt", value, code.zero) if is_boolean(self.program.nodes[index]) else value
            for index, value in zip(constants, code.read(list(constants.values())), strict=True)
        }
        return VectorSteps(self.program, code, self.n, i, known), state, sums

    def _chunks(self) -> Iterator[tuple[Any, list[Any]]]:
        """Emit a loop over the whole chunks, and then the last one. Yields the index, and where each vector starts."""
        code = self.code
        whole = self.b.lshr(self.n.post, INT(6)) if self.chunks.has_whole else INT(0)
        if self.chunks.has_whole:
            with code.loop(whole) as chunk:
                yield chunk, [code.index((chunk, 64), lane) for lane in range(0, 64, NATIVE)]
        if self.chunks.last:
            yield whole, [code.index((whole, 64), vector * NATIVE) for vector in range(self.chunks.last)]

    def forward(self, a: Forward) -> None:
        code = self.code
        b = self.b
        n = self.n
        for steps, state, _ in self._vectors():
            code.write(state, steps.evaluator.initial)
            steps.load_state(a.state, state)
        with code.loop(n.steps) as t:
            for chunk, starts in self._chunks():
                offset = code.load_integer(n.offsets, t)
                word = INT(0)
                drives = code.variables([code.load(n.drive, offset, i) for i in starts])
                self._add_recurrent_drive(a, t, drives, starts)
                for vector, (i, drive) in enumerate(zip(starts, code.read(drives), strict=True)):
                    steps, state, _ = self._within_trial(i)
                    word = b.or_(word, b.shl(b.zext(steps.forward(a, t, drive, state), INT), INT(vector * NATIVE)))
                b.store(word, code.pointer(a.masks, INT, INT, (t, self.words), chunk))
        with code.if_given(a.final):
            for steps, state, _ in self._vectors():
                steps.store_state(a.final, state)

    def _add_recurrent_drive(self, a: Forward, t: Any, drives: list[Any], starts: list[Any]) -> None:
        """Add a row of weights for each output that arrives in step t."""
        code = self.code
        b = self.b
        n = self.n
        with code.loop(n.delays) as k:
            sent = code.index(t, -1, (k, n.spacing, -1))
            with b.if_then(b.icmp_signed(">=", sent, INT(0)), likely=True), code.loop(self.words) as word:
                for bit in code.set_bits(code.load_integer(a.masks, (sent, self.words), word)):
                    source = code.index((word, 64), bit)
                    size = None if self.program.fires else code.broadcast(a.outputs, (sent, n.width), source)
                    code.add_rows(drives, size, n.recurrent, (code.index((source, n.delays), k), n.width), starts)

    def backward(self, a: Backward) -> None:
        code = self.code
        for steps, grad_state, sums in self._vectors():
            code.write([*grad_state, *sums], [code.zero] * (len(grad_state) + len(sums)))
            steps.load_state(a.grad_final, grad_state)
        with code.loop(self.n.steps) as back:
            t = code.index(self.n.steps, -1, (back, -1))
            for _, starts in self._chunks():
                with code.if_given(a.grad_traces):  # a branch between a step's loads and its arithmetic would spill
                    for steps, grad_state, _ in map(self._within_trial, starts):
                        steps.add_grad_traces(a, t, grad_state)
                grads = grad_outputs(code, self.n, a, t, starts)
                for i, grad_output in zip(starts, self._with_recurrent_grad(t, grads, starts), strict=True):
                    steps, grad_state, sums = self._within_trial(i)
                    grad_drive = steps.backward(t, grad_output, grad_state, sums)
                    code.store(steps.without_padding(grad_drive) if i is starts[-1] else grad_drive, *steps.drive_at(t))
        for steps, grad_state, sums in self._vectors():
            steps.finish(a, grad_state, sums)

    def _with_recurrent_grad(self, t: Any, grads: list[Any], starts: list[Any]) -> list[Any]:
        """Return the variables `grads` plus what the outputs of step t get through the recurrent weights.

        A short chunk has two sums for each vector, to hide the latency of the additions. For an odd number of neurons,
        the second sum reads one row too many. That row must be finite, and its factor is 0.
        """
        code = self.code
        b = self.b
        n = self.n
        sums = [grads, *([code.variables([code.zero for _ in starts])] if len(starts) <= 6 else [])]
        with code.loop(n.delays) as k:
            arrival = code.index(t, 1, (k, n.spacing))
            with b.if_then(b.icmp_signed("<", arrival, n.steps), likely=True):
                offset = code.load_integer(n.offsets, arrival)
                with code.loop(b.udiv(code.index(n.post, len(sums) - 1), INT(len(sums)))) as turn:
                    for place, totals in enumerate(sums):
                        target = code.index((turn, len(sums)), place)
                        row = code.index((k, n.post), target), n.width
                        code.add_rows(totals, code.broadcast(n.drive, offset, target), n.recurrent, row, starts)
        first, *others = map(code.read, sums)
        return list(map(b.fadd, first, others[0])) if others else first
