"""SIMD for Numba: a `Lanes` value holds one number for each point, or on a network each query.

Kernels do arithmetic on `Lanes` as on floats, and index a `Column` of them as an array. Lanes
never mix, so a lane's result does not depend on its neighbours or on their number.
"""

import operator
from collections.abc import Callable
from itertools import accumulate, pairwise
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from sprank.kernels.simd.vectors import (
    DOUBLE,
    INT,
    call,
    joined,
    prefetch,
    shuffle,
    spread,
    vector_at,
)

Lanes = Any
Column = Any

CHUNK = 4
"""A pass that treats all cells alike takes this many at once, and so does a sweep of the core."""

_PLANE = 8


class LanesType(types.Type):  # type: ignore[misc]
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"Lanes{width}")


class _Column(types.Type):  # type: ignore[misc]
    """Lanes are stored in planes of at most 8, so that no cell straddles two cache lines."""

    def __init__(self, planes: tuple[int, ...]) -> None:
        self.planes, self.width = planes, sum(planes)
        super().__init__(f"Column{planes}")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: LanesType) -> None:
        super().__init__(manager, kind, ir.VectorType(DOUBLE, kind.width))


@register_model(_Column)
class _ColumnModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _Column) -> None:
        super().__init__(manager, kind, ir.ArrayType(DOUBLE.as_pointer(), len(kind.planes)))


def _lanewise(function: Any, arity: int, emit: Callable[..., Any]) -> Any:
    """Teach Numba `function` on any mix of lanes and floats."""

    def result(*kinds: Any) -> Any:
        lanes = {kind for kind in kinds if isinstance(kind, LanesType)}
        return lanes.pop() if len(lanes) == 1 else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *(spread(builder, v, signature.return_type.width) for v in values))

    typers = (lambda a: result(a), lambda a, b: result(a, b), lambda a, b, c: result(a, b, c))
    type_callable(function)(lambda _: typers[arity - 1])
    for mix in range(1, 2**arity):
        kinds = (LanesType if mix >> i & 1 else types.float64 for i in range(arity))
        lower_builtin(function, *kinds)(lower)
    return function


def named(arity: int, emit: Callable[..., Any]) -> Callable[..., Lanes]:
    def function(*_: Any) -> Any:
        raise TypeError("lanes exist only in compiled code")

    return _lanewise(function, arity, emit)


for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    for _prefix in ("", "i"):
        _lanewise(getattr(operator, _prefix + _name), 2, getattr(ir.IRBuilder, _instruction))
_lanewise(abs, 1, lambda b, x: call(b, "fabs", x))

exp = named(1, lambda b, x: call(b, "exp", x))
log = named(1, lambda b, x: call(b, "log", x))
maximum = named(2, lambda b, x, y: b.select(b.fcmp_ordered(">", x, y), x, y))
multiply_add = named(3, lambda b, x, y, z: call(b, "fmuladd", x, y, z))
if_positive = named(3, lambda b, t, x, y: b.select(b.fcmp_ordered(">", t, t.type(None)), x, y))


@intrinsic
def column(_: Any, array: Any, like: Any) -> Any:
    """View contiguous float64 memory as lanes: one for each entry of `like`, or of `like.lanes`."""
    width = (like[like.fields.index("lanes")] if hasattr(like, "fields") else like).count
    planes = tuple(min(_PLANE, width - first) for first in range(0, width, _PLANE))

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        memory = context.make_array(array)(context, builder, values[0])
        size = memory.nitems.type
        cells = builder.udiv(memory.nitems, size(width))
        firsts = (builder.mul(cells, size(_PLANE * plane)) for plane in range(len(planes)))
        return cgutils.pack_array(builder, [builder.gep(memory.data, [first]) for first in firsts])

    return _Column(planes)(array, like), lower


@intrinsic
def chunked(_: Any, cells: Any) -> Any:
    """The same column with CHUNK cells as one."""
    kind = _Column(tuple(CHUNK * width for width in cells.planes))
    return kind(cells), lambda context, builder, signature, values: values[0]


