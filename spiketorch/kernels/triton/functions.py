"""The functions that the kernels need beside those of `triton.language`."""

from collections.abc import Callable
from typing import Any

import numpy as np
import triton
import triton.language as tl
from triton.language.extra import libdevice

from spiketorch.kernels.noise import HASH_STEPS, UNIFORM_BITS
from spiketorch.kernels.triton.jit import Int, Pointer

_HASH_STEPS = tl.constexpr(HASH_STEPS)
_HASH_ROUNDS = tl.constexpr(len(HASH_STEPS))
_UNIFORM_BITS = tl.constexpr(UNIFORM_BITS)


@triton.jit
def hash32(value: Int) -> Any:
    for index in tl.static_range(_HASH_ROUNDS):
        value = (value ^ value >> _HASH_STEPS[index][0]) * _HASH_STEPS[index][1]
    return value


@triton.jit
def uniform_noise(key: Pointer, step: Int, neuron: Int, place: tl.constexpr, zero: tl.tensor) -> Any:
    """Return the numbers of `noise.uniform_noise`, with the type of `zero`."""
    of_step = hash32((tl.load(key) + step).to(tl.uint32))
    of_place = hash32(hash32((tl.load(key + 1) + place).to(tl.uint32)) + of_step)
    bits = hash32(hash32(of_step + neuron.to(tl.uint32)) + of_place)
    return (bits >> 32 - _UNIFORM_BITS).to(zero.dtype) * 2.0**-_UNIFORM_BITS


@triton.jit
def exact_quotient(a: tl.tensor, b: tl.tensor) -> Any:
    """In float32, Triton's `/` may be wrong in the last bits."""
    return tl.div_rn(a, b) if a.dtype == tl.float32 else a / b


@triton.jit
def nearest_whole(x: tl.tensor) -> Any:
    """Round half to even, as torch does. Adding a number whose last bit is 1 rounds off the fraction of a small x."""
    large = tl.full((), 1.5 * 2.0**x.dtype.fp_mantissa_width, x.dtype)
    return x + large - large


@triton.jit
def _power(a: tl.tensor, b: tl.tensor) -> Any:
    return libdevice.pow(a, b)


@triton.jit
def _fmod(a: tl.tensor, b: tl.tensor) -> Any:
    return libdevice.fmod(a, b)


def _or_in_the_interpreter(function: Any, of_numpy: Callable[..., np.ndarray]) -> Any:
    """Triton's interpreter lacks the GPU's C library, and takes numpy's function instead."""
    if isinstance(function, triton.JITFunction):
        return function
    return lambda a, b: tl.tensor(type(a.handle)(of_numpy(a.handle.data, b.handle.data), a.handle.dtype), a.type)


power = _or_in_the_interpreter(_power, np.power)
fmod = _or_in_the_interpreter(_fmod, np.fmod)
