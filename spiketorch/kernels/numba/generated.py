"""C functions whose LLVM code is emitted from Python. Other kernels call them by their address."""

import hashlib
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from spiketorch.kernels.numba.jit import compiled
from spiketorch.kernels.numba.vector_code import INT

_EMITTERS: dict[int, Callable[[Any, Any], None]] = {}


@intrinsic(prefer_literal=True)
def _generated(_: Any, key: Any, words: Any) -> Any:
    return types.void(key, words), lambda _, builder, __, values: _EMITTERS[key.literal_value](builder, values[1])


def generated_function(description: str, emit: Callable[[Any, Any], None]) -> Any:
    """Compile a function whose one argument is the address of some 64-bit integers.

    `emit` gets LLVM's builder and that address. The cache on disk knows the function by its `description`, which must
    hold all that the code depends on.
    """
    key = int(hashlib.sha256(description.encode()).hexdigest()[:15], 16)

    def function(words: int) -> None:
        _generated(key, words)

    function.__name__ = f"generated_{key:x}"
    _EMITTERS[key] = emit
    return compiled(numba.cfunc, types.void(types.int64), function, _nrt=False)


@intrinsic
def call_generated(_: Any, address: Any, first: Any, second: Any) -> Any:
    """Call such a function with the integers and pointers of two tuples."""

    def code(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        values = [each for part in arguments[1:] for each in cgutils.unpack_tuple(builder, part)]
        words = cgutils.alloca_once(builder, INT, len(values))
        for index, value in enumerate(values):
            word = value if value.type == INT else builder.ptrtoint(value, INT)
            builder.store(word, builder.gep(words, [INT(index)]))
        kind = ir.FunctionType(ir.VoidType(), [INT])
        builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), [builder.ptrtoint(words, INT)])

    return types.void(types.int64, first, second), code
