"""The few weights that a query's seeds change, and its restarts."""

import math
from typing import Any

import numpy as np

from sprank.arrays import Indices, Ints
from sprank.kernels.compile import inline
from sprank.kernels.layout import PASS, RESTART, SOURCE, TARGET
from sprank.kernels.network import layout
from sprank.kernels.network.chain import Row, cell_of, dot, go_from, link, own_term, row_of, weigh
from sprank.kernels.network.frontier import touch
from sprank.kernels.network.layout import EXPANDED, REWEIGHTED, SHIFTED, Chain, Seeds, Walks
from sprank.kernels.precision import finite_or_nan
from sprank.kernels.simd.elementary import fast_exp
from sprank.kernels.simd.lanes import (
    Lanes,
    any_positive,
    column,
    filled,
    if_positive,
    maximum,
    no_unrolling,
)

FAR, _FAR_SUM = 200.0, 1e200
"""A seed's term beyond the first gets an infinite gain. Its row's sum is then not below the second,
and the row is weighed afresh, shifted so that exp neither overflows nor loses it."""


@inline
def argument_of(chain: Chain, walks: Walks, source: int, cell: int, target: int) -> Lanes:
    arrival = column(walks.seed_terms[TARGET], walks)[walks.slots[target]]
    return chain.cache.arguments[cell] + arrival + column(walks.shift, walks)[source]


@inline
def weight_of(chain: Chain, walks: Walks, marks: int, source: int, cell: int, target: int) -> Lanes:
    """An edge's weight. In a lane that no seed changes, each branch gives the same bits."""
    shift = column(walks.shift, walks)
    if not marks & REWEIGHTED:
        return filled(shift, chain.cache.weights[cell])
    if not chain.exponential:
        return link(chain, argument_of(chain, walks, source, cell, target))
    near = chain.cache.weights[cell] * column(walks.gains, walks)[walks.slots[target]]
    if not marks & SHIFTED:
        return near
    far = link(chain, argument_of(chain, walks, source, cell, target))
    return if_positive(abs(shift[source]), far, near)


@inline
def term_of(chain: Chain, walks: Walks, block: int, node: int) -> Lanes:
    return own_term(chain, block, node) + column(walks.seed_terms[block], walks)[walks.slots[node]]


@inline
def go_of(chain: Chain, walks: Walks, node: int) -> Lanes:
    """The chance of a move from a node whose row is cached."""
    if chain.passes and walks.slots[node]:
        return go_from(chain, term_of(chain, walks, PASS, node))
    cell = row_of(chain, node).place - np.uint64(layout.GO)
    return filled(column(walks.shift, walks), chain.cache.weights[cell])


@inline
def expand(chain: Chain, walks: Walks, node: int) -> None:
    """Prepare a node for the first query that leaves it."""
    if chain.cache.places[node] <= chain.cache.used[layout.BASE]:
        weigh(chain, node)
    row, shift, marks = row_of(chain, node), column(walks.shift, walks), EXPANDED
    outflow = filled(shift, chain.cache.weights[row.place - np.uint64(layout.OUTFLOW)])
    if chain.reweighs:
        if walks.slots[node] and not chain.exponential:  # under exp, the source's term cancels
            shift[node] = column(walks.seed_terms[SOURCE], walks)[walks.slots[node]]
        outflow, marks = _reweigh(chain, walks, node, row)
        is_far = if_positive(_FAR_SUM - outflow, filled(shift, 0.0), 1.0)
        if chain.exponential and any_positive(is_far):
            top = filled(shift, -np.inf)
            for edge in range(row.first, row.end):
                own = argument_of(chain, walks, node, cell_of(row, edge), chain.graph.targets[edge])
                top = maximum(top, own)
                no_unrolling()
            shift[node] = if_positive(is_far, if_positive(abs(top), 0.0 - top, 1.0), 0.0)
            outflow, marks = _reweigh(chain, walks, node, row)
    go, outflow = go_of(chain, walks, node), finite_or_nan(outflow)
    factor = maximum(5e-324, go / outflow)  # so that 0 is only for a node without a way on
    column(walks.factor, walks)[node] = if_positive(outflow, factor, outflow)
    walks.marks[node] = marks


@inline
def _reweigh(chain: Chain, walks: Walks, node: int, row: Row) -> tuple[Lanes, int]:
    """The sum of a node's out-weights, and its marks."""
    shift, slots = column(walks.shift, walks), walks.slots[node]
    outflow, shifted = filled(shift, 0.0), SHIFTED * any_positive(abs(shift[node]))
    marks: Any = np.uint8(REWEIGHTED | shifted)
    for edge in range(row.first, row.end):
        target = chain.graph.targets[edge]
        slots |= walks.slots[target]
        outflow += weight_of(chain, walks, marks, node, cell_of(row, edge), target)
        no_unrolling()
    return outflow, EXPANDED | REWEIGHTED * (slots != 0) | shifted


@inline
def start_walks(chain: Chain, seeds: Seeds, queries: Ints, walks: Walks) -> None:
    """Give each query a lane, with its seeds' terms, and pi0 as its first visits."""
    used = 0
    for at, query in enumerate(queries):
        for row in range(seeds.starts[query], seeds.starts[query + 1]):
            node = seeds.nodes[row]
            if not walks.slots[node]:
                used += 1
                walks.slots[node], walks.seeded[used] = used, node
                touch(walks, node)
            walks.is_seed[walks.slots[node], at] = 1.0
            for block in range(len(chain.seed_weights)):
                term = dot(seeds.inputs, chain.seed_weights[block], row)
                walks.seed_terms[block, walks.slots[node], at] = term
        _restarts(chain, seeds.nodes[seeds.starts[query] : seeds.starts[query + 1]], walks, at)
    walks.used[1] = used
    for slot in range(used + 1):
        term = column(walks.seed_terms[TARGET], walks)[slot]
        column(walks.gains, walks)[slot] = if_positive(abs(term) - FAR, np.inf, fast_exp(term))


@inline
def _restarts(chain: Chain, nodes: Indices, walks: Walks, at: int) -> None:
    own, pi0, top, total = walks.seed_terms[RESTART], walks.hop_visits[0], -np.inf, 0.0
    least = np.inf
    for node in nodes:
        top = max(top, own_term(chain, RESTART, node) + own[walks.slots[node], at])
    for node in nodes:
        argument = own_term(chain, RESTART, node) + own[walks.slots[node], at]
        weight = math.exp(argument - top) if chain.exponential else max(argument, 0.0)
        grad = weight if chain.exponential else 1.0 * (argument >= 0)
        pi0[node, at], walks.restart_grads[walks.slots[node], at] = weight, grad
        total += weight
        least = min(least, weight) if chain.exponential or weight else least
    total = finite_or_nan(total)
    for node in nodes:
        pi0[node, at] = pi0[node, at] / total if total else 1 / len(nodes)
        walks.restart_grads[walks.slots[node], at] *= 1 / total if total else 0.0
    walks.by_lane[layout.UNWEIGHTED, at] = len(nodes) > 0 and not total
    walks.by_lane[layout.LEAST_START, at] = least / total if total else 1 / len(nodes)
