"""Compiles the two scans over time of a neuron's `Program`, as C functions on one trial.

The other kernels call them by their address. So those compile once for all neurons, and a new neuron compiles only
this little.
"""

import functools
import hashlib
from collections.abc import Callable
from typing import Any

import numba
import torch
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from spiketorch.kernels.bptt.numba import feed_forward_scans, recurrent_scans
from spiketorch.kernels.bptt.numba.recurrent_scans import Chunks
from spiketorch.kernels.bptt.numba.scan_steps import Backward, Forward, Neurons
from spiketorch.kernels.bptt.protocol import LayerShape
from spiketorch.kernels.numba.jit import compiled
from spiketorch.kernels.numba.simd import LANES
from spiketorch.kernels.numba.vector_code import INT, VectorCode
from spiketorch.tracing.program import Program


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


def _emit_scan(program: Program, backward: bool, bits: int, chunks: Chunks | None, builder: Any, words: Any) -> None:
    code = VectorCode(builder, bits, LANES)
    kind = Backward if backward else Forward
    values = [code.load_integer(words, index) for index in range(len(Neurons._fields) + len(kind._fields))]
    n = Neurons(*values[: len(Neurons._fields)])
    a = kind(*values[len(Neurons._fields) :])
    if chunks is None:
        feed_forward_scans.emit_scan(program, code, n, a)
    else:
        recurrent_scans.emit_scan(program, code, n, a, chunks)


_EMITTERS: dict[int, Callable[[Any, Any], None]] = {}


@intrinsic(prefer_literal=True)
def _generated(_: Any, key: Any, words: Any) -> Any:
    return types.void(key, words), lambda _, builder, __, values: _EMITTERS[key.literal_value](builder, values[1])


@functools.cache
def _compile(program: Program, backward: bool, bits: int, chunks: Chunks | None) -> Any:
    """numba's cache on disk knows the scan by a hash of its graph, in which no value of a field stands."""
    key = int(hashlib.sha256(f"{program.text} {backward} {bits} {chunks}".encode()).hexdigest()[:15], 16)
    _EMITTERS[key] = functools.partial(_emit_scan, program, backward, bits, chunks)

    def scan(words: int) -> None:
        _generated(key, words)

    scan.__name__ = f"scan_{key:x}"
    return compiled(numba.cfunc, types.void(types.int64), scan, _nrt=False)


def scan_address(program: Any, shape: LayerShape, dtype: torch.dtype, backward: bool = False) -> int:
    """Return the address of a `Program`'s forward or backward scan in a layer, for `call_scan`."""
    chunks = Chunks.of(shape.post) if shape.delays.recurrent else None
    return _compile(program, backward, 8 * dtype.itemsize, chunks).address
