"""Compiles the two scans over time of a neuron's `Program`, as C functions on one trial.

The other kernels call them by their address. So those compile once for all neurons, and a new neuron compiles only
this little.
"""

import functools
from typing import Any

import torch

from spiketorch.kernels.bptt.numba import feed_forward_scans, recurrent_scans
from spiketorch.kernels.bptt.numba.recurrent_scans import Chunks
from spiketorch.kernels.bptt.numba.scan_steps import Backward, Forward, Neurons
from spiketorch.kernels.bptt.protocol import LayerShape
from spiketorch.kernels.numba.generated import generated_function
from spiketorch.kernels.numba.simd import LANES
from spiketorch.kernels.numba.vector_code import VectorCode
from spiketorch.tracing.program import Program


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


@functools.cache
def _compile(program: Program, backward: bool, bits: int, chunks: Chunks | None) -> Any:
    """No value of a field stands in the graph, so the scan serves all values."""
    emit = functools.partial(_emit_scan, program, backward, bits, chunks)
    return generated_function(f"scan {program.text} {backward} {bits} {chunks}", emit)


def scan_address(program: Any, shape: LayerShape, dtype: torch.dtype, backward: bool = False) -> int:
    """Return the address of a `Program`'s forward or backward scan in a layer, for `call_generated`."""
    chunks = Chunks.of(shape.post) if shape.delays.recurrent else None
    return _compile(program, backward, 8 * dtype.itemsize, chunks).address
