"""The exact gradient of each query's loss, from the same walk backwards.

With g the loss's slope by the visits x, and u the solution of u = g + (1 - a) P u, the slope by
pi0 is u, and the slope by the weight of i -> j is x_i factor_i (u_j - (P u)_i).
"""

import math
from typing import NamedTuple

from sprank.arrays import Floats, Ints
from sprank.kernels.compile import inline, kernel
from sprank.kernels.layout import MOST_GO, NODE_BLOCKS, PASS, RESTART, SOURCE, STAY, TARGET
from sprank.kernels.network.frontier import place_of
from sprank.kernels.network.layout import (
    EXPANDED,
    SHARE,
    STEERED,
    TOP,
    Inputs,
    Point,
    Seeds,
    Walks,
    Wiring,
    lanes,
    lanes_of,
    residual_of,
)
from sprank.kernels.network.rows import cell_of, row_of
from sprank.kernels.network.weights import argument_of, go_of, term_of, weight_of
from sprank.kernels.simd.elementary import fast_exp, fast_log
from sprank.kernels.simd.lanes import (
    Column,
    Lanes,
    any_positive,
    filled,
    if_positive,
    maximum,
    multiply_add,
)


class Trace(NamedTuple):
    """Scratch memory for the way back."""

    u: Floats
    """[2, node, lane]. A walk that ends keeps u_k in u[k % 2]."""
    by_target: Floats
    """[node, lane]: that block of `by_term`, while the edges add to it."""
    g: Floats
    """[place in `reached`, lane]: first the slopes by the scores, as `grade` leaves them."""
    by_term: Floats
    """[block, place in `reached`, lane]: the slopes by <weights, features>."""


def trace_for(nodes: int, width: int) -> Trace:
    shapes = (2, nodes), (nodes,), (nodes,), (len(NODE_BLOCKS), nodes)
    return Trace(*(lanes_of(*shape, width=width) for shape in shapes))


class Derivatives(NamedTuple):
    """By the weights of each table's inputs, as [block, input, lane]. They start at zero."""

    nodes: Floats
    seeds: Floats
    edges: Floats
    restart_prob: Floats
    power: Floats
    hops: Floats


@kernel
def differentiate(
    wiring: Wiring,
    point: Point,
    seeds: Seeds,
    queries: Ints,
    walks: Walks,
    trace: Trace,
    out: Derivatives,
) -> None:
    """A linear weight at 0 can open the way to nodes that have no visits yet. Their u is known
    only if the point `explores`.
    """
    reached = walks.reached[: walks.used[0]]
    _through_scores(point, walks, trace, out)
    if not len(point.hops):
        _settle(wiring, point, walks, trace)
    for k in range(max(len(point.hops), 1) - 1, -1, -1):
        for place, node in enumerate(reached):
            if walks.marks[node] or k + 1 == len(point.hops):
                _step_back(wiring, point, walks, trace, k, place, out)
    for place in range(len(reached)):
        _through_terms(point, walks, trace, place, out)
    _through_seeds(seeds, queries, walks, trace.by_term, out.seeds)


@inline
def _step_back(
    wiring: Wiring, point: Point, walks: Walks, trace: Trace, k: int, place: int, out: Derivatives
) -> None:
    """Add the slopes by a node's out-edges: for the whole walk, or for its hop k if it ends."""
    node, g, ends = walks.reached[place], lanes(trace.g, walks)[place], len(point.hops) > 0
    if not ends:
        visits, u = _left(walks, node), lanes(trace.u[0], walks)
    else:
        visits, u = lanes(walks.waves[k], walks)[node], lanes(trace.u[(k + 1) % 2], walks)
        lanes(trace.u[k % 2], walks)[node] = point.hops[k] * g
        lanes(out.hops, walks)[k] += if_positive(visits, visits * g, 0.0)
    moves = walks.marks[node] & EXPANDED and k + 1 != len(point.hops)
    if moves and (any_positive(visits) or point.explores):
        onward = _onward(wiring, point, walks, u, node)
        if ends:
            lanes(trace.u[k % 2], walks)[node] += (
                onward if point.explores else if_positive(visits, onward, 0.0)
            )
        lanes(trace.by_term[PASS], walks)[place] += visits * onward
        mean = onward / go_of(point, walks, node)
        by_source = _through_edges(wiring, point, walks, trace, node, u, visits, mean, out.edges)
        lanes(trace.by_term[SOURCE], walks)[place] += by_source


@inline
def _left(walks: Walks, node: int) -> Lanes:
    """The visits in the lanes that have left a node."""
    pushed = lanes(walks.pushed, walks)[node]
    return if_positive(abs(pushed), maximum(pushed + residual_of(walks)[node], 0.0), 0.0)


@inline
def _through_terms(point: Point, walks: Walks, trace: Trace, place: int, out: Derivatives) -> None:
    """Finish a node's slopes, of which PASS holds that by log(go) so far, and meet its features."""
    node, by_term = walks.reached[place], trace.by_term
    if walks.marks[node] & EXPANDED:
        a, go = point.restart_prob, go_of(point, walks, node)
        by_odds = lanes(by_term[PASS], walks)[place] * (1.0 - go)
        by_odds = if_positive(MOST_GO - go, by_odds, 0.0) if point.passes else by_odds
        lanes(out.restart_prob, walks)[0] -= by_odds / (a * (1 - a))
        lanes(by_term[PASS], walks)[place] = by_odds
    if walks.slots[node]:
        by_argument = lanes(walks.restart_slopes, walks)[walks.slots[node]]
        lanes(by_term[RESTART], walks)[place] = lanes(trace.u[0], walks)[node] * by_argument
    lanes(by_term[TARGET], walks)[place] = lanes(trace.by_target, walks)[node]
    for block in range(len(by_term)):
        slope = lanes(by_term[block], walks)[place]
        if any_positive(abs(slope)):
            _correlate(point.nodes, node, slope, lanes(out.nodes[block], walks))


