"""Numbers with 16 lanes, as Numba types that compile to LLVM vectors.

Real and complex lanes have the usual operators and mix with scalars. A comparison gives a mask, for
`where` and `any_lane`. LLVM maps the vectors onto whatever registers the processor has.

There is no fast-math: with it, freshly compiled and cached code round differently, and the same
seed would not give the same answer. Fused multiply-adds are written out instead.
"""

import operator
from collections.abc import Callable
from itertools import product
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

LANES = 16
"""The number of lanes, which is how many float32 numbers the widest register holds."""
LANE_BITS, LAST_LANE = LANES.bit_length() - 1, LANES - 1
"""Item i of a list laid across the lanes is at `[i >> LANE_BITS, i & LAST_LANE]`."""
_INDEX = ir.IntType(32)


class LanesType(types.Type):
    """The Numba type of 16 lanes. `kind` is "real", "complex" or "mask"; `bits` is 32, 64 or 0."""

    def __init__(self, kind: str, bits: int = 0) -> None:
        self.kind, self.bits = kind, bits
        super().__init__(f"{kind}_lanes{bits}")

    @property
    def part(self) -> "LanesType":
        """The type of the real or the imaginary part."""
        return LanesType("real", self.bits)

    @property
    def scalar(self) -> Any:
        """The Numba type of one real lane."""
        return types.float32 if self.bits == 32 else types.float64

    @property
    def vector(self) -> ir.VectorType:
        """The LLVM type of one part."""
        element = {0: ir.IntType(1), 32: ir.FloatType(), 64: ir.DoubleType()}[self.bits]
        return ir.VectorType(element, LANES)


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: LanesType) -> None:
        pair = ir.LiteralStructType([lanes.vector] * 2)
        super().__init__(manager, lanes, pair if lanes.kind == "complex" else lanes.vector)


def join(builder: Any, parts: list[Any]) -> Any:
    """Return the LLVM value made of one part (real) or two (real and imaginary)."""
    return parts[0] if len(parts) == 1 else cgutils.make_anonymous_struct(builder, parts)


def split(context: Any, builder: Any, value: Any, given: Any, like: LanesType) -> list[Any]:
    """Return a value's real vector and any imaginary one. A scalar is copied to every lane."""
    if not isinstance(given, LanesType):
        scalar = context.cast(builder, value, given, like.scalar)
        first = builder.insert_element(like.vector(None), scalar, _INDEX(0))
        return [builder.shuffle_vector(first, first, ir.VectorType(_INDEX, LANES)(None))]
    return [builder.extract_value(value, i) for i in (0, 1)] if given.kind == "complex" else [value]


def _widest(*operands: Any) -> LanesType | None:
    """Return the result type of arithmetic on `operands`, or None if lanes do not define it."""
    lanes = [t for t in operands if isinstance(t, LanesType) and t.kind != "mask"]
    scalars = [t for t in operands if isinstance(t, types.Integer | types.Float)]
    if len({t.bits for t in lanes}) != 1 or len(lanes) + len(scalars) != len(operands):
        return None
    return next((t for t in lanes if t.kind == "complex"), lanes[0])


def _define(
    function: Any, arity: int, emit: Callable[..., list[Any]], kind: str | None = None
) -> None:
    """Define `function` on lanes. `emit` maps the operands' parts to the result's parts."""

    def result(*operands: Any) -> LanesType | None:
        widest = _widest(*operands)
        if widest is None or kind is None:
            return widest
        return LanesType(kind, 0 if kind == "mask" else widest.bits)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        like = _widest(*signature.args)
        assert like
        pairs = zip(values, signature.args, strict=True)
        return join(builder, emit(builder, *(split(context, builder, *p, like) for p in pairs)))

    typers = (lambda a: result(a), lambda a, b: result(a, b), lambda a, b, c: result(a, b, c))
    type_callable(function)(lambda context: typers[arity - 1])
    for operands in product((LanesType, types.Number), repeat=arity):
        if LanesType in operands:
            lower_builtin(function, *operands)(lower)


def _call(builder: Any, name: str, *values: Any) -> Any:
    bits = 32 if values[0].type.element == ir.FloatType() else 64
    signature = ir.FunctionType(values[0].type, [value.type for value in values])
    callee = cgutils.get_or_insert_function(
        builder.module, signature, f"llvm.{name}.v{LANES}f{bits}"
    )
    return builder.call(callee, values)


