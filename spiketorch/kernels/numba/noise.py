"""Emits the hash and the random numbers of `kernels/noise.py` as LLVM code."""

from typing import Any

from llvmlite import ir

from spiketorch.kernels.noise import HASH_STEPS, UNIFORM_BITS
from spiketorch.kernels.numba.vector_code import VectorCode

INT32 = ir.IntType(32)


def emit_hash(builder: Any, value: Any) -> Any:
    """Emit `hash32` on a 32-bit integer, or on a vector of them."""
    for bits, factor in HASH_STEPS:
        value = builder.mul(builder.xor(value, builder.lshr(value, value.type(bits))), value.type(factor))
    return value


def repeated(builder: Any, integer: Any, lanes: int) -> Any:
    """Emit a vector that has the lowest 32 bits of an integer in each lane."""
    zeros = ir.VectorType(INT32, lanes)(None)
    first = builder.insert_element(zeros, builder.trunc(integer, INT32), INT32(0))
    return builder.shuffle_vector(first, first, zeros)


def counting(builder: Any, first: Any, lanes: int) -> Any:
    """Emit a vector of 32-bit integers that count up from `first`."""
    return builder.add(repeated(builder, first, lanes), ir.VectorType(INT32, lanes)(list(range(lanes))))


def emit_uniform(code: VectorCode, key: Any, step: Any, first_neuron: Any, place: int) -> Any:
    """Emit `uniform_noise` for one vector of neurons. `key` is the address of the trial's key."""
    builder = code.builder

    def hash_of_sum(left: Any, right: Any) -> Any:
        return emit_hash(builder, builder.add(left, right))

    first_word, second_word = (builder.trunc(code.load_integer(key, index), INT32) for index in range(2))
    of_step = hash_of_sum(first_word, builder.trunc(step, INT32))
    of_place = hash_of_sum(hash_of_sum(second_word, INT32(place)), of_step)
    of_neuron = hash_of_sum(repeated(builder, of_step, code.lanes), counting(builder, first_neuron, code.lanes))
    bits = hash_of_sum(of_neuron, repeated(builder, of_place, code.lanes))
    whole = builder.sitofp(builder.lshr(bits, bits.type(32 - UNIFORM_BITS)), code.type)
    return builder.fmul(whole, code.apply("constant", 2.0**-UNIFORM_BITS))
