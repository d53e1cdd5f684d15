"""A Numba number type that holds one value for each of eight points.

Code written for one point then evaluates eight, on whatever vector unit the processor has. There is
no scalar remainder loop and no fast-math: every point meets the same instructions in the same order,
so its value cannot depend on its batch. Ordinary numbers mix freely with lanes. Everything here can
be called from kernels only.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

WIDTH = 8
CAPACITY = 208  # Entries in a scratch vector: two for each of 100 coordinates, and padding.

_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)
_FRACTION_BITS = ir.Constant(_INTEGERS, [52] * WIDTH)

# For annotations: a value of the type below, and a pointer to a run of them.
Lanes = Any
Vector = Any

_intrinsic: Any = extending.intrinsic  # Its annotations count the typing context as an argument.


class _LanesType(types.Type):
    """Eight doubles."""


class _MaskType(types.Type):
    """Eight truth values."""


_LANES = _LanesType("lanes")
_MASK = _MaskType("lane_mask")
_VECTOR = types.CPointer(_LANES)
REDUCTION = _LANES(_VECTOR, types.int64)  # The signature of the kernels that `call` can reach.

register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _DOUBLES))
register_model(_MaskType)(
    lambda manager, kind: models.PrimitiveModel(manager, kind, ir.VectorType(ir.IntType(1), WIDTH))
)


def _lowering(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Adapt ``emit(builder, *operands)`` to Numba, copying each ordinary number to all lanes."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        operands = [
            _broadcast(builder, context.cast(builder, value, kind, types.float64))
            if isinstance(kind, types.Number)
            else value
            for value, kind in zip(arguments, signature.args, strict=True)
        ]
        return emit(builder, *operands)

    return lower


def _broadcast(builder: Any, number: Any) -> Any:
    empty = ir.Constant(_DOUBLES, ir.Undefined)
    first = builder.insert_element(empty, number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), None))


def _llvm(name: str) -> Callable[..., Any]:
    """Return an emitter of a call to one of LLVM's own vector functions."""

    def emit(builder: Any, *operands: Any) -> Any:
        kind = ir.FunctionType(_DOUBLES, [_DOUBLES] * len(operands))
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
        return builder.call(function, operands)

    return emit


def _define_operator(symbol: Any, emit: Callable[..., Any], result: Any = _LANES) -> None:
    pairs = [(_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)]

    def typer(a: Any, b: Any) -> Any:
        return result if any(isinstance(a, left) and isinstance(b, right) for left, right in pairs) else None

    type_callable(symbol)(lambda context: typer)
    for pair in pairs:
        lower_builtin(symbol, *pair)(_lowering(emit))


def _unary(emit: Callable[..., Any]) -> Any:
    return _intrinsic(lambda context, x: (_LANES(x), _lowering(emit)))


def _ternary(emit: Callable[..., Any]) -> Any:
    return _intrinsic(lambda context, a, b, c: (_LANES(a, b, c), _lowering(emit)))


for _name, _emit in {
    "add": ir.IRBuilder.fadd,
    "sub": ir.IRBuilder.fsub,
    "mul": ir.IRBuilder.fmul,
    "truediv": ir.IRBuilder.fdiv,
}.items():
    _define_operator(getattr(operator, _name), _emit)
    _define_operator(getattr(operator, "i" + _name), _emit)
_define_operator(operator.lt, lambda builder, a, b: builder.fcmp_ordered("<", a, b), _MASK)
_define_operator(operator.gt, lambda builder, a, b: builder.fcmp_ordered(">", a, b), _MASK)
_define_operator(operator.eq, lambda builder, a, b: builder.fcmp_ordered("==", a, b), _MASK)

full = _unary(lambda builder, x: x)  # A number in every lane.
fabs = _unary(_llvm("fabs"))
sqrt = _unary(_llvm("sqrt"))
floor = _unary(_llvm("floor"))
rint = _unary(_llvm("rint"))
fma = _ternary(_llvm("fmuladd"))  # a * b + c, fused where the processor can.
where = _ternary(ir.IRBuilder.select)


@_unary
def exponent_field(builder: Any, x: Any) -> Any:
    """The stored exponent of a positive double: ``floor(log2(x)) + 1023``."""
    return builder.sitofp(builder.lshr(builder.bitcast(x, _INTEGERS), _FRACTION_BITS), _DOUBLES)


@_unary
def power_of_two(builder: Any, k: Any) -> Any:
    """``2 ** k`` for whole k from -1022 to 1023."""
    # Adding 2^52 leaves the biased exponent in the lowest bits.
    biased = builder.fadd(k, ir.Constant(_DOUBLES, [2.0**52 + 1023] * WIDTH))
    return builder.bitcast(builder.shl(builder.bitcast(biased, _INTEGERS), _FRACTION_BITS), _DOUBLES)


@_intrinsic
def polynomial(context: Any, x: Any, coefficients: Any) -> Any:
    """Horner's rule, unrolled, for a tuple of floats that starts with the constant term."""

    def emit(builder: Any, x: Any, coefficients: Any) -> Any:
        *lower, total = (_broadcast(builder, c) for c in cgutils.unpack_tuple(builder, coefficients))
        for coefficient in reversed(lower):
            total = _llvm("fmuladd")(builder, total, x, coefficient)
        return total

    return _LANES(x, coefficients), _lowering(emit)


@_intrinsic
def scratch(context: Any) -> Any:
    """An uninitialised vector of ``CAPACITY`` entries on the calling kernel's stack."""
    return _VECTOR(), _lowering(lambda builder: cgutils.alloca_once(builder, _DOUBLES, size=CAPACITY))


@_intrinsic
def as_floats(context: Any, vector: Any) -> Any:
    """The same memory as plain doubles: lane ``k`` of entry ``i`` is at ``i * WIDTH + k``."""
    doubles = ir.DoubleType().as_pointer()
    return types.CPointer(types.float64)(vector), _lowering(lambda builder, v: builder.bitcast(v, doubles))


@_intrinsic
def call(context: Any, address: Any, vector: Any, start: Any, size: Any) -> Any:
    """Apply the ``REDUCTION`` kernel at ``address`` to ``size`` entries of ``vector`` from ``start``."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, vector, start, size = arguments
        kind = ir.FunctionType(_DOUBLES, [vector.type, size.type])
        function = builder.inttoptr(address, kind.as_pointer())
        return builder.call(function, [builder.gep(vector, [start]), size])

    return _LANES(types.uint64, _VECTOR, types.int64, types.int64), lower
