"""Explicit vectors and raw pointers for numba.

Whether numba vectorises a loop depends on alias analysis and on its version. These intrinsics emit
LLVM vector instructions directly, and LLVM maps them to the SIMD of the CPU at hand. Nothing is
reordered, and only `fma` fuses, so the results do not depend on the vector width. A mask is an
integer with a bit for each lane.
"""

import operator
import platform
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

_FEATURES = numba.config.CPU_FEATURES
LANES = 16  # of a vector. Rows in memory are padded to this
HALF = LANES // 2
NATIVE = 16 if "+avx512f" in (binding.get_host_cpu_features().flatten() if _FEATURES is None else _FEATURES) else 8
"""The lanes of a register, for loops that keep their state in registers."""
WIDE = 4 * NATIVE  # lanes that a scan over time takes together, to hide the latency of its recurrence

Pointer = Any  # to the first element of a flat buffer; indexing is unchecked
Rows = Any  # a tensor: inside a kernel, a pointer and the stride of its first dimension
NO_DENORMALS = 0x9FC0  # for `swap_float_mode`: gradients decay into them, and they are slow
_INT = ir.IntType(64)


class Vector(types.Type):
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype = dtype
        self.lanes = lanes
        super().__init__(name=f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(manager.lookup(vector.dtype).get_value_type(), vector.lanes))


def _emit(signature: Any, body: Callable[..., Any]) -> Any:
    """Define an intrinsic whose code is `body(builder, *arguments)`."""
    return signature, lambda context, builder, _, arguments: body(builder, *arguments)


def _mask(builder: Any, flags: Any) -> Any:
    return builder.zext(builder.bitcast(flags, ir.IntType(flags.type.count)), _INT)


def call_llvm(builder: Any, name: str, *vectors: Any) -> Any:
    kind = vectors[0].type
    name = f"llvm.{name}.v{kind.count}{kind.element.intrinsic_name}"
    signature = ir.FunctionType(kind, [kind] * len(vectors))
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), vectors)


@intrinsic
def row(_: Any, rows: Any, index: Any) -> Any:
    """Return a pointer to `tensor[index]`. If the tensor has only one row, which the runs share, point to that."""

    def body(builder: Any, rows: Any, index: Any) -> Any:
        return builder.gep(builder.extract_value(rows, 0), [builder.mul(index, builder.extract_value(rows, 1))])

    return _emit(rows[0](rows, types.int64), body)


@intrinsic
def is_given(_: Any, rows: Any) -> Any:
    """Whether this argument is a tensor. None reaches a kernel as a null pointer."""
    return _emit(types.boolean(rows), lambda b, rows: cgutils.is_not_null(b, b.extract_value(rows, 0)))


@intrinsic
def null_like(_: Any, pointer: Any) -> Any:
    """Return a null pointer of the same type."""
    return _emit(pointer(pointer), lambda _, pointer: ir.Constant(pointer.type, None))


@intrinsic
def shift(_: Any, base: Any, index: Any) -> Any:
    """Return a pointer to `base[index]`."""
    return _emit(base(base, types.int64), lambda builder, base, index: builder.gep(base, [index]))


def _load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind = context.get_value_type(signature.return_type).as_pointer()
    return builder.load(builder.bitcast(builder.gep(arguments[-2], arguments[-1:]), kind), align=4)


@intrinsic
def load_like(_: Any, like: Any, base: Any, index: Any) -> Any:
    return like(like, base, types.int64), _load


def _loader(lanes: int) -> Any:
    @intrinsic
    def load(_: Any, base: Any, index: Any) -> Any:
        return Vector(base.dtype, lanes)(base, types.int64), _load

    return load


load = _loader(LANES)
load_half = _loader(HALF)
load_native = _loader(NATIVE)


@intrinsic
def store(_: Any, base: Any, index: Any, value: Any) -> Any:
    def body(builder: Any, base: Any, index: Any, value: Any) -> None:
        builder.store(value, builder.bitcast(builder.gep(base, [index]), value.type.as_pointer()), align=4)

    return _emit(types.void(base, types.int64, Vector(base.dtype, value.lanes)), body)


def emit_prefetch(builder: Any, pointer: Any) -> None:
    address = builder.bitcast(pointer, cgutils.voidptr_t)
    word = ir.IntType(32)
    kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [address, word(0), word(2), word(1)])  # to read, into the second-level cache, as data


@intrinsic
def prefetch(_: Any, base: Any, index: Any) -> Any:
    """Ask for the cache line of `base[index]`, without waiting for it. The address need not exist."""

    def body(builder: Any, base: Any, index: Any) -> None:
        emit_prefetch(builder, builder.gep(base, [index]))

    return _emit(types.void(base, types.int64), body)


def _repeater(default_lanes: int) -> Any:
    @intrinsic
    def splat(_: Any, like: Any, value: Any) -> Any:
        """Put `value` in every lane of a vector like `like`. If that is a pointer, it gives the type of the lanes."""
        lanes = getattr(like, "lanes", default_lanes)

        def body(builder: Any, _: Any, scalar: Any) -> Any:
            empty = ir.Constant(ir.VectorType(scalar.type, lanes), ir.Undefined)
            first = builder.insert_element(empty, scalar, ir.IntType(32)(0))
            return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(ir.IntType(32), lanes), None))

        return _emit(Vector(like.dtype, lanes)(like, like.dtype), body)

    return splat


