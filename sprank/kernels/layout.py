"""The arrays that the kernels read, and the scratch memory that they write."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sprank.arrays import Floats, Indices, Ints
from sprank.kernels.compile import inline
from sprank.kernels.simd.lanes import CHUNK, Column, column
from sprank.kernels.simd.tiles import TILE

Tiles = NDArray[Any]

NODE_BLOCKS = ("restart", "source", "target", "stay", "pass")
RESTART, SOURCE, TARGET, STAY, PASS = range(len(NODE_BLOCKS))
EDGE_BLOCKS, EDGE = ("edge",), 0
MOST_GO = 0.99
"""With a `pass` block, no node passes on more than this. `model/blocks.py` has the same."""

PAST = 3
"""The sweeps over a core that are remembered."""

# The columns of `Topology.starts` and of `Topology.counts`.
NODES, NODE_TILES, EDGES, EDGE_TILES = range(4)
MERGES, UPDATES, IDLE, FORWARD, BACKWARD, CORE, LINKS = PLANNED = range(4, 11)
SEEDS, SOURCES, SLOTS = range(3)


class Topology(NamedTuple):
    """The graphs of a batch of queries, each with its recorded elimination, as flat arrays.

    A query's nodes are numbered from 0: seeds first, and other nodes without out-edges last.
    Isolated nodes, at least one, pad them to a multiple of CHUNK. The matrix is kept in *slots*:
    each node's diagonal, each edge's weight, one zero, and the entries that elimination fills in.
    """

    starts: Ints
    """[query + 1, section]: where each query's share of each array begins."""
    counts: Ints
    """[query, (seeds, nodes up to the last with an out-edge, slots)]."""
    edges: Indices
    """[edge, (source, target)]."""
    merges: Indices
    """[self-loop or parallel edge, (the slot that it adds to, its own)]."""
    updates: Indices
    """[step of the factorisation, (slot i->j, slot i->k, slot k->j, pivot k)]."""
    idle: Indices
    """The steps of the forward substitution that no seed feeds. Only the gradient needs them."""
    forward: Indices
    """[step of the forward substitution, (from, to, slot)]."""
    backward: Indices
    """The same for the back substitution."""
    core: Indices
    """[chunk of nodes that were not eliminated, (its nodes, where its links end)]."""
    links: Indices
    """[link, (source, slot)]: the core's entries, interleaved over the nodes of a chunk."""


class Features(NamedTuple):
    """Unscaled features as [tile, feature, row]; each query begins a new tile.

    Those beyond the offsets are look-ups: 1 + the place of an input that is 1 in the row, or 0.
    """

    node: Tiles
    edge: Tiles


class Parameters(NamedTuple):
    """The parameters of several walks. The last axis is the lane: one for each walk."""

    node_weights: Floats
    edge_weights: Floats
    """These two are [block, feature, lane], already divided by each feature's scale."""
    node_offsets: Floats
    edge_offsets: Floats
    restart_prob: Floats
    floor: Floats
    """Above 0 in all lanes, or in none."""
    power: Floats
    hops: Floats
    """[hop, lane]. It has no rows for a walk without an end."""
    has: tuple[bool, ...]
    """For each of the NODE_BLOCKS, whether the model has it."""
    exponential: bool
    equal_edges: bool
    stays: bool
    """Whether the score is more than pi: there is a `stay` block, a floor or a power."""
    tolerance: float
    """The L1 error allowed in pi."""
    score_tolerance: float
    """The one that a ranking promises for its scores. Infinite in training."""
    extrapolates: bool
    """Whether a core's sweeps are accelerated, which changes the digits below the tolerance."""
    terms: int
    """N for the paper's series; 0 for elimination."""
    lanes: tuple[int, ...]
    """A zero for each lane: its length gives the compiler their number."""


class Gradients(NamedTuple):
    """Each query's loss, and its derivatives by the fields of `Parameters`."""

    loss: Floats
    node_weights: Floats
    edge_weights: Floats
    restart_prob: Floats
    floor: Floats
    power: Floats
    hops: Floats


