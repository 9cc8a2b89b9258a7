"""A model's inputs: the data's features with gaps filled, and their transforms."""

from collections.abc import Iterator

import numpy as np

from sprank.arrays import Floats, Ints, groups_of, reduce_groups, sizes_of, streak_starts
from sprank.datasets.batch import FeatureTable, Graphs, QueryGraph, TiledTable
from sprank.kernels.layout import Features
from sprank.model import Model, Transform
from sprank.model.blocks import SIDES, Side


def inputs_in(table: FeatureTable, model: Model, side: Side) -> list[str]:
    """Those of the model's inputs that come from this table."""
    present = {name.casefold() for name in table.names}
    return [
        name for name in model.inputs(side) if model.feature_of(side, name).casefold() in present
    ]


def columns(table: FeatureTable, model: Model, side: Side) -> Iterator[Floats]:
    """The values of each of `inputs_in`, unscaled."""
    names = inputs_in(table, model, side)
    features = [model.feature_of(side, name) for name in names]
    for name, feature, values in zip(names, features, table.columns(features), strict=True):
        if (fill := model.fill.get(side, {}).get(feature)) is not None:
            values[np.isnan(values)] = fill
        transform = model.transforms.get(side, {}).get(name)
        yield transformed(values, table.starts, transform) if transform else values


def features_for(graphs: Graphs, model: Model) -> Features:
    """The inputs as tiles. Where they are the data's features as they stand, nothing is copied."""
    if all(as_stored(graphs.features(side), model, side) for side in SIDES):
        return Features(graphs.node_features.tiles, graphs.edge_features.tiles)
    dtype = np.float64 if model.transforms or model.fill else graphs.node_features.tiles.dtype
    tiles = []
    for side in SIDES:
        table = TiledTable.blank(tuple(model.inputs(side)), graphs.features(side).starts, dtype)
        cells = table.cells()
        for feature, values in enumerate(columns(graphs.features(side), model, side)):
            table.flat(feature)[cells] = values
        tiles.append(table.tiles)
    return Features(*tiles)


def scaled_inputs(graph: QueryGraph, model: Model) -> dict[Side, dict[str, Floats]]:
    """By name, for every node and edge. A node that its table has no row for has 0."""
    inputs: dict[Side, dict[str, Floats]] = {side: {} for side in SIDES}
    for side, table, rows in graph.tables:
        size = len(graph.candidate if side == "node" else graph.source)
        for name, values in zip(
            inputs_in(table, model, side), columns(table, model, side), strict=True
        ):
            rule, inputs[side][name] = model.scale_of(side, name), np.zeros(size)
            inputs[side][name][rows] = (values - rule.offset) / rule.scale
    return inputs


def as_stored(table: FeatureTable, model: Model, side: Side) -> bool:
    stored = [name.casefold() for name in table.names]
    wanted = [name.casefold() for name in inputs_in(table, model, side)]
    return stored == wanted and not model.transforms.get(side) and not model.fill.get(side)


def transformed(values: Floats, starts: Ints, transform: Transform) -> Floats:
    match transform.kind:
        case "log":
            return np.copysign(np.log1p(np.abs(values / transform.unit)), values)
        case "query":
            return _standardised(values, starts)
        case "rank":
            return _log_rank(values, starts)


def _standardised(values: Floats, starts: Ints) -> Floats:
    """Mean 0 and deviation 1 within each query; 0 where the query's values are all the same."""
    sizes, query = sizes_of(starts), groups_of(starts)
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
    ranks[order] = ((ties[:-1] + ties[1:] + 1) / 2).repeat(sizes_of(ties)) - starts[query]
    return -np.log(ranks)
