"""Solve for the visits x = pi0 + (1 - a) P^T x by replaying the plan, and iterate on its core.

Dangling nodes leak in this system, and normalising x gives the pi of a walk that restarts from
them. The matrix is diagonally dominant by columns, so elimination needs no pivoting.
"""

import math

import numpy as np

from sprank.arrays import Indices
from sprank.kernels.compile import inline
from sprank.kernels.extrapolation import extrapolate
from sprank.kernels.layout import MOST_GO, PAST, Graph, Points, Work, core_of, past
from sprank.kernels.simd import lanes
from sprank.kernels.simd.bunches import added_up, gather, repeated
from sprank.kernels.simd.lanes import (
    BUNCH,
    Column,
    Lanes,
    bunched,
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


@inline
def solve(graph: Graph, points: Points, work: Work) -> None:
    """Turn `mass` from pi0 into x."""
    _factorise(graph, work)
    _flow(graph.forward, work)
    if len(graph.core):
        _iterate(graph, points, work)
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
    for bunch in range(graph.size // BUNCH):
        bunched(work.inverse)[bunch] = -1.0 / bunched(matrix)[bunch]


@inline
def _scale(graph: Graph, work: Work, values: Column) -> None:
    for bunch in range(graph.size // BUNCH):
        bunched(values)[bunch] *= bunched(work.inverse)[bunch] * bunched(work.hold)[bunch]


@inline
def _flow(flows: Indices, work: Work) -> None:
    for row in range(len(flows)):
        source, target, slot = flows[row, 0], flows[row, 1], flows[row, 2]
        share = work.matrix[slot] * work.inverse[source]
        work.mass[target] = multiply_add(share, work.mass[source], work.mass[target])


@inline
def _iterate(graph: Graph, points: Points, work: Work) -> None:
    """Gauss-Seidel on the core, until the residual proves the tolerance.

    Each sweep feeds in exactly what leaked out after the one before. That removes the slowest
    mode, which only concerns the total. A sweep that moves y by d leaves a residual of at most
    r = sum(pivot * |d|); x is then within r / a, and pi within 2 r / (a sum(x)).
    A holding time or a power can magnify the smallest pi, so then every node must settle too.
    """
    entering = _gather_core(graph, work)
    allowed = lanes.column(points.restart_prob, points.lanes)[0] * (points.tolerance / 2)
    if points.passes:
        allowed = lanes.filled(work.mass, (1 - MOST_GO) * points.tolerance / 2)
    allowed = maximum(allowed, _rounding(graph))
    feed, unfinished = lanes.filled(work.mass, 1.0), entering
    settled = points.score_tolerance * least_prob(points) / max(points.power[0], 1.0)
    settled = min(max(settled, least_change(graph, points)), _SETTLED)
    for sweep in range(_MOST_SWEEPS):
        residual, total, leaked, moving = _sweep(graph, work, sweep, feed, unfinished, settled)
        short = residual - allowed * total
        unfinished = if_positive(unfinished, maximum(short, moving) if points.stays else short, 0.0)
        if not lanes.any_positive(unfinished):
            break
        if points.extrapolates and PAST <= sweep < _MOST_EXTRAPOLATED and sweep % 2:
            wanted = if_positive(unfinished, residual - 8 * _rounding(graph) * total, 0.0)
            leaked = extrapolate(graph, work, sweep, wanted)
        feed = if_positive(unfinished, leaked / entering, feed)
    per_feed = -1.0 / feed
    for bunch in range(len(graph.core)):
        for node in graph.core[bunch, :BUNCH]:
            work.mass[node] = work.y[node] * work.matrix[node] * per_feed


@inline
def least_prob(points: Points) -> float:
    """No node restarts less often, in the first lane."""
    return 1 - MOST_GO if points.passes else float(points.restart_prob[0])


@inline
def least_change(graph: Graph, points: Points) -> float:
    """The sweeps do not wait for a smaller relative one. Each node's is noisier than the sum's."""
    return (2.0 if points.stays else 1.0) * _rounding(graph)


@inline
def _rounding(graph: Graph) -> float:
    """A relative change this small is rounding. It grows with the longest row, which is last."""
    last = len(graph.links) - (int(graph.core[-2, BUNCH]) if len(graph.core) > 1 else 0)
    return 2e-15 * max(1.0, math.sqrt(last / BUNCH) / 8)


@inline
def _sweep(
    graph: Graph, work: Work, sweep: int, feed: Lanes, unfinished: Lanes, settled: float
) -> tuple[Lanes, ...]:
    """Update `y` in the unfinished lanes.

    Returns r, sum(pivot * y), the leak, and a number that is positive if a node has not settled.
    """
    core, (values, moves) = core_of(work), past(work, sweep)
    feeds, going = repeated(work.y, feed), repeated(work.y, unfinished)
    residual = total = moving = zero = lanes.filled(bunched(work.y), 0.0)
    leaked, step = lanes.filled(work.y, 0.0), 0
    for bunch in range(len(graph.core)):
        gathered, end = zero, graph.core[bunch, BUNCH] // BUNCH
        while step < end:
            sources = gather(work.y, graph.links, BUNCH * step)
            gathered, step = multiply_add(bunched(work.link)[step], sources, gathered), step + 1
        inflow = multiply_add(feeds, bunched(core.entry)[bunch], gathered)
        old, new = bunched(core.y)[bunch], inflow * bunched(core.inverse)[bunch]
        move = abs(multiply_add(old, bunched(core.matrix)[bunch], inflow))
        residual, total = residual + move, total + inflow
        moving = maximum(moving, multiply_add(inflow, -settled, move))
        bunched(values)[bunch], bunched(moves)[bunch] = new, new - old
        bunched(core.y)[bunch] = if_positive(going, new, old)
        for place in range(BUNCH):
            own = work.y[graph.core[bunch, place]] = core.y[bunch * BUNCH + place]
            leaked = multiply_add(core.leak[bunch * BUNCH + place], own, leaked)
    return (
        added_up(work.y, residual),
        added_up(work.y, total),
        leaked,
        added_up(work.y, moving) - IGNORED,
    )


@inline
def _gather_core(graph: Graph, work: Work) -> Lanes:
    """Fill `link`, `leak`, `entry` and the `Core`, and clear y. Returns the mass that enters."""
    entering = work.y[graph.size - 1] = lanes.filled(work.mass, 0.0)
    for bunch in range(len(graph.core)):
        for node in graph.core[bunch, :BUNCH]:
            work.leak[node], work.entry[node] = 0.0 - work.matrix[node], work.mass[node]
            work.y[node] = 0.0
            entering += work.mass[node]
    work.leak[graph.size - 1] = 0.0
    for link in range(len(graph.links)):
        work.link[link] = work.matrix[graph.links[link, 1]]
        work.leak[graph.links[link, 0]] -= work.link[link]
    core = core_of(work)
    for bunch in range(len(graph.core)):
        for place in range(BUNCH):
            node, at = graph.core[bunch, place], bunch * BUNCH + place
            core.y[at], core.entry[at], core.leak[at] = 0.0, work.entry[node], work.leak[node]
            core.matrix[at], core.inverse[at] = work.matrix[node], work.inverse[node]
    return entering


@inline
def solve_transposed(graph: Graph, points: Points, work: Work) -> None:
    """Turn `adjoint` from g into the solution of u = g + (1 - a) P u, with the same factors."""
    _scale(graph, work, work.adjoint)
    _flow_back(graph.backward, work)
    if len(graph.core):
        _iterate_transposed(graph, points, work)
    _flow_back(graph.forward, work)
    _flow_back(graph.idle, work)


@inline
def _flow_back(flows: Indices, work: Work) -> None:
    for row in range(len(flows) - 1, -1, -1):
        source, target, slot = flows[row, 0], flows[row, 1], flows[row, 2]
        share = work.matrix[slot] * work.inverse[source]
        work.adjoint[source] = multiply_add(share, work.adjoint[target], work.adjoint[source])


@inline
def _iterate_transposed(graph: Graph, points: Points, work: Work) -> None:
    """The mirror of `_iterate`, whose slow mode is a constant added to u.

    The mean of u over where mass enters the core is known from x, so each sweep corrects it.
    """
    u = work.core_u
    known = entering = excess = lanes.filled(u, 0.0)
    for bunch in range(len(graph.core)):
        for node in graph.core[bunch, :BUNCH]:
            known += work.adjoint[node] * work.mass[node] / (work.hold[node] * work.inverse[node])
            entering += work.entry[node]
            u[node] = work.gathered[node] = 0.0
    for _ in range(_MOST_SWEEPS):
        change, largest, mean = _sweep_transposed(graph, work, excess)
        excess = if_positive(entering, (mean - known) / entering, 0.0)
        if not lanes.any_positive(change - largest * points.tolerance):
            break
    for bunch in range(len(graph.core)):
        for node in graph.core[bunch, :BUNCH]:
            work.adjoint[node] = u[node] - excess


@inline
def _sweep_transposed(graph: Graph, work: Work, excess: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Update `core_u`. Returns its largest change and size, and its sum by `entry`."""
    core, u, gathered = graph.core, work.core_u, work.gathered
    change = largest = mean = lanes.filled(u, 0.0)
    for bunch in range(len(core) - 1, -1, -1):
        for place in range(BUNCH):
            node = core[bunch, place]
            value = multiply_add(work.leak[node], excess, gathered[node]) * work.inverse[node]
            value += work.adjoint[node]
            change, largest = maximum(change, abs(value - u[node])), maximum(largest, abs(value))
            u[node], gathered[node] = value, 0.0
            mean = multiply_add(work.entry[node], value, mean)
            first = int(core[bunch - 1, BUNCH]) if bunch else 0
            for link in range(first + place, core[bunch, BUNCH], BUNCH):
                source = graph.links[np.uint64(link), 0]
                gathered[source] = multiply_add(work.link[link], value, gathered[source])
    return change, largest, mean