@inline
def _through_seeds(seeds: Seeds, queries: Ints, walks: Walks, by_term: Floats, out: Floats) -> None:
    values, offsets = seeds.inputs
    for at, query in enumerate(queries[: len(queries) if len(offsets) else 0]):
        for row in range(seeds.starts[query], seeds.starts[query + 1]):
            place = place_of(walks, seeds.nodes[row])
            for feature in range(len(offsets)):
                value = values[feature, row] - offsets[feature]
                for block in range(len(by_term)):
                    out[block, feature, at] += by_term[block, place, at] * value


@inline
def _correlate(inputs: Inputs, row: int, slope: Lanes, out: Column) -> None:
    for feature in range(len(inputs.offsets)):
        value = inputs.values[feature, row] - inputs.offsets[feature]
        out[feature] = multiply_add(value, slope, out[feature])


@inline
def _through_scores(point: Point, walks: Walks, trace: Trace, out: Derivatives) -> None:
    g, scores = lanes(trace.g, walks), lanes(walks.scores, walks)
    reached = walks.reached[: walks.used[0]]
    top, share = lanes(walks.by_lane, walks)[TOP], lanes(walks.by_lane, walks)[SHARE]
    mean = by_power = zero = filled(g, 0.0)
    for place in range(len(reached)):
        mean += if_positive(scores[place], g[place] * scores[place], 0.0)
    for place, node in enumerate(reached):
        slope, visits, by_log = (g[place] - mean) * share, lanes(walks.visits, walks)[place], zero
        if point.stays:
            by_log = if_positive(visits, (g[place] - mean) * scores[place], 0.0)
            by_power += by_log * fast_log(visits)
            unvisited = zero
            if point.explores and point.power == 1:
                log_stay = term_of(point, walks, STAY, node) - top
                unvisited = if_positive(300.0 - log_stay, slope * fast_exp(log_stay), 0.0)
            slope = if_positive(visits - 1e-250, by_log * point.power / visits, unvisited)
        g[place] = lanes(trace.u[0], walks)[node] = slope
        lanes(trace.by_target, walks)[node] = 0.0
        if point.explores:  # a node without visits reads it, and must find no earlier overflow
            lanes(trace.u[1], walks)[node] = 0.0
        for block in (RESTART, SOURCE, PASS):
            lanes(trace.by_term[block], walks)[place] = 0.0
        lanes(trace.by_term[STAY], walks)[place] = by_log
    lanes(out.power, walks)[0] = by_power


@inline
def _onward(wiring: Wiring, point: Point, walks: Walks, u: Column, node: int) -> Lanes:
    """go (P u) at an expanded node."""
    marks, total, targets = walks.marks[node], filled(u, 0.0), wiring.targets
    row = row_of(wiring, point, node)
    if marks & STEERED:
        for edge in range(row.first, row.end):
            weight = weight_of(point, walks, marks, node, cell_of(row, edge), targets[edge])
            total = multiply_add(weight, u[targets[edge]], total)
    else:
        for edge in range(row.first, row.end):
            total = multiply_add(point.rows.weights[cell_of(row, edge)], u[targets[edge]], total)
    return total * lanes(walks.factor, walks)[node]


@inline
def _settle(wiring: Wiring, point: Point, walks: Walks, trace: Trace) -> None:
    """Gauss-Seidel against the forward order, until u has settled where the visits are."""
    u, reached = lanes(trace.u[0], walks), walks.reached[: walks.used[0]]
    series = math.log(point.tolerance) / math.log1p(-point.least_prob)
    unfinished, sweeps = filled(u, 1.0), 0
    while any_positive(unfinished):
        change = size = filled(u, 0.0)
        for place in range(len(reached) - 1, -1, -1):
            node = reached[place]
            if walks.marks[node] & EXPANDED:
                visits, onward = _left(walks, node), _onward(wiring, point, walks, u, node)
                onward = onward if point.explores else if_positive(visits, onward, 0.0)
                value = lanes(trace.g, walks)[place] + onward
                change, size = change + visits * abs(value - u[node]), size + visits * abs(value)
                u[node] = if_positive(unfinished, value, u[node])
        sweeps += 1
        if sweeps >= series or not point.explores:
            excess = change - size * max(point.tolerance * point.least_prob, 1e-14)
            unfinished = if_positive(unfinished, excess, 0.0)


@inline
def _through_edges(
    wiring: Wiring,
    point: Point,
    walks: Walks,
    trace: Trace,
    node: int,
    u: Column,
    visits: Lanes,
    mean: Lanes,
    out: Floats,
) -> Lanes:
    """`mean` is P u. Returns the slope by the source's term.

    At the kink of the linear link, take the slope where the weight grows.
    """
    by_target, marks = lanes(trace.by_target, walks), walks.marks[node]
    sent, by_source = visits * lanes(walks.factor, walks)[node], filled(u, 0.0)
    row = row_of(wiring, point, node)
    for edge in range(row.first, row.end):
        target, cell = wiring.targets[edge], cell_of(row, edge)
        slope = sent * (u[target] - mean)
        if point.exponential:
            slope *= weight_of(point, walks, marks, node, cell, target)
        else:
            slope = if_positive(0.0 - argument_of(point, walks, node, cell, target), 0.0, slope)
            by_source += slope
        by_target[target] += slope
        _correlate(point.edges, edge, slope, lanes(out, walks))
    return by_source
