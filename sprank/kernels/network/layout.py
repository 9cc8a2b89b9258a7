"""The arrays that the network's kernels read, and the memory in which queries walk."""

import math
from typing import Any, NamedTuple

import numpy as np

from sprank.arrays import Flags, Floats, Indices, Ints
from sprank.kernels.compile import inline
from sprank.kernels.layout import NODE_BLOCKS
from sprank.kernels.simd.lanes import Column, column

WIDTH = 8
"""Queries that walk together: their values at one node fill a cache line."""
LANES = (0,) * WIDTH
_SKIMMED_NODES = 1 << 17
"""Up to so many, skimming all of `touched` costs less than keeping `touched_words`."""
LOOSE = 1e-2
"""From this tolerance up, a walk keeps near its seeds."""

# A node's marks.
HELD = 1
"""It was reached before the last hop. A node without marks has nothing but a residual."""
EXPANDED = 2
"""Its `factor` is set, and its out-neighbours are touched."""
STEERED = 4
"""Seed features change some of its out-edges."""
SHIFTED = 8
"""They change all of them."""
JUDGED = 16


class Wiring(NamedTuple):
    starts: Ints
    """Where each node's out-edges begin."""
    targets: Indices
    candidate: Flags


class Inputs(NamedTuple):
    """A model's inputs from one table, and the offsets of their scaling."""

    values: Floats
    """[input, row]."""
    offsets: Floats


class Seeds(NamedTuple):
    starts: Ints
    """Where each query's rows begin."""
    nodes: Indices
    candidate: Flags
    inputs: Inputs


class Rows(NamedTuple):
    """The weights of the nodes' out-edges, for those nodes that have been weighed."""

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
"""How far before a row stand the chance of a move, where the node is no seed, and the row's sum."""


def rows_for(wiring: Wiring) -> Rows:
    """With room for all: memory that is never written costs nothing.

    The link also runs over the cells after a row, where garbage could be slow subnormal numbers.
    """
    nodes = len(wiring.candidate)
    cells = np.zeros((2, len(wiring.targets) + GO * nodes + WIDTH))
    return Rows(np.zeros(nodes, np.int64), np.zeros(2, np.int64), *cells)


class Point(NamedTuple):
    """One model's walk, as far as it is the same for all queries."""

    nodes: Inputs
    edges: Inputs
    node_weights: Floats
    seed_weights: Floats
    """These two are [block, input of that table]."""
    edge_weights: Floats
    terms: Floats
    """[block, node]: <weights, the node's own features>. Without columns, each use computes it."""
    rows: Rows
    hops: Floats
    """Empty for a walk without an end."""
    restart_prob: float
    least_prob: float
    """No node restarts less often."""
    power: float
    top_stay: float
    tolerance: float
    exponential: bool
    equal_edges: bool
    """Then a row has one cell for all its edges."""
    steers: bool
    """Whether an edge's weight depends on a feature of the seeds."""
    stays: bool
    passes: bool
    explores: bool
    """Whether to touch all that edges lead to, with weight or without: see `differentiate`."""
    ranks: bool
    """Whether the scores are for a ranking, which counts the queries with doubtful scores."""


class Walks(NamedTuple):
    """Arrays of [node, lane] are 0 outside `reached`, so what no query reaches costs nothing."""

    marks: Indices
    touched: Indices
    """A bit for each node, in words of 64."""
    touched_words: Indices
    """On a large graph, a bit for each of those words. Otherwise it is empty."""
    reached: Indices
    """The touched nodes, in order."""
    used: Ints
    """How many those are, and how many slots are taken."""
    slots: Indices
    """For each node that is a seed in any lane, its row in the next four; for others, 0."""
    seeded: Indices
    """The node in each slot."""
    seed_terms: Floats
    """[block, slot, lane]."""
    gains: Floats
    """[slot, lane]: under exp, what multiplies the weight of an edge into the seed."""
    restart_slopes: Floats
    """[slot, lane]: of pi0, by the link's argument."""
    pushed: Floats
    """For a walk without an end: the visits that have been passed on."""
    factor: Floats
    """go over the sum of the node's out-weights."""
    shift: Floats
    """What is added to the argument of each of its out-edges."""
    waves: Floats
    """[hop, node, lane]: each x_k, for a walk that ends. The last, or only, is the residual."""
    visits: Floats
    scores: Floats
    """These two are [place in `reached`, lane]."""
    by_lane: Floats
    """[one of `BY_LANE`, lane]."""
    lanes: tuple[int, ...]
    """An entry for each, so that the kernels are compiled for their number."""


UNWEIGHTED, LEAST_START, TOP, SHARE, ALLOWED, UNPROVEN, LOST = BY_LANE = range(7)
"""Whether no seed has weight, and the least of pi0 that should be above 0.

score = exp(log score - TOP) * SHARE. ALLOWED is the residual to aim at, and infinite once it is
out of reach. UNPROVEN is the error in the visits of a walk that ended short of its tolerance.
LOST is the most that underflow can cost the visits at a node that the lane has left.
"""


def walks_for(nodes: int, most_seeds: int, hop_weights: int, width: int = WIDTH) -> Walks:
    """It serves smaller graphs too, and its size changes no result."""
    slots = min(width * most_seeds, nodes) + 1
    words = nodes // 64 + 1
    bits = (np.zeros(n, np.uint64) for n in (words, (words // 64 + 1) * (nodes > _SKIMMED_NODES)))
    lists = (
        np.zeros(nodes, np.uint32),
        np.zeros(2, np.int64),
        *(np.zeros(n, np.uint32) for n in (nodes, slots)),
    )
    by_node = *[(nodes,)] * 3, (max(hop_weights, 1), nodes)
    by_slot = (len(NODE_BLOCKS), slots), *[(slots,)] * 2
    shapes = *by_slot, *by_node, *[(nodes + WIDTH,)] * 2, (len(BY_LANE),)
    arrays: list[Any] = [lanes_of(*shape, width=width) for shape in shapes]
    return Walks._make([np.zeros(nodes, np.uint8), *bits, *lists, *arrays, (0,) * width])


def lanes_of(*shape: int, width: int = WIDTH) -> Floats:
    """Zeros of [*shape, lane], on cache lines."""
    size = math.prod(shape) * width
    memory = np.zeros(size + WIDTH)
    first = -memory.ctypes.data % 64 // 8
    return memory[first : first + size].reshape(*shape, width)


@inline
def lanes(array: Floats, walks: Walks) -> Column:
    return column(array, walks.lanes)


@inline
def residual_of(walks: Walks) -> Column:
    """The visits that have not been passed on."""
    return lanes(walks.waves[len(walks.waves) - 1], walks)
