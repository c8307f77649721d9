"""An exponential in five operations, for long sums. Its error of 7e-4 ripples, and averages out.

Between 512 and 1024, a float32's mantissa holds nine whole bits and then the fraction f. Shifted
into place, they spell 2^n (1 + f), which a cubic in 1 + f corrects.
"""

from typing import Any

from llvmlite import ir

from .jit import inline
from .simd import Vector, larger
from .vector_type import INT, operation

OFFSET = 512.0 + 127.0
"""The caller adds this to the exponent, at no cost if it stores its data so."""

FACTOR = -0.1064456282
"""The caller multiplies its sum by this."""


def _on_bits(builder: Any, value: Any, *steps: tuple[str, int]) -> Any:
    integers = ir.VectorType(INT, value.type.count)
    bits = builder.bitcast(value, integers)
    for name, operand in steps:
        bits = getattr(builder, name)(bits, ir.Constant(integers, [operand] * integers.count))
    return builder.bitcast(bits, value.type)


@operation("vector", "vector")
def _shift_into_place(builder: Any, value: Any) -> Any:
    return _on_bits(builder, value, ("shl", 9))


@operation("vector", "vector")
def _mantissa(builder: Any, value: Any) -> Any:
    return _on_bits(builder, value, ("and_", 0x007FFFFF), ("or_", 0x3F800000))


@inline
def quick_exp2_factors(shifted: Vector) -> tuple[Vector, Vector]:
    """Two factors of 2^x / FACTOR, given x + OFFSET, for x < 127. Zero below -127."""
    linear = _shift_into_place(larger(512.0, shifted))
    m = _mantissa(linear)
    return ((m - 6.64635626) * m + 12.93906878) * m - 16.68095418, linear
