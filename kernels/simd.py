"""Vectors of sixteen float32 lanes, so that the hot loops are vectorised by construction.

LLVM's auto-vectoriser gives up on branches and reorders sums as it pleases. A ``Vector`` is an
LLVM ``<16 x float>``: one AVX-512 register, two AVX2 or four NEON ones, always summed in the same
order. A wide one has 32 lanes, whose two halves hide each other's latency. In arithmetic and
comparisons a number or a narrow vector is repeated to match the widest operand.
Loads and stores index a C-contiguous array as if it were flat, and check no bounds.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types

from .vector_type import FLOAT, INT, Emitter, define, fill, operation, shuffle
from .vector_type import LANES as LANES
from .vector_type import WIDE as WIDE

LANE_NUMBERS = np.arange(LANES, dtype=np.float32)
Vector = Any
Mask = Any


def _like(value: Any, element: Any) -> Any:
    return ir.VectorType(element, value.type.count)


def _llvm(builder: Any, name: str, value: Any, flags: tuple[str, ...] = ()) -> Any:
    signature, name = (
        ir.FunctionType(value.type, [value.type]),
        f"llvm.{name}.v{value.type.count}f32",
    )
    function = cgutils.get_or_insert_function(builder.module, signature, name)
    return builder.call(function, [value], fastmath=flags)


def _pick(builder: Any, symbol: str, first: Any, second: Any) -> Any:
    return builder.select(builder.fcmp_ordered(symbol, first, second), first, second)


def _integers(like: Any, value: int) -> Any:
    return ir.Constant(_like(like, INT), [value] * like.type.count)


def _address(builder: Any, data: Any, index: Any, lanes: int = LANES) -> Any:
    pointer = ir.VectorType(data.type.pointee, lanes).as_pointer()
    return builder.bitcast(builder.gep(data, [index]), pointer)


def _arithmetic(name: str) -> Emitter:
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=["contract"])


def _comparison(symbol: str) -> Emitter:
    return lambda builder, a, b: builder.fcmp_ordered(symbol, a, b)


for _name, _targets in {
    "fadd": (operator.add, operator.iadd),
    "fsub": (operator.sub, operator.isub),
    "fmul": (operator.mul, operator.imul),
    "fdiv": (operator.truediv, operator.itruediv),
}.items():
    for _target in _targets:
        define(_target, "vector", ("vector", "vector"), _arithmetic(_name))
for _name, _target in {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}.items():
    define(_target, "mask", ("vector", "vector"), _comparison(_name))
define(operator.or_, "mask", ("mask", "mask"), lambda builder, a, b: builder.or_(a, b))
define(operator.neg, "vector", ("vector",), lambda builder, a: builder.fneg(a))
define(operator.and_, "mask", ("mask", "mask"), lambda builder, a, b: builder.and_(a, b))


@operation("vector", "vector")
def splat(builder: Any, value: Any) -> Any:
    """A number in every lane."""
    return value


@operation("vector", "floats", "index")
def load(builder: Any, data: Any, index: Any) -> Any:
    return builder.load(_address(builder, data, index), align=4)


@operation("wide", "vector")
def widen(builder: Any, value: Any) -> Any:
    return value


@operation("wide", "floats", "index")
def load_wide(builder: Any, data: Any, index: Any) -> Any:
    return builder.load(_address(builder, data, index, WIDE), align=4)


@operation(types.none, "floats", "index", "vector")
def store(builder: Any, data: Any, index: Any, value: Any) -> None:
    builder.store(value, _address(builder, data, index, value.type.count), align=4)


@operation(types.none, "integers", "index", "vector")
def store_whole(builder: Any, data: Any, index: Any, value: Any) -> None:
    """Store as int32."""
    address = _address(builder, data, index, value.type.count)
    builder.store(builder.fptosi(value, _like(value, INT)), address, align=4)


@operation(types.none, "floats", "index")
def prefetch(builder: Any, data: Any, index: Any) -> None:
    """Ask for a cache line ahead of its use. The index may lie beyond the array."""
    address = builder.bitcast(builder.gep(data, [index]), ir.IntType(8).as_pointer())
    signature = ir.FunctionType(ir.VoidType(), [address.type, INT, INT, INT])
    function = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
    builder.call(function, [address, INT(0), INT(3), INT(1)])


@operation("vector", "floats", "index")
def repeat(builder: Any, data: Any, index: Any) -> Any:
    """One element, in every lane."""
    return fill(builder, builder.load(builder.gep(data, [index])), LANES)


@operation("vector", "floats", "index", "vector")
def gather(builder: Any, data: Any, start: Any, offsets: Any) -> Any:
    """``array.flat[start + int(offset)]`` for each lane's offset."""
    first, whole = builder.gep(data, [start]), builder.fptosi(offsets, _like(offsets, INT))
    result = ir.Constant(offsets.type, None)
    for lane in map(INT, range(offsets.type.count)):
        value = builder.load(builder.gep(first, [builder.extract_element(whole, lane)]))
        result = builder.insert_element(result, value, lane)
    return result


