"""What each PTX instruction computes from its registers. A register is an array with an entry for each lane.

Approximate instructions are computed exactly, `fma` in a wider type, and `ftz` flushes only the arguments.
"""

import functools
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

WARP = 32
PREDICATE = np.dtype(bool)
TYPES = {"pred": PREDICATE, "f32": np.dtype("f4"), "f64": np.dtype("f8"), "f32x2": np.dtype("u8")}
TYPES |= {f"{letter}{8 * size}": np.dtype(f"u{size}") for letter in "bu" for size in (1, 2, 4, 8)}
TYPES |= {f"s{8 * size}": np.dtype(f"i{size}") for size in (1, 2, 4, 8)}
TYPE = "|".join(TYPES)
_WORD = TYPES["u32"]


class Operation(NamedTuple):
    types: tuple[np.dtype, ...]  # as which the sources are read. The last one holds for all further sources
    function: Callable  # returns an array, or a tuple of arrays for several targets


def _quotient(a, b):
    return a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b


def _wide_fma(a, b, c):
    return a.astype(np.float64 if a.dtype == np.float32 else np.longdouble) * b + c


def _fma_towards_zero(a, b, c):
    exact = _wide_fma(a, b, c)
    nearest = exact.astype(a.dtype)
    return np.where(abs(nearest) > abs(exact), np.nextafter(nearest, 0 * a), nearest)


def _high_half(a, b):
    """Return the upper half of the product of two integers."""
    wide = np.dtype(f"{a.dtype.kind}{2 * a.itemsize}") if a.itemsize < 8 else object
    return ((a.astype(wide) * b.astype(wide)) >> 8 * a.itemsize).astype(a.dtype)


_ARITHMETIC = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": _quotient,
    "rem": np.fmod,
    "neg": np.negative,
    "abs": np.abs,
    "min": np.fmin,
    "max": np.fmax,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "not": np.invert,
    "sqrt": np.sqrt,
    "ex2": np.exp2,
    "rcp": np.reciprocal,
    "mov": lambda a: a,
    "copysign": lambda sign, size: np.copysign(size, sign),
    "mad": lambda a, b, c: a * b + c,
    "fma": lambda a, b, c: _wide_fma(a, b, c).astype(a.dtype),
    "fma.rz": _fma_towards_zero,
    "mul.hi": _high_half,
    "min.NaN": np.minimum,
    "max.NaN": np.maximum,
}
_ORDERED = {
    "eq": np.equal,
    "ne": lambda a, b: (a < b) | (a > b),
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
}
_COMPARISONS = _ORDERED | {
    "nan": lambda a, b: np.isnan(a) | np.isnan(b),
    "num": lambda a, b: ~(np.isnan(a) | np.isnan(b)),
}
_ROUNDINGS = {"rni": np.rint, "rzi": np.trunc, "rmi": np.floor, "rpi": np.ceil}


def _arithmetic(name, kind):
    function = _ARITHMETIC[name]
    if kind == "f32x2":
        return Operation((TYPES[kind],), lambda *pairs: function(*(each.view("f4") for each in pairs)).view("u8"))
    return Operation((TYPES[kind],), function)


def _comparison(name, unordered, kind):
    compare = _COMPARISONS[name]
    if unordered:
        return Operation((TYPES[kind],), lambda a, b: compare(a, b) | _COMPARISONS["nan"](a, b))
    return Operation((TYPES[kind],), compare)


def _selection(kind):
    return Operation((TYPES[kind], TYPES[kind], PREDICATE), lambda a, b, takes_a: np.where(takes_a, a, b))


def _shift(direction, kind):
    shift = np.left_shift if direction == "l" else np.right_shift
    return Operation((TYPES[kind], _WORD), lambda a, count: shift(a, np.minimum(count, 8 * a.itemsize).astype(a.dtype)))


def _funnel_shift(direction):
    def shift(low, high, count):
        both = high.astype("u8") << 32 | low
        return (both << count % 32 >> 32 if direction == "l" else both >> count % 32).astype(_WORD)

    return Operation((_WORD,), shift)


def _bit_field(kind):
    def extract(a, start, length):
        spare = (8 * a.itemsize - length).astype(a.dtype)
        return a << (spare - start.astype(a.dtype)) >> spare

    return Operation((TYPES[kind], _WORD), extract)


def _leading_zeros(kind):
    return Operation((TYPES[kind],), lambda a: np.array([8 * a.itemsize - x.bit_length() for x in a.tolist()], _WORD))