splat = _repeater(LANES)
splat_native = _repeater(NATIVE)
splat_wide = _repeater(WIDE)


@intrinsic
def lane(_: Any, vector: Any, index: Any) -> Any:
    return _emit(vector.dtype(vector, types.int64), ir.IRBuilder.extract_element)


def _reducer(combine: Callable[..., Any]) -> Any:
    @intrinsic
    def reduce(_: Any, vector: Any) -> Any:
        def body(builder: Any, values: Any) -> Any:
            places = ir.VectorType(ir.IntType(32), vector.lanes)
            for bit in reversed(range(vector.lanes.bit_length() - 1)):
                swapped = builder.shuffle_vector(values, values, places([i ^ 1 << bit for i in range(vector.lanes)]))
                values = combine(builder, values, swapped)
            return values

        return _emit(vector(vector), body)

    return reduce


# These put their result in every lane.
sum_of_lanes = _reducer(ir.IRBuilder.fadd)
max_of_lanes = _reducer(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


@intrinsic
def popcount(_: Any, mask: Any) -> Any:
    """Count the set bits of a mask."""
    return _emit(types.int64(types.int64), lambda builder, mask: builder.ctpop(mask))


@intrinsic
def greater(_: Any, left: Any, right: Any) -> Any:
    return _emit(types.int64(left, left), lambda builder, a, b: _mask(builder, builder.fcmp_ordered(">", a, b)))


@intrinsic
def not_equal(_: Any, left: Any, right: Any) -> Any:
    return _emit(types.int64(left, left), lambda builder, a, b: _mask(builder, builder.fcmp_unordered("!=", a, b)))


@intrinsic
def sqrt(_: Any, vector: Any) -> Any:
    return _emit(vector(vector), lambda builder, vector: call_llvm(builder, "sqrt", vector))


@intrinsic
def any_bits(_: Any, left: Any, right: Any) -> Any:
    """Return a mask of the lanes in which two integer vectors have a bit in common."""

    def body(builder: Any, a: Any, b: Any) -> Any:
        return _mask(builder, builder.icmp_unsigned("!=", builder.and_(a, b), ir.Constant(a.type, None)))

    return _emit(types.int64(left, left), body)


@intrinsic
def where(_: Any, mask: Any, chosen: Any, other: Any) -> Any:
    def body(builder: Any, mask: Any, a: Any, b: Any) -> Any:
        flags = builder.bitcast(
            builder.trunc(mask, ir.IntType(chosen.lanes)), ir.VectorType(ir.IntType(1), chosen.lanes)
        )
        return builder.select(flags, a, b)

    return _emit(chosen(types.int64, chosen, chosen), body)


@intrinsic
def fma(_: Any, left: Any, right: Any, addend: Any) -> Any:
    """Return `left * right + addend`, rounded only once if the CPU can."""
    return _emit(left(left, left, left), lambda builder, *vectors: call_llvm(builder, "fmuladd", *vectors))


@intrinsic
def lowest_bit(_: Any, mask: Any) -> Any:
    """Return the position of the lowest set bit. The mask must not be 0."""
    return _emit(types.int64(types.int64), lambda builder, mask: builder.cttz(mask, ir.IntType(1)(1)))


@intrinsic
def swap_float_mode(_: Any, mode: Any) -> Any:
    """Set x86's floating-point control word, and return the one before. Other processors need no such help."""

    def body(builder: Any, mode: Any) -> Any:
        if platform.machine().lower() not in ("x86_64", "amd64"):
            return mode
        word = cgutils.alloca_once(builder, ir.IntType(32))
        address = builder.bitcast(word, cgutils.voidptr_t)  # older LLVMs have typed pointers, and ask for this type
        kind = ir.FunctionType(ir.VoidType(), [address.type])
        builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.sse.stmxcsr"), [address])
        before = builder.zext(builder.load(word), _INT)
        builder.store(builder.trunc(mode, ir.IntType(32)), word)
        builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.sse.ldmxcsr"), [address])
        return before

    return _emit(types.int64(types.int64), body)


def _define(operation: Callable[..., Any], body: Callable[..., Any], operands: int) -> None:
    def typer(a: Any, b: Any = None) -> Any:
        return a if isinstance(a, Vector) and b in (a, None) else None

    type_callable(operation)(lambda _: (lambda a, b: typer(a, b)) if operands == 2 else (lambda a: typer(a)))
    lower_builtin(operation, *[Vector] * operands)(lambda _, builder, __, vectors: body(builder, *vectors))


_define(operator.add, ir.IRBuilder.fadd, 2)
_define(operator.sub, ir.IRBuilder.fsub, 2)
_define(operator.mul, ir.IRBuilder.fmul, 2)
_define(operator.truediv, ir.IRBuilder.fdiv, 2)
_define(abs, lambda builder, vector: call_llvm(builder, "fabs", vector), 1)
