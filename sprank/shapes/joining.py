"""The user's features and labels, matched with the nodes that a log gave."""

import logging
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sprank.errors import InputError
from sprank.problems import Problem, refuse
from sprank.shapes.options import note_column, note_reading, obeyed
from sprank.storage import Location, PathLike
from sprank.tables import ROLES, find_files, read_columns
from sprank.tables.source import Selection, Source

KEYS = ("query", "node")

log = logging.getLogger("sprank")


@dataclass(frozen=True)
class FeatureFiles:
    path: PathLike
    without: frozenset[str] = frozenset()
    """Columns to leave out."""


def read_features(wanted: FeatureFiles, source: Source) -> pa.Table:
    """A table with `node`, perhaps `query`, and features, in which an empty cell is null."""
    obeyed("features")
    path, selection = Location.of(wanted.path), Selection(without=wanted.without, may_miss=True)
    parts = {file: _read_features(file, source, selection) for file in find_files(wanted.path)}
    (first, model), *others = parts.items()
    for file, part in others:
        if differing := sorted(set(part.column_names) ^ set(model.column_names)):
            raise InputError(
                f"Only one of {first} and {file} has {differing[0]!r}. Give it to both."
            )
    table = pa.concat_tables(parts.values(), promote_options="permissive")
    names = sorted(name for name in table.column_names if name not in KEYS)
    empty = [name for name in names if table[name].null_count == len(table)]
    if names == empty:
        raise InputError(f"{path} has no features: no column beside the ids holds numbers.")
    for name in empty:
        log.warning(f"{path}: column {name!r} is empty, so a model needs --fill to use it.")
        table = table.drop_columns(name).append_column(name, pa.nulls(len(table)))
    _refuse_repeats(table, f"{path} has several rows for one page", "Keep one row for each.")
    return table.select([*_keys(table), *names])


def with_features(nodes: pa.Table, features: pa.Table) -> pa.Table:
    """`nodes` with more columns, which are empty for a page that the table lacks."""
    own = {name.casefold() for name in nodes.column_names} - set(KEYS)
    if taken := [name for name in features.column_names if name.casefold() in own]:
        raise InputError(
            f"The feature table has {taken[0]!r}, which is also made from the log. Rename it, or "
            "leave it out with --exclude."
        )
    rows = _find(nodes, features)
    if rows.null_count == len(nodes):
        raise InputError(
            f"The feature table has none of the log's pages: it has {named(features)}, and the "
            f"log has {named(nodes)}. Use the same ids in both."
        )
    if rows.null_count:
        log.warning(
            f"The feature table lacks {rows.null_count:,} of the {len(nodes):,} nodes, such as "
            f"{named(nodes.filter(rows.is_null()))}. Their features are left empty, so training "
            "needs --fill."
        )
    return side_by_side(nodes, features.drop_columns(_keys(features)).take(rows))


def read_labels(path: PathLike, source: Source) -> pa.Table:
    """Query, node and label, sorted and without repeated rows."""
    obeyed("labels")
    labels = pa.concat_tables(_read_labels(file, source) for file in find_files(path))
    labels = labels.group_by(labels.column_names).aggregate([])
    _refuse_repeats(labels, "The labels give one page different grades", "Keep one.")
    return sorted_by_ids(labels)


def absent(pages: pa.Table, nodes: pa.Table) -> pa.Table:
    """The rows of `pages` that are no node."""
    return pages.filter(_find(pages, nodes).is_null())


def sorted_by_ids(table: pa.Table) -> pa.Table:
    return table.sort_by([(key, "ascending") for key in KEYS])


def side_by_side(left: pa.Table, right: pa.Table) -> pa.Table:
    return pa.table(left.columns + right.columns, left.column_names + right.column_names)


def _read_labels(location: Location, source: Source) -> pa.Table:
    file = read_columns(location, {r: ROLES[r] for r in (*KEYS, "label")}, source, "labels")
    file.need(*KEYS, "label")
    note_reading(file, source, "labels")
    ids = {key: file.ids(file.roles[key]) for key in KEYS}
    grades = file.numbers(file.roles["label"]).cast(pa.float64())
    refuse(file.problems)
    return pa.table({**ids, "label": grades})


def _read_features(location: Location, source: Source, selection: Selection) -> pa.Table:
    roles = {role: ROLES[role] for role in (*KEYS, "seed")}
    file = read_columns(location, roles, source, "features")
    file.need("node")
    note_reading(file, source, "features")
    for name in file.table.column_names:
        if name not in file.roles.values():
            obeyed("exclude", name.casefold())
        if name.casefold() == source.columns.get("label", "").casefold():
            note_column("label", source, "features")
    ids = {key: file.ids(file.roles[key]) for key in KEYS if key in file.roles}
    features, skipped = file.features(selection)
    refuse(file.problems)
    for name, reason in skipped.items():
        log.info(f"{file.name}: column {name!r} is {reason}, so it is no feature.")
    return pa.table(ids | {name: pc.if_else(pc.is_nan(v), None, v) for name, v in features.items()})


def _find(wanted: pa.Table, table: pa.Table) -> pa.ChunkedArray:
    """For each wanted row, the row of `table` with the same ids, or null."""
    return pc.index_in(_joined(wanted, _keys(table)), _joined(table, _keys(table)))


def _refuse_repeats(table: pa.Table, what: str, remedy: str) -> None:
    if repeats := table.filter(_find(table, table).to_numpy() != np.arange(len(table))):
        refuse([Problem(what, named(repeats), remedy, len(repeats))])


def _joined(table: pa.Table, keys: list[str]) -> pa.ChunkedArray:
    """A row's ids as one text, which is faster to look up than a join on both."""
    ids = (table[key].cast(pa.large_string()) for key in keys)
    return pc.binary_join_element_wise(*ids, pa.scalar("\0", pa.large_string()))


def _keys(table: pa.Table) -> list[str]:
    return [key for key in KEYS if key in table.column_names]


def named(table: pa.Table) -> str:
    """The ids of the first row: `query 'cats', node 'A'`."""
    return ", ".join(f"{key} {table[key][0].as_py()!r}" for key in _keys(table))
