"""From interactions or links to two networks: `train`, with hidden pairs as labels, and `all`."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import ExitStack

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sprank.alerts import alert
from sprank.errors import InputError
from sprank.storage import Location, PathLike
from sprank.tables.names import ROLES, plain
from sprank.tables.sheet import shown
from sprank.tables.source import Origin
from sprank.tools.build.contacts import Contacts, ContactStyle, read_contacts
from sprank.tools.build.hiding import Hiding
from sprank.tools.build.output import NewData, Sizes
from sprank.tools.build.pairs import Pairs
from sprank.wording import counted

Tables = dict[str, pa.Table]

_OVERLAP = "log_overlap"
_TAKEN = (
    *(name for role, names in ROLES.items() if role != "label" for name in names),
    *("candidate", "is_candidate", "own", "mutual", "reversed"),
    *(_OVERLAP, "log_user_overlap", "log_item_overlap"),
)
"""Names that a column of the file cannot keep in `edges` and `seeds`."""

log = logging.getLogger("sprank")


def build_networks(
    origins: Sequence[Origin], out: PathLike, style: ContactStyle, hiding: Hiding
) -> dict[Location, Sizes]:
    """Write the networks to new folders in `out`."""
    names, top = ["nodes", "edges", "seeds", "labels"], NewData(out, ()).folder
    with ExitStack() as stack:
        new = {part: stack.enter_context(NewData(top / part, names)) for part in ("train", "all")}
        networks = make_networks(origins, style, hiding)
        for part, tables in networks.items():
            for name, table in tables.items():
                new[part].write_table(f"{name}.parquet", table)
    return {top / part: _sizes(tables) for part, tables in networks.items()}


def make_networks(
    origins: Sequence[Origin], style: ContactStyle, hiding: Hiding
) -> dict[str, Tables]:
    """`train` and `all`, with the same features; only `all` if nothing is to be hidden."""
    whole = Pairs(read_contacts(origins, style))
    merged = counted(len(whole.of_row) - len(whole), "repeated row")
    log.info(f"Found {counted(len(whole), 'pair')}, after merging {merged}.")
    if hiding.share:
        train, hidden = hiding.split(whole)
        labels, layout = _labels(whole, hidden, train), _Layout(train)
        networks = {"train": layout.tables(train) | {"labels": labels}, "all": layout.tables(whole)}
    else:
        networks = {"all": _Layout(whole).tables(whole)}
    _warn_of_gaps([tables["edges"] for tables in networks.values()])
    return networks


class _Layout:
    """The columns of both networks. The training graph alone decides which of them say anything."""

    def __init__(self, train: Pairs) -> None:
        self._ids, self._nodes = train.rows.ids, _node_ids(train.rows)
        self._directed = not (train.rows.users or train.rows.undirected)
        self._with_counts = len(train.of_row) > len(train)
        self._features = [name for name, x in train.features().items() if x.min() < x.max()]
        self._overlaps = bool(train.rows.users)
        mutual = train.mutual() if self._directed else np.zeros(1, bool)
        self._marks = ["reversed"] * (self._directed and not mutual.all())
        self._marks += ["mutual"] * bool(mutual.any() and not mutual.all())
        taken = {*map(plain, (*_TAKEN, *train.features(), *train.node_features(self._with_counts)))}
        self._values = {}
        for name, cells in train.values().items():
            if pc.count_distinct(cells, mode="all").as_py() < 2:
                notice = f"The column {shown(name)} is no feature: it is the same for all pairs."
                log.info(notice)
                alert(notice)
                continue
            self._values[name] = name
            while plain(self._values[name]) in taken:
                self._values[name] = f"pair_{self._values[name]}"
            taken.add(plain(self._values[name]))

    def tables(self, pairs: Pairs) -> Tables:
        features, values = pairs.features(), pairs.values()
        columns = {name: _floats(features[name]) for name in self._features}
        of_seeds = {_OVERLAP: _floats(pairs.overlap)} if self._overlaps else {}
        for name, new in self._values.items():
            numeric = pa.types.is_floating(values[name].type)
            columns[new] = _in_range(name, values[name]) if numeric else values[name]
        return {
            "nodes": self._node_table(pairs),
            "edges": self._edge_table(pairs, columns),
            "seeds": self._seed_table(pairs, of_seeds | columns),
        }

    def _node_table(self, pairs: Pairs) -> pa.Table:
        nodes = np.flatnonzero(pairs.degrees)
        table = {"node": self._nodes.take(nodes)}
        if pairs.rows.users:
            table["candidate"] = pa.array(nodes >= pairs.rows.users)
        features = pairs.node_features(self._with_counts)
        features |= pairs.mean_overlaps() if self._overlaps else {}
        return pa.table(table | {name: _floats(x[nodes]) for name, x in features.items()})

    def _edge_table(self, pairs: Pairs, columns: Mapping[str, pa.Array]) -> pa.Table:
        """Each pair leads both ways, unless the way back is a pair of its own."""
        mutual = pairs.mutual() if self._directed else np.zeros(len(pairs), bool)
        source, target, pair, back = _both_ways(pairs, ~mutual)
        marks = {"reversed": back, "mutual": mutual[pair]}
        table = {"source": self._nodes.take(source), "target": self._nodes.take(target)}
        table |= {name: _floats(marks[name]) for name in self._marks}
        for name, cells in columns.items():
            table[name] = (cells if _is_number(cells) else _categories(cells)).take(pair)
        return pa.table(table)

    def _seed_table(self, pairs: Pairs, columns: Mapping[str, pa.Array]) -> pa.Table:
        """What each query has. Among links it also has itself, with 0 for a pair's features."""
        query, node, pair, _ = _both_ways(pairs, np.full(len(pairs), pairs.rows.undirected))
        numbers = {name: cells for name, cells in columns.items() if _is_number(cells)}
        if not pairs.rows.users:
            own = np.flatnonzero(pairs.degrees)
            at = np.searchsorted(query, own)
            query, node = np.insert(query, at, own), np.insert(node, at, own)
            pair, zero = np.insert(pair, at, len(pairs)), _floats(np.zeros(1))
            numbers = {name: pa.concat_arrays([cells, zero]) for name, cells in numbers.items()}
            numbers["own"] = _floats(np.arange(len(pairs) + 1) == len(pairs))
        table = {"query": self._ids.take(query), "node": self._nodes.take(node)}
        table["candidate"] = pa.repeat(False, len(query))
        return pa.table(table | {name: cells.take(pair) for name, cells in numbers.items()})


