"""The paper's solver: pi^N, the sum of N + 1 terms of the Neumann series (equation 3.3)."""

import math

from sprank.kernels.compile import inline
from sprank.kernels.layout import Graph, Points, Work
from sprank.kernels.simd.lanes import Lanes, column, filled, if_positive, multiply_add


def terms_for(tolerance: float, restart_prob: float) -> int:
    """The smallest N, of at least 1, with 2 (1 - a)^(N + 1) <= tolerance."""
    return max(1, math.ceil(math.log(tolerance / 2) / math.log1p(-restart_prob)) - 1)


@inline
def solve(graph: Graph, points: Points, work: Work) -> None:
    """Turn `mass` from pi0 into pi^N, scaled as the visits that elimination gives."""
    pi0, total, y = work.entry, work.mass, work.y
    moves = 1.0 - column(points.restart_prob, points.lanes)[0]
    if points.passes:  # dangling nodes leak instead, which normalising makes up for
        moves *= 0.0
    for node in range(graph.size):
        pi0[node] = total[node]
        work.inverse[node] = 1.0 / work.hold[node]
    for _ in range(points.terms):  # Horner's rule: total = pi0 + (1 - a) P^T total
        restarts = multiply_add(moves, _dangling(graph, work), 1.0)
        for node in range(graph.size):
            y[node], total[node] = total[node] * work.inverse[node], restarts * pi0[node]
        for edge in range(len(graph.edges)):
            source, target = graph.edges[edge, 0], graph.edges[edge, 1]
            total[target] = multiply_add(work.matrix[graph.size + edge], y[source], total[target])
    restarts = multiply_add(moves, _dangling(graph, work), 1.0)
    for node in range(graph.size):
        total[node] /= restarts


@inline
def _dangling(graph: Graph, work: Work) -> Lanes:
    total = filled(work.mass, 0.0)
    for node in range(graph.size):
        total += if_positive(work.outflow[node], 0.0, work.mass[node])
    return total


@inline
def solve_transposed(graph: Graph, points: Points, work: Work) -> None:
    """Turn `adjoint` from a copy of `g` into the series for u = g + (1 - a) P u."""
    g, u, gathered = work.g, work.adjoint, work.gathered
    for node in range(graph.size):
        gathered[node] = 0.0
    for _ in range(points.terms):
        for edge in range(len(graph.edges)):
            source, target = graph.edges[edge, 0], graph.edges[edge, 1]
            weight = work.matrix[graph.size + edge]
            gathered[source] = multiply_add(weight, u[target], gathered[source])
        for node in range(graph.size):
            u[node], gathered[node] = multiply_add(gathered[node], work.inverse[node], g[node]), 0.0
