"""A Numba type for sixteen float32 lanes, so that the hot loops are vectorised by construction.

LLVM's auto-vectoriser gives up on branches and reorders sums as it pleases. A ``Vector`` is an
LLVM ``<16 x float>``: one AVX-512 register, two AVX2 or four NEON ones, always summed in the same
order. Arithmetic and comparisons work between vectors, and between a vector and a number.
Loads and stores index a C-contiguous float32 array as if it were flat, and check no bounds.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import lower_builtin, models, register_model, type_callable

LANES = 16
LANE_NUMBERS = np.arange(LANES, dtype=np.float32)
ALL_LANES = 2**LANES - 1
Vector = Any
Mask = Any

_FLOAT, _INT = ir.FloatType(), ir.IntType(32)
_FLOATS, _INTS = ir.VectorType(_FLOAT, LANES), ir.VectorType(_INT, LANES)
_BITS = ir.VectorType(ir.IntType(1), LANES)


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self, name: str) -> None:
        super().__init__(name=name)


_vector, _mask = _LanesType("float32x16"), _LanesType("boolx16")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS if numba_type == _vector else _BITS)


# What an operation may take. A number given for a vector fills every lane.
_ACCEPTS: dict[str, Callable[[Any], bool]] = {
    "vector": lambda given: given == _vector or isinstance(given, types.Float | types.Integer),
    "mask": lambda given: given == _mask,
    "index": lambda given: isinstance(given, types.Integer),
    "array": lambda given: (
        isinstance(given, types.Array) and given.dtype == types.float32 and given.layout == "C"
    ),
    "integers": lambda given: (
        isinstance(given, types.Array) and given.dtype == types.int32 and given.layout == "C"
    ),
}


def _define(target: Any, result: Any, kinds: tuple[str, ...], emit: Callable[..., Any]) -> None:
    """Teach Numba that ``target(*arguments)`` is what ``emit(builder, *values)`` writes."""
    is_operator = target.__module__ == "_operator"

    def type_of(*given: Any) -> Any:
        fits = all(_ACCEPTS[kind](each) for kind, each in zip(kinds, given, strict=True))
        ours = not is_operator or any(isinstance(each, _LanesType) for each in given)
        return result if fits and ours else None

    # Numba reads the typer's signature, so it cannot take *arguments.
    typers = {
        1: lambda a: type_of(a),
        2: lambda a, b: type_of(a, b),
        3: lambda a, b, c: type_of(a, b, c),
        6: lambda a, b, c, d, e, f: type_of(a, b, c, d, e, f),
    }
    type_callable(target)(lambda context: typers[len(kinds)])

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = zip(kinds, signature.args, values, strict=True)
        emitted = emit(builder, *(_operand(context, builder, *each) for each in operands))
        return context.get_dummy_value() if result == types.none else emitted

    if not is_operator:
        lower_builtin(target, types.VarArg(types.Any))(lower)
    elif len(kinds) == 1:
        lower_builtin(target, _LanesType)(lower)
    else:
        for pair in (
            (_LanesType, _LanesType),
            (_LanesType, types.Number),
            (types.Number, _LanesType),
        ):
            lower_builtin(target, *pair)(lower)


def _operand(context: Any, builder: Any, kind: str, given: Any, value: Any) -> Any:
    if kind in ("array", "integers"):
        return context.make_array(given)(context, builder, value).data
    if kind == "index":
        return context.cast(builder, value, given, types.intp)
    if isinstance(given, _LanesType):
        return value
    return _fill(builder, context.cast(builder, value, given, types.float32))


def _fill(builder: Any, number: Any) -> Any:
    first = builder.insert_element(ir.Constant(_FLOATS, None), number, _INT(0))
    return builder.shuffle_vector(first, first, ir.Constant(_INTS, None))


def _operation(result: Any, *kinds: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    def decorate(emit: Callable[..., Any]) -> Callable[..., Any]:
        def stand_in(*arguments: Any) -> Any:
            raise TypeError(f"{emit.__name__} works only inside a kernel")

        stand_in.__name__, stand_in.__doc__ = emit.__name__, emit.__doc__
        _define(stand_in, result, kinds, emit)
        return stand_in

    return decorate


def _llvm(builder: Any, name: str, value: Any) -> Any:
    signature = ir.FunctionType(_FLOATS, [_FLOATS])
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v16f32")
    return builder.call(function, [value])


def _pick(builder: Any, symbol: str, first: Any, second: Any) -> Any:
    return builder.select(builder.fcmp_ordered(symbol, first, second), first, second)


def _integers(value: int) -> Any:
    return ir.Constant(_INTS, [value] * LANES)


def _address(builder: Any, data: Any, index: Any) -> Any:
    return builder.bitcast(builder.gep(data, [index]), _FLOATS.as_pointer())


def _arithmetic(name: str) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=["contract"])


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.fcmp_ordered(symbol, a, b)


for _name, _targets in {
    "fadd": (operator.add, operator.iadd),
    "fsub": (operator.sub, operator.isub),
    "fmul": (operator.mul, operator.imul),
    "fdiv": (operator.truediv, operator.itruediv),
}.items():
    for _target in _targets:
        _define(_target, _vector, ("vector", "vector"), _arithmetic(_name))
for _name, _target in {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}.items():
    _define(_target, _mask, ("vector", "vector"), _comparison(_name))
_define(operator.or_, _mask, ("mask", "mask"), lambda builder, a, b: builder.or_(a, b))
_define(operator.neg, _vector, ("vector",), lambda builder, a: builder.fneg(a))
_define(operator.and_, _mask, ("mask", "mask"), lambda builder, a, b: builder.and_(a, b))


@_operation(_vector, "vector")
def splat(builder: Any, value: Any) -> Any:
    """A number in every lane."""
    return value


@_operation(_vector, "array", "index")
def load(builder: Any, data: Any, index: Any) -> Any:
    return builder.load(_address(builder, data, index), align=4)


@_operation(types.none, "array", "index", "vector")
def store(builder: Any, data: Any, index: Any, value: Any) -> None:
    builder.store(value, _address(builder, data, index), align=4)


@_operation(types.none, "integers", "index", "vector")
def store_whole(builder: Any, data: Any, index: Any, value: Any) -> None:
    """Store as int32."""
    address = builder.bitcast(builder.gep(data, [index]), _INTS.as_pointer())
    builder.store(builder.fptosi(value, _INTS), address, align=4)


@_operation(_vector, "array", "index")
def repeat(builder: Any, data: Any, index: Any) -> Any:
    """One element, in every lane."""
    return _fill(builder, builder.load(builder.gep(data, [index])))


@_operation(_vector, "array", "index", "vector")
def gather(builder: Any, data: Any, start: Any, offsets: Any) -> Any:
    """``array.flat[start + int(offset)]`` for each lane's offset."""
    first, whole = builder.gep(data, [start]), builder.fptosi(offsets, _INTS)
    result = ir.Constant(_FLOATS, None)
    for lane in map(_INT, range(LANES)):
        value = builder.load(builder.gep(first, [builder.extract_element(whole, lane)]))
        result = builder.insert_element(result, value, lane)
    return result


