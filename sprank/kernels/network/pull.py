"""One query's hops over a whole small network, with the bits of pushing and hardly a branch.

Each node sums its in-edges in the order of their sources, as pushes would. Nodes of like in-degree
do so side by side (the sliced ELLPACK format), so every loop is long or as long as the last.
"""

from typing import Any, NamedTuple

import numpy as np

from sprank.arrays import Floats, Indices, Ints, groups_of, ranges, sizes_of, starts_of
from sprank.kernels.compile import inline
from sprank.kernels.layout import aligned_zeros
from sprank.kernels.network.chain import cell_of, row_of
from sprank.kernels.network.frontier import list_reached, set_bit
from sprank.kernels.network.layout import BASE, GO, LEAST_START, OUTFLOW, Chain, Walks
from sprank.kernels.network.scores import negligible_visits
from sprank.kernels.network.seeds import go_of
from sprank.kernels.network.top_k import NO_NODES
from sprank.kernels.precision import LEAST_GO
from sprank.kernels.simd.lanes import (
    CHUNK,
    Column,
    Lanes,
    chunked,
    column,
    filled,
    gather,
    lane,
    multiply_add,
    no_unrolling,
)

_MOST_CELLS = 1 << 18
"""Of nodes and edges. A larger network would outgrow the cache, and be slow to change."""
_PUSH_COST = 12
"""Of an edge, in pulled ones."""
_MOST_FACTOR = 1e14
"""Within this and its inverse, `precision.lost_at` has nothing to report."""
_ONE, _CHUNK, _1 = (0,), (0,) * CHUNK, np.uint64(1)


class InEdges(NamedTuple):
    """A weighed chain, transposed. A node's place is its rank by in-degree."""

    places: Indices
    nodes: Indices
    """At each place."""
    starts: Ints
    """The first step of each CHUNK of places with edges. A step has one for each, or weight 0."""
    sources: Indices
    """As places."""
    weights: Floats
    factors: Floats
    """By place, as `Walks.factor` without any seeds."""
    savings: Floats
    """By node: what pushing from it may cost, over what pulling costs."""


NO_IN_EDGES = InEdges._make(
    [NO_NODES, NO_NODES, np.empty(0, np.int64), NO_NODES, *np.empty((3, 0))]
)


