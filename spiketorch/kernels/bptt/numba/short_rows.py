"""The loops of `trial` for short rows of weights.

In a loop over a few vectors, the loop itself takes most of the time. So each length has its own unrolled code.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from spiketorch.kernels.numba.simd import NATIVE
from spiketorch.kernels.numba.vector_code import INT, VectorCode

SHORT = 64  # numbers in a row, at most


class RowLayout(NamedTuple):
    bits: int  # of an input's number in a code
    stride: int  # of the weights' rows
    used: int  # the numbers to add in a row


class InputGradSizes(NamedTuple):
    steps: int
    terms: int
    pre: int
    width: int  # `pre`, padded


def _for_each_length(code: VectorCode, numbers: Any) -> Iterator[int]:
    """Emit a switch over the vectors that so many `numbers` take. Yields their count, for the code of that case."""
    b = code.builder
    switch = b.switch(b.udiv(code.index(numbers, NATIVE - 1), INT(NATIVE)), end := b.append_basic_block("rows_done"))
    for vectors in range(1, SHORT // NATIVE + 1):
        switch.add_case(vectors, block := b.append_basic_block("rows"))
        b.position_at_end(block)
        yield vectors
        b.branch(end)
    b.position_at_end(end)


def _masked(code: VectorCode, variable: Any, mask: Any) -> Any:
    """Read a variable, and keep only the bits of `mask` in each lane."""
    b = code.builder
    kind = ir.VectorType(mask.type, code.lanes)
    first = b.insert_element(kind(None), mask, INT(0))
    places = ir.VectorType(ir.IntType(32), code.lanes)(None)
    return b.bitcast(b.and_(b.bitcast(*code.read([variable]), kind), b.shuffle_vector(first, first, places)), code.type)


@intrinsic(prefer_literal=True)
def add_short_rows(_: Any, spikes: Any, weights: Any, drive: Any, offsets: Any, layout: Any, forward: Any) -> Any:
    """For each spike, add the gradient of the `drive` at its step to its input's row of `weights`, or the reverse.

    It takes a `SpikeList` and a `RowLayout`.
    Going `forward`, the drive must be 0 and have one delay. A step's sum then stays in registers, and is written after
    each spike. Reading it back would wait for that write, and a branch at the step's end would be mispredicted.
    """

    def emit(context: Any, b: Any, _: Any, arguments: Any) -> None:
        code = VectorCode(b, drive.dtype.bitwidth, NATIVE)
        spike_list, *pointers, row_layout, _ = arguments
        listed = spikes.instance_class(*cgutils.unpack_tuple(b, spike_list))
        bits, length, used = RowLayout(*cgutils.unpack_tuple(b, row_layout))
        sizes, of_input, of_step, table = (b.ptrtoint(each, INT) for each in (listed.sizes, *pointers))
        mask = b.sub(b.shl(INT(1), bits), INT(1))
        for vectors in _for_each_length(code, used):
            totals = code.variables([code.zero] * vectors)
            step = cgutils.alloca_once_value(b, INT(-1))
            with code.loop(listed.length) as i:
                spike = b.sext(b.load(b.gep(listed.codes, [i])), INT)
                size = code.broadcast(sizes, (i, listed.stride))
                own = of_input, (b.and_(spike, mask), length)
                now = of_step, code.load_integer(table, t := b.lshr(spike, bits))
                same = b.sext(b.icmp_signed("==", t, b.load(step)), ir.IntType(code.bits))
                b.store(t, step)
                for lane, total in zip(range(0, vectors * NATIVE, NATIVE), totals, strict=True):
                    if forward.literal_value:
                        before = _masked(code, total, same)
                        code.write([total], [code.apply("fma", size, code.load(*own, lane), before)])
                        code.store(*code.read([total]), *now, lane)
                    else:
                        code.store(code.apply("fma", size, code.load(*now, lane), code.load(*own, lane)), *own, lane)

    return types.void(spikes, weights, drive, offsets, layout, forward), emit


@intrinsic
def short_input_grad(_: Any, grad_drive: Any, offsets: Any, terms: Any, transposed: Any, out: Any, layout: Any) -> Any:
    """Compute `trial.input_grad`. `layout` holds the `InputGradSizes`."""

    def emit(context: Any, b: Any, _: Any, arguments: Any) -> None:
        code = VectorCode(b, out.dtype.bitwidth, NATIVE)
        *pointers, sizes = arguments
        steps, count, pre, width = InputGradSizes(*cgutils.unpack_tuple(b, sizes))
        grads, table, places, weights, results = (b.ptrtoint(each, INT) for each in pointers)
        last = code.index(steps, -1)
        for vectors in _for_each_length(code, pre):
            together = min(4, 12 // vectors)  # the sums fill the registers
            starts = range(0, vectors * NATIVE, NATIVE)
            with code.loop(b.udiv(code.index(steps, together - 1), INT(together))) as block:
                times = [code.index((block, together), i) for i in range(together)]
                times = [b.select(b.icmp_signed("<", t, last), t, last) for t in times]
                rows = [(code.load_integer(table, t), code.variables([code.zero] * vectors)) for t in times]
                with code.loop(count) as k:
                    for offset, totals in rows:
                        factor = code.broadcast(grads, offset, code.load_integer(places, k))
                        code.add_rows(totals, factor, weights, (k, width), starts)
                for t, (_, totals) in zip(times, rows, strict=True):
                    for lane, total in zip(starts, code.read(totals), strict=True):
                        code.store(total, results, (t, width), lane)

    return types.void(grad_drive, offsets, terms, transposed, out, layout), emit
