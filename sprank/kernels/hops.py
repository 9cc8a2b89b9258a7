"""A walk that ends after K steps: pi = sum of hops[k] x_k, with x_{k+1} = A x_k."""

from sprank.arrays import Floats
from sprank.kernels.compile import inline
from sprank.kernels.layout import Graph, Points, Work
from sprank.kernels.simd.lanes import column, lane, multiply_add


@inline
def solve(graph: Graph, points: Points, work: Work) -> None:
    """Turn `mass` from pi0 into the weighted sum, by Horner's rule."""
    pi0, total, y = work.entry, work.mass, work.y
    for node in range(graph.size):
        pi0[node], work.inverse[node] = total[node], 1.0 / work.hold[node]
        total[node] *= column(points.hops[-1], points.lanes)[0]
    for k in range(len(points.hops) - 2, -1, -1):
        weight = column(points.hops[k], points.lanes)[0]
        for node in range(graph.size):
            y[node], total[node] = total[node] * work.inverse[node], weight * pi0[node]
        for edge in range(len(graph.edges)):
            source, target = graph.edges[edge, 0], graph.edges[edge, 1]
            total[target] = multiply_add(work.matrix[graph.size + edge], y[source], total[target])


@inline
def differentiate(
    graph: Graph, points: Points, work: Work, waves: Floats, flows: Floats, by_hop: Floats
) -> None:
    """The same walk backwards, on one lane: u_K = hops[K] g, and u_k = hops[k] g + A^T u_{k+1}.

    Turns `adjoint` from a copy of `g` into u_0. Fills `waves` with each x_k, `flows` with the
    slopes by the edges' weights while the row sums are held, `moved`, and the slopes `by_hop`.
    """
    g, u, gathered, last = work.g, work.adjoint, work.gathered, len(points.hops) - 1
    _spread(graph, work, waves[: last + 1])
    for k in range(last + 1):
        for node in range(graph.size):
            by_hop[k] += waves[k, node] * lane(g[node], 0)
    for node in range(graph.size):
        u[node], gathered[node], work.moved[node] = points.hops[last, 0] * g[node], 0.0, 0.0
    for edge in range(len(graph.edges)):
        flows[edge] = 0.0
    for k in range(last - 1, -1, -1):
        for edge in range(len(graph.edges)):
            source, target = graph.edges[edge, 0], graph.edges[edge, 1]
            gathered[source] += work.matrix[graph.size + edge] * u[target]
            flows[edge] += waves[k, source] * lane(work.inverse[source] * u[target], 0)
        for node in range(graph.size):
            onward = gathered[node] * work.inverse[node]
            work.moved[node] += waves[k, node] * onward
            u[node], gathered[node] = points.hops[k, 0] * g[node] + onward, 0.0


@inline
def _spread(graph: Graph, work: Work, waves: Floats) -> None:
    for k in range(len(waves)):
        for node in range(graph.size):
            waves[k, node] = 0.0 if k else lane(work.entry[node], 0)
        for edge in range(len(graph.edges) if k else 0):
            source, target = graph.edges[edge, 0], graph.edges[edge, 1]
            share = lane(work.matrix[graph.size + edge] * work.inverse[source], 0)
            waves[k, target] += share * waves[k - 1, source]
