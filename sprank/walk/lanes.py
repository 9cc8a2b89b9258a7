"""SIMD for Numba: a `Lanes` value holds one number for each point that is being evaluated.

Kernels do arithmetic on `Lanes` as on floats, and index a `Column` of them as an array. Lanes
never mix, so a point's result does not depend on its neighbours or on their number.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

Lanes = Any
Column = Any

TILE = 16
"""Features are stored as [tile, feature, row], so that a tile's rows fill SIMD registers."""

_DOUBLE, _INT = ir.DoubleType(), ir.IntType(32)


class _Sized(types.Type):  # type: ignore[misc]
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"{type(self).__name__}{width}")


class _Lanes(_Sized):
    pass


class _Column(_Sized):
    pass


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(_DOUBLE, kind.width))


@register_model(_Column)
class _ColumnModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _Column) -> None:
        super().__init__(manager, kind, _DOUBLE.as_pointer())


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INT, len(order))(order))


def _spread(builder: Any, value: Any, width: int) -> Any:
    """The value in every lane, unless it has lanes already."""
    if isinstance(value.type, ir.VectorType):
        return value
    single = builder.insert_element(ir.VectorType(_DOUBLE, 1)(ir.Undefined), value, _INT(0))
    return _shuffle(builder, single, [0] * width)


def _vector_at(builder: Any, pointer: Any, index: Any, width: int) -> Any:
    first = builder.gep(pointer, [builder.mul(index, index.type(width))])
    return builder.bitcast(first, ir.VectorType(pointer.type.pointee, width).as_pointer())


def _call(builder: Any, name: str, *vectors: Any) -> Any:
    kind = vectors[0].type
    signature = ir.FunctionType(kind, [kind] * len(vectors))
    name = f"llvm.{name}.v{kind.count}f64"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), vectors)


def _data(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    return context.make_array(kind)(context, builder, array).data


def _lanewise(function: Any, arity: int, emit: Callable[..., Any]) -> Any:
    """Teach Numba `function` on any mix of lanes and floats."""

    def result(*kinds: Any) -> Any:
        lanes = {kind for kind in kinds if isinstance(kind, _Lanes)}
        return lanes.pop() if len(lanes) == 1 else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *(_spread(builder, v, signature.return_type.width) for v in values))

    typers = (lambda a: result(a), lambda a, b: result(a, b), lambda a, b, c: result(a, b, c))
    type_callable(function)(lambda _: typers[arity - 1])
    for mix in range(1, 2**arity):
        kinds = (_Lanes if mix >> i & 1 else types.float64 for i in range(arity))
        lower_builtin(function, *kinds)(lower)
    return function


def _named(arity: int, emit: Callable[..., Any]) -> Callable[..., Lanes]:
    def function(*_: Any) -> Any:
        raise TypeError("lanes exist only in compiled code")

    return _lanewise(function, arity, emit)


for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    for _prefix in ("", "i"):
        _lanewise(getattr(operator, _prefix + _name), 2, getattr(ir.IRBuilder, _instruction))
_lanewise(abs, 1, lambda b, x: _call(b, "fabs", x))

exp = _named(1, lambda b, x: _call(b, "exp", x))
log = _named(1, lambda b, x: _call(b, "log", x))
maximum = _named(2, lambda b, x, y: b.select(b.fcmp_ordered(">", x, y), x, y))
multiply_add = _named(3, lambda b, x, y, z: _call(b, "fmuladd", x, y, z))
if_positive = _named(3, lambda b, t, x, y: b.select(b.fcmp_ordered(">", t, t.type(None)), x, y))


@intrinsic
def column(_: Any, array: Any, like: Any) -> Any:
    """View contiguous float64 memory as lanes, as many as the tuple `like` has entries."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _data(context, builder, array, values[0])

    return _Column(like.count)(array, like), lower


@intrinsic
def filled(_: Any, like: Any, value: Any) -> Any:
    """The value in each of the lanes of the column `like`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _spread(builder, values[1], like.width)

    return _Lanes(like.width)(like, types.float64), lower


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
    return lambda cells, index: _Lanes(cells.width) if isinstance(cells, _Column) else None


