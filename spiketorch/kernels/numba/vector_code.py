"""Emits LLVM code on vectors from plain Python, for kernels that are generated from a graph."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from spiketorch.kernels.numba.simd import call_llvm
from spiketorch.kernels.numba.vector_math import VectorMath

INT = ir.IntType(64)
_COMPARISONS = {"gt": ">", "ge": ">=", "eq": "=="}
_INSTRUCTIONS = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv", "neg": "fneg", "where": "select"}
_INSTRUCTIONS |= {"and": "and_", "or": "or_", "not": "not_"}
_FUNCTIONS = {"abs": "fabs", "sqrt": "sqrt", "floor": "floor", "fma": "fmuladd"}


class VectorCode:
    """Operations on vectors of `lanes` floats with so many `bits`. Addresses and indices are 64-bit integers."""

    def __init__(self, builder: Any, bits: int, lanes: int) -> None:
        self.builder = builder
        self.bits = bits
        self.lanes = lanes
        self.type = ir.VectorType(ir.DoubleType() if bits == 64 else ir.FloatType(), lanes)
        self.zero = self.apply("constant", 0.0)

    def apply(self, name: str, *values: Any) -> Any:
        """Emit one of a graph's operations."""
        if name == "constant":
            return ir.Constant(self.type, [values[0]] * self.lanes)
        if name in _COMPARISONS:
            return self.builder.fcmp_ordered(_COMPARISONS[name], *values)
        if name in _FUNCTIONS:
            return call_llvm(self.builder, _FUNCTIONS[name], *values)
        if name == "real":
            return self.builder.select(values[0], self.apply("constant", 1.0), self.zero)
        if name in VectorMath.FUNCTIONS:
            return getattr(VectorMath(self), name)(*values)
        return getattr(self.builder, _INSTRUCTIONS[name])(*values)

    def index(self, *terms: Any) -> Any:
        """Add up integers. A tuple stands for a product."""
        total = INT(0)
        for term in terms:
            product = INT(1)
            for factor in term if isinstance(term, tuple) else (term,):
                product = self.builder.mul(product, INT(factor) if isinstance(factor, int) else factor)
            total = self.builder.add(total, product)
        return total

    def pointer(self, address: Any, element: Any, kind: Any, *index: Any) -> Any:
        """Return a pointer to a `kind`, at an index into an array of `element`."""
        base = self.builder.inttoptr(address, element.as_pointer())
        return self.builder.bitcast(self.builder.gep(base, [self.index(*index)]), kind.as_pointer())

    def load(self, address: Any, *index: Any) -> Any:
        return self.builder.load(self.pointer(address, self.type.element, self.type, *index), align=4)

    def store(self, value: Any, address: Any, *index: Any) -> None:
        self.builder.store(value, self.pointer(address, self.type.element, self.type, *index), align=4)

    def load_integer(self, address: Any, *index: Any) -> Any:
        return self.builder.load(self.pointer(address, INT, INT, *index))

    def broadcast(self, address: Any, *index: Any) -> Any:
        """Load one number into all lanes."""
        scalar = self.builder.load(self.pointer(address, self.type.element, self.type.element, *index))
        first = self.builder.insert_element(self.zero, scalar, ir.IntType(32)(0))
        return self.builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), self.lanes), None))

    def variables(self, values: Sequence[Any]) -> list[Any]:
        """Return a variable for each value. LLVM keeps them in registers where it can."""
        variables = [cgutils.alloca_once(self.builder, self.type) for _ in values]
        self.write(variables, values)
        return variables

    def read(self, variables: Sequence[Any]) -> list[Any]:
        return [self.builder.load(each, align=4) for each in variables]

    def write(self, variables: Sequence[Any], values: Sequence[Any]) -> None:
        for variable, value in zip(variables, values, strict=True):
            self.builder.store(value, variable, align=4)

    def add_rows(self, totals: Sequence[Any], factor: Any, address: Any, row: Any, starts: Sequence[Any]) -> None:
        """Add the vectors at `starts` in one row of an array to the variables `totals`. A `factor` of None is 1."""
        pairs = zip((self.load(address, row, i) for i in starts), self.read(totals), strict=True)
        self.write(
            totals, [self.apply("add", *each) if factor is None else self.apply("fma", factor, *each) for each in pairs]
        )

    @contextlib.contextmanager
    def loop(self, count: Any) -> Iterator[Any]:
        with cgutils.for_range(self.builder, count) as loop:
            yield loop.index

    def set_bits(self, word: Any) -> Iterator[Any]:
        """Emit a loop over the set bits of a 64-bit word. Yields the position of the bit."""
        b = self.builder
        left = cgutils.alloca_once_value(self.builder, word)
        test, body, end = (b.append_basic_block(name) for name in ("bits", "bit", "no_bits"))
        b.branch(test)
        b.position_at_end(test)
        b.cbranch(self.is_set(bits := b.load(left)), body, end)
        b.position_at_end(body)
        b.store(b.and_(bits, b.sub(bits, INT(1))), left)
        yield b.cttz(bits, ir.IntType(1)(1))
        b.branch(test)
        b.position_at_end(end)

    def is_set(self, integer: Any) -> Any:
        """Whether an address is given, or a number is not 0."""
        return self.builder.icmp_unsigned("!=", integer, INT(0))

    def if_given(self, address: Any) -> Any:
        return self.builder.if_then(self.is_set(address))


@intrinsic
def exp(_: Any, vector: Any) -> Any:
    """The exponential of a vector, for kernels that numba compiles."""

    def code(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return VectorCode(builder, vector.dtype.bitwidth, vector.lanes).apply("exp", *arguments)

    return vector(vector), code