def _add(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    shared = [builder.fadd(x, y) for x, y in zip(a, b, strict=False)]
    return shared + a[len(b) :] + b[len(a) :]


def _negate(builder: Any, a: list[Any]) -> list[Any]:
    return [builder.fneg(x) for x in a]


def _multiply(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    if len(a) == 1 or len(b) == 1:
        return [builder.fmul(x, y) for x in a for y in b]
    crossed = [builder.fneg(builder.fmul(a[1], b[1])), builder.fmul(a[1], b[0])]
    return _fused(builder, a[:1], b, crossed)


def _fused(builder: Any, a: list[Any], b: list[Any], c: list[Any]) -> list[Any]:
    """Emit a b + c. `b` and `c` are both real or both complex, and complex if `a` is."""
    if len(a) == 2:
        c = _fused(builder, a[1:], [builder.fneg(b[1]), b[0]], c)
    return [_call(builder, "fmuladd", a[0], y, z) for y, z in zip(b, c, strict=True)]


def _select_by(relation: str) -> Callable[..., list[Any]]:
    return lambda builder, a, b: [builder.select(builder.fcmp_ordered(relation, *a, *b), *a, *b)]


def _compare(relation: str) -> Callable[..., list[Any]]:
    return lambda builder, a, b: [builder.fcmp_ordered(relation, *a, *b)]


def _float_part(exponent: bool) -> Callable[..., list[Any]]:
    """Return the emitter of e, or else of m, for a positive number m · 2^e with m in [1, 2)."""

    def emit(builder: Any, a: list[Any]) -> list[Any]:
        bits, digits, bias = (
            (32, 23, 127) if a[0].type.element == ir.FloatType() else (64, 52, 1023)
        )
        integers = ir.VectorType(ir.IntType(bits), LANES)
        raw = builder.bitcast(a[0], integers)
        if exponent:
            shifted = builder.lshr(raw, integers([digits] * LANES))
            return [builder.sitofp(builder.sub(shifted, integers([bias] * LANES)), a[0].type)]
        fraction = builder.and_(raw, integers([(1 << digits) - 1] * LANES))
        return [
            builder.bitcast(builder.or_(fraction, integers([bias << digits] * LANES)), a[0].type)
        ]

    return emit


def _primitive(name: str) -> Any:
    """Return a placeholder function, which has a meaning only in compiled code."""

    def primitive(*operands: Any) -> Any:
        raise NotImplementedError(f"{name} works on lanes, in compiled code")

    primitive.__name__ = primitive.__qualname__ = name
    return primitive


real, imag, conj, make_complex = map(_primitive, ("real", "imag", "conj", "make_complex"))
sqrt, nearest, minimum, maximum = map(_primitive, ("sqrt", "nearest", "minimum", "maximum"))
fma, constant, where, any_lane = map(_primitive, ("fma", "constant", "where", "any_lane"))
exponent, mantissa, polynomial = map(_primitive, ("exponent", "mantissa", "polynomial"))

for _plain, _in_place, _emit in (
    (operator.add, operator.iadd, _add),
    (operator.sub, operator.isub, lambda builder, a, b: _add(builder, a, _negate(builder, b))),
    (operator.mul, operator.imul, _multiply),
    (operator.truediv, operator.itruediv, lambda builder, a, b: [builder.fdiv(x, *b) for x in a]),
):
    _define(_plain, 2, _emit)
    _define(_in_place, 2, _emit)
_define(fma, 3, _fused)
_define(operator.neg, 1, _negate)
_define(operator.gt, 2, _compare(">"), "mask")
_define(operator.lt, 2, _compare("<"), "mask")
_define(minimum, 2, _select_by("<"))
_define(maximum, 2, _select_by(">"))
_define(abs, 1, lambda builder, a: [_call(builder, "fabs", *a)])
_define(sqrt, 1, lambda builder, a: [_call(builder, "sqrt", *a)])
_define(nearest, 1, lambda builder, a: [_call(builder, "rint", *a)])
_define(exponent, 1, _float_part(True))
_define(mantissa, 1, _float_part(False))
_define(real, 1, lambda builder, a: a[:1], "real")
_define(imag, 1, lambda builder, a: a[1:], "real")
_define(conj, 1, lambda builder, a: a[:1] + _negate(builder, a[1:]))
_define(make_complex, 2, lambda builder, a, b: a + b, "complex")
# constant(like, value) is the scalar `value` in every lane, in the precision of `like`.
_define(constant, 2, lambda builder, like, value: value, "real")


@type_callable(polynomial)
def _type_polynomial(context: Any) -> Any:
    return lambda coefficients, x: x if isinstance(x, LanesType) and x.kind == "real" else None


@lower_builtin(polynomial, types.UniTuple, LanesType)
def _lower_polynomial(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Emit Horner's rule, highest power first. A loop would branch for each coefficient."""
    given, like = signature.args
    total, *others = (
        split(context, builder, value, given.dtype, like)
        for value in cgutils.unpack_tuple(builder, values[0])
    )
    for coefficient in others:
        total = _fused(builder, total, [values[1]], coefficient)
    return total[0]


_MASK = LanesType("mask")


@type_callable(operator.and_)
def _type_and(context: Any) -> Any:
    return lambda a, b: _MASK if a == b == _MASK else None


@lower_builtin(operator.and_, LanesType, LanesType)
def _lower_and(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.and_(*values)


@type_callable(any_lane)
def _type_any(context: Any) -> Any:
    return lambda mask: types.boolean if mask == _MASK else None


@lower_builtin(any_lane, LanesType)
def _lower_any(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    bits = ir.IntType(LANES)
    return builder.icmp_unsigned("!=", builder.bitcast(values[0], bits), bits(0))


@type_callable(where)
def _type_where(context: Any) -> Any:
    return lambda mask, a, b: _widest(a, b) if mask == _MASK else None


@lower_builtin(where, LanesType, types.Any, types.Any)
def _lower_where(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    like = signature.return_type
    a, b = (split(context, builder, values[i], signature.args[i], like) for i in (1, 2))
    return join(builder, [builder.select(values[0], x, y) for x, y in zip(a, b, strict=True)])
