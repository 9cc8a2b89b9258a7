"""A model's inputs: the data's features with gaps filled, and their transforms."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from functools import cache as memoized
from functools import partial
from typing import Any, NamedTuple, Self, TypeVar
from weakref import WeakValueDictionary

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sprank import threads
from sprank.arrays import Floats, Ints, groups_of, reduce_groups, sizes_of, streak_starts
from sprank.datasets.batch import Batch, FeatureTable, Graphs, QueryGraph, TiledTable
from sprank.kernels.layout import Features, Tiles
from sprank.model import Model, Transform
from sprank.model.blocks import SIDES, Side
from sprank.model.formula import Indicator
from sprank.tables.strict.categories import column_of_slot, hashes, slot_name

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
    category: tuple[str, str] | None
    """The column and the value, if the feature is an indicator."""

    @classmethod
    def of(cls, model: Model, side: Side, names: Iterable[str]) -> dict[str, Self]:
        fill, transforms = model.fill.get(side, {}), model.transforms.get(side, {})
        indicators, features = model.indicators(side), {n: model.feature_of(side, n) for n in names}
        return {
            name: cls(feature, fill.get(feature), transforms.get(name), indicators.get(feature))
            for name, feature in features.items()
        }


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
    present = features_in(table.names, model, side)
    return [
        name for name in model.inputs(side) if model.feature_of(side, name).casefold() in present
    ]


def features_in(names: Iterable[str], model: Model, side: Side) -> set[str]:
    """A table's features, with the model's indicators that its slots stand for, without case."""
    present = {name.casefold() for name in names}
    for column, own in model.categories.get(side, {}).items():
        if slot_name(column.casefold()) in present:
            present.update(map(str.casefold, own.values()))
    return present


class Arranged(NamedTuple):
    """A model's inputs from one table, as the kernels take them."""

    dense: list[str]
    looked_up: list[str]
    codes: Floats
    """[slot, row]: 1 + the place in `names` of each look-up that is 1 there, rising. Then zeros."""

    @classmethod
    def of(cls, table: FeatureTable, model: Model, side: Side) -> Self:
        """An indicator with an offset is 0 nowhere, so it cannot be looked up."""
        inputs = Input.of(model, side, inputs_in(table, model, side))
        slotted = {column_of_slot(name).casefold() for name in table.names}
        dense, by_column = [], dict[str, dict[str, str]]()
        for name, own in inputs.items():
            is_plain = not (own.transform or model.scale_of(side, name).offset)
            if own.category and own.category[0].casefold() in slotted and is_plain:
                by_column.setdefault(own.category[0], {})[own.category[1]] = name
            else:
                dense.append(name)
        looked_up, slots = list[str](), []
        for column, names in by_column.items():
            known, first = pa.array(hashes(names)), 1 + len(dense) + len(looked_up)
            slots += [first + np.array(pc.index_in(s, known), float) for s in _slots(table, column)]
            looked_up += names.values()
        codes = np.array(slots).reshape(len(slots), table.starts[-1])
        return cls(dense, looked_up, np.nan_to_num(np.sort(codes, axis=0)))

    @property
    def names(self) -> list[str]:
        return self.dense + self.looked_up


def columns(table: FeatureTable, model: Model, side: Side, names: list[str]) -> Iterator[Floats]:
    """The values of these inputs, unscaled. They must not be changed."""
    return _columns(table, list(Input.of(model, side, names).values()))


def map_columns(
    function: Callable[[str, Floats], R],
    table: FeatureTable,
    model: Model,
    side: Side,
    names: list[str],
) -> dict[str, R]:
    """`function(name, values)` for each of `columns`, on the threads."""
    rows = table.starts[-1]
    costs = np.full(len(names), 10 * rows * (rows <= _MOST_THREADED_ROWS))

    def work(share: slice) -> list[R]:
        return list(map(function, names[share], columns(table, model, side, names[share])))

    found = threads.map_kernels(work, threads.shares(costs))
    return dict(zip(names, (result for results in found for result in results), strict=True))


def _columns(table: FeatureTable, inputs: list[Input]) -> Iterator[Floats]:
    cache = _caches.get(id(table))
    known = dict(cache.columns.copy().values()) if cache else {}
    present, slots = {name.casefold() for name in table.names}, memoized(partial(_slots, table))
    stored = table.columns(
        [own.feature for own in inputs if own not in known and own.feature.casefold() in present]
    )
    for own in inputs:
        if (values := known.get(own)) is None:
            if own.category and own.feature.casefold() not in present:
                values = (slots(own.category[0]) == hashes(own.category[1:])).any(axis=0) * 1.0
            else:
                values = next(stored)
            if own.fill is not None:
                values[np.isnan(values)] = own.fill
            if own.transform:
                values = transformed(values, table.starts, own.transform)
                if cache and own.transform.kind != "log":  # whose unit differs by fold
                    values.flags.writeable = False
                    cache.columns[own.transform] = own, values
        yield values


def _slots(table: FeatureTable, column: str) -> Floats:
    """[slot, row]."""
    names = (name for name in table.names if column_of_slot(name).casefold() == column.casefold())
    return np.array(list(table.columns(names)))


def features_for(graphs: Graphs, model: Model, inputs: Mapping[Side, Arranged]) -> Features:
    """The inputs as tiles. Where they are the data's features as they stand, nothing is copied."""
    if all(as_stored(graphs.features(side), model, side) for side in SIDES):
        return Features(graphs.node_features.tiles, graphs.edge_features.tiles)
    dtype = np.float64 if model.transforms or model.fill else graphs.node_features.tiles.dtype
    return Features(*(_tiles(graphs.features(s), model, s, inputs[s], dtype) for s in SIDES))


def _tiles(table: FeatureTable, model: Model, side: Side, inputs: Arranged, dtype: Any) -> Tiles:
    cache, names = _caches.get(id(table)), inputs.dense
    kept = cache.tiles if cache else {}
    if (key := (dtype, len(names), *Input.of(model, side, inputs.names).values())) not in kept:
        kept.clear()
        tiled = TiledTable.blank((*names, *[""] * len(inputs.codes)), table.starts, dtype)
        cells = tiled.cells()

        def put(name: str, values: Floats) -> None:
            tiled.flat(names.index(name))[cells] = values

        map_columns(put, table, model, side, names)
        for place, codes in enumerate(inputs.codes, len(names)):
            tiled.flat(place)[cells] = codes
        kept[key] = tiled.tiles
    return kept[key]


def scaled_inputs(graph: QueryGraph, model: Model) -> dict[Side, dict[str, Any]]:
    """By name, for every node and edge. A node that its table has no row for has 0."""
    inputs: dict[Side, dict[str, Any]] = {side: {} for side in SIDES}
    for side, table, rows in graph.tables:
        size = len(graph.candidate if side == "node" else graph.source)
        dense, looked_up, codes = Arranged.of(table, model, side)
        for name, values in zip(dense, columns(table, model, side, dense), strict=True):
            rule, inputs[side][name] = model.scale_of(side, name), np.zeros(size)
            inputs[side][name][rows] = (values - rule.offset) / rule.scale
        places, codes = np.tile(np.arange(size)[rows], len(codes)), codes.ravel()
        order = np.argsort(codes, kind="stable")
        firsts = codes[order].searchsorted(1 + len(dense) + np.arange(len(looked_up)))
        for name, own in zip(looked_up, np.split(places[order], firsts)[1:], strict=True):
            inputs[side][name] = Indicator(own, 1 / model.scale_of(side, name).scale)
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
