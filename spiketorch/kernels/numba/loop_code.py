"""Emits loops, branches and accesses to arrays as LLVM code, from Python that reads like the loops themselves."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from spiketorch.kernels.numba.simd import emit_prefetch
from spiketorch.kernels.numba.vector_code import INT, VectorCode

_CACHE_LINE = 64  # bytes


def _operator(instruction: str) -> Callable[["Integer", "Integer | int"], "Integer"]:
    return lambda a, b: Integer(a.builder, getattr(a.builder, instruction)(a.value, _value_of(b)))


def _comparison(sign: str) -> Callable[["Integer", "Integer | int"], Any]:
    return lambda a, b: a.builder.icmp_signed(sign, a.value, _value_of(b))


def _value_of(integer: "Integer | int") -> Any:
    return integer.value if isinstance(integer, Integer) else INT(integer)


class Integer:
    """A 64-bit integer of the emitted code. Its comparisons give LLVM's booleans."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder = builder
        self.value = value

    __add__ = __radd__ = _operator("add")
    __mul__ = __rmul__ = _operator("mul")
    __sub__ = _operator("sub")
    __floordiv__ = _operator("udiv")  # these two take no negative numbers
    __mod__ = _operator("urem")
    __and__ = _operator("and_")
    __lt__ = _comparison("<")
    __gt__ = _comparison(">")
    equals = _comparison("==")


Index = Integer | int


class Array:
    """The numbers of one dtype from an address on. An integer is read as an `Integer`, and a float as a vector."""

    def __init__(self, address: Integer, dtype: np.dtype | type | str) -> None:
        self.address = address
        self.dtype = np.dtype(dtype)
        self._builder = address.builder
        floats = {4: ir.FloatType(), 8: ir.DoubleType()}
        self._element = floats[self.dtype.itemsize] if self.dtype.kind == "f" else ir.IntType(8 * self.dtype.itemsize)

    def shifted(self, index: Index) -> "Array":
        return Array(self.address + index * self.dtype.itemsize, self.dtype)

    def _pointer(self, index: Index, kind: Any) -> Any:
        first = self._builder.inttoptr(self.address.value, self._element.as_pointer())
        return self._builder.bitcast(self._builder.gep(first, [_value_of(index)]), kind.as_pointer())

    def __getitem__(self, index: Index) -> Integer:
        value = self._builder.load(self._pointer(index, self._element))
        widen = self._builder.zext if self.dtype.kind == "u" else self._builder.sext
        return Integer(self._builder, widen(value, INT))

    def __setitem__(self, index: Index, integer: Index) -> None:
        self._builder.store(self._builder.trunc(_value_of(integer), self._element), self._pointer(index, self._element))

    def load(self, index: Index, lanes: int = 1) -> Any:
        return self._builder.load(self._pointer(index, ir.VectorType(self._element, lanes)), align=4)

    def store(self, index: Index, vector: Any) -> None:
        self._builder.store(vector, self._pointer(index, vector.type), align=4)

    def prefetch(self, index: Index) -> None:
        emit_prefetch(self._builder, self._pointer(index, self._element))


class Variable:
    """An `Integer` that can change. LLVM keeps it in a register where it can."""

    def __init__(self, builder: Any, first: Index) -> None:
        self._builder = builder
        self._place = cgutils.alloca_once(builder, INT)
        self.set(first)

    def get(self) -> Integer:
        return Integer(self._builder, self._builder.load(self._place))

    def set(self, integer: Index) -> None:
        self._builder.store(_value_of(integer), self._place)


class LoopCode:
    """Emits the flow of a function whose real numbers have so many `bits`."""

    def __init__(self, builder: Any, bits: int) -> None:
        self.builder = builder
        self._bits = bits

    def real(self, lanes: int = 1, bits: int | None = None) -> VectorCode:
        """Return the operations on real vectors. A single number is a vector with one lane."""
        return VectorCode(self.builder, bits or self._bits, lanes)

    def integer(self, value: Any) -> Integer:
        return Integer(self.builder, INT(value) if isinstance(value, int) else value)

    def variable(self, first: Index) -> Variable:
        return Variable(self.builder, first)

    def repeated(self, single: Any, lanes: int) -> Any:
        """Put the number of a vector with one lane into so many lanes."""
        return self.builder.shuffle_vector(single, single, ir.VectorType(ir.IntType(32), lanes)(None))

    def lane(self, vector: Any, index: Integer) -> Any:
        """Return one lane as a vector of its own."""
        number = self.builder.extract_element(vector, index.value)
        return self.builder.insert_element(ir.VectorType(number.type, 1)(None), number, INT(0))

    def converted(self, vector: Any, bits: int | None = None) -> Any:
        """Convert a real vector to so many bits, or to those of the function."""
        kind = self.real(vector.type.count, bits).type
        return (self.builder.fpext if (bits or self._bits) == 64 else self.builder.fptrunc)(vector, kind)

    def as_bits(self, flags: Any) -> Integer:
        """Turn a vector of booleans into an integer with a bit for each lane."""
        return self.integer(self.builder.zext(self.builder.bitcast(flags, ir.IntType(flags.type.count)), INT))

    def when(self, condition: Any, likely: bool | None = None) -> Any:
        """Return a context whose code runs only under a condition."""
        return self.builder.if_then(condition, likely)

    @contextlib.contextmanager
    def repeat_while(self, condition: Callable[[], Any]) -> Iterator[None]:
        builder = self.builder
        test, body, end = (builder.append_basic_block(name) for name in ("while", "body", "done"))
        builder.branch(test)
        builder.position_at_end(test)
        builder.cbranch(condition(), body, end)
        builder.position_at_end(body)
        yield
        back = builder.branch(test)
        # The loops are short, or are vectors already. Unrolling would cost time to run them, and to compile them.
        back.set_metadata("llvm.loop", self._as_it_is())
        builder.position_at_end(end)

    def _as_it_is(self) -> Any:
        module = self.builder.module
        hints = [module.add_metadata([name]) for name in ("llvm.loop.unroll.disable", "llvm.loop.disable_nonforced")]
        loop = ir.values.MDValue(module, [], name=str(len(module.metadata)))
        loop.operands = (loop, *hints)
        return loop

    @contextlib.contextmanager
    def range(self, start: Index, stop: Index, step: int = 1) -> Iterator[Integer]:
        counter = self.variable(start)
        with self.repeat_while(lambda: counter.get() < stop):
            index = counter.get()
            yield index
            counter.set(index + step)

    def prefetch(self, array: Array, start: Integer, stop: Integer) -> None:
        """Ask for the cache lines of a part of an array, without waiting for them."""
        entries_in_line = _CACHE_LINE // array.dtype.itemsize
        with self.range(start, stop + (entries_in_line - 1), entries_in_line) as index:
            array.prefetch(index)

    def in_vectors(self, start: Index, count: Index, lanes: int) -> Iterator[tuple[Integer, int]]:
        """Emit a loop over so many entries. Yields where a vector starts and its lanes, for whole ones and the rest."""
        first = self.integer(0) + start
        whole = count // lanes * lanes
        if not isinstance(whole, int) or whole:
            with self.range(first, first + whole, lanes) as index:
                yield index, lanes
        if not isinstance(count, int):
            with self.range(first + whole, first + count) as index:
                yield index, 1
        elif count % lanes:
            yield first + whole, count % lanes
