"""The exact gradient of each query's loss, from the same walk backwards.

With g = d loss / d x for the visits x, and u the solution of u = g + (1 - a) P u, the derivative by
pi0 is u, and that by the weight of i -> j is x_i factor_i (u_j - (P u)_i).
"""

import math
from typing import NamedTuple

import numpy as np

from sprank.arrays import Floats, Ints
from sprank.kernels.compile import inline, kernel
from sprank.kernels.layout import (
    EDGE,
    MOST_GO,
    NODE_BLOCKS,
    PASS,
    RESTART,
    SOURCE,
    STAY,
    TARGET,
    aligned_zeros,
)
from sprank.kernels.network import layout
from sprank.kernels.network.chain import cell_of, row_of
from sprank.kernels.network.frontier import place_of
from sprank.kernels.network.layout import EXPANDED, Chain, Inputs, Seeds, Walks, residual_of
from sprank.kernels.network.seeds import argument_of, go_of, term_of, weight_of
from sprank.kernels.simd.elementary import fast_exp, fast_log
from sprank.kernels.simd.lanes import (
    Column,
    Lanes,
    any_positive,
    column,
    filled,
    if_positive,
    maximum,
    multiply_add,
)


class Buffers(NamedTuple):
    """Scratch memory for the backward pass."""

    u: Floats
    """[2, node, lane]. A walk that ends keeps u_k in u[k % 2]."""
    d_target: Floats
    """[node, lane]: that block of `d_term`, while the edges add to it."""
    g: Floats
    """[place in `reached`, lane]: first the derivatives by the scores, from `group_losses`."""
    d_term: Floats
    """[block, place in `reached`, lane]: the derivatives by <weights, features>."""


def buffers_for(nodes: int, width: int) -> Buffers:
    shapes = (2, nodes), (nodes,), (nodes,), (len(NODE_BLOCKS), nodes)
    return Buffers(*(aligned_zeros(*shape, width) for shape in shapes))


class LaneGradients(NamedTuple):
    """By the weights of each table's inputs, as [block, input, lane]. They start at zero."""

    nodes: Floats
    seeds: Floats
    edges: Floats
    restart_prob: Floats
    floor: Floats
    power: Floats
    hops: Floats


def lane_gradients_for(chain: Chain, groups: int, width: int) -> LaneGradients:
    """With a first axis for the group of queries."""
    weights = chain.node_weights, chain.seed_weights, chain.edge_weights
    shapes = *(array.shape for array in weights), (1,), (1,), (1,), chain.hops.shape
    return LaneGradients(*(aligned_zeros(groups, *shape, width) for shape in shapes))


def floor_totals(chain: Chain) -> Floats:
    """[(other nodes, candidates), input]: the sums of holding time x input. 0 without a floor."""
    totals = np.zeros((2, chain.node_weights.shape[1]))
    if chain.floor.per_node:
        _add_floor_totals(chain, totals)
    return totals


@kernel
def _add_floor_totals(chain: Chain, out: Floats) -> None:
    (values, offsets), candidate = chain.nodes, chain.graph.candidate
    for node, time in enumerate(chain.floor.times):
        for feature in range(len(offsets)):
            out[int(candidate[node]), feature] += time * (values[feature, node] - offsets[feature])
        for feature in layout.look_ups(chain.nodes, node):
            out[int(candidate[node]), int(values[feature, node]) - 1] += time


@kernel
def differentiate(
    queries: Ints,
    chain: Chain,
    totals: Floats,
    seeds: Seeds,
    walks: Walks,
    buffers: Buffers,
    out: LaneGradients,
) -> None:
    """Add to `out` for the queries that have just walked.

    A linear weight at 0 can open the way to nodes that have no visits yet. Their u is known only
    if the chain `explores`.
    """
    reached = walks.reached[: walks.used[0]]
    mean = _backprop_scores(chain, walks, buffers, out)
    if chain.floor.per_node:
        _backprop_unlisted(chain, totals, walks, mean, column(out.nodes[STAY], walks))
        _backprop_floor(chain, walks, buffers, out)
    if not len(chain.hops):
        _solve_transposed(chain, walks, buffers)
    for k in range(max(len(chain.hops), 1) - 1, -1, -1):
        for place, node in enumerate(reached):
            if walks.marks[node] or k + 1 == len(chain.hops):
                _step_back(chain, walks, buffers, k, place, out)
    for place in range(len(reached)):
        _backprop_terms(chain, walks, buffers, place, out)
    _backprop_seeds(seeds, queries, walks, buffers.d_term, out.seeds)


