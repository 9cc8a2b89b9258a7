"""The few weights that a query's seeds change, and its restarts."""

import math

import numpy as np

from sprank.arrays import Indices, Ints
from sprank.kernels.compile import inline
from sprank.kernels.layout import PASS, RESTART, SOURCE, TARGET
from sprank.kernels.limits import finite_or_nan
from sprank.kernels.network.frontier import touch
from sprank.kernels.network.layout import (
    EXPANDED,
    GO,
    LEAST_START,
    OUTFLOW,
    SHIFTED,
    STEERED,
    UNWEIGHTED,
    Point,
    Seeds,
    Walks,
    Wiring,
    lanes,
)
from sprank.kernels.network.rows import (
    Row,
    before_row,
    cell_of,
    dot,
    go_from,
    is_weighed,
    link,
    own_term,
    row_of,
    weigh,
)
from sprank.kernels.simd.elementary import fast_exp
from sprank.kernels.simd.lanes import Lanes, any_positive, filled, if_positive, maximum

FAR, _FAR_SUM = 200.0, 1e200
"""A seed's term beyond the first gets an infinite gain. Its row's sum is then not below the second,
and the row is weighed afresh, shifted so that exp neither overflows nor loses it."""


@inline
def argument_of(point: Point, walks: Walks, source: int, cell: int, target: int) -> Lanes:
    arrival = lanes(walks.seed_terms[TARGET], walks)[walks.slots[target]]
    return point.rows.arguments[cell] + arrival + lanes(walks.shift, walks)[source]


@inline
def weight_of(point: Point, walks: Walks, marks: int, source: int, cell: int, target: int) -> Lanes:
    """In a lane that no seed changes, either way gives the same bits."""
    shift = lanes(walks.shift, walks)
    if not marks & STEERED:
        return filled(shift, point.rows.weights[cell])
    if not point.exponential:
        return link(point, argument_of(point, walks, source, cell, target))
    near = point.rows.weights[cell] * lanes(walks.gains, walks)[walks.slots[target]]
    if not marks & SHIFTED:
        return near
    far = link(point, argument_of(point, walks, source, cell, target))
    return if_positive(abs(shift[source]), far, near)


@inline
def term_of(point: Point, walks: Walks, block: int, node: int) -> Lanes:
    return own_term(point, block, node) + lanes(walks.seed_terms[block], walks)[walks.slots[node]]


@inline
def go_of(point: Point, walks: Walks, node: int) -> Lanes:
    """At a weighed node."""
    if point.passes and walks.slots[node]:
        return go_from(point, term_of(point, walks, PASS, node))
    return filled(lanes(walks.shift, walks), before_row(point, node, GO))


@inline
def expand(wiring: Wiring, point: Point, walks: Walks, node: int) -> None:
    """Prepare a node for the first query that leaves it."""
    if not is_weighed(point, node):
        weigh(wiring, point, node)
    shift, marks = lanes(walks.shift, walks), EXPANDED
    outflow = filled(shift, before_row(point, node, OUTFLOW))
    if point.steers:
        row = row_of(wiring, point, node)
        if walks.slots[node] and not point.exponential:  # under exp, the source's term cancels
            shift[node] = lanes(walks.seed_terms[SOURCE], walks)[walks.slots[node]]
        outflow, marks = _steer(wiring, point, walks, node, row)
        is_far = if_positive(_FAR_SUM - outflow, filled(shift, 0.0), 1.0)
        if point.exponential and any_positive(is_far):
            top = filled(shift, -np.inf)
            for edge in range(row.first, row.end):
                own = argument_of(point, walks, node, cell_of(row, edge), wiring.targets[edge])
                top = maximum(top, own)
            shift[node] = if_positive(is_far, if_positive(abs(top), 0.0 - top, 1.0), 0.0)
            outflow, marks = _steer(wiring, point, walks, node, row)
    go, outflow = go_of(point, walks, node), finite_or_nan(outflow)
    factor = maximum(5e-324, go / outflow)  # so that 0 is only for a node without a way on
    lanes(walks.factor, walks)[node] = if_positive(outflow, factor, outflow)
    walks.marks[node] = marks


@inline
def _steer(wiring: Wiring, point: Point, walks: Walks, node: int, row: Row) -> tuple[Lanes, int]:
    """The sum of a node's out-weights, and its marks."""
    shift, slots = lanes(walks.shift, walks), walks.slots[node]
    outflow, shifted = filled(shift, 0.0), SHIFTED * any_positive(abs(shift[node]))
    for edge in range(row.first, row.end):
        target = wiring.targets[edge]
        slots |= walks.slots[target]
        outflow += weight_of(point, walks, STEERED | shifted, node, cell_of(row, edge), target)
    return outflow, EXPANDED | STEERED * (slots != 0) | shifted


@inline
def plant(point: Point, seeds: Seeds, queries: Ints, walks: Walks) -> None:
    """Give each query a lane, with its seeds' terms, and pi0 as its first wave."""
    used = 0
    for at, query in enumerate(queries):
        for row in range(seeds.starts[query], seeds.starts[query + 1]):
            node = seeds.nodes[row]
            if not walks.slots[node]:
                used += 1
                walks.slots[node], walks.seeded[used] = used, node
                touch(walks, node)
            for block in range(len(point.seed_weights)):
                term = dot(seeds.inputs, point.seed_weights[block], row)
                walks.seed_terms[block, walks.slots[node], at] = term
        _restarts(point, seeds.nodes[seeds.starts[query] : seeds.starts[query + 1]], walks, at)
    walks.used[1] = used
    for slot in range(used + 1):
        term = lanes(walks.seed_terms[TARGET], walks)[slot]
        lanes(walks.gains, walks)[slot] = if_positive(abs(term) - FAR, np.inf, fast_exp(term))


@inline
def _restarts(point: Point, nodes: Indices, walks: Walks, at: int) -> None:
    own, pi0, top, total = walks.seed_terms[RESTART], walks.waves[0], -np.inf, 0.0
    least = np.inf
    for node in nodes:
        top = max(top, own_term(point, RESTART, node) + own[walks.slots[node], at])
    for node in nodes:
        argument = own_term(point, RESTART, node) + own[walks.slots[node], at]
        weight = math.exp(argument - top) if point.exponential else max(argument, 0.0)
        slope = weight if point.exponential else 1.0 * (argument >= 0)
        pi0[node, at], walks.restart_slopes[walks.slots[node], at] = weight, slope
        total += weight
        least = min(least, weight) if point.exponential or weight else least
    total = finite_or_nan(total)
    for node in nodes:
        pi0[node, at] = pi0[node, at] / total if total else 1 / len(nodes)
        walks.restart_slopes[walks.slots[node], at] *= 1 / total if total else 0.0
    walks.by_lane[UNWEIGHTED, at] = len(nodes) > 0 and not total
    walks.by_lane[LEAST_START, at] = least / total if total else 1 / len(nodes)
