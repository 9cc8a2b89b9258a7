"""Pairs as the tables of one network."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sprank.arrays import Flags, Ints
from sprank.errors import InputError
from sprank.messages import option
from sprank.shapes.category_nodes import Categories
from sprank.shapes.edge_list import EdgeList
from sprank.shapes.ids import free_prefix, pair_keys, prefixed
from sprank.shapes.output import Tables
from sprank.shapes.pairs import Pairs
from sprank.tables.lenient.names import ROLES, name_key
from sprank.wording import quote

Columns = Mapping[str, pa.Array]

_RESERVED = (
    *(name for role, names in ROLES.items() if role not in ("label", "kind") for name in names),
    *("own", "mutual", "reversed", "log_overlap", "log_user_overlap", "log_item_overlap"),
    *("log_history", "log_items_back"),
)
"""Names that a column of the file cannot keep in `edges` and `seeds`."""


def column_names(rows: EdgeList) -> dict[str, str]:
    """What each of the file's own columns is called in the tables. No cell has a say in that."""
    one, names = Pairs(rows[np.array([0])]), {}
    taken = {*map(name_key, (*_RESERVED, *one.features(), *one.node_features()))}
    for name in rows.values:
        names[name] = name
        while name_key(names[name]) in taken:
            names[name] = f"pair_{names[name]}"
        taken.add(name_key(names[name]))
    return names


def pair_columns(pairs: Pairs, names: Mapping[str, str]) -> dict[str, pa.Array]:
    """Each pair's features. One without any number has the type null, so training skips it."""
    columns = {name: floats(values) for name, values in pairs.features().items()}
    for name, cells in pairs.values().items():
        if _is_number(cells):
            cells = cells.cast("float32") if cells.null_count < len(cells) else pa.nulls(len(cells))
            if cells.type != pa.null() and pc.any(pc.invert(pc.is_finite(cells))).as_py():
                remedy = f"Rescale it, or {option('exclude')} it."
                raise InputError(f"The column {quote(name)} has numbers beyond 3e38. {remedy}")
        columns[names[name]] = cells
    return columns


def seed_columns(pairs: Pairs, columns: Columns) -> dict[str, pa.Array]:
    """Each pair's features as a seed, given those that it has as an edge."""
    numbers = {name: cells for name, cells in columns.items() if _is_number(cells)}
    if not pairs.rows.users:
        return numbers | {"own": floats(np.zeros(len(pairs)))}
    history = {name: floats(values) for name, values in pairs.history_features().items()}
    return {"log_overlap": floats(pairs.overlap)} | numbers | history


class NetworkTables:
    """Nodes are numbered as the ids of the pairs' edge list, and then come the categories."""

    def __init__(self, pairs: Pairs, columns: Columns, categories: Categories) -> None:
        self.pairs, self.categories = pairs, categories
        self._rows, self.columns = pairs.rows, columns

    @cached_property
    def ids(self) -> pa.Array:
        """Items keep theirs. The others get a prefix with which no item's id starts."""
        users, items = self._rows.ids[: self._rows.users], self._rows.ids[self._rows.users :]
        users = prefixed(users, free_prefix("user", items))
        categories = prefixed(self.categories.names, free_prefix("category", items))
        return pa.concat_arrays([users, items, categories])

    def tables(self) -> Tables:
        return {"nodes": self._nodes(), "edges": self._edges(), "seeds": self._seeds()}

    def seed_table(self, queries: pa.Array, nodes: Ints, features: Columns) -> pa.Table:
        table = {"query": queries, "node": self.ids.take(nodes)}
        return pa.table(table | {"candidate": pa.repeat(False, len(nodes)), **features})

    def _nodes(self) -> pa.Table:
        pairs, rows, extra = self.pairs, self._rows, len(self.categories.names)
        present = np.flatnonzero(np.pad(pairs.is_node, (0, extra), constant_values=True))
        nodes, features = {"node": self.ids.take(present)}, pairs.node_features()
        if rows.users:
            nodes["candidate"] = pa.array((rows.users <= present) & (present < len(rows.ids)))
            features |= pairs.mean_overlaps()
        if rows.catalog is not None:
            features["is_new_item"] = pairs.degrees == 0
        features = {name: np.pad(values, (0, extra)) for name, values in features.items()}
        features |= self.categories.features
        return pa.table(nodes | {name: floats(v[present]) for name, v in features.items()})

    def _edges(self) -> pa.Table:
        """Each pair gives an edge both ways, unless the way back is a pair of its own."""
        pairs, mutual = self.pairs, self.pairs.mutual()
        source, target, pair, is_reversed = both_ways(pairs, ~mutual)
        member, category = self.categories.of_members(pairs.is_node)
        edges = {
            "source": self.ids.take(np.concatenate([source, member, category])),
            "target": self.ids.take(np.concatenate([target, category, member])),
        }
        if self._rows.directed:
            edges |= {"reversed": floats(is_reversed), "mutual": floats(mutual[pair])}
        pair = np.pad(pair, (0, 2 * len(member)), constant_values=len(pairs))
        for name, cells in self.columns.items():
            cells = _with_blank(cells)
            if not _is_number(cells):  # encoded anew, without the values that only hidden rows have
                cells = cells.cast(pa.string()).dictionary_encode()
            edges[name] = cells.take(pair)
        return pa.table(edges)

    def _seeds(self) -> pa.Table:
        """What each query has. Among links it also has itself; a user without items, categories."""
        pairs, rows = self.pairs, self._rows
        query, node, pair, _ = both_ways(pairs, np.full(len(pairs), rows.undirected))
        if rows.users:
            is_user = np.arange(len(rows.ids)) < rows.users
            owner, own = self.categories.of_members(is_user & (pairs.degrees == 0))
        else:
            owner = own = np.flatnonzero(pairs.degrees)
        at = np.searchsorted(query, owner)
        query, node = np.insert(query, at, owner), np.insert(node, at, own)
        pair = np.insert(pair, at, len(pairs))
        features = seed_columns(pairs, self.columns)
        features = {name: _with_blank(cells).take(pair) for name, cells in features.items()}
        if not rows.users:
            features["own"] = floats(pair == len(pairs))
        return self.seed_table(rows.ids.take(query), node, features)


def both_ways(pairs: Pairs, reverse: Flags) -> tuple[np.ndarray, ...]:
    """All pairs, and some in reverse too, sorted: start, end, pair and whether it is reversed."""
    pair = np.concatenate([np.arange(len(pairs)), np.flatnonzero(reverse)])
    start = np.concatenate([pairs.source, pairs.target[reverse]])
    end = np.concatenate([pairs.target, pairs.source[reverse]])
    order = np.argsort(pair_keys(start, end, len(pairs.rows.ids)), kind="stable")
    return start[order], end[order], pair[order], order >= len(pairs)


def floats(values: np.ndarray) -> pa.Array:
    return pa.array(values.astype(np.float32))


def _with_blank(cells: pa.Array) -> pa.Array:
    """One more cell, for what is no pair: 0, or no category."""
    blank = 0 if pa.types.is_floating(cells.type) else None
    return pa.concat_arrays([cells, pa.array([blank], cells.type)])


def _is_number(cells: pa.Array) -> bool:
    return not pa.types.is_large_string(cells.type)
