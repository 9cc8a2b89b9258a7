"""How well an edge of a two-sided graph is backed by other ways between its ends."""

import numpy as np

from sprank.arrays import Floats, Ints
from sprank.kernels.compile import inline, kernel


@kernel
def overlaps(starts: Ints, ends: Ints, shares: Floats, ways: Floats, out: Floats) -> None:
    """For each edge u - i, sum share(j) share(v) over the paths u - j - v - i without it.

    Each edge is listed from both its ends, and its sum is split between those two places in `out`.
    A node's neighbours are sorted. `ways` has a zero for each node, and `out` one for each place.

    Edge and path form a cycle of four, which is found once: from its last node, `top`. With nodes
    numbered by rising degree, an edge therefore costs only the smaller degree of its two ends.
    """
    for top in range(len(starts) - 1):
        sides = _before(starts, ends, top, top)
        for first in sides:
            side = ends[first]
            for second in _before(starts, ends, side, top):
                ways[ends[second]] += shares[side]
        for first in sides:
            side, total = ends[first], 0.0
            for second in _before(starts, ends, side, top):
                by_other_sides = ways[ends[second]] - shares[side]
                total += by_other_sides * shares[ends[second]]
                out[second] += by_other_sides * shares[top]
            out[first] += total
        for first in sides:
            for second in _before(starts, ends, ends[first], top):
                ways[ends[second]] = 0.0


@inline
def _before(starts: Ints, ends: Ints, node: int, top: int) -> range:
    """The places of a node's edges to nodes before `top`."""
    return range(
        starts[node], starts[node] + np.searchsorted(ends[starts[node] : starts[node + 1]], top)
    )
