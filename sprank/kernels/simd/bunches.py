"""Between single cells and bunches of them, so that few lanes still fill a register."""

from itertools import accumulate, pairwise
from typing import Any

from numba import types
from numba.extending import intrinsic

from sprank.kernels.simd.lanes import BUNCH, LanesType, planes_at
from sprank.kernels.simd.vectors import INT, joined, shuffle


@intrinsic
def gather(_: Any, cells: Any, pairs: Any, first: Any) -> Any:
    """The cells that BUNCH rows of pairs[row, 2] name in their first column, as one bunch."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(pairs)(context, builder, values[1]).data
        rows = builder.gep(data, [builder.add(values[2], values[2])])
        indices = (builder.load(builder.gep(rows, [INT(2 * row)])) for row in range(BUNCH))
        places = (builder.zext(index, values[2].type) for index in indices)
        by_cell = [planes_at(builder, cells, values[0], place) for place in places]
        by_plane = zip(*by_cell, strict=True)
        return joined(builder, [builder.load(p, align=8) for plane in by_plane for p in plane])

    return LanesType(BUNCH * cells.width)(cells, pairs, types.intp), lower


@intrinsic
def repeated(_: Any, like: Any, lanes: Any) -> Any:
    """A bunch of the column `like`, with these lanes in each cell."""
    order = [lane for plane in _lanes_by_plane(like) for _ in range(BUNCH) for lane in plane]

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return shuffle(builder, values[1], order)

    return LanesType(len(order))(like, lanes), lower


@intrinsic
def added_up(_: Any, like: Any, bunch: Any) -> Any:
    """The sum of the cells in a bunch of the column `like`."""
    planes = _lanes_by_plane(like)
    orders = [
        [BUNCH * own.start + cell * len(own) + k for own in planes for k in range(len(own))]
        for cell in range(BUNCH)
    ]

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b, c, d = (shuffle(builder, values[1], order) for order in orders)
        return builder.fadd(builder.fadd(a, b), builder.fadd(c, d))

    return LanesType(like.width)(like, bunch), lower


def _lanes_by_plane(kind: Any) -> list[range]:
    return [range(*ends) for ends in pairwise(accumulate(kind.planes, initial=0))]
