"""The arrays that the network's kernels read, and the memory in which queries walk."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sprank.arrays import Flags, Floats, Indices, Ints
from sprank.kernels.compile import inline, kernel
from sprank.kernels.layout import NODE_BLOCKS, aligned_zeros, read_only
from sprank.kernels.simd.lanes import Column, column

WIDTH = 8
"""Queries that walk together: their values at one node fill a cache line."""
LANES = (0,) * WIDTH
_SCANNED_NODES = 1 << 17
"""Up to this many nodes, scanning all of `touched` costs less than keeping `touched_words`."""
LOOSE = 1e-2
"""From this tolerance up, a walk keeps near its seeds."""

# A node's marks.
INNER = 1
"""It was reached before the last hop. A node without marks has nothing but a residual."""
EXPANDED = 2
"""Its `factor` is set, and its out-neighbours are touched."""
REWEIGHTED = 4
"""Seed features change some of its out-edges."""
SHIFTED = 8
"""They change all of them."""
SKIPPED = 16
"""For one query's loss, it is no negative, or with an allow list it is one. For its ranking, it
is excluded."""


class Adjacency(NamedTuple):
    """A network's out-edges in CSR form, and which of its nodes may be ranked."""

    starts: Ints
    targets: Indices
    candidate: Flags


def at_targets(graph: Adjacency, by_node: NDArray[Any]) -> NDArray[Any]:
    """`by_node[graph.targets]`, without the wider indices that NumPy would make first."""
    out = np.empty(len(graph.targets), by_node.dtype)
    _take(read_only(by_node), read_only(graph.targets), out)
    return out


@kernel
def _take(values: NDArray[Any], places: Indices, out: NDArray[Any]) -> None:
    for at in range(len(out)):
        out[at] = values[places[at]]


class Inputs(NamedTuple):
    """A model's inputs from one table, and the offsets of their scaling."""

    values: Floats
    """[input, row]. Beyond the offsets come the `look_ups`."""
    offsets: Floats


@inline
def look_ups(inputs: Inputs, row: int) -> range:
    """Where `values` has 1 + the place of each input that is 1 in this row. Zeros follow them."""
    end = len(inputs.offsets)
    while end < len(inputs.values) and inputs.values[end, row]:
        end += 1
    return range(len(inputs.offsets), end)


class CandidateLists(NamedTuple):
    """Each query's allow list or deny list, in CSR form. An empty deny list changes nothing."""

    starts: Ints
    nodes: Indices
    """An allow list rises, and has only nodes that the network and the seeds let be ranked."""
    allows: Flags
    """By query: whether its list is of its only candidates, and not of nodes that are none."""


def list_of(nodes: Indices, allows: bool) -> CandidateLists:
    """For one query."""
    arrays = np.array([0, len(nodes)]), nodes.astype(np.uint32), np.array([allows])
    return CandidateLists(*map(read_only, arrays))


NO_LIST = list_of(np.empty(0), allows=False)


class Seeds(NamedTuple):
    """Each query's seeds in CSR form, and its candidates."""

    starts: Ints
    nodes: Indices
    candidate: Flags
    inputs: Inputs
    lists: CandidateLists


class RowCache(NamedTuple):
    """The rows of the weight matrix that have been computed so far."""

    places: Ints
    """By node: where its row begins, plus the base. It has none unless that exceeds the base."""
    used: Ints
    """[(BASE, END)]. Both only grow, so raising the base to the end forgets all rows at once."""
    weights: Floats
    """Each row follows its `GO` and its `OUTFLOW`."""
    arguments: Floats
    """Of the link, in the same cells. Under exp, the largest of each row is 0."""


BASE, END = range(2)
GO, OUTFLOW = 2, 1
"""The offsets back from a row to its chance of a move (for a node that is no seed) and its sum."""
SPAN = 1024
"""Threads weigh the rows in ranges that begin at multiples of this."""