@intrinsic
def filled(_: Any, like: Any, value: Any) -> Any:
    """The value in each of the lanes of the column `like`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return spread(builder, values[1], like.width)

    return LanesType(like.width)(like, types.float64), lower


@intrinsic
def lane(_: Any, lanes: Any, index: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(*values)

    return types.float64(lanes, types.intp), lower


@intrinsic
def any_positive(_: Any, lanes: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = ir.IntType(lanes.width)
        flags = builder.fcmp_ordered(">", values[0], values[0].type(None))
        return builder.icmp_unsigned("!=", builder.bitcast(flags, bits), bits(0))

    return types.boolean(lanes), lower


@type_callable(operator.getitem)
def _type_read(_: Any) -> Any:
    return lambda cells, index: LanesType(cells.width) if isinstance(cells, _Column) else None


@type_callable(operator.setitem)
def _type_write(_: Any) -> Any:
    return lambda cells, index, value: types.none if isinstance(cells, _Column) else None


def planes_at(builder: Any, kind: Any, cells: Any, index: Any, count: int = 1) -> list[Any]:
    """For each plane of a column, a pointer to its `index`-th run of `count` cells."""
    pointers = cgutils.unpack_tuple(builder, cells, len(kind.planes))
    pairs = zip(pointers, kind.planes, strict=True)
    return [vector_at(builder, pointer, index, width * count) for pointer, width in pairs]


def _cell(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    index = context.cast(builder, values[1], signature.args[1], types.intp)
    return planes_at(builder, signature.args[0], values[0], index)


@lower_builtin(operator.getitem, _Column, types.Integer)
def _read(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    pointers = _cell(context, builder, signature, values)
    return joined(builder, [builder.load(pointer, align=8) for pointer in pointers])


@lower_builtin(operator.setitem, _Column, types.Integer, LanesType)
@lower_builtin(operator.setitem, _Column, types.Integer, types.float64)
def _write(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    value = spread(builder, values[2], signature.args[0].width)
    first = 0
    for pointer in _cell(context, builder, signature, values):
        end = first + pointer.type.pointee.count
        builder.store(shuffle(builder, value, range(first, end)), pointer, align=8)
        first = end
    return context.get_dummy_value()


@intrinsic
def gather(_: Any, cells: Any, pairs: Any, first: Any) -> Any:
    """The cells that CHUNK indices name, as one chunk. Of pairs[row, 2], it reads each first."""
    stride = pairs.ndim

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(pairs)(context, builder, values[1]).data
        rows = builder.gep(data, [builder.mul(values[2], values[2].type(stride))])
        indices = (builder.load(builder.gep(rows, [INT(stride * row)])) for row in range(CHUNK))
        places = (builder.zext(index, values[2].type) for index in indices)
        by_cell = [planes_at(builder, cells, values[0], place) for place in places]
        by_plane = zip(*by_cell, strict=True)
        return joined(builder, [builder.load(p, align=8) for plane in by_plane for p in plane])

    return LanesType(CHUNK * cells.width)(cells, pairs, types.intp), lower


@intrinsic
def repeated(_: Any, like: Any, lanes: Any) -> Any:
    """A chunk of the column `like`, with these lanes in each cell."""
    order = [lane for plane in _lanes_by_plane(like) for _ in range(CHUNK) for lane in plane]

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return shuffle(builder, values[1], order)

    return LanesType(len(order))(like, lanes), lower


@intrinsic
def chunk_sum(_: Any, like: Any, chunk: Any) -> Any:
    """The sum of the cells in a chunk of the column `like`."""
    planes = _lanes_by_plane(like)
    orders = [
        [CHUNK * own.start + cell * len(own) + k for own in planes for k in range(len(own))]
        for cell in range(CHUNK)
    ]

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b, c, d = (shuffle(builder, values[1], order) for order in orders)
        return builder.fadd(builder.fadd(a, b), builder.fadd(c, d))

    return LanesType(like.width)(like, chunk), lower


def _lanes_by_plane(kind: Any) -> list[range]:
    return [range(*ends) for ends in pairwise(accumulate(kind.planes, initial=0))]


@intrinsic
def prefetch_row(_: Any, array: Any, row: Any) -> Any:
    """Prefetch the cache line in which array[row] begins. A row past the end does no harm."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        memory = context.make_array(array)(context, builder, values[0])
        stride = builder.extract_value(memory.strides, 0)
        offset = builder.mul(context.cast(builder, values[1], row, types.intp), stride)
        first = builder.bitcast(memory.data, cgutils.voidptr_t)
        prefetch(builder, builder.gep(first, [offset]), 0, level=1)
        return context.get_dummy_value()

    return types.none(array, row), lower


@intrinsic
def no_unrolling(_: Any) -> Any:
    """For a loop that is mostly short. Unrolled, its end would be mispredicted more than once."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.asm(ir.FunctionType(ir.VoidType(), []), "", "", [], side_effect=True)
        return context.get_dummy_value()

    return types.none(), lower


@intrinsic
def trailing_zeros(_: Any, word: Any) -> Any:
    return word(word), lambda context, builder, _, values: builder.cttz(*values, cgutils.false_bit)
