"""Sums of finitely many steps: the paper's Neumann series pi^N (equation 3.3), and `hops`."""

import math

from sprank.arrays import Floats
from sprank.kernels.compile import inline
from sprank.kernels.layout import PASS, Graph, Parameters, Work, clear
from sprank.kernels.simd.lanes import Lanes, column, filled, if_positive, lane, multiply_add


def terms_for(tolerance: float, restart_prob: float) -> int:
    """The smallest N, of at least 1, with 2 (1 - a)^(N + 1) <= tolerance."""
    return max(1, math.ceil(math.log(tolerance / 2) / math.log1p(-restart_prob)) - 1)


@inline
def solve(graph: Graph, params: Parameters, work: Work) -> None:
    """Turn `mass` from pi0 into pi^N, scaled as the visits that elimination gives."""
    pi0, total, y = work.entry, work.mass, work.y
    moves = 1.0 - column(params.restart_prob, params)[0]
    if params.has[PASS]:  # dangling nodes leak instead, which normalising makes up for
        moves *= 0.0
    for node in range(graph.size):
        pi0[node] = total[node]
        work.inverse[node] = 1.0 / work.hold[node]
    for _ in range(params.terms):  # Horner's rule: total = pi0 + (1 - a) P^T total
        restarts = multiply_add(moves, _dangling(graph, work), 1.0)
        for node in range(graph.size):
            y[node], total[node] = total[node] * work.inverse[node], restarts * pi0[node]
        _propagate(graph, work)
    restarts = multiply_add(moves, _dangling(graph, work), 1.0)
    for node in range(graph.size):
        total[node] /= restarts


@inline
def _propagate(graph: Graph, work: Work) -> None:
    """Add W^T y to `mass`."""
    mass, y = work.mass, work.y
    for edge in range(len(graph.edges)):
        source, target = graph.edges[edge, 0], graph.edges[edge, 1]
        mass[target] = multiply_add(work.matrix[graph.size + edge], y[source], mass[target])


@inline
def _dangling(graph: Graph, work: Work) -> Lanes:
    total = filled(work.mass, 0.0)
    for node in range(graph.size):
        total += if_positive(work.outflow[node], 0.0, work.mass[node])
    return total


@inline
def solve_transposed(graph: Graph, params: Parameters, work: Work) -> None:
    """Turn `adjoint` from a copy of `g` into the series for u = g + (1 - a) P u."""
    g, u, gathered = work.g, work.adjoint, work.gathered
    for node in range(graph.size):
        gathered[node] = 0.0
    for _ in range(params.terms):
        for edge in range(len(graph.edges)):
            source, target = graph.edges[edge, 0], graph.edges[edge, 1]
            weight = work.matrix[graph.size + edge]
            gathered[source] = multiply_add(weight, u[target], gathered[source])
        for node in range(graph.size):
            u[node], gathered[node] = multiply_add(gathered[node], work.inverse[node], g[node]), 0.0


@inline
def solve_hops(graph: Graph, params: Parameters, work: Work) -> None:
    """Turn `mass` from pi0 into the sum of hops[k] x_k, with x_{k+1} = A x_k, by Horner's rule."""
    pi0, total, y = work.entry, work.mass, work.y
    for node in range(graph.size):
        pi0[node], work.inverse[node] = total[node], 1.0 / work.hold[node]
        total[node] *= column(params.hops[-1], params)[0]
    for k in range(len(params.hops) - 2, -1, -1):
        weight = column(params.hops[k], params)[0]
        for node in range(graph.size):
            y[node], total[node] = total[node] * work.inverse[node], weight * pi0[node]
        _propagate(graph, work)


@inline
def differentiate_hops(
    graph: Graph, params: Parameters, work: Work, hop_visits: Floats, d_edge: Floats, d_hops: Floats
) -> None:
    """The same walk backwards, on one lane: u_K = hops[K] g, and u_k = hops[k] g + A^T u_{k+1}.

    Turns `adjoint` from a copy of `g` into u_0. Fills `moved`, `d_hops`, `hop_visits` with each
    x_k, and `d_edge` with the derivatives by the edges' weights at fixed row sums.
    """
    g, u, gathered, last = work.g, work.adjoint, work.gathered, len(params.hops) - 1
    _record_hops(graph, work, hop_visits[: last + 1])
    for k in range(last + 1):
        for node in range(graph.size):
            d_hops[k] += hop_visits[k, node] * lane(g[node], 0)
    for node in range(graph.size):
        u[node], gathered[node], work.moved[node] = params.hops[last, 0] * g[node], 0.0, 0.0
    clear(d_edge[: len(graph.edges)])
    for k in range(last - 1, -1, -1):
        for edge in range(len(graph.edges)):
            source, target = graph.edges[edge, 0], graph.edges[edge, 1]
            gathered[source] += work.matrix[graph.size + edge] * u[target]
            d_edge[edge] += hop_visits[k, source] * lane(work.inverse[source] * u[target], 0)
        for node in range(graph.size):
            onward = gathered[node] * work.inverse[node]
            work.moved[node] += hop_visits[k, node] * onward
            u[node], gathered[node] = params.hops[k, 0] * g[node] + onward, 0.0


@inline
def _record_hops(graph: Graph, work: Work, hop_visits: Floats) -> None:
    for k in range(len(hop_visits)):
        for node in range(graph.size):
            hop_visits[k, node] = 0.0 if k else lane(work.entry[node], 0)
        for edge in range(len(graph.edges) if k else 0):
            source, target = graph.edges[edge, 0], graph.edges[edge, 1]
            share = lane(work.matrix[graph.size + edge] * work.inverse[source], 0)
            hop_visits[k, target] += share * hop_visits[k - 1, source]
