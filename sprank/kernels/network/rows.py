"""The weights that are the same for all queries. A node's are made when a walk first leaves it."""

from typing import Any, NamedTuple

import numpy as np

from sprank.arrays import Floats
from sprank.kernels.compile import inline, kernel
from sprank.kernels.layout import PASS, SOURCE, TARGET
from sprank.kernels.network.layout import (
    BASE,
    END,
    GO,
    LANES,
    OUTFLOW,
    WIDTH,
    Inputs,
    Point,
    Wiring,
)
from sprank.kernels.simd.elementary import fast_exp
from sprank.kernels.simd.lanes import Lanes, column, if_positive, maximum
from sprank.kernels.weights import chance_of_moving

_1 = np.uint64(1)


class Row(NamedTuple):
    """A weighed node's out-edges. All are unsigned, so that no index is checked for its sign."""

    first: Any
    end: Any
    place: Any
    step: Any
    """From one edge's cell to the next one's."""


@inline
def row_of(wiring: Wiring, point: Point, node: int) -> Row:
    first, end = wiring.starts[node], wiring.starts[node + _1]
    place, step = point.rows.places[node] - point.rows.used[BASE], not point.equal_edges
    return Row(np.uint64(first), np.uint64(end), np.uint64(place), np.uint64(step))


@inline
def cell_of(row: Row, edge: int) -> int:
    return row.place + (edge - row.first) * row.step


@inline
def is_weighed(point: Point, node: int) -> bool:
    return bool(point.rows.places[node] > point.rows.used[BASE])


@inline
def before_row(point: Point, node: int, field: int) -> float:
    rows = point.rows
    return float(rows.weights[np.uint64(rows.places[node] - rows.used[BASE] - field)])


@kernel
def weigh_all(wiring: Wiring, point: Point) -> None:
    """The rows then lie in the order of a sweep, and no walk writes to the point."""
    for node in range(np.uint64(len(wiring.candidate))):
        weigh(wiring, point, node)


@inline
def weigh(wiring: Wiring, point: Point, node: int) -> None:
    rows, first, end = point.rows, wiring.starts[node], wiring.starts[node + _1]
    place, size = rows.used[END] - rows.used[BASE] + GO, end - first
    weights, arguments, total = rows.weights[place:], rows.arguments[place:], 0.0
    if point.equal_edges:
        total, size = float(size), int(size > 0)
        arguments[0] = weights[0] = 1.0
    else:
        _arguments(wiring, point, node, arguments[:size])
        for run in range((size + WIDTH - 1) // WIDTH):  # the last runs on into free cells
            column(weights, LANES)[run] = link(point, column(arguments, LANES)[run])
        for weight in weights[:size]:
            total += weight
    rows.weights[place - OUTFLOW], rows.weights[place - GO] = total, 1 - point.restart_prob
    if point.passes:
        go = column(rows.weights, (0,))
        go[place - GO] = own_term(point, PASS, node)
        go[place - GO] = go_from(point, go[place - GO])
    rows.places[node] = place + rows.used[BASE]
    rows.used[END] += GO + size


@inline
def _arguments(wiring: Wiring, point: Point, node: int, out: Floats) -> None:
    first: Any = np.uint64(wiring.starts[node])
    top = -np.inf
    for k in range(np.uint64(len(out))):
        own = dot(point.edges, point.edge_weights, first + k)
        out[k] = argument = own + own_term(point, TARGET, wiring.targets[first + k])
        top = argument if argument > top else top
    of_source = -top if point.exponential else own_term(point, SOURCE, node)
    for k in range(np.uint64(len(out))):
        out[k] += of_source


@inline
def link(point: Point, argument: Lanes) -> Lanes:
    if not point.exponential:
        return maximum(0.0, argument)
    return fast_exp(if_positive(argument - 700.0, 700.0, argument))


@inline
def go_from(point: Point, term: Lanes) -> Lanes:
    a = point.restart_prob
    return chance_of_moving(a / (1 - a) * fast_exp(0.0 - maximum(-700.0, term)))


@inline
def own_term(point: Point, block: int, node: int) -> float:
    """With a table or without, it has the same bits."""
    if point.terms.shape[1]:
        return float(point.terms[block, node])
    return dot(point.nodes, point.node_weights[block], node)


@inline
def dot(inputs: Inputs, weights: Floats, row: int) -> float:
    """<weights, the row's inputs less their offsets>."""
    total = 0.0
    for feature in range(len(weights)):
        if weights[feature]:
            total += weights[feature] * (inputs.values[feature, row] - inputs.offsets[feature])
    return total


@kernel
def project(inputs: Inputs, weights: Floats, out: Floats) -> None:
    """Add `dot` for every row."""
    for feature in range(len(weights)):
        values, offset, weight = inputs.values[feature], inputs.offsets[feature], weights[feature]
        for row in range(len(values) if weight else 0):
            out[row] += weight * (values[row] - offset)
