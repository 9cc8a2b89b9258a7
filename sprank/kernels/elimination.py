"""Solve for the visits x = pi0 + (1 - a) P^T x by replaying the plan, and iterate on its core.

Dangling nodes leak in this system, and normalising x gives the pi of a walk that restarts from
them. The matrix is diagonally dominant by columns, so elimination needs no pivoting.
"""

import math

import numpy as np

from sprank.arrays import Indices
from sprank.kernels.compile import inline
from sprank.kernels.layout import MOST_GO, PASS, PAST, Graph, Parameters, Work, core_of, past
from sprank.kernels.simd import lanes
from sprank.kernels.simd.lanes import (
    CHUNK,
    Column,
    Lanes,
    chunked,
    if_positive,
    maximum,
    multiply_add,
)

_SETTLED = 1e-11
"""A node has settled once a sweep changes it by less than this share."""
IGNORED = 1e-290
"""Or by less than this."""
_MOST_SWEEPS = 1_000_000
"""Far more than the smallest restart probability needs."""
_MOST_EXTRAPOLATED = 800
"""Plain sweeps follow, since they always converge. So they do where the moves are near rounding."""

_RIDGE = 1 + 1e-10
_LEAST_SHARE = 0.25
"""No node falls below this share of its last value, so that y stays positive."""


@inline
def solve(graph: Graph, params: Parameters, work: Work) -> None:
    """Turn `mass` from pi0 into x."""
    _factorise(graph, work)
    _flow(graph.forward, work)
    if len(graph.core):
        _iterate(graph, params, work)
    _flow(graph.backward, work)
    _scale(graph, work, work.mass)


