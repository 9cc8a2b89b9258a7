"""Interactions or links to two networks: `train`, with hidden pairs as labels, and `all`."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sprank import progress
from sprank.errors import InputError
from sprank.messages import option, warn
from sprank.shapes.attributes import SIDES, Attributes, read_attributes, updated
from sprank.shapes.category_nodes import Categories
from sprank.shapes.edge_list import EdgeList, NoRows, read_edge_list
from sprank.shapes.hiding import FEWEST_PAIRS, NothingToLearn, Split, splits
from sprank.shapes.ids import Ids, free_prefix, prefixed
from sprank.shapes.network_tables import (
    NetworkTables,
    both_ways,
    column_names,
    floats,
    pair_columns,
)
from sprank.shapes.options import BuildOptions
from sprank.shapes.output import Tables
from sprank.shapes.pairs import Pairs
from sprank.shapes.short_histories import short_histories
from sprank.tables.source import Origin
from sprank.tables.strict.categories import Categorical, NotCategorical
from sprank.wording import counted, quote

log = logging.getLogger("sprank")


def outputs(options: BuildOptions) -> dict[str, Sequence[str]]:
    return dict.fromkeys(("train", "all"), ("nodes", "edges", "seeds", "labels", "candidates"))


def make_tables(origins: Sequence[Origin], options: BuildOptions) -> dict[str, Tables]:
    """`train` and `all`, with the same features; only `all` if nothing is to be hidden."""
    with progress.task(f"Reading the {options.shape}"):
        known = Log.read(origins, options)
    with progress.task("Making the networks"):
        whole, networks = known.network(), {}
        if options.hide:
            networks["train"] = known.train_tables(options)
        networks["all"] = known.whole_tables(whole)
    _warn_of_columns([tables["edges"] for tables in networks.values()])
    return networks


@dataclass(frozen=True)
class Log:
    """Interactions or links as they were read, and what is known of the items and users."""

    rows: EdgeList
    attributes: Attributes

    @classmethod
    def read(cls, origins: Sequence[Origin], options: BuildOptions) -> Self:
        given = ((side, getattr(options, f"{side}s")) for side in SIDES)
        attributes = {s: read_attributes(own, s, options) for s, own in given if own is not None}
        rows = read_edge_list(origins, options)
        known = cls(rows, attributes)
        for side, table in attributes.items():
            _compare_ids(side, table["id"], rows)
        merged = counted(len(known.pairs.of_row) - len(known.pairs), "repeated row")
        log.info(f"Found {counted(len(known.pairs), 'pair')}, after merging {merged}.")
        return known

    def extended(self, origins: Sequence[Origin], options: BuildOptions) -> "Log":
        """With more rows, and with the items and users that the options have."""
        rows, attributes = self.rows, dict(self.attributes)
        for side in SIDES:
            if (origin := getattr(options, f"{side}s")) is not None:
                if side not in attributes:
                    raise InputError(f"There is no table of {side}s to add to. Give one at first.")
                more = read_attributes(origin, side, options, attributes[side].schema)
                attributes[side] = updated(attributes[side], more)
        kinds = [name for name, cells in rows.values.items() if isinstance(cells, Ids)]
        tables = {f"{side}s": table for side, table in attributes.items()}
        options = replace(options, categorical=[*options.categorical, *kinds], **tables)
        try:
            rows = rows.followed_by(read_edge_list(origins, options)) if origins else rows
        except NoRows as why:
            log.info(f"{why} So no interaction is added.")
        return Log(rows, attributes)

    @property
    def size(self) -> int:
        """The whole network's nodes."""
        return int(self.pairs.is_node.sum()) + len(self.categories.names)

    @cached_property
    def pairs(self) -> Pairs:
        """Without the disliked ones. Their ids include those of the attributes."""
        return Pairs(self._numbered.without_dislikes())

    @cached_property
    def _numbered(self) -> EdgeList:
        ids = {side: table["id"] for side, table in self.attributes.items()}
        if not ids:
            return self.rows
        rows = self.rows.with_ids(ids.get("user"), ids.get("item"))
        return replace(rows, catalog=rows.places("item", ids["item"])) if "item" in ids else rows

    @cached_property
    def categories(self) -> Categories:
        return Categories.of(self.attributes, self._numbered)

    @cached_property
    def dislikes(self) -> Pairs:
        """Of items that are nodes."""
        rows = self._numbered
        return Pairs(rows[rows.is_dislike & self.pairs.is_node[rows.target]])

    def network(self) -> NetworkTables:
        columns = pair_columns(self.pairs, column_names(self.rows))
        for name in (name for name, cells in columns.items() if pa.types.is_null(cells.type)):
            # A constant lets a model rank that learned this column from an earlier build.
            warn(
                f"The column {quote(name)} is empty, so in the whole network it is 0 for all pairs."
            )
            columns[name] = floats(np.zeros(len(self.pairs)))
        return NetworkTables(self.pairs, columns, self.categories)

    def whole_tables(self, network: NetworkTables) -> Tables:
        tables, ids, barred = network.tables(), self.pairs.rows.ids, self.dislikes
        if len(barred):
            rows = {"query": ids.take(barred.source), "node": ids.take(barred.target)}
            tables["candidates"] = pa.table(rows | {"candidate": pa.repeat(False, len(barred))})
        return tables

    def train_tables(self, options: BuildOptions) -> Tables:
        """A copy of the graph for each draw. After the first, its ids have a prefix."""
        draws = splits(self.pairs, options)
        _report_labels(draws[0])
        parts, names, ids = [], column_names(self.rows), self.pairs.rows.ids
        is_plain = len(draws) == 1 and (options.draws or len(self.pairs) < FEWEST_PAIRS)
        for number, split in enumerate(draws, 1):
            network = NetworkTables(split.train, pair_columns(split.train, names), self.categories)
            own = [network.tables() | {"labels": _labels(split)}]
            if self.rows.users and not is_plain:
                seeds = own[0]["seeds"].schema
                own += short_histories(split, network, seeds, options.seed + number, len(draws) > 1)
            copy = _joined(own)
            parts.append(_renamed(copy, free_prefix(f"draw{number}", ids)) if number > 1 else copy)
        return _joined(parts)


