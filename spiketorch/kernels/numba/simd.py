"""Explicit vectors and raw pointers for numba.

Whether numba vectorises a loop depends on alias analysis and on its version. These intrinsics emit
LLVM vector instructions directly, and LLVM maps them to the SIMD of the CPU at hand. Nothing is
fused or reordered, so the results do not depend on the vector width. A mask is an integer with a bit
for each lane.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

LANES = 16
Pointer = Any  # to the first element of a flat buffer; indexing is unchecked


class Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(manager.lookup(vector.dtype).get_value_type(), LANES))


def _emit(signature: Any, body: Callable[..., Any]) -> Any:
    """An intrinsic whose code is `body(builder, *arguments)`."""
    return signature, lambda context, builder, _, arguments: body(builder, *arguments)


def _lanes(builder: Any, base: Any, index: Any, context: Any, dtype: Any) -> Any:
    return builder.bitcast(builder.gep(base, [index]), context.get_value_type(Vector(dtype)).as_pointer())


def _repeat(builder: Any, scalar: Any) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, LANES), ir.Undefined)
    first = builder.insert_element(empty, scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(ir.IntType(32), LANES), None))


def _mask(builder: Any, flags: Any) -> Any:
    return builder.zext(builder.bitcast(flags, ir.IntType(LANES)), ir.IntType(64))


@intrinsic
def row(_: Any, array: Any, index: Any) -> Any:
    """A pointer to `array[index]`, or to `array[0]` if there is only that one (runs share it)."""

    def code(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        view = context.make_array(array)(context, builder, arguments[0])
        shared = builder.icmp_signed("==", builder.extract_value(view.shape, 0), ir.IntType(64)(1))
        distance = builder.mul(arguments[1], builder.extract_value(view.strides, 0))
        distance = builder.select(shared, ir.IntType(64)(0), distance)
        start = builder.bitcast(view.data, ir.IntType(8).as_pointer())
        return builder.bitcast(builder.gep(start, [distance]), view.data.type)

    return types.CPointer(array.dtype)(array, types.int64), code


@intrinsic
def shift(_: Any, base: Any, index: Any) -> Any:
    """A pointer to `base[index]`."""
    return _emit(base(base, types.int64), lambda builder, base, index: builder.gep(base, [index]))


@intrinsic
def load(_: Any, base: Any, index: Any) -> Any:
    def code(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.load(_lanes(builder, arguments[0], arguments[1], context, base.dtype), align=4)

    return Vector(base.dtype)(base, types.int64), code


@intrinsic
def store(_: Any, base: Any, index: Any, value: Any) -> Any:
    def code(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _lanes(builder, arguments[0], arguments[1], context, base.dtype), align=4)

    return types.void(base, types.int64, Vector(base.dtype)), code


@intrinsic
def splat(_: Any, like: Any, value: Any) -> Any:
    """`value` in every lane, in the dtype of the pointer, array or vector `like`."""
    return _emit(Vector(like.dtype)(like, like.dtype), lambda builder, _, value: _repeat(builder, value))


@intrinsic
def greater(_: Any, left: Any, right: Any) -> Any:
    return _emit(types.int64(left, left), lambda builder, a, b: _mask(builder, builder.fcmp_ordered(">", a, b)))


@intrinsic
def overlap(_: Any, left: Any, right: Any) -> Any:
    """The lanes in which two integer vectors have a bit in common."""

    def body(builder: Any, a: Any, b: Any) -> Any:
        return _mask(builder, builder.icmp_unsigned("!=", builder.and_(a, b), ir.Constant(a.type, None)))

    return _emit(types.int64(left, left), body)


@intrinsic
def where(_: Any, mask: Any, chosen: Any, other: Any) -> Any:
    def body(builder: Any, mask: Any, a: Any, b: Any) -> Any:
        flags = builder.bitcast(builder.trunc(mask, ir.IntType(LANES)), ir.VectorType(ir.IntType(1), LANES))
        return builder.select(flags, a, b)

    return _emit(chosen(types.int64, chosen, chosen), body)


@intrinsic
def lowest(_: Any, mask: Any) -> Any:
    """The position of the lowest set bit. There must be one."""
    return _emit(types.int64(types.int64), lambda builder, mask: builder.cttz(mask, ir.IntType(1)(1)))


def _define(operation: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        return _emit(left(left, left), lambda builder, a, b: getattr(builder, instruction)(a, b))

    # numba compares the two signatures, annotations included, so the overload is a lambda too.
    overload(operation)(lambda a, b: (lambda a, b: apply(a, b)) if isinstance(a, Vector) else None)


_define(operator.add, "fadd")
_define(operator.mul, "fmul")
