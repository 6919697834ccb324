"""Adds a short row of numbers for each spike in a list.

In a loop over a few vectors, the loop itself takes most of the time. So each length has its own unrolled code.
"""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from spiketorch.kernels.numba.simd import NATIVE
from spiketorch.kernels.numba.vector_code import INT, VectorCode

SHORT = 64  # numbers in a row, at most


@intrinsic(prefer_literal=True)
def add_short_rows(_: Any, spikes: Any, weights: Any, drive: Any, offsets: Any, layout: Any, forward: Any) -> Any:
    """For each spike, add its input's row of `weights` to the `drive` at its step, or the reverse if not `forward`.

    `layout` holds the bits of an input's number in a code, the stride of the weights' rows, and the numbers to add.
    """

    def emit(context: Any, b: Any, _: Any, arguments: Any) -> None:
        code, (codes, sized, count) = VectorCode(b, drive.dtype.bitwidth, NATIVE), cgutils.unpack_tuple(b, arguments[0])
        (sizes, stride), (bits, length, used) = (cgutils.unpack_tuple(b, each) for each in (sized, arguments[4]))
        sizes, of_input, of_step, table = (b.ptrtoint(each, INT) for each in (sizes, *arguments[1:4]))
        end, mask = b.append_basic_block("rows_added"), b.sub(b.shl(INT(1), bits), INT(1))
        switch = b.switch(b.udiv(code.index(used, NATIVE - 1), INT(NATIVE)), end)
        for vectors in range(1, SHORT // NATIVE + 1):
            switch.add_case(vectors, block := b.append_basic_block("add_rows"))
            b.position_at_end(block)
            with code.loop(count) as i:
                spike, size = b.sext(b.load(b.gep(codes, [i])), INT), code.broadcast(sizes, (i, stride))
                rows = (
                    (of_input, (b.and_(spike, mask), length)),
                    (of_step, code.load_integer(table, b.lshr(spike, bits))),
                )
                source, target = rows if forward.literal_value else reversed(rows)
                for lane in range(0, vectors * NATIVE, NATIVE):
                    code.store(
                        code.apply("fma", size, code.load(*source, lane), code.load(*target, lane)), *target, lane
                    )
            b.branch(end)
        b.position_at_end(end)

    return types.void(spikes, weights, drive, offsets, layout, forward), emit