@inline
def _step_back(
    chain: Chain, walks: Walks, buffers: Buffers, k: int, place: int, out: LaneGradients
) -> None:
    """Add the derivatives by a node's out-edges: for the whole walk, or for hop k if it ends."""
    node, g, ends = walks.reached[place], column(buffers.g, walks)[place], len(chain.hops) > 0
    if not ends:
        visits, u = _visits_sent(walks, node), column(buffers.u[0], walks)
    else:
        visits, u = column(walks.hop_visits[k], walks)[node], column(buffers.u[(k + 1) % 2], walks)
        column(buffers.u[k % 2], walks)[node] = chain.hops[k] * g
        column(out.hops, walks)[k] += if_positive(visits, visits * g, 0.0)
    moves = walks.marks[node] & EXPANDED and k + 1 != len(chain.hops)
    if not moves or not (any_positive(visits) or chain.explores):
        return
    onward = _onward(chain, walks, u, node)
    if ends:
        added = onward if chain.explores else if_positive(visits, onward, 0.0)
        column(buffers.u[k % 2], walks)[node] += added
    column(buffers.d_term[PASS], walks)[place] += visits * onward
    mean, sent = onward / go_of(chain, walks, node), visits * column(walks.factor, walks)[node]
    row, marks, d_source = row_of(chain, node), walks.marks[node], filled(u, 0.0)
    for edge in range(row.first, row.end):
        target, cell = chain.graph.targets[edge], cell_of(row, edge)
        grad = sent * (u[target] - mean)
        if chain.exponential:
            grad *= weight_of(chain, walks, marks, node, cell, target)
        else:  # at the kink, take the derivative on the side where the weight grows
            grad = if_positive(0.0 - argument_of(chain, walks, node, cell, target), 0.0, grad)
            d_source += grad
        column(buffers.d_target, walks)[target] += grad
        _correlate(chain.edges, edge, grad, column(out.edges[EDGE], walks))
    column(buffers.d_term[SOURCE], walks)[place] += d_source


@inline
def _visits_sent(walks: Walks, node: int) -> Lanes:
    """The visits in the lanes that have left a node."""
    pushed = column(walks.pushed, walks)[node]
    return if_positive(abs(pushed), maximum(pushed + residual_of(walks)[node], 0.0), 0.0)


@inline
def _backprop_terms(
    chain: Chain, walks: Walks, buffers: Buffers, place: int, out: LaneGradients
) -> None:
    """Finish a node's derivatives, of which PASS holds that by log(go) so far, and add to `out`."""
    node, d_term = walks.reached[place], buffers.d_term
    if walks.marks[node] & EXPANDED:
        a, go = chain.restart_prob, go_of(chain, walks, node)
        d_odds = column(d_term[PASS], walks)[place] * (1.0 - go)
        d_odds = if_positive(MOST_GO - go, d_odds, 0.0) if chain.passes else d_odds
        column(out.restart_prob, walks)[0] -= d_odds / (a * (1 - a))
        column(d_term[PASS], walks)[place] = d_odds
    if walks.slots[node]:
        d_argument = column(walks.restart_grads, walks)[walks.slots[node]]
        column(d_term[RESTART], walks)[place] = column(buffers.u[0], walks)[node] * d_argument
    column(d_term[TARGET], walks)[place] = column(buffers.d_target, walks)[node]
    for block in range(len(d_term)):
        grad = column(d_term[block], walks)[place]
        if any_positive(abs(grad)):
            _correlate(chain.nodes, node, grad, column(out.nodes[block], walks))


@inline
def _backprop_seeds(seeds: Seeds, queries: Ints, walks: Walks, d_term: Floats, out: Floats) -> None:
    values, offsets = seeds.inputs
    for at, query in enumerate(queries[: len(queries) if len(values) else 0]):
        for row in range(seeds.starts[query], seeds.starts[query + 1]):
            place = place_of(walks, seeds.nodes[row])
            for feature in range(len(offsets)):
                value = values[feature, row] - offsets[feature]
                for block in range(len(d_term)):
                    out[block, feature, at] += d_term[block, place, at] * value
            for feature in layout.look_ups(seeds.inputs, row):
                for block in range(len(d_term)):
                    out[block, int(values[feature, row]) - 1, at] += d_term[block, place, at]


@inline
def _correlate(inputs: Inputs, row: int, grad: Lanes, out: Column) -> None:
    for feature in range(len(inputs.offsets)):
        value = inputs.values[feature, row] - inputs.offsets[feature]
        out[feature] = multiply_add(value, grad, out[feature])
    for feature in layout.look_ups(inputs, row):
        out[int(inputs.values[feature, row]) - 1] += grad