@inline
def _factorise(graph: Graph, work: Work) -> None:
    matrix, merges, updates = work.matrix, graph.merges, graph.updates
    for slot in range(graph.size + len(graph.edges), graph.slots):
        matrix[slot] = 0.0
    for row in range(len(merges)):
        matrix[merges[row, 0]] += matrix[merges[row, 1]]
    for row in range(len(updates)):
        share = matrix[updates[row, 2]] / matrix[updates[row, 3]]
        matrix[updates[row, 0]] -= matrix[updates[row, 1]] * share
    for chunk in range(graph.size // CHUNK):
        chunked(work.inverse)[chunk] = -1.0 / chunked(matrix)[chunk]


@inline
def _scale(graph: Graph, work: Work, values: Column) -> None:
    for chunk in range(graph.size // CHUNK):
        chunked(values)[chunk] *= chunked(work.inverse)[chunk] * chunked(work.hold)[chunk]


@inline
def _flow(flows: Indices, work: Work) -> None:
    for row in range(len(flows)):
        source, target, slot = flows[row, 0], flows[row, 1], flows[row, 2]
        share = work.matrix[slot] * work.inverse[source]
        work.mass[target] = multiply_add(share, work.mass[source], work.mass[target])


@inline
def _iterate(graph: Graph, params: Parameters, work: Work) -> None:
    """Gauss-Seidel on the core, until the residual proves the tolerance.

    Each sweep feeds in exactly what leaked out after the one before. That removes the slowest
    mode, which only concerns the total. A sweep that moves y by d leaves a residual of at most
    r = sum(pivot * |d|); x is then within r / a, and pi within 2 r / (a sum(x)).
    A holding time or a power can magnify the smallest pi, so then every node must settle too.
    """
    entering = _gather_core(graph, work)
    allowed = lanes.column(params.restart_prob, params)[0] * (params.tolerance / 2)
    if params.has[PASS]:
        allowed = lanes.filled(work.mass, (1 - MOST_GO) * params.tolerance / 2)
    allowed = maximum(allowed, _rounding(graph))
    feed, unfinished = lanes.filled(work.mass, 1.0), entering
    settled = params.score_tolerance * least_prob(params) / max(params.power[0], 1.0)
    settled = min(max(settled, least_change(graph, params)), _SETTLED)
    for sweep in range(_MOST_SWEEPS):
        residual, total, leaked, moving = _sweep(graph, work, sweep, feed, unfinished, settled)
        short = residual - allowed * total
        unfinished = if_positive(unfinished, maximum(short, moving) if params.stays else short, 0.0)
        if not lanes.any_positive(unfinished):
            break
        if params.extrapolates and PAST <= sweep < _MOST_EXTRAPOLATED and sweep % 2:
            wanted = if_positive(unfinished, residual - 8 * _rounding(graph) * total, 0.0)
            leaked = _extrapolate(graph, work, sweep, wanted)
        feed = if_positive(unfinished, leaked / entering, feed)
    per_feed = -1.0 / feed
    for chunk in range(len(graph.core)):
        for node in graph.core[chunk, :CHUNK]:
            work.mass[node] = work.y[node] * work.matrix[node] * per_feed


@inline
def least_prob(params: Parameters) -> float:
    """No node restarts less often, in the first lane."""
    return 1 - MOST_GO if params.has[PASS] else float(params.restart_prob[0])


@inline
def least_change(graph: Graph, params: Parameters) -> float:
    """The sweeps do not wait for a smaller relative one. Each node's is noisier than the sum's."""
    return (2.0 if params.stays else 1.0) * _rounding(graph)


@inline
def _rounding(graph: Graph) -> float:
    """A relative change this small is rounding. It grows with the longest row, which is last."""
    last = len(graph.links) - (int(graph.core[-2, CHUNK]) if len(graph.core) > 1 else 0)
    return 2e-15 * max(1.0, math.sqrt(last / CHUNK) / 8)


@inline
def _sweep(
    graph: Graph, work: Work, sweep: int, feed: Lanes, unfinished: Lanes, settled: float
) -> tuple[Lanes, ...]:
    """Update `y` in the unfinished lanes.

    Returns r, sum(pivot * y), the leak, and a number that is positive if a node has not settled.
    """
    core, (values, moves) = core_of(work), past(work, sweep)
    feeds, going = lanes.repeated(work.y, feed), lanes.repeated(work.y, unfinished)
    residual = total = moving = zero = lanes.filled(chunked(work.y), 0.0)
    leaked, step = lanes.filled(work.y, 0.0), 0
    for chunk in range(len(graph.core)):
        gathered, end = zero, graph.core[chunk, CHUNK] // CHUNK
        while step < end:
            sources = lanes.gather(work.y, graph.links, CHUNK * step)
            gathered, step = multiply_add(chunked(work.link)[step], sources, gathered), step + 1
        inflow = multiply_add(feeds, chunked(core.entry)[chunk], gathered)
        old, new = chunked(core.y)[chunk], inflow * chunked(core.inverse)[chunk]
        move = abs(multiply_add(old, chunked(core.matrix)[chunk], inflow))
        residual, total = residual + move, total + inflow
        moving = maximum(moving, multiply_add(inflow, -settled, move))
        chunked(values)[chunk], chunked(moves)[chunk] = new, new - old
        chunked(core.y)[chunk] = if_positive(going, new, old)
        for place in range(CHUNK):
            own = work.y[graph.core[chunk, place]] = core.y[chunk * CHUNK + place]
            leaked = multiply_add(core.leak[chunk * CHUNK + place], own, leaked)
    unsettled = lanes.chunk_sum(work.y, moving) - IGNORED
    return lanes.chunk_sum(work.y, residual), lanes.chunk_sum(work.y, total), leaked, unsettled


@inline
def _gather_core(graph: Graph, work: Work) -> Lanes:
    """Fill `link`, `leak`, `entry` and the `Core`, and clear y. Returns the mass that enters."""
    entering = work.y[graph.size - 1] = lanes.filled(work.mass, 0.0)
    for chunk in range(len(graph.core)):
        for node in graph.core[chunk, :CHUNK]:
            work.leak[node], work.entry[node] = 0.0 - work.matrix[node], work.mass[node]
            work.y[node] = 0.0
            entering += work.mass[node]
    work.leak[graph.size - 1] = 0.0
    for link in range(len(graph.links)):
        work.link[link] = work.matrix[graph.links[link, 1]]
        work.leak[graph.links[link, 0]] -= work.link[link]
    core = core_of(work)
    for chunk in range(len(graph.core)):
        for place in range(CHUNK):
            node, at = graph.core[chunk, place], chunk * CHUNK + place
            core.y[at], core.entry[at], core.leak[at] = 0.0, work.entry[node], work.leak[node]
            core.matrix[at], core.inverse[at] = work.matrix[node], work.inverse[node]
    return entering


@inline
def solve_transposed(graph: Graph, params: Parameters, work: Work) -> None:
    """Turn `adjoint` from g into the solution of u = g + (1 - a) P u, with the same factors."""
    _scale(graph, work, work.adjoint)
    _flow_back(graph.backward, work)
    if len(graph.core):
        _iterate_transposed(graph, params, work)
    _flow_back(graph.forward, work)
    _flow_back(graph.idle, work)


@inline
def _flow_back(flows: Indices, work: Work) -> None:
    for row in range(len(flows) - 1, -1, -1):
        source, target, slot = flows[row, 0], flows[row, 1], flows[row, 2]
        share = work.matrix[slot] * work.inverse[source]
        work.adjoint[source] = multiply_add(share, work.adjoint[target], work.adjoint[source])


@inline
def _iterate_transposed(graph: Graph, params: Parameters, work: Work) -> None:
    """The mirror of `_iterate`, whose slow mode is a constant added to u.

    The mean of u over where mass enters the core is known from x, so each sweep corrects it.
    """
    u = work.core_u
    known = entering = excess = lanes.filled(u, 0.0)
    for chunk in range(len(graph.core)):
        for node in graph.core[chunk, :CHUNK]:
            known += work.adjoint[node] * work.mass[node] / (work.hold[node] * work.inverse[node])
            entering += work.entry[node]
            u[node] = work.gathered[node] = 0.0
    for _ in range(_MOST_SWEEPS):
        change, largest, mean = _sweep_transposed(graph, work, excess)
        excess = if_positive(entering, (mean - known) / entering, 0.0)
        if not lanes.any_positive(change - largest * params.tolerance):
            break
    for chunk in range(len(graph.core)):
        for node in graph.core[chunk, :CHUNK]:
            work.adjoint[node] = u[node] - excess


@inline
def _sweep_transposed(graph: Graph, work: Work, excess: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Update `core_u`. Returns its largest change and size, and its sum by `entry`."""
    core, u, gathered = graph.core, work.core_u, work.gathered
    change = largest = mean = lanes.filled(u, 0.0)
    for chunk in range(len(core) - 1, -1, -1):
        for place in range(CHUNK):
            node = core[chunk, place]
            value = multiply_add(work.leak[node], excess, gathered[node]) * work.inverse[node]
            value += work.adjoint[node]
            change, largest = maximum(change, abs(value - u[node])), maximum(largest, abs(value))
            u[node], gathered[node] = value, 0.0
            mean = multiply_add(work.entry[node], value, mean)
            first = int(core[chunk - 1, CHUNK]) if chunk else 0
            for link in range(first + place, core[chunk, CHUNK], CHUNK):
                source = graph.links[np.uint64(link), 0]
                gathered[source] = multiply_add(work.link[link], value, gathered[source])
    return change, largest, mean


@inline
def _extrapolate(graph: Graph, work: Work, sweep: int, wanted: Lanes) -> Lanes:
    """Anderson's acceleration of `y` in the wanted lanes. Returns what then leaks from the core.

    Of the last three iterates it takes the affine combination whose moves are shortest, which about
    halves the sweeps. A sweep proves its own tolerance wherever it begins.
    """
    shares, wants = _coefficients(graph, work, sweep), lanes.repeated(work.y, wanted)
    first, second = lanes.repeated(work.y, shares[0]), lanes.repeated(work.y, shares[1])
    lasts, befores = past(work, sweep)[0], past(work, sweep - 1)[0]
    oldest, core, leaked = past(work, sweep - 2)[0], core_of(work), lanes.filled(work.y, 0.0)
    for chunk in range(len(graph.core)):
        last, before = chunked(lasts)[chunk], chunked(befores)[chunk]
        y = last - first * (last - before) - second * (before - chunked(oldest)[chunk])
        y = if_positive(wants, maximum(y, last * _LEAST_SHARE), chunked(core.y)[chunk])
        chunked(core.y)[chunk] = y
        for place in range(CHUNK):
            own = work.y[graph.core[chunk, place]] = core.y[chunk * CHUNK + place]
            leaked += core.leak[chunk * CHUNK + place] * own
    return leaked


@inline
def _coefficients(graph: Graph, work: Work, sweep: int) -> tuple[Lanes, Lanes]:
    """The least-squares fit of the last move by u and v, the last two changes of the move."""
    last, before, oldest = past(work, sweep)[1], past(work, sweep - 1)[1], past(work, sweep - 2)[1]
    uu = uv = vv = um = vm = lanes.filled(last, 0.0)
    for at in range(len(graph.core) * CHUNK):
        u, v = last[at] - before[at], before[at] - oldest[at]
        uu, uv, vv = uu + u * u, uv + u * v, vv + v * v
        um, vm = um + u * last[at], vm + v * last[at]
    uu, vv = uu * _RIDGE, vv * _RIDGE
    determinant = uu * vv - uv * uv
    scale = if_positive(determinant - 1e-290, 1.0 / determinant, 0.0)
    return (vv * um - uv * vm) * scale, (uu * vm - uv * um) * scale