def _labels(whole: Pairs, hidden: np.ndarray, train: Pairs) -> pa.Table:
    """The hidden pairs whose ends are both in the training graph: no walk finds the others."""
    rows, known = whole.rows, train.degrees > 0
    usable = hidden & known[whole.source] & known[whole.target]
    new = "a user or an item" if rows.users else "a node"
    if not usable.any():
        raise InputError(
            f"Every hidden pair has {new} that no other pair has, so there is nothing to learn "
            "from. Give more rows, or another --hide; --hide 0 makes only the whole network."
        )
    if lost := int(hidden.sum() - usable.sum()):
        log.info(
            f"Left {counted(lost, 'hidden pair')} out of the labels, for {new} that the training "
            "graph lacks."
        )
    query, node, pair, _ = _both_ways(whole, usable & rows.undirected)
    query, node = query[usable[pair]], node[usable[pair]]
    ones = np.ones(len(query), np.int8)
    return pa.table({"query": rows.ids.take(query), "node": rows.ids.take(node), "label": ones})


def _both_ways(pairs: Pairs, turned: np.ndarray) -> tuple[np.ndarray, ...]:
    """All pairs, and the `turned` ones backwards too: start, end, pair and whether it is turned."""
    pair = np.concatenate([np.arange(len(pairs)), np.flatnonzero(turned)])
    start = np.concatenate([pairs.source, pairs.target[turned]])
    end = np.concatenate([pairs.target, pairs.source[turned]])
    order = np.argsort(start.astype(np.int64) * len(pairs.rows.ids) + end, kind="stable")
    return start[order], end[order], pair[order], order >= len(pairs)


def _node_ids(rows: Contacts) -> pa.Array:
    """Items keep their ids. Users get a prefix with which no item's id starts."""
    users, items, prefix = rows.ids[: rows.users], rows.ids[rows.users :], "user:"
    while pc.any(pc.starts_with(items, prefix)).as_py():
        prefix += ":"
    return pa.concat_arrays([pc.utf8_replace_slice(users, 0, 0, prefix), items])


def _floats(values: np.ndarray) -> pa.Array:
    return pa.array(values.astype(np.float32))


def _in_range(name: str, means: pa.Array) -> pa.Array:
    floats = means.cast(pa.float32())
    if pc.any(pc.invert(pc.is_finite(floats))).as_py():
        raise InputError(
            f"The column {shown(name)} has numbers beyond 3e38. Rescale it, or --exclude it."
        )
    return floats


def _is_number(cells: pa.Array) -> bool:
    return bool(pa.types.is_floating(cells.type))


def _categories(cells: pa.Array) -> pa.Array:
    """Encoded anew, so that the dictionary holds no value that only hidden rows have."""
    return cells.cast(pa.string()).dictionary_encode()


def _warn_of_gaps(edges: Sequence[pa.Table]) -> None:
    for column in edges[0].schema:
        if pa.types.is_floating(column.type) and any(e[column.name].null_count for e in edges):
            log.warning(
                f"Some pairs have no value for {shown(column.name)}. Those cells are left empty, "
                "so training needs --fill."
            )


def _sizes(tables: Tables) -> Sizes:
    queries = pc.count_distinct(tables["seeds"]["query"]).as_py()
    return Sizes(queries, *(len(tables.get(n, ())) for n in ("nodes", "seeds", "edges", "labels")))