def gradients_for(params: Parameters, queries: int) -> Gradients:
    shapes = (getattr(params, name).shape[:-1] for name in Gradients._fields[1:])
    return Gradients(np.zeros(queries), *(np.zeros((queries, *shape)) for shape in shapes))


class Labels(NamedTuple):
    """The judged nodes of a batch, each query's sorted by falling grade, and their loss."""

    starts: Ints
    nodes: Indices
    grades: Floats
    worse: Ints
    """For each node, where the lower grades of its query begin."""
    classes: Ints
    """For each node, its grade's row and column in `margins`."""
    class_ends: Ints
    """For each node, where the run of its class ends."""
    margins: Floats
    """[better, worse]."""
    kind: int
    depth: int
    """The ranks that the loss `top` cares about."""


class Negatives(NamedTuple):
    """A query's unjudged candidates on a network, which count as grade 0.

    Their scores follow the judged nodes'. The last is the mean of all `unreached` ones, which is 0
    without a floor, and its derivative is that of one of them. So a loss takes time linear in the
    nodes reached.
    """

    size: int
    """0 where unjudged nodes are left out."""
    unreached: int
    end: int
    """Where their scores end."""
    margins: Floats
    """Between each of the query's judged nodes and grade 0."""


class Graph(NamedTuple):
    """One query's share of a `Topology` and its `Features`."""

    nodes: int
    size: int
    """With the padding."""
    seeds: int
    sources: int
    slots: int
    edges: Indices
    merges: Indices
    updates: Indices
    idle: Indices
    forward: Indices
    backward: Indices
    core: Indices
    links: Indices
    node_tiles: Tiles
    edge_tiles: Tiles


@inline
def clear(values: Floats) -> None:
    for place in range(len(values)):
        values[place] = 0.0


