"""The walk's weights: once for all queries, and then the few that each query's seeds change."""

import math

import numpy as np

from sprank.arrays import Floats, Indices, Ints
from sprank.walk.compile import inline, kernel
from sprank.walk.layout import PASS, RESTART, SOURCE, TARGET
from sprank.walk.network.frontier import touch
from sprank.walk.network.layout import (
    EXPANDED,
    LANES,
    SHIFTED,
    STEERED,
    UNWEIGHTED,
    WIDTH,
    Inputs,
    Point,
    Seeds,
    Walks,
    Wiring,
    lanes,
)
from sprank.walk.simd.elementary import fast_exp
from sprank.walk.simd.lanes import Lanes, any_positive, column, filled, if_positive, maximum
from sprank.walk.weights import chance_of_moving

_FAR, _FAR_SUM = 200.0, 1e200
"""A seed's term beyond the first gets an infinite gain. Its row's sum is then not below the second,
and the row is weighed afresh, shifted so that exp neither overflows nor loses it."""


@kernel
def project(inputs: Inputs, weights: Floats, out: Floats) -> None:
    """out[row] = <weights, the row's inputs less their offsets>."""
    for row in range(inputs.values.shape[1]):
        out[row] = 0.0
    for feature in range(len(weights)):
        values, offset, weight = inputs.values[feature], inputs.offsets[feature], weights[feature]
        for row in range(len(values) if weight else 0):
            out[row] += weight * (values[row] - offset)


