"""A model's inputs: the data's features with gaps filled, and their transforms."""

from collections.abc import Iterator

import numpy as np

from sprank.arrays import Floats, Ints, groups_of, reduce_groups, streak_starts
from sprank.graphs.batch import FeatureTable, Graphs
from sprank.model import SIDES, Model, Side, Transform
from sprank.walk.layout import Features


def columns(graphs: Graphs, model: Model, side: Side) -> Iterator[Floats]:
    """The values of each of `model.inputs(side)`, unscaled."""
    table = graphs.features(side)
    cells = table.cells()
    for name in model.inputs(side):
        transform = model.transforms.get(side, {}).get(name)
        feature = transform.feature if transform else name
        values = table.flat(table.index(feature))[cells].astype(np.float64)
        if (fill := model.fill.get(side, {}).get(feature)) is not None:
            values[np.isnan(values)] = fill
        yield _transformed(values, table.starts, transform) if transform else values


def features_for(graphs: Graphs, model: Model) -> Features:
    """The inputs as tiles. Where they are the data's features as they stand, nothing is copied."""
    if all(_as_stored(graphs.features(side), model, side) for side in SIDES):
        return Features(graphs.node_features.tiles, graphs.edge_features.tiles)
    dtype = np.float64 if model.transforms or model.fill else graphs.node_features.tiles.dtype
    tiles = []
    for side in SIDES:
        table = FeatureTable.blank(tuple(model.inputs(side)), graphs.features(side).starts, dtype)
        cells = table.cells()
        for feature, values in enumerate(columns(graphs, model, side)):
            table.flat(feature)[cells] = values
        tiles.append(table.tiles)
    return Features(*tiles)


def _as_stored(table: FeatureTable, model: Model, side: Side) -> bool:
    same = [name.casefold() for name in table.names] == [n.casefold() for n in model.inputs(side)]
    return same and not model.transforms.get(side) and not model.fill.get(side)


def _transformed(values: Floats, starts: Ints, transform: Transform) -> Floats:
    match transform.kind:
        case "log":
            return np.copysign(np.log1p(np.abs(values / transform.unit)), values)
        case "query":
            return _standardised(values, starts)
        case "rank":
            return _log_rank(values, starts)


def _standardised(values: Floats, starts: Ints) -> Floats:
    """Mean 0 and deviation 1 within each query; 0 where the query's values are all the same."""
    sizes, query = np.diff(starts), groups_of(starts)
    values = values - values[starts[query]]
    centred = values - reduce_groups(np.add, values, starts, 0.0)[query] / sizes[query]
    deviation = np.sqrt(reduce_groups(np.add, centred**2, starts, 0.0)[query] / sizes[query])
    return np.divide(centred, deviation, out=np.zeros(len(values)), where=deviation > 0)


def _log_rank(values: Floats, starts: Ints) -> Floats:
    """-log of the rank within the query, from the largest value down; ties share their mean."""
    query = groups_of(starts)
    order = np.lexsort([-values, query])
    ties = streak_starts(query, values[order])
    ranks = np.empty(len(values))
    ranks[order] = np.repeat((ties[:-1] + ties[1:] + 1) / 2, np.diff(ties)) - starts[query]
    return -np.log(ranks)
