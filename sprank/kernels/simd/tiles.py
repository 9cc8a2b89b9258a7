"""Products of features and weights. Features are stored as [tile, feature, row of the tile].

A tile's rows fill SIMD registers, so float32 features are widened and summed in float64 as fast
as memory delivers them.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from sprank.kernels.simd.lanes import planes_at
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

TILE = 16

_SUMS_IN_REGISTERS = 9
_NARROW_SUMS = 40
"""Without AVX-512 the registers hold only so many sums, so a tile is taken in parts."""
_AHEAD = 8192
"""How many bytes ahead features are fetched from memory."""


@intrinsic
def project(_: Any, tiles: Any, index: Any, offsets: Any, weights: Any, outs: Any) -> Any:
    """For each block b: outs[b][TILE * index + row] = <tiles[index, :, row] - offsets, weights[b]>.

    `weights` and `outs` are tuples, and a block's weights are [feature, lane].
    """
    kind = outs.dtype

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        tile = _Tile(context, builder, signature.args, values)
        blocks = [
            (context.make_array(weights.dtype)(context, builder, factors).data, out)
            for factors, out in zip(
                *(cgutils.unpack_tuple(builder, v) for v in values[3:]), strict=True
            )
        ]
        together = max(1, _SUMS_IN_REGISTERS // kind.width)
        for first in range(0, len(blocks), together):
            group = blocks[first : first + together]
            sums = iter(tile.dots([factors for factors, _ in group], kind.width))
            for pointer in (
                p for _, out in group for p in planes_at(builder, kind, out, values[1], TILE)
            ):
                lanes = [next(sums) for _ in range(pointer.type.pointee.count // TILE)]
                builder.store(_interleaved(builder, lanes), pointer, align=8)
        return context.get_dummy_value()

    return types.none(tiles, types.intp, offsets, weights, outs), lower


@intrinsic
def correlate(_: Any, tiles: Any, index: Any, offsets: Any, grads: Any, sums: Any) -> Any:
    """sums[feature, row] += (tiles[index, feature, row] - offset) * grads[TILE * index + row]."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        tile = _Tile(context, builder, signature.args, values)
        by_row = context.make_array(grads)(context, builder, values[3]).data
        out = context.make_array(sums)(context, builder, values[4]).data
        grad = builder.load(vector_at(builder, by_row, values[1], TILE), align=8)
        with cgutils.for_range(builder, tile.features) as loop:
            total = vector_at(builder, out, loop.index, TILE)
            terms = tile.row(loop.index), grad, builder.load(total, align=8)
            builder.store(call(builder, "fmuladd", *terms), total, align=8)
        return context.get_dummy_value()

    return types.none(tiles, types.intp, offsets, grads, sums), lower


class _Tile:
    """Emits the reading of one tile, from an intrinsic's first three arguments."""

    def __init__(self, context: Any, builder: Any, kinds: Any, values: Any) -> None:
        tiles, offsets = (context.make_array(kinds[i])(context, builder, values[i]) for i in (0, 2))
        self.builder, self.tiles, self.offsets = builder, tiles.data, offsets.data
        self.features = offsets.nitems
        self.first = builder.mul(values[1], builder.extract_value(tiles.shape, 1))
        self.is_narrow = "+avx512f" not in context.codegen().magic_tuple()[2]

    def row(self, feature: Any, part: int = 0, size: int = TILE) -> Any:
        """One feature of the tile's rows, or of a part of them, less its offset, in float64."""
        builder, kind = self.builder, ir.VectorType(DOUBLE, size)
        whole = builder.gep(
            self.tiles, [builder.mul(builder.add(self.first, feature), feature.type(TILE))]
        )
        if not part:
            prefetch(builder, whole, _AHEAD)
        row = builder.load(vector_at(builder, whole, INT(part), size), align=4)
        offset = spread(builder, builder.load(builder.gep(self.offsets, [feature])), size)
        return builder.fsub(row if row.type == kind else builder.fpext(row, kind), offset)

    def dots(self, blocks: list[Any], width: int) -> list[Any]:
        """A row of sums for each lane of each block."""
        size = TILE
        while self.is_narrow and size > 4 and size * width * len(blocks) > _NARROW_SUMS:
            size //= 2
        parts = [self._dots(blocks, width, part, size) for part in range(TILE // size)]
        return [joined(self.builder, sums) for sums in zip(*parts, strict=True)]

    def _dots(self, blocks: list[Any], width: int, part: int, size: int) -> list[Any]:
        builder, zeros = self.builder, ir.VectorType(DOUBLE, size)(None)
        lanes = [(weights, lane) for weights in blocks for lane in range(width)]
        sums = [cgutils.alloca_once_value(builder, zeros) for _ in lanes]
        with cgutils.for_range(builder, self.features) as loop:
            row = self.row(loop.index, part, size)
            first = builder.mul(loop.index, loop.index.type(width))
            for (weights, lane), total in zip(lanes, sums, strict=True):
                weight = builder.load(builder.gep(builder.gep(weights, [first]), [INT(lane)]))
                terms = row, spread(builder, weight, size), builder.load(total)
                builder.store(call(builder, "fmuladd", *terms), total)
        return [builder.load(total) for total in sums]


def _interleaved(builder: Any, vectors: list[Any]) -> Any:
    """[a0 a1 ...], [b0 b1 ...] -> [a0 b0 a1 b1 ...], for a power of two of vectors."""
    if len(vectors) == 1:
        return vectors[0]
    even, odd = _interleaved(builder, vectors[::2]), _interleaved(builder, vectors[1::2])
    count = even.type.count
    return shuffle(builder, even, (i + half for i in range(count) for half in (0, count)), odd)