@inline
def padded(nodes: int) -> int:
    return (nodes // CHUNK + 1) * CHUNK


@inline
def graph_at(topology: Topology, features: Features, query: int) -> Graph:
    first, last, counts = topology.starts[query], topology.starts[query + 1], topology.counts[query]
    return Graph(
        last[NODES] - first[NODES],
        padded(last[NODES] - first[NODES]),
        counts[SEEDS],
        counts[SOURCES],
        counts[SLOTS],
        topology.edges[first[EDGES] : last[EDGES]],
        topology.merges[first[MERGES] : last[MERGES]],
        topology.updates[first[UPDATES] : last[UPDATES]],
        topology.idle[first[IDLE] : last[IDLE]],
        topology.forward[first[FORWARD] : last[FORWARD]],
        topology.backward[first[BACKWARD] : last[BACKWARD]],
        topology.core[first[CORE] : last[CORE]],
        topology.links[first[LINKS] : last[LINKS]],
        features.node[first[NODE_TILES] : last[NODE_TILES]],
        features.edge[first[EDGE_TILES] : last[EDGE_TILES]],
    )


class Scratch(NamedTuple):
    """Memory for the largest query of a batch. Each query uses it in turn, while it is in cache."""

    by_node: Floats
    by_edge: Floats
    by_slot: Floats
    by_link: Floats
    by_core: Floats


class Work(NamedTuple):
    """`Scratch` as named columns. The system is (diag(hold) - W^T) y = F, with visits hold * y."""

    restart: Column  # <weights, features> of that block, as are the next four
    source: Column
    target: Column
    stay: Column  # up to a constant for each query
    edge: Column
    go: Column  # with a `pass` block: its term, and then the chance of a move
    peak: Column  # under the exp link, the largest `arrival` among a node's out-edges
    outflow: Column  # the sum of a node's out-weights
    hold: Column  # outflow / go, with 1 for the outflow of a dangling node
    matrix: Column  # W by slot, with the negated pivots on the diagonal
    inverse: Column  # 1 / pivot
    mass: Column  # the right-hand side as substitution changes it, and in the end the visits
    link: Column  # the core's entries, in the order in which a sweep reads them
    leak: Column  # what leaves the core from a node: its column's sum
    entry: Column  # what enters the core at a node; the series iterates on all, so there it is pi0
    y: Column
    score: Column  # before normalising
    adjoint: Column  # the loss's derivatives: by `score`, then by the visits, then by pi0
    g: Column  # the derivatives by the visits, for the transposed system u = g + (1 - a) P u
    core_u: Column  # u on the core, while it is iterated
    gathered: Column  # a node's sum over its out-edges, during one transposed sweep
    onward: Column  # P u
    moved: Column  # the derivative by log(go)
    by_core: Floats  # for `core_of` and `past`
    lanes: tuple[int, ...]


@inline
def work_in(scratch: Scratch, lanes: tuple[int, ...], keep: bool) -> Work:
    """Columns that are not needed together share memory, to stay in cache. With `keep`, the
    solve leaves `source`, `target` and `outflow` intact."""
    node = scratch.by_node
    source, target, stay = column(node[1], lanes), column(node[2], lanes), column(node[3], lanes)
    outflow, y, score = column(node[4], lanes), column(node[10], lanes), column(node[11], lanes)
    hold, inverse, mass = outflow, target, source
    if keep:
        hold, inverse, mass = column(node[5], lanes), column(node[6], lanes), column(node[7], lanes)
    return Work(
        restart=column(node[0], lanes),
        source=source,
        peak=source,
        mass=mass,
        target=target,
        inverse=inverse,
        stay=stay,
        g=stay,
        onward=stay,
        outflow=outflow,
        hold=hold,
        leak=column(node[8], lanes),
        moved=column(node[8], lanes),
        go=column(node[13], lanes),
        entry=column(node[9], lanes),
        y=y,
        gathered=y,
        score=score,
        core_u=score,
        adjoint=column(node[12], lanes),
        edge=column(scratch.by_edge[0], lanes),
        matrix=column(scratch.by_slot[0], lanes),
        link=column(scratch.by_link[0], lanes),
        by_core=scratch.by_core,
        lanes=lanes,
    )


class Core(NamedTuple):
    """Copies of `Work`'s columns for the core's nodes in their order, for a sweep by chunks."""

    y: Column
    entry: Column
    leak: Column
    matrix: Column
    inverse: Column


@inline
def core_of(work: Work) -> Core:
    rows, lanes = work.by_core[2 * PAST :], work.lanes
    y, entry, leak = column(rows[0], lanes), column(rows[1], lanes), column(rows[2], lanes)
    return Core(y, entry, leak, column(rows[3], lanes), column(rows[4], lanes))


@inline
def past(work: Work, sweep: int) -> tuple[Column, Column]:
    """What a recent sweep left, and how far it moved, in the same order."""
    rows = work.by_core[2 * (sweep % PAST) :]
    return column(rows[0], work), column(rows[1], work)


def scratch_for(topology: Topology, lanes: int) -> Scratch:
    sizes = np.diff(topology.starts, axis=0).max(axis=0, initial=0)
    return Scratch(
        _rows(14, (sizes[NODE_TILES] + 1) * TILE, lanes),
        _rows(1, sizes[EDGE_TILES] * TILE, lanes),
        _rows(1, topology.counts[:, SLOTS].max(initial=0), lanes),
        _rows(1, sizes[LINKS], lanes),
        _rows(len(Core._fields) + 2 * PAST, sizes[CORE] * CHUNK, lanes),
    )


def _rows(rows: int, cells: int, lanes: int) -> Floats:
    """Rows that begin on cache lines, and in different sets of the cache."""
    return aligned_zeros(rows, (-(-cells // 512) * 512 + 24) * lanes)


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    """As Ray's shared arrays are, so that one compiled kernel serves everywhere."""
    view = array.view()
    view.flags.writeable = False
    return view


def aligned_zeros(*shape: int) -> Floats:
    """An array that begins on a cache line."""
    size = math.prod(shape)
    memory = np.zeros(size + 8)
    first = -memory.ctypes.data % 64 // 8
    return memory[first : first + size].reshape(shape)