def _wide_product(kind):
    narrow = TYPES[kind]
    wide = np.dtype(f"{narrow.kind}{2 * narrow.itemsize}")
    return Operation((narrow, narrow, wide), lambda a, b, added=0: a.astype(wide) * b + added)


def _conversion(rounding, target, source):
    """A real number that is too large for an integer type becomes its largest number, and NaN becomes 0."""
    dtype = TYPES[target]

    def convert(a):
        a = _ROUNDINGS[rounding](a) if rounding in _ROUNDINGS else a
        if a.dtype.kind == "f" and dtype.kind != "f":
            a = np.nan_to_num(a).astype(np.longdouble).clip(np.iinfo(dtype).min, np.iinfo(dtype).max)
        return a.astype(dtype)

    return Operation((TYPES[source],), convert)


def _with_carry(name, takes_carry, half, gives_carry):
    """The carry is an extra last source, and an extra last target."""

    def compute(*sources):
        sources = [each.astype(np.int64) for each in sources]
        carry = sources.pop() if takes_carry else 0
        if name == "mad":
            product = sources[0].view("u8") * sources[1].view("u8")
            sources = (product >> 32 if half == "hi" else product % 2**32).view("i8"), sources[2]
        total = sources[0] - sources[1] - carry if name == "sub" else sources[0] + sources[1] + carry
        return (total.astype(_WORD), (total >> 32 != 0).astype(_WORD)) if gives_carry else total.astype(_WORD)

    return Operation((_WORD,), compute)


def _require_whole_warps(members, clamp=0, expected=0):
    if (~members).any() or np.any(clamp != expected):
        raise NotImplementedError("an exchange between only some lanes of a warp")


def _shuffle(mode):
    def exchange(a, distance, clamp, members):
        _require_whole_warps(members, clamp, 0 if mode == "up" else WARP - 1)
        lanes = np.arange(len(a))
        distance = distance % WARP
        if mode == "up":
            return a[np.where(lanes % WARP >= distance, lanes - distance, lanes)]
        return a[(lanes if mode == "bfly" else lanes & -WARP) ^ distance]

    return Operation((_WORD,), exchange)


def _reduction(name, kind):
    def reduce(a, members):
        _require_whole_warps(members)
        return _ARITHMETIC[name].reduce(a.reshape(-1, WARP), 1, a.dtype).repeat(WARP)

    return Operation((TYPES[kind], _WORD), reduce)


_INTEGER = r"[su]\d+"
_PATTERNS = {
    rf"({'|'.join(map(re.escape, _ARITHMETIC))})(?:\.(?:rn|lo|full|approx))?\.({TYPE})": _arithmetic,
    rf"setp\.({'|'.join(_COMPARISONS)})(u?)\.({TYPE})": _comparison,
    rf"selp\.({TYPE})": _selection,
    rf"sh([lr])\.({TYPE})": _shift,
    r"shf\.([lr])\.wrap\.b32": _funnel_shift,
    rf"bfe\.({_INTEGER})": _bit_field,
    r"clz\.(b\d+)": _leading_zeros,
    rf"(?:mul|mad)\.wide\.({_INTEGER})": _wide_product,
    rf"cvt(?:\.(rn|{'|'.join(_ROUNDINGS)}))?\.({TYPE})\.({TYPE})": _conversion,
    r"(add|sub|mad)(c?)(?:\.(lo|hi))?(\.cc)?\.u32": _with_carry,
    r"shfl\.sync\.(bfly|idx|up)\.b32": _shuffle,
    rf"redux\.sync\.(max|min|add)\.({_INTEGER})": _reduction,
}


def _flushing(function):
    def flushed(a):
        return np.where(abs(a) < np.finfo(a.dtype).tiny, 0 * a, a) if a.dtype.kind == "f" else a

    return lambda *sources: function(*map(flushed, sources))


@functools.cache
def operation_of(opcode):
    """Return the operation of an opcode such as `add.rn.f32`, or None if it is not known."""
    for pattern, build in _PATTERNS.items():
        if found := re.fullmatch(pattern, opcode.replace(".ftz", "")):
            types, function = build(*found.groups())
            return Operation(types, _flushing(function) if ".ftz" in opcode else function)
    return None


def splitting(dtype, parts):
    """Return the `mov` that splits a register into parts. The lowest bits come first."""
    return Operation((dtype,), lambda a: tuple(a.view(f"u{a.itemsize // parts}").reshape(-1, parts).T.copy()))


def joining(dtype, parts):
    """Return the `mov` that joins some registers."""
    return Operation((np.dtype(f"u{dtype.itemsize // parts}"),), lambda *each: np.stack(each, 1).view(dtype)[:, 0])
