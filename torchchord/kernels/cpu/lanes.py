"""Eight float32 values as one number for numba, where it would not vectorise a loop by itself.

They are a row of a contiguous (rows, ``LANES``) array. No row's index is checked.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

# Its callers leave out the first argument, which its annotations do not say.
intrinsic: Any = extending.intrinsic

LANES = 8
_VECTOR = ir.VectorType(ir.FloatType(), LANES)


class _Lanes(types.Type):
    pass


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_LANES, _ROWS = _Lanes("lanes"), types.float32[:, ::1]


def _row(context: Any, builder: Any, rows: Any, index: Any) -> Any:
    data = context.make_array(_ROWS)(context, builder, rows).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [index], source_etype=_VECTOR)


@intrinsic
def load(typing: Any, rows: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_row(context, builder, *arguments), align=4, typ=_VECTOR)

    return _LANES(_ROWS, types.intp), build


@intrinsic
def load_at(typing: Any, rows: Any, place: Any) -> Any:
    """The eight values from any place on, as if the rows lay end to end."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(_ROWS)(context, builder, arguments[0]).data
        first = builder.gep(data, [arguments[1]], source_etype=ir.FloatType())
        return builder.load(builder.bitcast(first, _VECTOR.as_pointer()), align=4, typ=_VECTOR)

    return _LANES(_ROWS, types.intp), build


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


@intrinsic
def spread(typing: Any, value: Any) -> Any:
    """One value in every lane."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(_VECTOR(None), arguments[0], cgutils.int32_t(0))
        return builder.shuffle_vector(first, first, ir.VectorType(cgutils.int32_t, LANES)(None))

    return _LANES(types.float32), build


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
