"""Anderson's acceleration of the sweeps over a core, which about halves their number.

Of the last three iterates it takes the affine combination whose combined moves are shortest. That
only chooses where the next sweep begins, and a sweep proves its own tolerance from anywhere.
"""

from sprank.kernels.compile import inline
from sprank.kernels.layout import Graph, Work, core_of, past
from sprank.kernels.simd.bunches import repeated
from sprank.kernels.simd.lanes import BUNCH, Lanes, bunched, filled, if_positive, maximum

_RIDGE = 1 + 1e-10
_LEAST_SHARE = 0.25
"""No node falls below this share of its last value, so that y stays positive."""


@inline
def extrapolate(graph: Graph, work: Work, sweep: int, wanted: Lanes) -> Lanes:
    """Change `y` in the wanted lanes, and return what then leaks from the core."""
    shares, wants = _shares(graph, work, sweep), repeated(work.y, wanted)
    first, second = repeated(work.y, shares[0]), repeated(work.y, shares[1])
    lasts, befores, oldest = (
        past(work, sweep)[0],
        past(work, sweep - 1)[0],
        past(work, sweep - 2)[0],
    )
    core, leaked = core_of(work), filled(work.y, 0.0)
    for bunch in range(len(graph.core)):
        last, before = bunched(lasts)[bunch], bunched(befores)[bunch]
        y = last - first * (last - before) - second * (before - bunched(oldest)[bunch])
        y = if_positive(wants, maximum(y, last * _LEAST_SHARE), bunched(core.y)[bunch])
        bunched(core.y)[bunch] = y
        for place in range(BUNCH):
            own = work.y[graph.core[bunch, place]] = core.y[bunch * BUNCH + place]
            leaked += core.leak[bunch * BUNCH + place] * own
    return leaked


@inline
def _shares(graph: Graph, work: Work, sweep: int) -> tuple[Lanes, Lanes]:
    """The least-squares fit of the last move by u and v, the last two changes of the move."""
    last, before, oldest = past(work, sweep)[1], past(work, sweep - 1)[1], past(work, sweep - 2)[1]
    uu = uv = vv = um = vm = filled(last, 0.0)
    for at in range(len(graph.core) * BUNCH):
        u, v = last[at] - before[at], before[at] - oldest[at]
        uu, uv, vv = uu + u * u, uv + u * v, vv + v * v
        um, vm = um + u * last[at], vm + v * last[at]
    uu, vv = uu * _RIDGE, vv * _RIDGE
    determinant = uu * vv - uv * uv
    scale = if_positive(determinant - 1e-290, 1.0 / determinant, 0.0)
    return (vv * um - uv * vm) * scale, (uu * vm - uv * um) * scale