def in_edges_of(chain: Chain) -> InEdges:
    """For a chain with all its rows weighed. Empty where pulling does not apply."""
    (starts, targets, _), cache, hops = chain.graph, chain.cache, len(chain.hops) - 1
    size, degrees = len(starts) - 1, sizes_of(starts)
    if hops < 1 or size + len(targets) > _MOST_CELLS or (chain.reweighs and not chain.exponential):
        return NO_IN_EDGES
    rows, sources = cache.places - cache.used[BASE], groups_of(starts)
    with np.errstate(all="ignore"):
        go = cache.weights[rows - GO]
        factors = np.where(degrees > 0, go / cache.weights[rows - OUTFLOW], 0.0)
    usual = (go > LEAST_GO) & (factors > 1 / _MOST_FACTOR) & (factors < _MOST_FACTOR)
    if not len(targets) or not usual[degrees > 0].all():
        return NO_IN_EDGES
    counts = np.bincount(targets, minlength=size)
    nodes, places = (-counts).argsort(), np.empty(size, np.int64)
    places[nodes], longest = np.arange(size), counts[nodes[::CHUNK]]
    steps = starts_of(longest)
    cells, order = np.empty(len(targets), np.int64), targets.astype(np.min_scalar_type(size))
    cells[order.argsort(kind="stable")] = CHUNK * ranges(steps[places // CHUNK], counts)
    cells += places[targets] % CHUNK
    pulled, weights = np.zeros(CHUNK * steps[-1], np.uint32), np.zeros(CHUNK * steps[-1])
    pulled[cells] = places[sources]
    weights[cells] = 1.0 if chain.equal_edges else cache.weights[ranges(rows, degrees)]
    paths: Any = np.zeros(size)
    for _ in range(min(hops, 4)):
        paths = degrees + np.bincount(sources, paths[targets], size)
    indices = places.astype(np.uint32), nodes.astype(np.uint32), starts_of(longest[longest > 0])
    savings = _PUSH_COST * paths / (hops * (len(pulled) + size) + 4 * size)
    padded = np.append(factors[nodes], np.zeros(-size % CHUNK))
    return InEdges(*indices, pulled, weights, padded, savings)


def memory_for(nodes: int) -> Floats:
    """The five arrays of `pull`, by place."""
    return aligned_zeros(5, CHUNK * (min(nodes, _MOST_CELLS) // CHUNK + 1))


@inline
def repays(walks: Walks, edges: InEdges) -> bool:
    """Whether to pull for the seeds that have started."""
    total = 0.0
    for slot in range(walks.used[1] if len(edges.places) and not len(walks.touched_words) else 0):
        total += edges.savings[walks.seeded[slot + 1]]
        no_unrolling()
    return total > 1


@inline
def pull(chain: Chain, walks: Walks, edges: InEdges, memory: Floats) -> bool:
    """From `start_walks` to `reached` and `visits`, for one lane.

    If this returns False, or the query is counted as imprecise, only pushing gives its answer.
    """
    factors, gains = column(memory[0], _ONE), column(memory[1], _ONE)
    visits, sent = column(memory[2], _ONE), column(memory[3], _ONE)
    following = column(memory[4], _ONE)
    for chunk in range(len(edges.factors) // CHUNK):
        chunked(factors)[chunk], chunked(gains)[chunk] = column(edges.factors, _CHUNK)[chunk], 1.0
        chunked(visits)[chunk] = chunked(sent)[chunk] = chunked(following)[chunk] = 0.0
        no_unrolling()
    usual = _first_hop(chain, walks, edges, factors, gains, visits, following)
    for k in range(1, len(chain.hops)):
        hop = chain.hops[k]
        for chunk in range(np.uint64(len(edges.starts) - 1)):
            if k == 1:
                total = chunked(following)[chunk]
            else:
                total = _arrivals(edges, chunk, sent, chunked(gains)[chunk])
            chunked(visits)[chunk] += hop * total
            chunked(following)[chunk] = total * chunked(factors)[chunk]
        sent, following = following, sent
    _list_visits(walks, edges.places, memory[2], negligible_visits(chain))
    walks.by_lane[LEAST_START, 0] = 0.0  # unknown, like the least chance of a step
    return usual


@inline
def _arrivals(edges: InEdges, chunk: int, sent: Column, gains: Lanes) -> Lanes:
    weights = column(edges.weights, _CHUNK)
    total = filled(weights, 0.0)
    for step in range(edges.starts[chunk], edges.starts[chunk + _1]):
        arriving = gather(sent, edges.sources, CHUNK * step)
        total = multiply_add(weights[step] * gains, arriving, total)
        no_unrolling()
    return total


@inline
def _first_hop(
    chain: Chain,
    walks: Walks,
    edges: InEdges,
    factors: Column,
    gains: Column,
    visits: Column,
    out: Column,
) -> bool:
    """Push from the seeds. They change their own factors, and those of the nodes before them."""
    usual, pi0 = True, column(walks.hop_visits[0], _ONE)
    for slot in range(1, walks.used[1] + 1 if chain.reweighs else 0):
        place = edges.places[walks.seeded[slot]]
        gains[place], chunk = column(walks.gains, _ONE)[slot], place // CHUNK
        usual &= lane(gains[place], 0) < np.inf
        if chunk + 1 < len(edges.starts):
            for step in range(edges.starts[chunk], edges.starts[chunk + 1]):
                source = edges.sources[np.uint64(CHUNK * step + place % CHUNK)]
                set_bit(walks.touched, np.uint64(edges.nodes[source]))
                no_unrolling()
    list_reached(walks)
    for node in walks.reached[: walks.used[0]]:
        row, place, outflow = row_of(chain, node), edges.places[node], filled(out, 0.0)
        for edge in range(row.first, row.end):
            gain = gains[edges.places[chain.graph.targets[edge]]]
            outflow += chain.cache.weights[cell_of(row, edge)] * gain
            no_unrolling()
        if row.first < row.end:
            go = lane(go_of(chain, walks, node), 0)
            factors[place] = factor = go / lane(outflow, 0)
            usual &= (go > LEAST_GO) & (factor > 1 / _MOST_FACTOR) & (factor < _MOST_FACTOR)
        if walks.slots[node]:
            visits[place], sent = chain.hops[0] * pi0[node], pi0[node] * factors[place]
            usual, pi0[node] = usual & (lane(pi0[node], 0) < np.inf), 0.0
            for edge in range(row.first, row.end):
                target = edges.places[chain.graph.targets[edge]]
                weight = chain.cache.weights[cell_of(row, edge)] * gains[target]
                out[target] = multiply_add(weight, sent, out[target])
                no_unrolling()
    return usual


@inline
def _list_visits(walks: Walks, places: Indices, visits: Floats, least: float) -> None:
    """Touch no node that has no visits, since a score may cost a log and an exp."""
    count, listed = np.uint64(0), column(walks.visits, _ONE)
    for word in range((len(places) + 63) // 64):
        bits, bit = walks.touched[word], _1
        for node in range(np.uint64(64 * word), np.uint64(min(64 * word + 64, len(places)))):
            found = visits[places[node]]
            bits |= bit * np.uint64(found != 0)
            walks.reached[count], listed[count] = node, 0.0 if found < least else found
            count, bit = count + np.uint64(bits & bit != 0), bit << _1
            no_unrolling()
        walks.touched[word] = bits
    walks.used[0] = count
