"""A Numba type that holds sixteen neighbouring floats as one SIMD vector.

It is for kernels whose loops over the points of theta are short. The compiler vectorises a plain
loop only behind checks that cost more than the work on so few points. Each of the sixteen floats is
called a lane. Inside a kernel,

    store(c, (q,), load(a, (q,)) * load(b, (q,)))

does the same as c[q : q + 16] = a[q : q + 16] * b[q : q + 16]. Vectors support +, - and * with each
other and with a float on the right, and LLVM fits them to whatever registers the processor has. The
arrays must be C-contiguous float64, and no index is checked, so their last axis should be `padded`
to a multiple of sixteen.

The operations are Numba intrinsics. Numba calls each at compile time with the types of its
arguments, after a typing context that kernels do not pass. It returns a signature and a function
that emits the LLVM instructions, or None if it does not accept those types.
"""

import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing.context import Context
from numba.core.typing.templates import Signature
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from irtkit.kernels.jit import FASTMATH
from irtkit.support.arrays import Floats

LANES = 16

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INT = ir.IntType(32)
Values = Sequence[ir.Value]
Implementation = tuple[Signature, Callable[..., ir.Value]] | None


class _Lanes(types.Type):
    """The vector as Numba's type inference sees it. In LLVM it is a `_VECTOR`."""

    def __init__(self) -> None:
        super().__init__("lanes")


_lanes = _Lanes()
register_model(_Lanes)(partial(models.PrimitiveModel, be_type=_VECTOR))


def _intrinsic(typing: Callable[..., Implementation]) -> Callable[..., Any]:
    """Apply Numba's `intrinsic` decorator, with a result that mypy accepts as callable."""
    return cast(Callable[..., Any], intrinsic(typing))


def _is_indexed_float_array(array: types.Type, index: types.Type) -> bool:
    """Return whether these are a C-contiguous float64 array and a tuple with an index per axis."""
    if not (isinstance(array, types.Array) and isinstance(index, types.BaseTuple)):
        return False
    return array.dtype == types.float64 and array.layout == "C" and len(index) == array.ndim


def _vector_pointer(
    context: BaseContext, builder: ir.IRBuilder, sig: Signature, args: Values
) -> ir.Value:
    """Emit a pointer to the vector that starts at array[index], where `args` is (array, index)."""
    parts = zip(cgutils.unpack_tuple(builder, args[1]), sig.args[1], strict=True)
    index = [context.cast(builder, value, kind, types.intp) for value, kind in parts]
    array = context.make_array(sig.args[0])(context, builder, args[0])
    first = cgutils.get_item_pointer(context, builder, sig.args[0], array, index)
    return builder.bitcast(first, _VECTOR.as_pointer())


def _emit_add_to(
    context: BaseContext, builder: ir.IRBuilder, sig: Signature, args: Values
) -> ir.Value:
    """Emit array[index] += vector, where `args` is (array, index, vector of any length)."""
    pointer = builder.bitcast(
        _vector_pointer(context, builder, sig, args), args[2].type.as_pointer()
    )
    total = builder.fadd(builder.load(pointer, align=8), args[2], flags=FASTMATH)
    builder.store(total, pointer, 8)
    return context.get_dummy_value()


def _shuffled(builder: ir.IRBuilder, vector: ir.Value, order: list[int]) -> ir.Value:
    """Emit the vector whose lane k is lane order[k] of `vector`."""
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INT, LANES), order))


