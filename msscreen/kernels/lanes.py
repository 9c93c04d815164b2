"""``LANES`` numbers that are added or multiplied at once, by the processor's vector instructions.

Inside a kernel, ``load`` turns the last axis of an array into one value, which takes ``+ - * /``. Loops
over that axis would do the same, but the compiler neither keeps their sums in registers nor compiles them quickly.
The Python bodies say what each function means, and run when numba is switched off.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

from msscreen._common import Floats, Ints

LANES = 16
Index = int | tuple[int, ...]


def load(array: Floats, index: Index) -> Floats:
    """The lanes at an index of all but the last axis."""
    return np.array(array[index])


def store(array: Floats, index: Index, value: Floats | float) -> None:
    """Set the lanes at an index of all but the last axis."""
    array[index] = value


def places(array: Ints, index: Index) -> tuple[int, ...]:
    """The integers at an index of all but the last axis, as the places that ``gather`` and ``scatter`` take."""
    return tuple(array[index])


def gather(table: Floats, row: int, where: tuple[int, ...]) -> Floats:
    """For each lane, the entry at its place in a row of the table."""
    return np.asarray(table[row].take(where))


def scatter(table: Floats, row: int, where: tuple[int, ...], value: Floats) -> None:
    """Add each lane to its place, in order."""
    np.add.at(table[row].reshape(-1), list(where), value)


def alike(where: tuple[int, ...]) -> bool:
    """Whether all lanes name one place."""
    return len(set(where)) == 1


def broadcast(value: float) -> Floats:
    """One number in every lane."""
    return np.full(LANES, value)


def larger(one: Floats, other: Floats) -> Floats:
    return np.where(one > other, one, other)


def any_positive(value: Floats) -> bool:
    return bool((value > 0.0).any())


def unless_zero(test: Floats, value: Floats | float) -> Floats:
    """``value``, but 0 wherever ``test`` is. Unlike a product, this also clears an overflow."""
    return np.where(test != 0.0, value, 0.0)


def scratch(*shape: int) -> Floats:
    """An empty array (*shape, LANES) that begins on a cache line."""
    size = LANES * math.prod(shape)
    memory = np.empty(size + 8)
    skip = -memory.ctypes.data % 64 // 8
    return memory[skip : skip + size].reshape(*shape, LANES)


_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _LanesType(types.Type):  # type: ignore[misc]
    pass


_LANES = _LanesType("Lanes")
_PLACES = types.UniTuple(types.intp, LANES)
extending.register_model(_LanesType)(lambda manager, kind: extending.models.PrimitiveModel(manager, kind, _VECTOR))


def _vector(builder: Any, value: Any) -> Any:
    """A number is repeated in every lane."""
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(_VECTOR(ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array, index = signature.args[:2]
    parts = [(values[1], index)]
    if isinstance(index, types.BaseTuple):
        parts = list(zip(cgutils.unpack_tuple(builder, values[1]), index, strict=True))
    if array.layout != "C" or array.ndim != len(parts) + 1:
        raise TypeError(f"Lanes are the last axis of a contiguous array; got {array} at {index}.")
    indices = [*(context.cast(builder, *part, types.intp) for part in parts), context.get_constant(types.intp, 0)]
    fields = context.make_array(array)(context, builder, values[0])
    shape = [*cgutils.unpack_tuple(builder, fields.shape)[:-1], context.get_constant(types.intp, LANES)]
    strides = cgutils.unpack_tuple(builder, fields.strides)
    pointer = cgutils.get_item_pointer2(context, builder, fields.data, shape, strides, "C", indices)
    return builder.bitcast(pointer, ir.VectorType(context.get_data_type(array.dtype), LANES).as_pointer())


def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_address(context, builder, signature, values), align=8)


def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    builder.store(_vector(builder, values[2]), _address(context, builder, signature, values), align=8)
    return context.get_dummy_value()


def _places(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    vector = builder.load(_address(context, builder, signature, values), align=1)
    kind = signature.args[0].dtype
    each = (builder.extract_element(vector, ir.IntType(32)(lane)) for lane in range(LANES))
    return context.make_tuple(builder, _PLACES, [context.cast(builder, place, kind, types.intp) for place in each])


def _entries(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """Pointers to the entries that ``gather`` and ``scatter`` mean."""
    if signature.args[0].layout != "C":
        raise TypeError(f"Places count along a contiguous table; got {signature.args[0]}.")
    table = context.make_array(signature.args[0])(context, builder, values[0])
    row = context.cast(builder, values[1], signature.args[1], types.intp)
    start = cgutils.pointer_add(builder, table.data, builder.mul(row, builder.extract_value(table.strides, 0)))
    return [builder.gep(start, [place]) for place in cgutils.unpack_tuple(builder, values[2])]


def _gather(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    vector = _VECTOR(ir.Undefined)
    for lane, entry in enumerate(_entries(context, builder, signature, values)):
        vector = builder.insert_element(vector, builder.load(entry), ir.IntType(32)(lane))
    return vector


def _scatter(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    for lane, entry in enumerate(_entries(context, builder, signature, values)):
        total = builder.fadd(builder.load(entry), builder.extract_element(values[3], ir.IntType(32)(lane)))
        builder.store(total, entry)
    return context.get_dummy_value()


def _alike(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    first, *others = cgutils.unpack_tuple(builder, values[0])
    return functools.reduce(builder.and_, (builder.icmp_signed("==", first, other) for other in others))


def _any_positive(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    bits = builder.bitcast(builder.fcmp_ordered(">", values[0], _VECTOR(None)), ir.IntType(LANES))
    return builder.icmp_unsigned("!=", bits, bits.type(0))


def _define(function: Any, instruction: Callable[..., Any]) -> None:
    """Teach numba a function of lanes, and of lanes or a float."""

    def typer(one: Any, other: Any) -> Any:
        return _LANES if one == _LANES and other in (_LANES, types.float64) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return instruction(builder, values[0], _vector(builder, values[1]))

    extending.type_callable(function)(lambda context: typer)
    extending.lower_builtin(function, _LanesType, types.Any)(lower)


extending.type_callable(load)(lambda context: lambda array, index: _LANES)
extending.lower_builtin(load, types.Array, types.Any)(_load)
extending.type_callable(store)(lambda context: lambda array, index, value: types.none)
extending.lower_builtin(store, types.Array, types.Any, types.Any)(_store)
extending.type_callable(places)(lambda context: lambda array, index: _PLACES)
extending.lower_builtin(places, types.Array, types.Any)(_places)
extending.type_callable(gather)(lambda context: lambda table, row, where: _LANES)
extending.lower_builtin(gather, types.Array, types.Integer, types.UniTuple)(_gather)
extending.type_callable(scatter)(lambda context: lambda table, row, where, value: types.none)
extending.lower_builtin(scatter, types.Array, types.Integer, types.UniTuple, _LanesType)(_scatter)
extending.type_callable(broadcast)(lambda context: lambda value: _LANES)
extending.lower_builtin(broadcast, types.float64)(
    lambda context, builder, signature, values: _vector(builder, values[0])
)
extending.type_callable(alike)(lambda context: lambda where: types.boolean)
extending.lower_builtin(alike, types.UniTuple)(_alike)
extending.type_callable(any_positive)(lambda context: lambda value: types.boolean)
extending.lower_builtin(any_positive, _LanesType)(_any_positive)
for _function in (operator.add, operator.iadd):
    _define(_function, ir.IRBuilder.fadd)
_define(operator.sub, ir.IRBuilder.fsub)
_define(operator.mul, ir.IRBuilder.fmul)
_define(operator.truediv, ir.IRBuilder.fdiv)
_define(larger, lambda builder, one, other: builder.select(builder.fcmp_ordered(">", one, other), one, other))
_define(
    unless_zero,
    lambda builder, test, value: builder.select(
        builder.fcmp_unordered("!=", test, _VECTOR(None)), value, _VECTOR(None)
    ),
)
