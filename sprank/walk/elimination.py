"""Solve for the visits x = pi0 + (1 - a) P^T x by replaying the plan, and iterate on its core.

Dangling nodes leak in this system, and normalising x gives the pi of a walk that restarts from
them. The matrix is diagonally dominant by columns, so elimination needs no pivoting.
"""

import numpy as np

from sprank.walk.compile import part
from sprank.walk.lanes import (
    Lanes,
    any_positive,
    column,
    filled,
    if_positive,
    maximum,
    multiply_add,
)
from sprank.walk.layout import Graph, Indices, Points, Work

_ROUNDING = 2e-15
"""A relative change this small is rounding: more sweeps would not reduce it."""
_MOST_SWEEPS = 1_000_000
"""Far more than the smallest restart probability needs."""


@part
def solve(graph: Graph, points: Points, work: Work) -> None:
    """Turn `mass` from pi0 into x."""
    matrix, inverse, mass = work.matrix, work.inverse, work.mass
    updates = graph.updates
    for row in range(len(updates)):
        joined, into, out, pivot = (
            updates[row, 0],
            updates[row, 1],
            updates[row, 2],
            updates[row, 3],
        )
        matrix[joined] -= matrix[into] * (matrix[out] / matrix[pivot])
    for node in range(graph.size):
        inverse[node] = -1.0 / matrix[node]
    for row in range(len(graph.forward)):
        _flow(graph.forward, row, work)
    if len(graph.core):
        _iterate(graph, points, work)
    for row in range(len(graph.backward) - 1, -1, -1):
        _flow(graph.backward, row, work)
    for node in range(graph.size):
        mass[node] *= inverse[node] * work.hold[node]


@part
def _flow(flows: Indices, row: int, work: Work) -> None:
    source, target, slot = flows[row, 0], flows[row, 1], flows[row, 2]
    share = work.matrix[slot] * work.inverse[source]
    work.mass[target] = multiply_add(share, work.mass[source], work.mass[target])


@part
def _iterate(graph: Graph, points: Points, work: Work) -> None:
    """Gauss-Seidel on the core, until the residual proves the tolerance.

    Each sweep feeds in exactly what leaked out after the one before. That removes the slowest
    mode, which only concerns the total. A sweep that moves y by d leaves a residual of at most
    r = sum(pivot * |d|); x is then within r / a, and pi within 2 r / (a sum(x)).
    """
    core, matrix, y = graph.core, work.matrix, work.spare
    entering = _measure_leaks(graph, work)
    allowed = column(points.restart_prob, points.lanes)[0] * (points.tolerance / 2)
    allowed = maximum(allowed, _ROUNDING)
    for row in range(len(core)):
        y[core[row, 0]] = 0.0
    feed, unfinished = filled(y, 1.0), entering
    for _ in range(_MOST_SWEEPS):
        residual = total = leaked = filled(y, 0.0)
        link = np.uint64(0)
        for row in range(len(core)):
            node, end = core[row, 0], core[row, 1]
            inflow = feed * work.mass[node]
            while link < end:
                weight = matrix[np.uint64(graph.size) + link]
                inflow = multiply_add(weight, y[graph.links[link]], inflow)
                link += np.uint64(1)
            residual += abs(multiply_add(y[node], matrix[node], inflow))
            total += inflow
            y[node] = if_positive(unfinished, inflow * work.inverse[node], y[node])
            leaked = multiply_add(work.leak[node], y[node], leaked)
        unfinished = if_positive(unfinished, residual - allowed * total, 0.0)
        if not any_positive(unfinished):
            break
        feed = if_positive(unfinished, leaked / entering, feed)
    for row in range(len(core)):
        node = core[row, 0]
        work.mass[node] = y[node] * matrix[node] * (-1.0 / feed)


@part
def _measure_leaks(graph: Graph, work: Work) -> Lanes:
    """Fill `leak` and `entry`, and return the mass that enters the core."""
    entering = filled(work.mass, 0.0)
    for row in range(len(graph.core)):
        node = graph.core[row, 0]
        work.leak[node] = 0.0 - work.matrix[node]
        work.entry[node] = work.mass[node]
        entering += work.mass[node]
    for link in range(len(graph.links)):
        work.leak[graph.links[link]] -= work.matrix[graph.size + link]
    return entering


@part
def solve_transposed(graph: Graph, points: Points, work: Work) -> None:
    """Turn `adjoint` from g into the solution of u = g + (1 - a) P u, with the same factors."""
    for node in range(graph.size):
        work.adjoint[node] *= work.inverse[node] * work.hold[node]
    for row in range(len(graph.backward)):
        _flow_back(graph.backward, row, work)
    if len(graph.core):
        _iterate_transposed(graph, points, work)
    for row in range(len(graph.forward) - 1, -1, -1):
        _flow_back(graph.forward, row, work)


@part
def _flow_back(flows: Indices, row: int, work: Work) -> None:
    source, target, slot = flows[row, 0], flows[row, 1], flows[row, 2]
    share = work.matrix[slot] * work.inverse[source]
    work.adjoint[source] = multiply_add(share, work.adjoint[target], work.adjoint[source])


@part
def _iterate_transposed(graph: Graph, points: Points, work: Work) -> None:
    """The mirror of `_iterate`, whose slow mode is a constant added to u.

    The mean of u over where mass enters the core is known from x, so each sweep corrects it.
    """
    core, matrix, u, gathered = graph.core, work.matrix, work.score, work.spare
    known = entering = filled(u, 0.0)
    for row in range(len(core)):
        node = core[row, 0]
        known += work.adjoint[node] * work.mass[node] / (work.hold[node] * work.inverse[node])
        entering += work.entry[node]
        u[node] = gathered[node] = 0.0
    excess = filled(u, 0.0)
    for _ in range(_MOST_SWEEPS):
        change = largest = mean = filled(u, 0.0)
        for row in range(len(core) - 1, -1, -1):
            node = core[row, 0]
            value = multiply_add(work.leak[node], excess, gathered[node]) * work.inverse[node]
            value += work.adjoint[node]
            change, largest = maximum(change, abs(value - u[node])), maximum(largest, abs(value))
            u[node], gathered[node] = value, 0.0
            mean = multiply_add(work.entry[node], value, mean)
            for link in range(core[row - 1, 1] if row else np.uint32(0), core[row, 1]):
                source = graph.links[link]
                gathered[source] = multiply_add(matrix[graph.size + link], value, gathered[source])
        excess = if_positive(entering, (mean - known) / entering, 0.0)
        if not any_positive(change - largest * points.tolerance):
            break
    for row in range(len(core)):
        work.adjoint[core[row, 0]] = u[core[row, 0]] - excess
