"""The Numba type of lanes, and the primitives that compute on it.

``+ - * /`` and comparisons act lane by lane, and a number stands for itself in every lane. Lanes
never mix, so a voxel's result cannot depend on its neighbours.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .._runtime.compile import processor_features
from . import Context, Definition, Signature


def _register_width() -> int:
    """Count the doubles in a vector register of the processor that Numba compiles for."""
    enabled = processor_features()
    return 8 if "+avx512f" in enabled else 4 if "+avx" in enabled or "+avx2" in enabled else 2


# Two registers per value give the processor two independent chains to overlap.
LANES = 2 * _register_width()

DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
INDEX, WORD = ir.IntType(32), ir.IntType(64)
WORDS = ir.VectorType(WORD, LANES)


class VectorType(types.Type):
    """The Numba type of ``LANES`` values of one type."""

    def __init__(self, element: types.Type) -> None:
        self.element = element
        super().__init__(name=f"fastbms_lanes_of_{element}")


lanes_type = VectorType(types.float64)
_mask_type = VectorType(types.boolean)


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: VectorType) -> None:
        element = manager.lookup(kind.element).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, LANES))


def widen(context: Context, builder: ir.IRBuilder, value: ir.Value, kind: types.Type) -> ir.Value:
    """Emit a vector with a number in every lane. A vector is returned as it is."""
    if isinstance(kind, VectorType):
        return value
    number = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(DOUBLES(ir.Undefined), number, INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(INDEX, LANES)(None))


def _lanewise(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Turn ``emit(builder, *vectors)`` into a lowering that also accepts numbers."""

    def lower(
        context: Context, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]
    ) -> ir.Value:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(widen(context, builder, *pair) for pair in pairs))

    return lower


def call_llvm(builder: ir.IRBuilder, name: str, result: ir.Type, *values: ir.Value) -> ir.Value:
    """Emit a call to the LLVM intrinsic ``name``."""
    function = builder.module.globals.get(name)
    if function is None:
        signature = ir.FunctionType(result, [value.type for value in values])
        function = ir.Function(builder.module, signature, name)
    return builder.call(function, values)


def _math(name: str) -> Callable[..., Any]:
    """Make the emitter of one of LLVM's functions on vectors, such as ``sqrt``."""
    full_name = f"llvm.{name}.v{LANES}f64"
    return lambda builder, *values: call_llvm(builder, full_name, DOUBLES, *values)


def _operator(
    symbols: list[Any], emit: Callable[..., Any], takes: VectorType, gives: VectorType
) -> None:
    """Teach Numba binary operators on two vectors of type ``takes``, or on one and a number."""

    def infer(left, right):  # type: ignore[no-untyped-def]  # Numba copies the signature
        fits = all(k == takes or isinstance(k, types.Number) for k in (left, right))
        return gives if fits and takes in (left, right) else None

    for symbol in symbols:
        type_callable(symbol)(lambda context: infer)
        for pair in (takes, takes), (takes, types.Number), (types.Number, takes):
            lower_builtin(symbol, *pair)(_lanewise(emit))


def _define_operators() -> None:
    build = ir.IRBuilder
    for symbols, emit in (
        ([operator.add, operator.iadd], build.fadd),
        ([operator.sub, operator.isub], build.fsub),
        ([operator.mul, operator.imul], build.fmul),
        ([operator.truediv], build.fdiv),
    ):
        _operator(symbols, emit, lanes_type, lanes_type)
    for symbol, text in (
        (operator.lt, "<"),
        (operator.le, "<="),
        (operator.gt, ">"),
        (operator.ge, ">="),
        (operator.eq, "=="),
    ):

        def compare(
            builder: ir.IRBuilder, left: ir.Value, right: ir.Value, text: str = text
        ) -> ir.Value:
            return builder.fcmp_ordered(text, left, right)

        _operator([symbol], compare, lanes_type, _mask_type)
    _operator([operator.and_, operator.iand], build.and_, _mask_type, _mask_type)
    _operator([operator.or_, operator.ior], build.or_, _mask_type, _mask_type)


_define_operators()


def primitive(define: Callable[..., Any]) -> Any:
    """Apply ``numba.extending.intrinsic``. ``define`` maps types to a signature and an emitter."""
    return intrinsic(define)


@primitive
def splat(_: object, number: types.Type) -> Definition:
    """``number`` in every lane."""
    return lanes_type(number), _lanewise(lambda builder, value: value)


@primitive
def fma(_: object, a: types.Type, b: types.Type, c: types.Type) -> Definition:
    """``a * b + c``, fused where the processor can."""
    return lanes_type(a, b, c), _lanewise(_math("fmuladd"))


