"""The users and items of a network that `build` made from interactions."""

import re
from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sprank.arrays import Flags, Floats, Ints, reduce_groups
from sprank.datasets.assemble import TableRows, judged_of
from sprank.datasets.batch import Judged
from sprank.datasets.catalog import Catalog
from sprank.datasets.network import Network
from sprank.datasets.survey import checksums_of
from sprank.errors import InputError
from sprank.problems import changed
from sprank.tables.reading import no_keys, read_part
from sprank.tables.source import Kind, Selection

_DEGREES = {"log_item_degree", "log_user_degree"}
_RECENT, _CATEGORY = "log_item_recent", "is_category"
_DRAW = r"^draw(?P<number>\d{1,3}):+"
_PREFIXES = re.compile(f"({_DRAW})?(short:+)?")


def original_query(query: str) -> str:
    """Without the prefixes that `build` gives to a later copy of the graph, and a short history."""
    return _PREFIXES.sub("", query, count=1)


@dataclass(frozen=True)
class Interactions:
    """By node, apart from the labels. The items are the network's candidates."""

    is_item: Flags
    is_user: Flags
    degrees: Ints
    """A user's items, or an item's users."""
    recent: Floats | None
    """Rises with an item's recent interactions. None without times."""
    draws: Floats
    """Which of the disjoint copies of the graph it is in."""
    labels: Judged
    """Of all queries. Unlike a batch's, they have nodes also where only a floor would rank."""

    @classmethod
    def read(cls, catalog: Catalog, network: Network) -> Self | None:
        """None for other data. It reads the tables again, since a run may leave out any feature."""
        header = {name for own in catalog.readings if own.kind == "nodes" for name in own.columns}
        if not header >= _DEGREES:
            return None
        nodes = _read(catalog, "nodes", names := header & {_RECENT, _CATEGORY})
        rows = np.argsort(network.places(nodes.keys["node"]))
        columns = {n: nodes.features[n].to_numpy()[rows].astype(np.float64) for n in names}
        (starts, targets, is_item), zeros = network.adjacency, np.zeros(len(rows))
        is_user = ~is_item & (columns.get(_CATEGORY, zeros) != 1)
        users, items = (reduce_groups(np.add, k[targets], starts, 0) for k in (is_user, is_item))

        labels = _read(catalog, "labels", set()).keys
        numbers = pc.index_in(labels["query"].cast(pa.string()), catalog.queries)
        labels = labels.set_column(0, "query", numbers.cast(pa.int64())).drop_null()
        places = network.places(labels["node"])
        judged, _ = judged_of(catalog.queries, TableRows(labels, pa.table({})), places)
        draws = pc.struct_field(pc.extract_regex(network.nodes, _DRAW), "number")
        degrees, draws = (
            np.where(is_item, users, items),
            np.asarray(draws.cast("float64").fill_null(1)),
        )
        return cls(is_item, is_user, degrees, columns.get(_RECENT), draws, judged)

    def query_draws(self) -> Floats:
        """By query, the copy that its labels are in. Infinite if none of them is a node."""
        labels = self.labels
        return np.asarray(reduce_groups(np.fmin, self.draws[labels.nodes], labels.starts, np.inf))


def _read(catalog: Catalog, kind: Kind, names: set[str]) -> TableRows:
    request, selection, tables = catalog.request, Selection(frozenset(names), may_miss=True), []
    for part, surveyed in zip(request.parts, catalog.checksums, strict=True):
        if part.kind != kind:
            continue
        found = read_part(part, request.options, selection)
        if found.problems or any(surveyed.get(k, v) != v for k, v in checksums_of(found).items()):
            raise changed(f"A later reading of {part.name} differs from the first", found.problems)
        if not len(found.keys):
            continue
        if lacking := names.difference(found.features.column_names):
            raise InputError(f"{part.name} has no numeric column {min(lacking)!r}.")
        tables.append(TableRows(found.keys, found.features))
    return TableRows.joined(tables, no_keys(kind, True), tuple(names))