@kernel
def weigh(wiring: Wiring, point: Point) -> None:
    """Add the ends' terms to `arguments`, and fill `weights`, `outflow` and `go`."""
    starts, arguments, terms = wiring.starts, point.arguments, point.terms
    for node in range(len(point.outflow)):
        top = -np.inf
        for edge in range(starts[node], starts[node + 1]):
            arguments[edge] += terms[TARGET, wiring.targets[edge]]
            top = max(top, arguments[edge])
        for edge in range(starts[node], starts[node + 1]):
            arguments[edge] += -top if point.exponential else terms[SOURCE, node]
    for run in range(len(arguments) // WIDTH):
        column(point.weights, LANES)[run] = _link(point, column(arguments, LANES)[run])
    for node in range(len(point.outflow)):
        total = 0.0
        for edge in range(starts[node], starts[node + 1]):
            total += point.weights[edge]
        point.outflow[node] = total
    for node in range(len(point.go) if point.passes else 0):
        column(point.go, (0,))[node] = _go(point, column(terms[PASS], (0,))[node])


@inline
def _link(point: Point, argument: Lanes) -> Lanes:
    if not point.exponential:
        return maximum(0.0, argument)
    return fast_exp(if_positive(argument - 700.0, 700.0, argument))


@inline
def argument_of(point: Point, walks: Walks, source: int, edge: int, target: int) -> Lanes:
    arrival = lanes(walks.seed_terms[TARGET], walks)[walks.slots[target]]
    return point.arguments[edge] + arrival + lanes(walks.shift, walks)[source]


@inline
def weight_of(point: Point, walks: Walks, marks: int, source: int, edge: int, target: int) -> Lanes:
    """In a lane that no seed changes, either way gives the same bits."""
    shift = lanes(walks.shift, walks)
    if not marks & STEERED:
        return filled(shift, point.weights[edge])
    if not point.exponential:
        return _link(point, argument_of(point, walks, source, edge, target))
    near = point.weights[edge] * lanes(walks.gains, walks)[walks.slots[target]]
    if not marks & SHIFTED:
        return near
    far = _link(point, argument_of(point, walks, source, edge, target))
    return if_positive(abs(shift[source]), far, near)


@inline
def term_of(point: Point, walks: Walks, block: int, node: int) -> Lanes:
    return point.terms[block, node] + lanes(walks.seed_terms[block], walks)[walks.slots[node]]


@inline
def go_of(point: Point, walks: Walks, node: int) -> Lanes:
    if point.passes and walks.slots[node]:
        return _go(point, term_of(point, walks, PASS, node))
    own = point.go[node] if point.passes else 1 - point.restart_prob
    return filled(lanes(walks.shift, walks), own)


@inline
def _go(point: Point, term: Lanes) -> Lanes:
    a = point.restart_prob
    return chance_of_moving(a / (1 - a) * fast_exp(0.0 - maximum(-700.0, term)))


@inline
def expand(wiring: Wiring, point: Point, walks: Walks, node: int) -> None:
    """Prepare a node for the first query that leaves it."""
    edges = range(np.uint64(wiring.starts[node]), np.uint64(wiring.starts[node + 1]))
    shift, marks = lanes(walks.shift, walks), EXPANDED
    outflow = filled(shift, point.outflow[node])
    if point.steers:
        if walks.slots[node] and not point.exponential:  # under exp, the source's term cancels
            shift[node] = lanes(walks.seed_terms[SOURCE], walks)[walks.slots[node]]
        outflow, marks = _steer(wiring, point, walks, node, edges)
        is_far = if_positive(_FAR_SUM - outflow, filled(shift, 0.0), 1.0)
        if point.exponential and any_positive(is_far):
            top = filled(shift, -np.inf)
            for edge in edges:
                top = maximum(top, argument_of(point, walks, node, edge, wiring.targets[edge]))
            shift[node] = if_positive(is_far, if_positive(abs(top), 0.0 - top, 1.0), 0.0)
            outflow, marks = _steer(wiring, point, walks, node, edges)
    go = go_of(point, walks, node)
    lanes(walks.factor, walks)[node] = if_positive(outflow, go / outflow, 0.0)
    walks.marks[node] = marks


@inline
def _steer(
    wiring: Wiring, point: Point, walks: Walks, node: int, edges: range
) -> tuple[Lanes, int]:
    """The sum of a node's out-weights, and its marks."""
    shift, slots = lanes(walks.shift, walks), walks.slots[node]
    outflow, shifted = filled(shift, 0.0), SHIFTED * any_positive(abs(shift[node]))
    for edge in edges:
        target = wiring.targets[edge]
        slots |= walks.slots[target]
        outflow += weight_of(point, walks, STEERED | shifted, node, edge, target)
    return outflow, EXPANDED | STEERED * (slots != 0) | shifted


@inline
def plant(point: Point, seeds: Seeds, queries: Ints, walks: Walks) -> None:
    """Give each query a lane, with its seeds' terms, and pi0 as its first wave."""
    values, offsets, used = seeds.inputs.values, seeds.inputs.offsets, 0
    for at, query in enumerate(queries):
        for row in range(seeds.starts[query], seeds.starts[query + 1]):
            node = seeds.nodes[row]
            if not walks.slots[node]:
                used += 1
                walks.slots[node], walks.seeded[used] = used, node
                touch(walks, node)
            for block in range(len(point.seed_weights)):
                term = 0.0
                for feature in range(len(offsets)):
                    value = values[feature, row] - offsets[feature]
                    term += point.seed_weights[block, feature] * value
                walks.seed_terms[block, walks.slots[node], at] = term
        _restarts(point, seeds.nodes[seeds.starts[query] : seeds.starts[query + 1]], walks, at)
    walks.used[1] = used
    for slot in range(used + 1):
        term = lanes(walks.seed_terms[TARGET], walks)[slot]
        lanes(walks.gains, walks)[slot] = if_positive(abs(term) - _FAR, np.inf, fast_exp(term))


@inline
def _restarts(point: Point, nodes: Indices, walks: Walks, at: int) -> None:
    own, pi0, top, total = walks.seed_terms[RESTART], walks.waves[0], -np.inf, 0.0
    for node in nodes:
        top = max(top, point.terms[RESTART, node] + own[walks.slots[node], at])
    for node in nodes:
        argument = point.terms[RESTART, node] + own[walks.slots[node], at]
        weight = math.exp(argument - top) if point.exponential else max(argument, 0.0)
        slope = weight if point.exponential else 1.0 * (argument >= 0)
        pi0[node, at], walks.restart_slopes[walks.slots[node], at] = weight, slope
        total += weight
    for node in nodes:
        pi0[node, at] = pi0[node, at] / total if total else 1 / len(nodes)
        walks.restart_slopes[walks.slots[node], at] *= 1 / total if total else 0.0
    walks.by_lane[UNWEIGHTED, at] = len(nodes) > 0 and not total