@_operation(types.none, "array", "index", "index", "array", "index", "index")
def transpose_square(
    builder: Any, source: Any, start: Any, stride: Any, target: Any, place: Any, step: Any
) -> None:
    """Sixteen vectors, ``stride`` apart, become the lanes of sixteen others, ``step`` apart."""

    def address(data: Any, first: Any, gap: Any, number: int) -> Any:
        return _address(builder, data, builder.add(first, builder.mul(gap, gap.type(number))))

    half = LANES // 2
    rows = [builder.load(address(source, start, stride, n), align=4) for n in range(LANES)]
    weaves = [[at + n // 2 + n % 2 * LANES for n in range(LANES)] for at in (0, half)]
    for _ in range(4):
        rows = [
            builder.shuffle_vector(rows[n], rows[n + half], ir.Constant(_INTS, weave))
            for n in range(half)
            for weave in weaves
        ]
    for number, row in enumerate(rows):
        builder.store(row, address(target, place, step, number), align=4)


@_operation(_vector, "mask", "vector", "vector")
def where(builder: Any, mask: Any, chosen: Any, otherwise: Any) -> Any:
    return builder.select(mask, chosen, otherwise)


@_operation(types.int64, "mask")
def lane_bits(builder: Any, mask: Any) -> Any:
    """An integer with bit n set where lane n is true."""
    return builder.zext(builder.bitcast(mask, ir.IntType(LANES)), ir.IntType(64))


@_operation(types.int64, "index")
def lowest_bit(builder: Any, bits: Any) -> Any:
    """The position of the lowest set bit."""
    return builder.cttz(bits, ir.IntType(1)(0))


@_operation(types.int64, "index")
def bit_length(builder: Any, bits: Any) -> Any:
    return builder.sub(bits.type(64), builder.ctlz(bits, ir.IntType(1)(0)))


@_operation(_vector, "vector", "vector")
def larger(builder: Any, bound: Any, value: Any) -> Any:
    """The larger of the two in each lane. A NaN in the second stays NaN."""
    return _pick(builder, ">", bound, value)


@_operation(_vector, "vector", "vector")
def smaller(builder: Any, bound: Any, value: Any) -> Any:
    """The smaller of the two in each lane. A NaN in the second stays NaN."""
    return _pick(builder, "<", bound, value)


@_operation(_vector, "vector")
def sqrt(builder: Any, value: Any) -> Any:
    return _llvm(builder, "sqrt", value)


@_operation(_vector, "vector")
def floor(builder: Any, value: Any) -> Any:
    return _llvm(builder, "floor", value)


@_operation(_vector, "vector")
def absolute(builder: Any, value: Any) -> Any:
    return _llvm(builder, "fabs", value)


@_operation(_vector, "vector")
def bits_to_exponent(builder: Any, value: Any) -> Any:
    """The float whose exponent field is the low bits of ``value``'s bit pattern."""
    return builder.bitcast(builder.shl(builder.bitcast(value, _INTS), _integers(23)), _FLOATS)


@_operation(_vector, "vector")
def exponent(builder: Any, value: Any) -> Any:
    """floor(log2(value)) of a positive, normal number; -127 for zero."""
    field = builder.lshr(builder.bitcast(value, _INTS), _integers(23))
    return builder.sitofp(builder.sub(field, _integers(127)), _FLOATS)


def _fold_halves(builder: Any, value: Any, join: Callable[[Any, Any], Any]) -> Any:
    for half in (8, 4, 2, 1):
        low, high = (
            builder.shuffle_vector(
                value, value, ir.Constant(ir.VectorType(_INT, half), list(range(at, at + half)))
            )
            for at in (0, half)
        )
        value = join(low, high)
    return builder.extract_element(value, _INT(0))


@_operation(types.float32, "vector")
def total(builder: Any, value: Any) -> Any:
    """The sum of the lanes."""
    return _fold_halves(builder, value, builder.fadd)


@_operation(types.float32, "vector")
def least(builder: Any, value: Any) -> Any:
    return _fold_halves(builder, value, functools.partial(_pick, builder, "<"))


@_operation(types.float32, "vector")
def most(builder: Any, value: Any) -> Any:
    return _fold_halves(builder, value, functools.partial(_pick, builder, ">"))