@type_callable(operator.setitem)
def _type_write(_: Any) -> Any:
    return lambda cells, index, value: types.none if isinstance(cells, _Column) else None


def _cell(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    index = context.cast(builder, values[1], signature.args[1], types.intp)
    return _vector_at(builder, values[0], index, signature.args[0].width)


@lower_builtin(operator.getitem, _Column, types.Integer)
def _read(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_cell(context, builder, signature, values), align=8)


@lower_builtin(operator.setitem, _Column, types.Integer, _Lanes)
@lower_builtin(operator.setitem, _Column, types.Integer, types.float64)
def _write(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    value = _spread(builder, values[2], signature.args[0].width)
    builder.store(value, _cell(context, builder, signature, values), align=8)
    return context.get_dummy_value()


def _tile_row(builder: Any, tile: Any, offsets: Any, feature: Any) -> Any:
    """One feature of a tile's rows, less its offset, in float64."""
    row = builder.load(_vector_at(builder, tile, feature, TILE), align=4)
    if row.type.element != _DOUBLE:
        row = builder.fpext(row, ir.VectorType(_DOUBLE, TILE))
    offset = builder.load(builder.gep(offsets, [feature]))
    return builder.fsub(row, _spread(builder, offset, TILE))


@intrinsic
def tile_row(_: Any, tile: Any, offsets: Any, feature: Any) -> Any:
    """tile[feature] - offsets[feature], with a lane for each row."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        rows = _data(context, builder, tile, values[0])
        return _tile_row(builder, rows, _data(context, builder, offsets, values[1]), values[2])

    return _Lanes(TILE)(tile, offsets, types.intp), lower


@intrinsic
def project_tile(_: Any, tile: Any, offsets: Any, weights: Any, out: Any, index: Any) -> Any:
    """out[TILE * index + row] = sum over f of (tile[f, row] - offsets[f]) * weights[f]."""
    width = out.width

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        rows, shifts, factors = (
            _data(context, builder, kind, value)
            for kind, value in zip(signature.args[:3], values, strict=False)
        )
        zero = ir.VectorType(_DOUBLE, TILE)(None)
        sums = [cgutils.alloca_once_value(builder, zero) for _ in range(width)]
        features = context.make_array(offsets)(context, builder, values[1]).nitems
        with cgutils.for_range(builder, features) as loop:
            row = _tile_row(builder, rows, shifts, loop.index)
            first = builder.gep(factors, [builder.mul(loop.index, loop.index.type(width))])
            for point, total in enumerate(sums):
                weight = _spread(builder, builder.load(builder.gep(first, [_INT(point)])), TILE)
                builder.store(_call(builder, "fmuladd", row, weight, builder.load(total)), total)
        by_row = _interleave(builder, [builder.load(total) for total in sums])
        builder.store(by_row, _vector_at(builder, values[3], values[4], TILE * width), align=8)
        return context.get_dummy_value()

    return types.none(tile, offsets, weights, out, types.intp), lower


def _interleave(builder: Any, vectors: list[Any]) -> Any:
    """[a0 a1 ...], [b0 b1 ...] -> [a0 b0 a1 b1 ...], for any number of vectors."""
    order = [point * TILE + row for row in range(TILE) for point in range(len(vectors))]
    while len(vectors) > 1:
        size = 2 * vectors[0].type.count
        both = ir.VectorType(_INT, size)(list(range(size)))
        pairs = zip(vectors[::2], [*vectors[1::2], vectors[-1]], strict=False)
        vectors = [builder.shuffle_vector(left, right, both) for left, right in pairs]
    return _shuffle(builder, vectors[0], order)