def _as_vector(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    """Emit a vector with a float in every lane. A value that is a vector is returned as it is."""
    if value.type == _VECTOR:
        return value
    return _shuffled(builder, builder.insert_element(_VECTOR(None), value, _INT(0)), [0] * LANES)


@_intrinsic
def load(_: Context, array: types.Type, index: types.Type) -> Implementation:
    """Return array[index] and the fifteen floats after it, as a vector."""

    def codegen(
        context: BaseContext, builder: ir.IRBuilder, sig: Signature, args: Values
    ) -> ir.Value:
        return builder.load(_vector_pointer(context, builder, sig, args), align=8)

    return (_lanes(array, index), codegen) if _is_indexed_float_array(array, index) else None


@_intrinsic
def store(_: Context, array: types.Type, index: types.Type, value: types.Type) -> Implementation:
    """Write a vector to array[index] and the fifteen floats after it."""

    def codegen(
        context: BaseContext, builder: ir.IRBuilder, sig: Signature, args: Values
    ) -> ir.Value:
        builder.store(args[2], _vector_pointer(context, builder, sig, args), align=8)
        return context.get_dummy_value()

    return (
        (types.none(array, index, _lanes), codegen)
        if _is_indexed_float_array(array, index)
        else None
    )


@_intrinsic
def add_to(_: Context, array: types.Type, index: types.Type, value: types.Type) -> Implementation:
    """Add a vector to array[index] and the fifteen floats after it."""
    return (
        (types.none(array, index, _lanes), _emit_add_to)
        if _is_indexed_float_array(array, index)
        else None
    )


@_intrinsic
def add_tuple(
    _: Context, array: types.Type, index: types.Type, values: types.UniTuple
) -> Implementation:
    """Add a short tuple of floats to array[index] and the floats after it, in one step."""

    def codegen(
        context: BaseContext, builder: ir.IRBuilder, sig: Signature, args: Values
    ) -> ir.Value:
        vector = ir.VectorType(ir.DoubleType(), len(values))(None)
        for k, value in enumerate(cgutils.unpack_tuple(builder, args[2])):
            vector = builder.insert_element(vector, value, _INT(k))
        return _emit_add_to(context, builder, sig, [*args[:2], vector])

    floats = types.UniTuple(types.float64, len(values))
    return (
        (types.none(array, index, floats), codegen)
        if _is_indexed_float_array(array, index)
        else None
    )


@_intrinsic
def broadcast(_: Context, value: types.Type) -> Implementation:
    """Return a vector with the same float in every lane."""
    return _lanes(types.float64), lambda _, builder, __, args: _as_vector(builder, args[0])


@_intrinsic
def sum_lanes(_: Context, value: types.Type) -> Implementation:
    """Return the sum of the sixteen lanes."""

    def codegen(
        context: BaseContext, builder: ir.IRBuilder, sig: Signature, args: Values
    ) -> ir.Value:
        sums = args[0]
        # Each round adds lane k XOR half to lane k. After four, every lane holds the total.
        for half in (8, 4, 2, 1):
            sums = builder.fadd(sums, _shuffled(builder, sums, [k ^ half for k in range(LANES)]))
        return builder.extract_element(sums, _INT(0))

    return types.float64(_lanes), codegen


def padded(table: Floats) -> Floats:
    """Return the table, C-contiguous, with zeros that extend its last axis to a multiple of 16.

    It is not copied if it has that form already.
    """
    n_zeros = -table.shape[-1] % LANES
    if n_zeros == 0:
        return np.ascontiguousarray(table)
    extended = np.zeros((*table.shape[:-1], table.shape[-1] + n_zeros))
    extended[..., :-n_zeros] = table
    return extended


def _arithmetic_type(left: types.Type, right: types.Type) -> types.Type | None:
    """Return the type of `left + right` and the like, or None if they are not supported."""
    return _lanes if left == _lanes and right in (_lanes, types.float64) else None


def _emit_arithmetic(
    name: str, context: BaseContext, builder: ir.IRBuilder, sig: Signature, args: Values
) -> ir.Value:
    """Emit the LLVM instruction `name`, such as fadd, on a vector and a vector or float."""
    return getattr(builder, name)(args[0], _as_vector(builder, args[1]), flags=FASTMATH)


# Register +, -, *, +=, -= and *= with Numba: first their types, then their instructions.
for _name in ("add", "sub", "mul"):
    for _operator in (getattr(operator, _name), getattr(operator, f"i{_name}")):
        type_callable(_operator)(lambda _: _arithmetic_type)
        for _right in (_Lanes, types.Float):
            lower_builtin(_operator, _Lanes, _right)(partial(_emit_arithmetic, f"f{_name}"))
