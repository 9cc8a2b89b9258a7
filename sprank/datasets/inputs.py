"""A model's inputs: the data's features with gaps filled, and their transforms."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any, NamedTuple, Self, TypeVar
from weakref import WeakValueDictionary

import numpy as np

from sprank import threads
from sprank.arrays import Floats, Ints, groups_of, reduce_groups, sizes_of, streak_starts
from sprank.datasets.batch import Batch, FeatureTable, Graphs, QueryGraph, TiledTable
from sprank.kernels.layout import Features, Tiles
from sprank.model import Model, Transform
from sprank.model.blocks import SIDES, Side

R = TypeVar("R")

_CACHE_BYTES = 256 << 20
"""In each worker."""
_MOST_THREADED_ROWS = 1_000_000
"""Each thread holds a few columns of its own."""


class Input(NamedTuple):
    """All that decides an input's unscaled values."""

    feature: str
    fill: float | None
    transform: Transform | None

    @classmethod
    def of(cls, model: Model, side: Side, name: str) -> Self:
        feature = model.feature_of(side, name)
        fill = model.fill.get(side, {}).get(feature)
        return cls(feature, fill, model.transforms.get(side, {}).get(name))


class _Cache:
    """A table's `query` and `rank` transforms with their latest fill, and its latest tiles."""

    def __init__(self, table: FeatureTable) -> None:
        self.table = table  # so that no other table gets its id
        self.columns: dict[Transform, tuple[Input, Floats]] = {}
        self.tiles: dict[Hashable, Tiles] = {}


_caches = WeakValueDictionary[int, _Cache]()


def cache_inputs(tables: Iterable[FeatureTable]) -> object:
    """While the result lives, these tables keep their computed inputs: as many tables as fit."""
    room, caches = _CACHE_BYTES, []
    for table in tables:
        if (size := 5 * 8 * len(table.names) * table.starts[-1]) <= room:  # 2 columns, 3 in tiles
            room -= size
            caches.append(_caches.setdefault(id(table), _Cache(table)))
    return caches


def is_cached(batch: Batch) -> bool:
    return all(id(batch.features(side)) in _caches for side in SIDES if batch.features(side).names)


def inputs_in(table: FeatureTable, model: Model, side: Side) -> list[str]:
    """Those of the model's inputs that come from this table."""
    present = {name.casefold() for name in table.names}
    return [
        name for name in model.inputs(side) if model.feature_of(side, name).casefold() in present
    ]


def columns(table: FeatureTable, model: Model, side: Side) -> Iterator[Floats]:
    """The values of each of `inputs_in`, unscaled. They must not be changed."""
    return _columns(table, [Input.of(model, side, name) for name in inputs_in(table, model, side)])


def map_columns(
    function: Callable[[str, Floats], R], table: FeatureTable, model: Model, side: Side
) -> dict[str, R]:
    """`function(name, values)` for each of `columns`, on the threads."""
    names, rows = inputs_in(table, model, side), table.starts[-1]
    costs = np.full(len(names), 10 * rows * (rows <= _MOST_THREADED_ROWS))

    def work(share: slice) -> list[R]:
        inputs = [Input.of(model, side, name) for name in names[share]]
        return list(map(function, names[share], _columns(table, inputs)))

    found = threads.map_kernels(work, threads.shares(costs))
    return dict(zip(names, (result for results in found for result in results), strict=True))


def _columns(table: FeatureTable, inputs: list[Input]) -> Iterator[Floats]:
    cache = _caches.get(id(table))
    known = dict(cache.columns.copy().values()) if cache else {}
    stored = table.columns([own.feature for own in inputs if own not in known])
    for own in inputs:
        if (values := known.get(own)) is None:
            values = next(stored)
            if own.fill is not None:
                values[np.isnan(values)] = own.fill
            if own.transform:
                values = transformed(values, table.starts, own.transform)
                if cache and own.transform.kind != "log":  # whose unit differs by fold
                    values.flags.writeable = False
                    cache.columns[own.transform] = own, values
        yield values


def features_for(graphs: Graphs, model: Model) -> Features:
    """The inputs as tiles. Where they are the data's features as they stand, nothing is copied."""
    if all(as_stored(graphs.features(side), model, side) for side in SIDES):
        return Features(graphs.node_features.tiles, graphs.edge_features.tiles)
    dtype = np.float64 if model.transforms or model.fill else graphs.node_features.tiles.dtype
    return Features(*(_tiles(graphs.features(side), model, side, dtype) for side in SIDES))


def _tiles(table: FeatureTable, model: Model, side: Side, dtype: Any) -> Tiles:
    cache, names = _caches.get(id(table)), tuple(model.inputs(side))
    kept = cache.tiles if cache else {}
    if (key := (dtype, *(Input.of(model, side, name) for name in names))) not in kept:
        kept.clear()
        tiled = TiledTable.blank(names, table.starts, dtype)
        cells = tiled.cells()

        def put(name: str, values: Floats) -> None:
            tiled.flat(names.index(name))[cells] = values

        map_columns(put, table, model, side)
        kept[key] = tiled.tiles
    return kept[key]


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