def _compare_ids(side: str, listed: pa.ChunkedArray, rows: EdgeList) -> None:
    own = rows.ids[: rows.users] if side == "user" else rows.ids[rows.users :]
    lacking = own.filter(pc.invert(pc.is_in(own, listed.combine_chunks())))
    if len(lacking) == len(own):
        has = f"they have {quote(listed[0].as_py())}" if len(listed) else "they have no rows"
        raise InputError(
            f"The {side}s have none of the log's ids: {has}, and the log has "
            f"{quote(own[0].as_py())}. Use the same ids in both."
        )
    if len(lacking):
        log.info(
            f"The {side}s lack {len(lacking):,} of the log's {len(own):,}, such as "
            f"{quote(lacking[0].as_py())}. Those have the mean of each number, and no category."
        )


def _labels(split: Split) -> pa.Table:
    ids, usable = split.whole.rows.ids, split.usable
    query, node, pair, _ = both_ways(split.whole, usable & split.whole.rows.undirected)
    query, node = query[usable[pair]], node[usable[pair]]
    ones = np.ones(len(query), np.int8)
    return pa.table({"query": ids.take(query), "node": ids.take(node), "label": ones})


def _report_labels(split: Split) -> None:
    rows, found = split.whole.rows, int(split.usable.sum())
    lost, new = int(split.hidden.sum()) - found, "a user or an item" if rows.users else "a node"
    if not found:
        raise NothingToLearn(
            f"Every hidden pair has {new} that no other pair has",
            f"there is nothing to learn from. Give more rows, or another {option('hide')}; "
            f"{option('hide', 0)} makes only the whole network.",
        )
    queries = _labels(split)["query"]
    made = (
        f"{found:,} of the {counted(found + lost, 'hidden pair')} gave "
        f"{counted(len(queries), 'label')}, for {counted(len(queries.unique()), 'query')}."
    )
    if lost:
        made += (
            f" Left {counted(lost, 'hidden pair')} out of the labels, for {new} that the training "
            "graph lacks: no walk could find them."
        )
    if found >= lost or split.has_enough:
        log.info(made)
    elif rows.time is None:
        warn(f"{made} Most ends have few pairs. Give more rows, or drop the rarest ids first.")
    else:
        warn(
            f"{made} For more labels, give {option('hide_by', 'user' if rows.users else 'random')}."
        )


def _joined(parts: Sequence[Tables]) -> Tables:
    """A table without rows is left out, unless it is in the first part."""
    names = dict.fromkeys([*parts[0], *(name for p in parts for name in p if len(p[name]))])
    pieces = {name: [part[name] for part in parts if name in part] for name in names}
    return {
        name: pa.concat_tables(own, promote_options="permissive").combine_chunks()
        for name, own in pieces.items()
    }


def _renamed(tables: Tables, prefix: str) -> Tables:
    def column(table: pa.Table, name: str) -> pa.ChunkedArray:
        is_id = name in ("query", "node", "source", "target")
        return prefixed(table[name], prefix) if is_id else table[name]

    return {
        kind: pa.table({name: column(table, name) for name in table.column_names})
        for kind, table in tables.items()
    }


def _warn_of_columns(edges: Sequence[pa.Table]) -> None:
    """Of what training would refuse."""
    for column in edges[0].schema:
        name, cells = quote(column.name), [table[column.name] for table in edges]
        if pa.types.is_floating(column.type) and any(own.null_count for own in cells):
            warn(
                f"Some pairs have no value for {name}. Those cells are left empty, so training "
                f"needs {option('fill')}."
            )
        if pa.types.is_dictionary(column.type):
            try:
                for own in cells:
                    Categorical.of(pa.chunked_array([own.chunk(0).dictionary]), None)
            except NotCategorical as fault:
                warn(
                    f"The column {name} {fault}, so training cannot use it. Give it a few short "
                    f"values, or {option('exclude')} it."
                )