@primitive
def sqrt(_: object, x: types.Type) -> Definition:
    return lanes_type(x), _lanewise(_math("sqrt"))


@primitive
def magnitude(_: object, x: types.Type) -> Definition:
    return lanes_type(x), _lanewise(_math("fabs"))


@primitive
def floor(_: object, x: types.Type) -> Definition:
    return lanes_type(x), _lanewise(_math("floor"))


@primitive
def where(_: object, mask: types.Type, a: types.Type, b: types.Type) -> Definition:
    """Take ``a`` in the lanes where ``mask`` is set, and ``b`` in the others."""
    return lanes_type(mask, a, b), _lanewise(ir.IRBuilder.select)


@primitive
def larger(_: object, a: types.Type, b: types.Type) -> Definition:
    """The larger value; ``b`` where either is NaN."""

    def emit(builder: ir.IRBuilder, a: ir.Value, b: ir.Value) -> ir.Value:
        return builder.select(builder.fcmp_ordered(">", a, b), a, b)

    return lanes_type(a, b), _lanewise(emit)


@primitive
def invert(_: object, mask: types.Type) -> Definition:
    return _mask_type(mask), _lanewise(ir.IRBuilder.not_)


@primitive
def any_lane(_: object, mask: types.Type) -> Definition:
    def emit(builder: ir.IRBuilder, flags: ir.Value) -> ir.Value:
        bits = builder.bitcast(flags, ir.IntType(LANES))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(mask), _lanewise(emit)


@primitive
def lane_bits(_: object, mask: types.Type) -> Definition:
    """An integer whose bit ``i`` is lane ``i``'s flag."""

    def emit(builder: ir.IRBuilder, flags: ir.Value) -> ir.Value:
        return builder.zext(builder.bitcast(flags, ir.IntType(LANES)), WORD)

    return types.int64(mask), _lanewise(emit)


@primitive
def lowest_bit(_: object, bits: types.Type) -> Definition:
    """The place of the lowest bit that is set."""

    def emit(
        context: Context, builder: ir.IRBuilder, _: Signature, values: list[ir.Value]
    ) -> ir.Value:
        return builder.cttz(values[0], ir.IntType(1)(0))

    return types.int64(types.int64), emit


@primitive
def lane(_: object, x: types.Type, index: types.Type) -> Definition:
    """The number in one lane."""

    def emit(
        context: Context, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]
    ) -> ir.Value:
        return builder.extract_element(*values)

    return types.float64(x, types.intp), emit


@primitive
def lane_sum(_: object, x: types.Type) -> Definition:
    """The sum over the lanes, taken by halves."""

    def emit(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
        while value.type.count > 1:
            half = value.type.count // 2
            picks = ir.VectorType(INDEX, half)
            low = builder.shuffle_vector(value, value, picks(list(range(half))))
            high = picks(list(range(half, 2 * half)))
            value = builder.fadd(low, builder.shuffle_vector(value, value, high))
        return builder.extract_element(value, INDEX(0))

    return types.float64(x), _lanewise(emit)


@primitive
def polynomial(_: object, x: types.Type, coefficients: types.Type) -> Definition:
    """Evaluate by Horner's rule. The tuple of coefficients starts with the constant term."""

    def emit(
        context: Context, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]
    ) -> ir.Value:
        terms = [
            widen(context, builder, builder.extract_value(values[1], i), types.float64)
            for i in range(len(coefficients))
        ]
        total = terms.pop()
        for term in reversed(terms):
            total = _math("fmuladd")(builder, total, values[0], term)
        return total

    return lanes_type(x, coefficients), emit


@primitive
def shift_bits(_: object, x: types.Type, left: types.Type) -> Definition | None:
    """The bit pattern of ``x`` moved ``left`` places; to the right if negative."""
    if not isinstance(left, types.IntegerLiteral):
        return None
    places = left.literal_value

    def emit(
        context: Context, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]
    ) -> ir.Value:
        move = builder.shl if places > 0 else builder.lshr
        moved = move(builder.bitcast(values[0], WORDS), WORDS([abs(places)] * LANES))
        return builder.bitcast(moved, DOUBLES)

    return lanes_type(x, left), emit


@primitive
def merge_bits(_: object, a: types.Type, b: types.Type) -> Definition:
    """The bitwise or of two patterns."""

    def emit(builder: ir.IRBuilder, *values: ir.Value) -> ir.Value:
        merged = builder.or_(*(builder.bitcast(value, WORDS) for value in values))
        return builder.bitcast(merged, DOUBLES)

    return lanes_type(a, b), _lanewise(emit)
