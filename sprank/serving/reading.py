"""Read a network's nodes and edges as `sprank rank` does, but without its seeds and labels."""

import logging
import os
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any

import pyarrow as pa

from sprank.datasets.assemble import NO_CANDIDATE, NO_EDGES, TableRows, assemble_network
from sprank.datasets.categories import without_indicator
from sprank.datasets.dataset import TABLES, mention_weights, selections_for
from sprank.datasets.network import Network
from sprank.datasets.options import PartReading, drop_unknown_edges, unused_options
from sprank.datasets.request import KINDS
from sprank.errors import InputError
from sprank.messages import warn
from sprank.model import Model
from sprank.model.blocks import Side
from sprank.problems import merge_notices, notify, refuse
from sprank.tables.discovery import find_parts
from sprank.tables.reading import ReadResult, no_keys, read_part
from sprank.tables.source import Selection, Source, as_origin
from sprank.tables.strict.categories import column_of_slot, slot_name

log = logging.getLogger("sprank")

_OF_REQUESTS = frozenset({"query", "node", "candidate", "seed"})
"""The roles of a request's seeds."""


def source_of(network: Any, options: Source) -> Source:
    """A folder, or tables by name."""
    if isinstance(network, str | os.PathLike):
        return replace(options, folder=network)
    if not isinstance(network, Mapping) or network.keys() - set(KINDS):
        raise InputError("The network must be a folder, or a mapping of tables: nodes and edges.")
    nodes, edges = (
        None if network.get(kind) is None else as_origin(kind, network[kind]) for kind in KINDS[:2]
    )
    return replace(options, nodes=nodes, edges=edges)


def changes_of(tables: Mapping[str, Any], options: Source) -> Source:
    """A frame's column with a role's own name plays it, however the network's file was laid out."""
    source = source_of(tables, options)
    columns = dict(source.columns)
    for kind, table in (("nodes", source.nodes), ("edges", source.edges)):
        names = table.column_names if isinstance(table, pa.Table) else []
        for role in {"node", "source", "target"}.intersection(names):
            if columns.get(f"{kind}.{role}", columns.get(role, role)) not in names:
                columns[f"{kind}.{role}"] = role
    return replace(source, columns=columns)


def load(source: Source, model: Model) -> tuple[Source, Network, bool]:
    """How its changes are to be read, the network, and whether a table lists its nodes."""
    names, options = _names_of(model, "edge"), source.options
    readings = _readings(source, model, "edge", names)
    if not options.direction and all(reading.undirected for reading in readings.values()):
        words = f"{options.formats.get('edges', '')},undirected"
        options = options.overruled(None, {"edges": words}, None)
    edges = _joined(readings, model, "edge", names)
    if edges is None:
        raise InputError("The network has no edges table.")
    of_nodes = _readings(source, model, "node", None)
    nodes = _joined(of_nodes, model, "node", None)
    read = [
        PartReading(kind, name, own.form, own.roles, own.columns)
        for kind, parts in zip(KINDS, (of_nodes, readings), strict=False)
        for name, own in parts.items()
    ]
    of_seeds = {f"seeds.{role}" for role in _OF_REQUESTS}
    columns = {key: name for key, name in source.columns.items() if key not in of_seeds}
    notify(unused_options(replace(source, columns=columns, found_elsewhere=_OF_REQUESTS), read))
    network, problems = assemble_network(nodes, edges, [])
    refuse(drop_unknown_edges(problems, source))
    if not len(network.adjacency.targets):
        log.info(NO_EDGES)
    if len(network.nodes) and not network.adjacency.candidate.any():
        warn(str(NO_CANDIDATE))
    return replace(options, reused=True), network, nodes is not None


def read_rows(
    source: Source, model: Model, side: Side, features: tuple[str, ...]
) -> TableRows | None:
    """With these features, and then any further slots. None without a table."""
    return _joined(_readings(source, model, side, features), model, side, features)


def _readings(
    source: Source, model: Model, side: Side, features: tuple[str, ...] | None
) -> dict[str, ReadResult]:
    """By the name of the part."""
    kind = TABLES[side]
    selection = selections_for([model])[kind]
    wanted = _names_of(model, side) if features is None else features
    selection = replace(selection, only=frozenset(wanted))
    parts = (replace(part, in_network=True) for part in find_parts(source, kind))
    readings = {part.name: read_part(part, source, selection) for part in parts}
    notify(
        merge_notices((name, notice) for name, own in readings.items() for notice in own.notices)
    )
    return readings


def _mention_categories(
    readings: Iterable[ReadResult], model: Model, side: Side, features: Collection[str]
) -> None:
    """The cells that have no indicator, in the columns that these features come from."""
    rows = defaultdict[str, Counter[str]](Counter)
    for reading in readings:
        for column, seen in reading.categories.items():
            rows[column.casefold()].update(seen.counts)
    for column, own in model.categories.get(side, {}).items():
        if not {slot_name(column), *own.values()}.isdisjoint(features):
            for notice in without_indicator(TABLES[side], column, rows[column.casefold()], own):
                log.info(notice)


def _joined(
    readings: Mapping[str, ReadResult], model: Model, side: Side, features: tuple[str, ...] | None
) -> TableRows | None:
    kind, pieces, found = TABLES[side], [], {}
    for name, reading in readings.items():
        refuse(reading.problems)
        if "query" in reading.keys.column_names:
            raise InputError(
                f"{name} has a query column, but a network is one graph for all queries. "
                "For one query's own graph, use scores."
            )
        folded = [column.casefold() for column in reading.features.column_names]
        pieces.append(TableRows(reading.keys, reading.features.rename_columns(folded)))
        found[name] = set(folded)
    if not pieces:
        return None
    if features is None:
        features = _names_of(model, side, set.union(*found.values()))
    for name, own in found.items():
        if lacking := [feature for feature in features if feature.casefold() not in own]:
            indicators = model.indicators(side)
            lacking = sorted({column_of_slot(f) or indicators.get(f, (f,))[0] for f in lacking})
            raise InputError(f"{name} lacks columns that the model uses: {lacking}.")
    _mention_categories(readings.values(), model, side, features)
    mention_weights(model, ((kind, reading.columns) for reading in readings.values()))
    later = set.union(*found.values()).difference(map(str.casefold, features))
    features += tuple(sorted(filter(column_of_slot, later)))
    pieces = [_padded(rows, features) for rows in pieces if len(rows.keys)]
    return TableRows.joined(pieces, no_keys(kind, True), features)


def _padded(rows: TableRows, features: tuple[str, ...]) -> TableRows:
    """With the slots that only another part's longer lists need."""
    table = rows.features
    for name in set(map(str.casefold, features)).difference(table.column_names):
        table = table.append_column(name, pa.repeat(0.0, len(table)))
    return TableRows(rows.keys, table)


def _names_of(model: Model, side: Side, among: set[str] | None = None) -> tuple[str, ...]:
    """The model's features in canonical order. A column that is looked up has its first slot."""
    used, looks_up = model.features(side), Selection(has_kinds=bool(model.kinds)).looks_up
    for column, own in model.categories.get(side, {}).items():
        if looks_up(own) and not used.isdisjoint(own.values()):
            used = used.difference(own.values()) | {slot_name(column)}
    names = sorted(used, key=str.casefold)
    return tuple(name for name in names if among is None or name.casefold() in among)


def bare_nodes(ids: pa.Array) -> TableRows:
    """Candidates without features, as a network without a nodes table has them."""
    return TableRows(pa.table({"node": ids, "candidate": pa.repeat(True, len(ids))}), pa.table({}))