@operation(types.none, "floats", "index", "index", "floats", "index", "index")
def transpose_square(
    builder: Any, source: Any, start: Any, stride: Any, target: Any, place: Any, step: Any
) -> None:
    """Sixteen vectors, ``stride`` apart, become the lanes of sixteen others, ``step`` apart.

    Loads move whole fours of lanes, since only shuffles within a four are cheap everywhere.
    """

    def row(first: Any, gap: Any, number: int, column: int = 0) -> Any:
        return builder.add(builder.add(first, builder.mul(gap, gap.type(number))), gap.type(column))

    def join(parts: list[Any]) -> Any:
        if len(parts) == 1:
            return parts[0]
        low, high = join(parts[: len(parts) // 2]), join(parts[len(parts) // 2 :])
        return shuffle(builder, low, high, list(range(2 * low.type.count)))

    def in_fours(first: Any, second: Any, pattern: tuple[int, ...]) -> Any:
        lanes = [four + n % 4 + n // 4 * LANES for four in range(0, LANES, 4) for n in pattern]
        return shuffle(builder, first, second, lanes)

    for column in range(0, LANES, 4):
        fours = [
            builder.load(_address(builder, source, row(start, stride, n, column), 4), align=4)
            for n in range(LANES)
        ]
        a, b, c, d = (join(fours[n::4]) for n in range(4))
        for half, weave in enumerate([(0, 4, 1, 5), (2, 6, 3, 7)]):
            upper, lower = in_fours(a, b, weave), in_fours(c, d, weave)
            for n, pairs in enumerate([(0, 1, 4, 5), (2, 3, 6, 7)]):
                address = _address(builder, target, row(place, step, column + 2 * half + n))
                builder.store(in_fours(upper, lower, pairs), address, align=4)


@operation("vector", "mask", "vector", "vector")
def where(builder: Any, mask: Any, chosen: Any, otherwise: Any) -> Any:
    return builder.select(mask, chosen, otherwise)


@operation(types.int64, "mask")
def lane_bits(builder: Any, mask: Any) -> Any:
    """An integer with bit n set where lane n is true."""
    return builder.zext(builder.bitcast(mask, ir.IntType(mask.type.count)), ir.IntType(64))


@operation(types.int64, "index")
def lowest_bit(builder: Any, bits: Any) -> Any:
    """The position of the lowest set bit."""
    return builder.cttz(bits, ir.IntType(1)(0))


@operation(types.int64, "index")
def bit_count(builder: Any, bits: Any) -> Any:
    return builder.ctpop(bits)


@operation(types.int64, "index")
def bit_length(builder: Any, bits: Any) -> Any:
    return builder.sub(bits.type(64), builder.ctlz(bits, ir.IntType(1)(0)))


@operation("vector", "vector", "vector")
def larger(builder: Any, bound: Any, value: Any) -> Any:
    """The larger of the two in each lane. A NaN in the second stays NaN."""
    return _pick(builder, ">", bound, value)


@operation("vector", "vector", "vector")
def smaller(builder: Any, bound: Any, value: Any) -> Any:
    """The smaller of the two in each lane. A NaN in the second stays NaN."""
    return _pick(builder, "<", bound, value)


@operation("vector", "vector")
def sqrt(builder: Any, value: Any) -> Any:
    return _llvm(builder, "sqrt", value)


@operation("vector", "vector")
def inverse_sqrt(builder: Any, value: Any) -> Any:
    """For a positive value. It may refine the processor's estimate, and so be off by 5e-7."""
    flags = ("afn", "arcp", "contract")
    root = _llvm(builder, "sqrt", value, flags)
    return builder.fdiv(ir.Constant(value.type, [1.0] * value.type.count), root, flags=flags)


@operation("vector", "vector")
def floor(builder: Any, value: Any) -> Any:
    return _llvm(builder, "floor", value)


@operation("vector", "vector")
def absolute(builder: Any, value: Any) -> Any:
    return _llvm(builder, "fabs", value)


@operation("vector", "vector")
def bits_to_exponent(builder: Any, value: Any) -> Any:
    """The float whose exponent field is the low bits of ``value``'s bit pattern."""
    bits = builder.bitcast(value, _like(value, INT))
    return builder.bitcast(builder.shl(bits, _integers(value, 23)), value.type)


@operation("vector", "vector")
def exponent(builder: Any, value: Any) -> Any:
    """floor(log2(value)) of a positive, normal number; -127 for zero."""
    field = builder.lshr(builder.bitcast(value, _like(value, INT)), _integers(value, 23))
    return builder.sitofp(builder.sub(field, _integers(value, 127)), _like(value, FLOAT))


@operation(types.float32, "vector")
def first_lane(builder: Any, value: Any) -> Any:
    return builder.extract_element(value, INT(0))


def _fold_halves(builder: Any, value: Any, join: Callable[[Any, Any], Any]) -> Any:
    while half := value.type.count // 2:
        low, high = (shuffle(builder, value, value, list(range(at, at + half))) for at in (0, half))
        value = join(low, high)
    return builder.extract_element(value, INT(0))


@operation(types.float32, "vector")
def total(builder: Any, value: Any) -> Any:
    """The sum of the lanes."""
    return _fold_halves(builder, value, builder.fadd)


@operation(types.float32, "vector")
def least(builder: Any, value: Any) -> Any:
    return _fold_halves(builder, value, functools.partial(_pick, builder, "<"))


@operation(types.float32, "vector")
def most(builder: Any, value: Any) -> Any:
    return _fold_halves(builder, value, functools.partial(_pick, builder, ">"))
