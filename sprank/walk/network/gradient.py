"""The exact gradient of each query's loss, from the same walk backwards.

With g the loss's slope by the visits x, and u the solution of u = g + (1 - a) P u, the slope by
pi0 is u, and the slope by the weight of i -> j is x_i factor_i (u_j - (P u)_i).
"""

import math
from typing import NamedTuple

import numpy as np

from sprank.arrays import Floats, Ints
from sprank.walk.compile import inline, kernel
from sprank.walk.layout import RESTART, SOURCE, STAY, TARGET
from sprank.walk.network.layout import (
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
)
from sprank.walk.network.push import stay_of
from sprank.walk.network.weights import argument_of, weight_of
from sprank.walk.simd.elementary import fast_exp, fast_log
from sprank.walk.simd.lanes import Column, Lanes, any_positive, filled, if_positive, multiply_add


class Trace(NamedTuple):
    """Scratch memory for the way back, as [node, lane]."""

    g: Floats
    """First the slopes by the scores, as `grade` leaves them."""
    u: Floats
    by_term: Floats
    """[block, node, lane]: the slopes by <weights, features>."""


class Derivatives(NamedTuple):
    """By the weights of each table's inputs, as [block, input, lane]. They start at zero."""

    nodes: Floats
    seeds: Floats
    edges: Floats
    restart_prob: Floats
    power: Floats


@kernel
def differentiate(
    wiring: Wiring,
    point: Point,
    nodes: Inputs,
    edges: Inputs,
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
    _through_walk(wiring, point, walks, trace)
    for node in reached:
        if walks.marks[node] & EXPANDED:
            _through_edges(wiring, point, edges, walks, trace, node, out)
    for node in reached:
        for block in range(len(trace.by_term)):
            slope = lanes(trace.by_term[block])[node]
            if block == RESTART:
                slope = lanes(trace.u)[node] * lanes(walks.restart_slopes)[walks.slots[node]]
                lanes(trace.by_term[block])[node] = slope
            if any_positive(abs(slope)):
                _correlate(nodes, node, slope, out.nodes[block])
    _through_seeds(seeds, queries, trace.by_term, out.seeds)


@inline
def _through_seeds(seeds: Seeds, queries: Ints, by_term: Floats, out: Floats) -> None:
    values, offsets = seeds.inputs
    for at, query in enumerate(queries):
        for row in range(seeds.starts[query], seeds.starts[query + 1]):
            for feature in range(len(offsets)):
                value = values[feature, row] - offsets[feature]
                for block in range(len(by_term)):
                    out[block, feature, at] += by_term[block, seeds.nodes[row], at] * value


@inline
def _correlate(inputs: Inputs, row: int, slope: Lanes, out: Floats) -> None:
    for feature in range(len(inputs.offsets)):
        value = inputs.values[feature, row] - inputs.offsets[feature]
        lanes(out)[feature] = multiply_add(value, slope, lanes(out)[feature])


@inline
def _through_scores(point: Point, walks: Walks, trace: Trace, out: Derivatives) -> None:
    g, scores, reached = lanes(trace.g), lanes(walks.scores), walks.reached[: walks.used[0]]
    top, share = lanes(walks.by_lane)[TOP], lanes(walks.by_lane)[SHARE]
    mean = by_power = zero = filled(g, 0.0)
    for node in reached:
        mean += if_positive(scores[node], g[node] * scores[node], 0.0)
    for node in reached:
        slope, visits, by_log = (g[node] - mean) * share, lanes(walks.visits)[node], zero
        if point.stays:
            by_log = if_positive(visits, (g[node] - mean) * scores[node], 0.0)
            by_power += by_log * fast_log(visits)
            unvisited = zero
            if point.explores and point.power == 1:
                log_stay = stay_of(point, walks, node) - top
                unvisited = if_positive(300.0 - log_stay, slope * fast_exp(log_stay), 0.0)
            slope = if_positive(visits - 1e-250, by_log * point.power / visits, unvisited)
        g[node] = lanes(trace.u)[node] = slope
        lanes(trace.by_term[SOURCE])[node] = lanes(trace.by_term[TARGET])[node] = 0.0
        lanes(trace.by_term[STAY])[node] = by_log
    lanes(out.power)[0] = by_power


@inline
def _onward(wiring: Wiring, point: Point, walks: Walks, u: Column, node: int) -> Lanes:
    """(1 - a) (P u) at an expanded node; 0 in the lanes that never left it."""
    marks, total, targets = walks.marks[node], filled(u, 0.0), wiring.targets
    edges = range(np.uint64(wiring.starts[node]), np.uint64(wiring.starts[node + 1]))
    if marks & STEERED:
        for edge in edges:
            weight = weight_of(point, walks, marks, node, edge, targets[edge])
            total = multiply_add(weight, u[targets[edge]], total)
    else:
        for edge in edges:
            total = multiply_add(point.weights[edge], u[targets[edge]], total)
    onward = total * lanes(walks.factor)[node]
    return onward if point.explores else if_positive(abs(lanes(walks.pushed)[node]), onward, 0.0)


@inline
def _through_walk(wiring: Wiring, point: Point, walks: Walks, trace: Trace) -> None:
    """Gauss-Seidel against the forward order, until u has settled where the visits are."""
    u, reached = lanes(trace.u), walks.reached[: walks.used[0]]
    series = math.log(point.tolerance) / math.log1p(-point.restart_prob)
    unfinished, sweeps = filled(u, 1.0), 0
    while any_positive(unfinished):
        change = size = filled(u, 0.0)
        for node in reached[::-1]:
            if walks.marks[node] & EXPANDED:
                value = lanes(trace.g)[node] + _onward(wiring, point, walks, u, node)
                visits = if_positive(abs(lanes(walks.pushed)[node]), lanes(walks.visits)[node], 0.0)
                change, size = change + visits * abs(value - u[node]), size + visits * abs(value)
                u[node] = if_positive(unfinished, value, u[node])
        sweeps += 1
        if sweeps >= series or not point.explores:
            excess = change - size * max(point.tolerance * point.restart_prob, 1e-14)
            unfinished = if_positive(unfinished, excess, 0.0)


@inline
def _through_edges(
    wiring: Wiring,
    point: Point,
    edges: Inputs,
    walks: Walks,
    trace: Trace,
    node: int,
    out: Derivatives,
) -> None:
    """At the kink of the linear link, take the slope on the side where the weight grows."""
    u, by_target, marks = lanes(trace.u), lanes(trace.by_term[TARGET]), walks.marks[node]
    visits = if_positive(abs(lanes(walks.pushed)[node]), lanes(walks.visits)[node], 0.0)
    mean = _onward(wiring, point, walks, u, node) / (1 - point.restart_prob)
    sent, by_source = visits * lanes(walks.factor)[node], filled(u, 0.0)
    lanes(out.restart_prob)[0] -= visits * mean
    for edge in range(np.uint64(wiring.starts[node]), np.uint64(wiring.starts[node + 1])):
        target = wiring.targets[edge]
        slope = sent * (u[target] - mean)
        if point.exponential:
            slope *= weight_of(point, walks, marks, node, edge, target)
        else:
            slope = if_positive(0.0 - argument_of(point, walks, node, edge, target), 0.0, slope)
            by_source += slope
        by_target[target] += slope
        _correlate(edges, edge, slope, out.edges)
    lanes(trace.by_term[SOURCE])[node] = by_source