def cells_for(nodes: int, edges: int) -> int:
    return edges + GO * nodes + WIDTH * (nodes // SPAN + 1)


def cache_for(graph: Adjacency, grows: bool = False) -> RowCache:
    """With room for all, twice if it `grows`: memory that is never written costs nothing.

    The link also runs over the cells after a row, where garbage could be slow subnormal numbers.
    """
    nodes = len(graph.candidate)
    cells = np.zeros((2, (1 + grows) * cells_for(nodes, len(graph.targets))))
    return RowCache(np.zeros(nodes, np.int64), np.zeros(2, np.int64), cells[0], cells[1])


class Floor(NamedTuple):
    """What a model with a floor needs for the nodes that a walk does not reach."""

    per_node: float
    """floor / n."""
    times: Floats
    """Each node's holding time, exp(<stay, its own features>), as a share of the longest."""
    total: float
    of_candidates: float
    """These two are sums of `times`."""
    order: Indices
    """The candidates by falling time. Ties are in a ranking's order."""
    tie_ends: Ints
    """For each place in `order`, where the equal times end."""


NO_FLOOR = Floor(0.0, np.empty(0), 0.0, 0.0, np.empty(0, np.uint32), np.empty(0, np.int64))


class Chain(NamedTuple):
    """One model's Markov chain on a network, as far as it is the same for all queries."""

    graph: Adjacency
    nodes: Inputs
    edges: Inputs
    node_weights: Floats
    seed_weights: Floats
    edge_weights: Floats
    """These three are [block, input of that table]."""
    terms: Floats
    """[block, node]: <weights, the node's own features>. Without columns, each use computes it."""
    cache: RowCache
    hops: Floats
    """Empty for a walk without an end."""
    restart_prob: float
    least_prob: float
    """No node restarts less often."""
    floor: Floor
    power: float
    top_stay: float
    tolerance: float
    exponential: bool
    equal_edges: bool
    """Then a row has one cell for all its edges."""
    reweighs: bool
    """Whether an edge's weight depends on a feature of the seeds."""
    stays: bool
    passes: bool
    explores: bool
    """Whether to touch all that edges lead to, with weight or without: see `differentiate`."""
    ranks: bool
    """Whether the scores are for a ranking, which counts the queries with imprecise scores."""


class Walks(NamedTuple):
    """Arrays of [node, lane] are 0 outside `reached`, so what no query reaches costs nothing."""

    marks: Indices
    touched: Indices
    """A bit for each node, in words of 64."""
    touched_words: Indices
    """On a large graph, a bit for each of those words. Otherwise it is empty."""
    reached: Indices
    """The touched nodes, in order."""
    reached_before: Indices
    """A copy, while a floor adds to them."""
    used: Ints
    """How many those are, and how many slots are taken."""
    slots: Indices
    """For each node that is a seed in any lane, its row in the next five; for others, 0."""
    seeded: Indices
    """The node in each slot."""
    is_seed: Floats
    """[slot, lane]: 1 or 0."""
    seed_terms: Floats
    """[block, slot, lane]."""
    gains: Floats
    """[slot, lane]: under exp, what multiplies the weight of an edge into the seed."""
    restart_grads: Floats
    """[slot, lane]: of pi0, by the link's argument."""
    pushed: Floats
    """For a walk without an end: the visits that have been passed on."""
    factor: Floats
    """go over the sum of the node's out-weights."""
    shift: Floats
    """What is added to the argument of each of its out-edges."""
    hop_visits: Floats
    """[hop, node, lane]: each x_k, for a walk that ends. The last, or only, is the residual."""
    visits: Floats
    scores: Floats
    """These two are [place in `reached`, lane]."""
    by_lane: Floats
    """[one of `BY_LANE`, lane]."""
    lanes: tuple[int, ...]
    """An entry for each, so that the kernels are compiled for their number."""


BY_LANE = range(12)
UNWEIGHTED, LEAST_START, TOP, SHARE, ALLOWED, UNPROVEN, LOST = BY_LANE[:7]
"""Whether no seed has weight, and the least of pi0 that should be above 0.

score = exp(log score - TOP) * SHARE. ALLOWED is the residual to aim at, and infinite once it is
out of reach. UNPROVEN is the error in the visits of a walk that ended short of its tolerance.
LOST is the most that underflow can cost the visits at a node that the lane has left.
"""
VISITS, ADDED, UNLISTED, REST, D_REST = BY_LANE[7:]
"""With a floor: the sum of the visits, and what is added to each node's.

A node that the lane does not list scores UNLISTED times its `Floor.times`. REST is the sum of such
scores over a loss's negatives, and D_REST the loss's derivative by each of them.
"""


def walks_for(nodes: int, most_seeds: int, hop_weights: int, width: int) -> Walks:
    """It serves smaller graphs too, and its size changes no result."""
    slots, words = min(width * most_seeds, nodes) + 1, nodes // 64 + 1
    summary = words // 64 + 1 if nodes > _SCANNED_NODES else 0
    bits = np.zeros(nodes, np.uint8), np.zeros(words, np.uint64), np.zeros(summary, np.uint64)
    reached = np.zeros(nodes, np.uint32), np.zeros(nodes, np.uint32), np.zeros(2, np.int64)
    seeds = np.zeros(nodes, np.uint32), np.zeros(slots, np.uint32)
    by_slot = (slots,), (len(NODE_BLOCKS), slots), (slots,), (slots,)
    by_node = (nodes,), (nodes,), (nodes,), (max(hop_weights, 1), nodes)
    shapes = *by_slot, *by_node, (nodes + WIDTH,), (nodes + WIDTH,), (len(BY_LANE),)
    columns = (aligned_zeros(*shape, width) for shape in shapes)
    return Walks._make([*bits, *reached, *seeds, *columns, (0,) * width])


@inline
def residual_of(walks: Walks) -> Column:
    """The visits that have not been passed on."""
    return column(walks.hop_visits[len(walks.hop_visits) - 1], walks)
