"""Emits the elementary functions on vectors. Each lane's result depends on that lane alone.

LLVM would call the C library once for each lane. So the usual arguments get a series, and only the rare ones that call.
"""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

from llvmlite import ir

from spiketorch.kernels.numba.simd import call_llvm

_LN2_HIGH = 355 / 512  # few digits, so that its product with a whole number is exact
_LN2_LOW = -2.121944400546905827679e-4  # ln 2 minus that
_HALF_PI = Fraction(math.pi / 2) + Fraction(6.123233995736766e-17)


class _Format(NamedTuple):
    """A floating-point format, and what the functions need to be exact in it."""

    mantissa: int  # bits
    bias: int  # of the exponent
    exp_reach: float  # beyond it, the exponential is 0 or infinite
    exp_terms: int
    log_terms: int
    sine_terms: int
    turn_bits: int  # the series of the sine takes fewer than 2**turn_bits quarter turns


_FORMATS = {
    32: _Format(mantissa=23, bias=127, exp_reach=105.0, exp_terms=8, log_terms=4, sine_terms=6, turn_bits=13),
    64: _Format(mantissa=52, bias=1023, exp_reach=750.0, exp_terms=14, log_terms=10, sine_terms=9, turn_bits=24),
}


class VectorMath:
    """The functions on the vectors of one `VectorCode`. Each has the special values of the C function."""

    FUNCTIONS = ("exp", "log", "sin", "cos", "fmod", "pow")

    def __init__(self, code: Any) -> None:
        self._code = code
        self._builder = code.builder
        self._format = _FORMATS[code.bits]
        self._integers = ir.VectorType(ir.IntType(code.bits), code.lanes)

    def _apply(self, name: str, *values: Any) -> Any:
        """Emit an operation on vectors and floats."""
        apply = self._code.apply
        return apply(name, *(apply("constant", each) if isinstance(each, float) else each for each in values))

    def _bits_of(self, x: Any) -> Any:
        return self._builder.bitcast(self._code.apply("constant", x) if isinstance(x, float) else x, self._integers)

    def _polynomial(self, x: Any, factors: Sequence[float]) -> Any:
        """The `factors` begin with that of x**0."""
        total = factors[-1]
        for factor in reversed(factors[:-1]):
            total = self._apply("fma", total, x, factor)
        return total

    def _nearest_multiple(self, x: Any, unit: float) -> tuple[Any, Any]:
        """Return the whole number that is nearest to x / unit, as a float and as an integer."""
        shift = 1.5 * 2**self._format.mantissa  # adding it rounds to a whole number, which stands in the lowest bits
        shifted = self._apply("fma", x, 1 / unit, shift)
        return self._apply("sub", shifted, shift), self._builder.sub(self._bits_of(shifted), self._bits_of(shift))

    def _by_lane(self, is_rare: Any, usual: Any, function: Callable[..., Any], *arguments: Any) -> Any:
        """Return `usual`, except in the lanes that are rare. For each of those, `function` emits code on scalars."""
        builder = self._builder
        result = self._code.variables([usual])
        word = builder.zext(builder.bitcast(is_rare, ir.IntType(self._code.lanes)), ir.IntType(64))
        with builder.if_then(self._code.is_set(word), likely=False):
            for lane in self._code.set_bits(word):
                value = function(*(builder.extract_element(each, lane) for each in arguments))
                self._code.write(result, [builder.insert_element(*self._code.read(result), value, lane)])
        return self._code.read(result)[0]

    def _of_c(self, name: str) -> Callable[..., Any]:
        function = self._builder.module.declare_intrinsic(f"llvm.{name}", [self._code.type.element])
        return lambda *scalars: self._builder.call(function, scalars)

    def exp(self, x: Any) -> Any:
        """Split exp(x) into 2**n * exp(r) with |r| <= ln(2) / 2, and sum the series for the second factor."""
        builder = self._builder
        apply = self._apply
        reach = self._format.exp_reach
        x = apply("where", apply("gt", x, reach), reach, x)
        x = apply("where", apply("gt", -reach, x), -reach, x)
        n, whole = self._nearest_multiple(x, math.log(2))
        r = apply("fma", n, -_LN2_LOW, apply("fma", n, -_LN2_HIGH, x))
        result = self._polynomial(r, [1 / math.factorial(order) for order in range(self._format.exp_terms)])
        both = builder.add(whole, self._integers(2 * self._format.bias))
        half = builder.lshr(both, self._integers(1))  # 2**n in two factors, so that it may overflow or vanish
        for exponent in (half, builder.sub(both, half)):
            power = builder.shl(exponent, self._integers(self._format.mantissa))
            result = apply("mul", result, builder.bitcast(power, self._code.type))
        return result

    def log(self, x: Any) -> Any:
        """Split x into 2**n * m with m near 1, and sum the series of log(m) = 2 * atanh((m - 1) / (m + 1))."""
        builder = self._builder
        apply = self._apply
        mantissa = self._integers(self._format.mantissa)
        whole = builder.ashr(builder.sub(self._bits_of(x), self._bits_of(math.sqrt(0.5))), mantissa)
        m = builder.bitcast(builder.sub(self._bits_of(x), builder.shl(whole, mantissa)), self._code.type)
        if self._code.bits == 64:  # AVX2 converts only 32-bit integers
            whole = builder.trunc(whole, ir.VectorType(ir.IntType(32), self._code.lanes))
        n = builder.sitofp(whole, self._code.type)
        ratio = apply("div", apply("sub", m, 1.0), apply("add", m, 1.0))
        factors = [2 / (2 * order + 1) for order in range(self._format.log_terms + 1)]
        series = self._polynomial(apply("mul", ratio, ratio), factors)
        result = apply("fma", n, _LN2_HIGH, apply("fma", ratio, series, apply("mul", n, _LN2_LOW)))
        result = apply("where", apply("eq", x, math.inf), math.inf, result)
        return apply("where", apply("gt", x, 0.0), result, apply("where", apply("eq", x, 0.0), -math.inf, math.nan))

    def sin(self, x: Any) -> Any:
        return self._sine(x, quarter_turns=0, name="sin")

    def cos(self, x: Any) -> Any:
        return self._sine(x, quarter_turns=1, name="cos")

    def _sine(self, x: Any, quarter_turns: int, name: str) -> Any:
        """Split x into n * pi / 2 + r, by the method of Cody and Waite, and sum the series for sin(r) and cos(r)."""
        builder = self._builder
        apply = self._apply
        n, whole = self._nearest_multiple(x, math.pi / 2)
        r = x
        for part in _parts_of(_HALF_PI, self._format.mantissa - self._format.turn_bits):
            r = apply("fma", n, -part, r)
        square = apply("mul", r, r)
        orders = range(self._format.sine_terms)
        sine = apply("mul", r, self._polynomial(square, [(-1) ** k / math.factorial(2 * k + 1) for k in orders]))
        cosine = self._polynomial(square, [(-1) ** k / math.factorial(2 * k) for k in orders])
        quadrant = builder.add(whole, self._integers(quarter_turns))

        def has_bit(value: int) -> Any:
            return builder.icmp_unsigned("!=", builder.and_(quadrant, self._integers(value)), self._integers(None))

        size = apply("where", has_bit(1), cosine, sine)
        result = apply("where", has_bit(2), apply("neg", size), size)
        is_large = apply("gt", apply("abs", x), 2.0**self._format.turn_bits)
        return self._by_lane(is_large, result, self._of_c(name), x)

    def fmod(self, a: Any, b: Any) -> Any:
        """The result is exact. A quotient that was rounded up to a whole number leaves a rest below 0."""
        apply = self._apply
        dividend = apply("abs", a)
        divisor = apply("abs", b)
        quotient = apply("floor", apply("div", dividend, divisor))
        rest = call_llvm(self._builder, "fma", apply("neg", quotient), divisor, dividend)
        rest = apply("where", apply("gt", 0.0, rest), apply("add", rest, divisor), rest)
        rest = apply("where", apply("gt", divisor, dividend), dividend, rest)
        is_large = apply("and", apply("gt", quotient, 2.0**self._format.mantissa), apply("gt", divisor, 0.0))
        return self._by_lane(is_large, call_llvm(self._builder, "copysign", rest, a), self._builder.frem, a, b)

    def pow(self, base: Any, exponent: Any) -> Any:
        """The formula exp(exponent * log(base)) loses digits. So float32 takes it in float64, and float64 calls C."""
        builder = self._builder
        if self._code.bits == 64:
            every_lane = ir.VectorType(ir.IntType(1), self._code.lanes)(1)
            return self._by_lane(every_lane, base, self._of_c("pow"), base, exponent)
        wide = type(self._code)(builder, 64, self._code.lanes)
        logarithm = wide.apply("log", builder.fpext(base, wide.type))
        power = wide.apply("exp", wide.apply("mul", builder.fpext(exponent, wide.type), logarithm))
        result = builder.fptrunc(power, self._code.type)
        has_sign = builder.icmp_signed("<", self._bits_of(base), self._integers(None))
        is_special = builder.or_(has_sign, builder.fcmp_unordered("uno", result, result))
        return self._by_lane(is_special, result, self._of_c("pow"), base, exponent)


def _parts_of(number: Fraction, bits: int) -> list[float]:
    """Split a number near 1 into four terms. The first three have only so many bits, so their multiples are exact."""
    parts = []
    for index in (1, 2, 3):
        unit = Fraction(1, 2 ** (bits * index))
        parts.append(round(number / unit) * unit)
        number -= parts[-1]
    return [float(each) for each in (*parts, number)]
