"""The scans of a layer without recurrent weights. A vector of neurons takes all steps with its state in registers."""

from typing import Any

from llvmlite import ir

from spiketorch.kernels.bptt.numba.scan_steps import Backward, Forward, Neurons, VectorSteps, grad_outputs
from spiketorch.kernels.numba.simd import LANES, WIDE
from spiketorch.kernels.numba.vector_code import INT, VectorCode
from spiketorch.tracing.program import Program


def emit_scan(program: Program, plain: VectorCode, n: Neurons, a: Forward | Backward) -> None:
    """Emit a scan over all neurons. Wide vectors hide the latency of a short step, but a long one needs registers."""
    backward = isinstance(a, Backward)
    builder = plain.builder
    done = INT(0)
    carried = len(program.states) + backward * len(program.sums)
    for lanes in (WIDE, LANES) if carried <= 3 and len(program.graph.nodes) < 100 else (LANES,):
        code = VectorCode(builder, plain.bits, lanes)
        blocks = builder.udiv(builder.sub(n.width, done), INT(lanes))
        with code.loop(blocks) as block:
            emit: Any = _backward if backward else _forward
            emit(program, code, n, a, code.index(done, (block, lanes)))
        done = code.index(done, (blocks, lanes))


def _forward(program: Program, code: VectorCode, n: Neurons, a: Forward, i: Any) -> None:
    b = code.builder
    steps = VectorSteps(program, code, n, i)
    state = code.variables(steps.evaluator.initial)
    words = b.lshr(code.index(n.width, 63), INT(6))
    steps.load_state(a.state, state)
    with code.loop(n.steps) as t:
        mask = steps.forward(a, t, code.load(*steps.drive_at(t)), state)
        b.store(mask, code.pointer(a.masks, ir.IntType(8), mask.type, (t, words, 8), b.lshr(i, INT(3))), align=2)
    steps.store_state(a.final, state)


def _backward(program: Program, code: VectorCode, n: Neurons, a: Backward, i: Any) -> None:
    b = code.builder
    steps = VectorSteps(program, code, n, i)
    grad_state, sums = (code.variables([code.zero] * len(each)) for each in (program.states, program.sums))
    steps.load_state(a.grad_final, grad_state)
    with code.loop(n.steps) as back:
        t = code.index(n.steps, -1, (back, -1))
        steps.add_grad_traces(a, t, grad_state)
        (grad_output,) = code.read(grad_outputs(code, n, a, t, [i]))
        code.store(steps.backward(t, grad_output, grad_state, sums), *steps.drive_at(t))
    steps.finish(a, grad_state, sums)
    with b.if_then(b.icmp_signed(">", code.index(i, code.lanes), n.post)), code.loop(n.steps) as t:
        code.store(steps.without_padding(code.load(*steps.drive_at(t))), *steps.drive_at(t))
