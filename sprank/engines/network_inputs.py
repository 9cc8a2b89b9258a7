"""Into a network's kernels and out again, for its engine and for serving."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sprank.arrays import Flags, Floats, Indices, Ints
from sprank.datasets.inputs import as_stored, columns, inputs_in
from sprank.datasets.network import PlainTable
from sprank.engines.order import best_first, finite, tied
from sprank.kernels.layout import MOST_GO, NODE_BLOCKS, PASS, SOURCE, STAY, TARGET, Points
from sprank.kernels.network.layout import BASE, END, Inputs, Point, Rows, Seeds, Walks
from sprank.kernels.network.rows import project
from sprank.model import Model
from sprank.model.blocks import Side

NETWORK_TOLERANCE = 1e-6


class GraphInputs(NamedTuple):
    """What a model reads of a graph."""

    nodes: Inputs
    edges: Inputs
    node_rows: Ints
    seed_rows: Ints
    """Which of the model's node inputs come from the nodes, and which from the seeds."""


def point_of(
    points: Points, tables: GraphInputs, rows: Rows, tolerance: float, sparse: bool = False
) -> Point:
    """The first of `points`. It takes `rows` over, and has none weighed yet.

    If walks are `sparse`, nothing is done for every node, unless the error bound needs it.
    """
    by_input, endless = points.node_weights[:, :, 0], not len(points.hops)
    of_nodes, of_seeds = by_input.take(tables.node_rows, 1), by_input.take(tables.seed_rows, 1)
    tabled = not sparse or (endless and (points.stays or points.passes))
    terms = np.zeros((len(NODE_BLOCKS), len(rows.places) * tabled))
    for block, out in zip(of_nodes, terms, strict=True):
        if tabled and block.any():
            project(tables.nodes, block, out)
    top_pass = terms[PASS].max() if terms.size and points.passes else 0.0
    steers = bool(of_seeds[SOURCE].any() or of_seeds[TARGET].any())
    rows.used[BASE] = rows.used[END]
    if points.exponential and not steers:  # then nothing reads the arguments again
        rows = rows._replace(arguments=rows.weights)
    return Point(
        tables.nodes,
        tables.edges,
        of_nodes,
        of_seeds,
        points.edge_weights[:, 0].copy(),
        terms,
        rows,
        hops=points.hops[:, 0].copy(),
        restart_prob=points.restart_prob.item(),
        least_prob=_least_prob(points, top_pass, of_seeds[PASS].any()),
        power=points.power.item(),
        top_stay=terms[STAY].max().item() if terms.size and points.stays else 0.0,
        tolerance=tolerance,
        exponential=points.exponential,
        equal_edges=points.equal_edges,
        steers=steers,
        stays=points.stays,
        passes=points.passes,
        explores=False,
        ranks=True,
    )


def scores_of(walks: Walks, at: int | Ints, nodes: Indices) -> Floats:
    """In one lane, or each node's in its own."""
    reached = walks.reached[: walks.used[0]]
    places = np.searchsorted(reached, nodes)
    found = places < len(reached)
    found[found] = reached[places[found]] == nodes[found]
    return np.where(found, walks.scores[places, at], 0.0)


def in_order(nodes: Indices, scores: Floats, starts: Ints) -> tuple[Ints, Floats]:
    """Each query's nodes from the best down, and their scores with ties made equal."""
    places, scores = nodes.astype(np.int64), tied(finite(scores), starts)
    order = best_first(scores, places, starts)
    return places[order], scores[order]


def _least_prob(points: Points, top_pass: float, seeds_pass: bool) -> float:
    """The least restart probability of any node, whatever the query."""
    a = points.restart_prob.item()
    if not points.passes:
        return a
    own = a / (a + (1 - a) * math.exp(np.clip(top_pass, -20, 700)))
    return 1 - MOST_GO if seeds_pass else max(own, 1 - MOST_GO)


def inputs_of(table: PlainTable, model: Model, side: Side) -> tuple[Inputs, Ints]:
    """Those of the model's inputs that come from this table, and their places among them all."""
    names, values = inputs_in(table, model, side), table.values
    if not as_stored(table, model, side):
        values = np.empty((len(names), table.starts[-1]))
        for row, column in zip(values, columns(table, model, side), strict=True):
            row[:] = column
    offsets = np.array([model.scale_of(side, name).offset for name in names], np.float64)
    places = np.flatnonzero([name in names for name in model.inputs(side)])
    return Inputs(read_only(values), offsets), places


def seeds_of(starts: Ints, nodes: Indices, candidate: Flags, inputs: Inputs) -> Seeds:
    return Seeds(read_only(starts), read_only(nodes), read_only(candidate), inputs)


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    """As Ray's shared arrays are, so that one compiled kernel serves everywhere."""
    view = array.view()
    view.flags.writeable = False
    return view


NO_INPUTS = Inputs(read_only(np.empty((0, 0))), np.empty(0))