@inline
def _backprop_scores(chain: Chain, walks: Walks, buffers: Buffers, out: LaneGradients) -> Lanes:
    """Carry `g` back to the visits. Returns its mean, weighted by the scores."""
    g, scores = column(buffers.g, walks), column(walks.scores, walks)
    reached = walks.reached[: walks.used[0]]
    by_lane = column(walks.by_lane, walks)
    top, share = by_lane[layout.TOP], by_lane[layout.SHARE]
    mean = d_power = zero = filled(g, 0.0)
    for place in range(len(reached)):
        mean += if_positive(scores[place], g[place] * scores[place], 0.0)
    if chain.floor.per_node:
        mean += by_lane[layout.D_REST] * by_lane[layout.REST]
    for place, node in enumerate(reached):
        grad, visits, d_log = (g[place] - mean) * share, column(walks.visits, walks)[place], zero
        if chain.stays:
            d_log = if_positive(visits, (g[place] - mean) * scores[place], 0.0)
            d_power += d_log * fast_log(visits)
            unvisited = zero
            if chain.explores and chain.floor.per_node:
                score = by_lane[layout.UNLISTED] * chain.floor.times[node]
                unvisited = (g[place] - mean) * score * chain.power / by_lane[layout.ADDED]
            elif chain.explores and chain.power == 1:
                log_stay = term_of(chain, walks, STAY, node) - top
                unvisited = if_positive(300.0 - log_stay, grad * fast_exp(log_stay), 0.0)
            grad = if_positive(visits - 1e-250, d_log * chain.power / visits, unvisited)
        g[place] = column(buffers.u[0], walks)[node] = grad
        column(buffers.d_target, walks)[node] = 0.0
        if chain.explores:  # a node without visits reads it, and must find no earlier overflow
            column(buffers.u[1], walks)[node] = 0.0
        for block in (RESTART, SOURCE, PASS):
            column(buffers.d_term[block], walks)[place] = 0.0
        column(buffers.d_term[STAY], walks)[place] = d_log
    column(out.power, walks)[0] = d_power
    return mean


@inline
def _backprop_unlisted(
    chain: Chain, totals: Floats, walks: Walks, mean: Lanes, d_stay: Column
) -> None:
    """Add the derivatives by `stay` as if no node were listed, less those of the listed."""
    by_lane, visits = column(walks.by_lane, walks), column(walks.visits, walks)
    of_other = 0.0 - mean * by_lane[layout.UNLISTED]
    of_candidate = of_other + by_lane[layout.D_REST] * by_lane[layout.UNLISTED]
    for feature in range(totals.shape[1]):
        d_stay[feature] += of_other * totals[0, feature] + of_candidate * totals[1, feature]
    for place, node in enumerate(walks.reached[: walks.used[0]]):
        d_log = (of_candidate if chain.graph.candidate[node] else of_other) * chain.floor.times[
            node
        ]
        _correlate(chain.nodes, node, if_positive(visits[place], 0.0 - d_log, 0.0), d_stay)


@inline
def _backprop_floor(chain: Chain, walks: Walks, buffers: Buffers, out: LaneGradients) -> None:
    """Each visit raises what the floor adds to all nodes.

    The derivatives by the log scores add up to 0, which gives the sum of the unlisted nodes'.
    """
    by_lane, visits = column(walks.by_lane, walks), column(walks.visits, walks)
    g, added, reached = (
        column(buffers.g, walks),
        by_lane[layout.ADDED],
        walks.reached[: walks.used[0]],
    )
    d_unlisted = d_added = filled(g, 0.0)
    for place in range(len(reached)):
        d_unlisted -= column(buffers.d_term[STAY], walks)[place]
        d_added += if_positive(visits[place], g[place], 0.0)
    d_added += d_unlisted * chain.power / added
    column(out.power, walks)[0] += d_unlisted * fast_log(added)
    column(out.floor, walks)[0] = d_added * by_lane[layout.VISITS] / float(len(chain.floor.times))
    for place, node in enumerate(reached):
        g[place] = column(buffers.u[0], walks)[node] = g[place] + d_added * chain.floor.per_node


@inline
def _onward(chain: Chain, walks: Walks, u: Column, node: int) -> Lanes:
    """go (P u) at an expanded node."""
    marks, total, targets = walks.marks[node], filled(u, 0.0), chain.graph.targets
    row = row_of(chain, node)
    if marks & layout.REWEIGHTED:
        for edge in range(row.first, row.end):
            weight = weight_of(chain, walks, marks, node, cell_of(row, edge), targets[edge])
            total = multiply_add(weight, u[targets[edge]], total)
    else:
        for edge in range(row.first, row.end):
            total = multiply_add(chain.cache.weights[cell_of(row, edge)], u[targets[edge]], total)
    return total * column(walks.factor, walks)[node]


@inline
def _solve_transposed(chain: Chain, walks: Walks, buffers: Buffers) -> None:
    """Gauss-Seidel against the forward order, until u has settled where the visits are."""
    u, reached = column(buffers.u[0], walks), walks.reached[: walks.used[0]]
    series = math.log(chain.tolerance) / math.log1p(-chain.least_prob)
    unfinished, sweeps = filled(u, 1.0), 0
    while any_positive(unfinished):
        change = size = filled(u, 0.0)
        for place in range(len(reached) - 1, -1, -1):
            node = reached[place]
            if walks.marks[node] & EXPANDED:
                visits, onward = _visits_sent(walks, node), _onward(chain, walks, u, node)
                onward = onward if chain.explores else if_positive(visits, onward, 0.0)
                value = column(buffers.g, walks)[place] + onward
                change, size = change + visits * abs(value - u[node]), size + visits * abs(value)
                u[node] = if_positive(unfinished, value, u[node])
        sweeps += 1
        if sweeps >= series or not chain.explores:
            excess = change - size * max(chain.tolerance * chain.least_prob, 1e-14)
            unfinished = if_positive(unfinished, excess, 0.0)
