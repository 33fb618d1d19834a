"""Eight float32 values as one number for numba, where it would not vectorise a loop by itself.

``load`` and ``store`` take a row of a (rows, ``LANES``) array. The functions that end in ``_at``
take a flat index into an array of any shape. No index is checked.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

from torchchord.kernels.cpu.jit import inline

# Its callers leave out the first argument, which its annotations do not say.
intrinsic: Any = extending.intrinsic

LANES = 8
_VECTOR, _INDICES = ir.VectorType(ir.FloatType(), LANES), ir.VectorType(cgutils.int32_t, LANES)


class _Lanes(types.Type):
    pass


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_LANES, _ROWS = _Lanes("lanes"), types.float32[:, ::1]


@inline
def aligned_rows(count: int) -> np.ndarray:
    """Empty rows that start on a cache line, so that no row lies across two."""
    room = np.empty((count + 2) * LANES, np.float32)
    return room[np.int64(-room.ctypes.data % 64) // 4 :][: count * LANES].reshape(count, LANES)


def _row(context: Any, builder: Any, rows: Any, index: Any) -> Any:
    data = context.make_array(_ROWS)(context, builder, rows).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [index], source_etype=_VECTOR)


@intrinsic
def load(typing: Any, rows: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_row(context, builder, *arguments), align=4, typ=_VECTOR)

    return _LANES(_ROWS, types.intp), build


def _is_flat(array: Any) -> bool:
    return bool(array.dtype == types.float32 and array.layout == "C")


def _from_place(context: Any, builder: Any, kind: Any, array: Any, place: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    first = builder.gep(data, [place], source_etype=ir.FloatType())
    return builder.bitcast(first, _VECTOR.as_pointer())


@intrinsic
def load_at(typing: Any, array: Any, place: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_from_place(context, builder, array, *arguments), align=4, typ=_VECTOR)

    return (_LANES(array, types.intp), build) if _is_flat(array) else None


@intrinsic
def store_at(typing: Any, array: Any, place: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _from_place(context, builder, array, *arguments[:2]), align=4)

    return (types.none(array, types.intp, _LANES), build) if _is_flat(array) else None


@intrinsic
def interleaved(typing: Any, first: Any, second: Any) -> Any:
    """The values of two vectors in turn, as two vectors."""
    pair = types.UniTuple(_LANES, 2)

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        order = [lane + LANES * which for lane in range(LANES) for which in range(2)]
        halves = (_INDICES(order[:LANES]), _INDICES(order[LANES:]))
        return context.make_tuple(
            builder, pair, [builder.shuffle_vector(*arguments, h) for h in halves]
        )

    return pair(_LANES, _LANES), build


@intrinsic
def larger(typing: Any, first: Any, second: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *arguments), *arguments)

    return _LANES(_LANES, _LANES), build


@intrinsic
def store(typing: Any, rows: Any, index: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _row(context, builder, *arguments[:2]), align=4)

    return types.none(_ROWS, types.intp, _LANES), build


def _in_every_lane(builder: Any, value: Any) -> Any:
    first = builder.insert_element(_VECTOR(None), value, cgutils.int32_t(0))
    return builder.shuffle_vector(first, first, _INDICES(None))


@intrinsic
def spread(typing: Any, value: Any) -> Any:
    """One value in every lane."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _in_every_lane(builder, arguments[0])

    return _LANES(types.float32), build


@intrinsic
def spread_at(typing: Any, array: Any, place: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        return _in_every_lane(builder, builder.load(builder.gep(data, [arguments[1]])))

    return (_LANES(array, types.intp), build) if _is_flat(array) else None


@intrinsic
def sqrt(typing: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind, name = ir.FunctionType(_VECTOR, [_VECTOR]), f"llvm.sqrt.v{LANES}f32"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)

    return _LANES(_LANES), build


def _define(operation: Callable[[Any, Any], Any], instruction: str) -> None:
    @intrinsic
    def apply(typing: Any, first: Any, second: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments, flags=["contract"])

        return _LANES(_LANES, _LANES), build

    @overload(operation)
    def on_lanes(first, second):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        # numba wants the same signature as below, and a lambda has no annotations.
        return (lambda first, second: apply(first, second)) if first == second == _LANES else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
