"""Sixteen neighbouring floats as one value, for kernels whose loops over points are short.

The compiler vectorises a plain loop only behind checks that cost more than so few points'
work. Lanes take +, - and * with each other and with a float on the right, and LLVM fits them to
whatever registers the processor has. The arrays are C-contiguous floats, and no index is checked.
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

_VECTOR, _INT = ir.VectorType(ir.DoubleType(), LANES), ir.IntType(32)
Values = Sequence[ir.Value]
Typed = tuple[Signature, Callable[..., ir.Value]] | None


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("lanes")


_lanes = _Lanes()
register_model(_Lanes)(partial(models.PrimitiveModel, be_type=_VECTOR))


def _for_kernels(typing: Callable[..., Typed]) -> Callable[..., Any]:
    return cast(Callable[..., Any], intrinsic(typing))


def _is_table(array: types.Type, index: types.Type) -> bool:
    if not (isinstance(array, types.Array) and isinstance(index, types.BaseTuple)):
        return False
    return array.dtype == types.float64 and array.layout == "C" and len(index) == array.ndim


def _pointer(context: BaseContext, builder: ir.IRBuilder, sig: Signature, args: Values) -> ir.Value:
    parts = zip(cgutils.unpack_tuple(builder, args[1]), sig.args[1], strict=True)
    index = [context.cast(builder, value, kind, types.intp) for value, kind in parts]
    array = context.make_array(sig.args[0])(context, builder, args[0])
    first = cgutils.get_item_pointer(context, builder, sig.args[0], array, index)
    return builder.bitcast(first, _VECTOR.as_pointer())


def _add(context: BaseContext, builder: ir.IRBuilder, sig: Signature, args: Values) -> ir.Value:
    place = builder.bitcast(_pointer(context, builder, sig, args), args[2].type.as_pointer())
    builder.store(builder.fadd(builder.load(place, align=8), args[2], flags=FASTMATH), place, 8)
    return context.get_dummy_value()


def _shuffled(builder: ir.IRBuilder, vector: ir.Value, order: list[int]) -> ir.Value:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INT, LANES), order))


def _as_lanes(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    if value.type == _VECTOR:
        return value
    return _shuffled(builder, builder.insert_element(_VECTOR(None), value, _INT(0)), [0] * LANES)


@_for_kernels
def load(_: Context, array: types.Type, index: types.Type) -> Typed:
    """array[index] and the fifteen after it."""

    def code(context: BaseContext, builder: ir.IRBuilder, sig: Signature, args: Values) -> ir.Value:
        return builder.load(_pointer(context, builder, sig, args), align=8)

    return (_lanes(array, index), code) if _is_table(array, index) else None


@_for_kernels
def store(_: Context, array: types.Type, index: types.Type, value: types.Type) -> Typed:
    def code(context: BaseContext, builder: ir.IRBuilder, sig: Signature, args: Values) -> ir.Value:
        builder.store(args[2], _pointer(context, builder, sig, args), align=8)
        return context.get_dummy_value()

    return (types.none(array, index, _lanes), code) if _is_table(array, index) else None


@_for_kernels
def add_to(_: Context, array: types.Type, index: types.Type, value: types.Type) -> Typed:
    return (types.none(array, index, _lanes), _add) if _is_table(array, index) else None


@_for_kernels
def add_each(_: Context, array: types.Type, index: types.Type, values: types.UniTuple) -> Typed:
    """Add a few floats to array[index] and those after it, in one step."""

    def code(context: BaseContext, builder: ir.IRBuilder, sig: Signature, args: Values) -> ir.Value:
        vector = ir.VectorType(ir.DoubleType(), len(values))(None)
        for k, value in enumerate(cgutils.unpack_tuple(builder, args[2])):
            vector = builder.insert_element(vector, value, _INT(k))
        return _add(context, builder, sig, [*args[:2], vector])

    floats = types.UniTuple(types.float64, len(values))
    return (types.none(array, index, floats), code) if _is_table(array, index) else None


@_for_kernels
def spread(_: Context, value: types.Type) -> Typed:
    """One float in every lane."""
    return _lanes(types.float64), lambda _, builder, __, args: _as_lanes(builder, args[0])


@_for_kernels
def summed(_: Context, value: types.Type) -> Typed:
    def code(context: BaseContext, builder: ir.IRBuilder, sig: Signature, args: Values) -> ir.Value:
        sums = args[0]
        for half in (8, 4, 2, 1):
            sums = builder.fadd(sums, _shuffled(builder, sums, [k ^ half for k in range(LANES)]))
        return builder.extract_element(sums, _INT(0))

    return types.float64(_lanes), code


def padded(table: Floats) -> Floats:
    """With zeros after the last point, up to whole lanes."""
    if not (spare := -table.shape[-1] % LANES):
        return np.ascontiguousarray(table)
    whole = np.zeros((*table.shape[:-1], table.shape[-1] + spare))
    whole[..., :-spare] = table
    return whole


def _result(left: types.Type, right: types.Type) -> types.Type | None:
    return _lanes if left == _lanes and right in (_lanes, types.float64) else None


def _arithmetic(
    name: str, context: BaseContext, builder: ir.IRBuilder, sig: Signature, args: Values
) -> ir.Value:
    return getattr(builder, name)(args[0], _as_lanes(builder, args[1]), flags=FASTMATH)


for _name in ("add", "sub", "mul"):
    for _operator in (getattr(operator, _name), getattr(operator, f"i{_name}")):
        type_callable(_operator)(lambda _: _result)
        for _right in (_Lanes, types.Float):
            lower_builtin(_operator, _Lanes, _right)(partial(_arithmetic, f"f{_name}"))
