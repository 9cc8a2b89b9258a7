"""From interactions or links to two networks: `train`, with hidden pairs as labels, and `all`."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import ExitStack

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sprank import progress
from sprank.alerts import warn
from sprank.errors import InputError
from sprank.shapes.contacts import Contacts, ContactStyle, read_contacts
from sprank.shapes.hiding import Hiding
from sprank.shapes.options import obeyed
from sprank.shapes.output import NewData, Sizes
from sprank.shapes.pairs import Pairs
from sprank.storage import Location, PathLike
from sprank.tables.categories import Coded, NotCategorical
from sprank.tables.names import ROLES, plain
from sprank.tables.sheet import shown
from sprank.tables.source import Origin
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
        with progress.task("Writing the networks"):
            for part, tables in networks.items():
                for name, table in tables.items():
                    new[part].write_table(f"{name}.parquet", table)
    return {top / part: _sizes(tables) for part, tables in networks.items()}


def make_networks(
    origins: Sequence[Origin], style: ContactStyle, hiding: Hiding
) -> dict[str, Tables]:
    """`train` and `all`, with the same features; only `all` if nothing is to be hidden."""
    with progress.task(f"Reading the {style.shape}"):
        whole = Pairs(read_contacts(origins, style))
    merged = counted(len(whole.of_row) - len(whole), "repeated row")
    log.info(f"Found {counted(len(whole), 'pair')}, after merging {merged}.")
    obeyed("hide")
    with progress.task("Making the networks"):
        layout, networks = _Layout(whole.rows), {}
        if hiding.share:
            train, hidden = hiding.split(whole)
            labels = _labels(whole, hidden, train)
            networks["train"] = layout.tables(train, empty=None) | {"labels": labels}
        networks["all"] = layout.tables(whole, empty=0)
    _warn_of_columns([tables["edges"] for tables in networks.values()])
    return networks


class _Layout:
    """The columns of both networks, which no value in the rows has a say in."""

    def __init__(self, rows: Contacts) -> None:
        self._ids, self._nodes = rows.ids, _node_ids(rows)
        one = Pairs(rows.where(np.array([0])))
        taken = {*map(plain, (*_TAKEN, *one.features(), *one.node_features()))}
        self._names = {}
        for name in rows.values:
            self._names[name] = name
            while plain(self._names[name]) in taken:
                self._names[name] = f"pair_{self._names[name]}"
            taken.add(plain(self._names[name]))

    def tables(self, pairs: Pairs, empty: float | None) -> Tables:
        """`empty` fills a column without any number.

        If it is None, training skips the column. A constant lets a model rank that learned the
        column from an earlier build.
        """
        columns = {name: _floats(values) for name, values in pairs.features().items()}
        of_seeds = {_OVERLAP: _floats(pairs.overlap)} if pairs.rows.users else {}
        for name, cells in pairs.values().items():
            if _is_number(cells) and cells.null_count == len(cells):
                cells = _stand_in(name, len(cells), empty)
            elif _is_number(cells):
                cells = _in_range(name, cells)
            columns[self._names[name]] = cells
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
        features = pairs.node_features()
        features |= pairs.mean_overlaps() if pairs.rows.users else {}
        return pa.table(table | {name: _floats(x[nodes]) for name, x in features.items()})

    def _edge_table(self, pairs: Pairs, columns: Mapping[str, pa.Array]) -> pa.Table:
        """Each pair leads both ways, unless the way back is a pair of its own."""
        mutual = pairs.mutual()
        source, target, pair, back = _both_ways(pairs, ~mutual)
        table = {"source": self._nodes.take(source), "target": self._nodes.take(target)}
        if pairs.rows.directed:
            table |= {"reversed": _floats(back), "mutual": _floats(mutual[pair])}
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
            pair = np.insert(pair, at, len(pairs))
            numbers = {name: _with_zero(cells) for name, cells in numbers.items()}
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
    query, node, pair, _ = _both_ways(whole, usable & rows.undirected)
    query, node = query[usable[pair]], node[usable[pair]]
    _count_labels(int(hidden.sum()), int(usable.sum()), query, new, rows.time is not None)
    ones = np.ones(len(query), np.int8)
    return pa.table({"query": rows.ids.take(query), "node": rows.ids.take(node), "label": ones})


def _count_labels(hidden: int, usable: int, queries: np.ndarray, new: str, timed: bool) -> None:
    made = (
        f"{usable:,} of the {counted(hidden, 'hidden pair')} gave {counted(len(queries), 'label')}"
        f", for {counted(len(np.unique(queries)), 'query')}."
    )
    if usable < hidden:
        made += (
            f" Left {counted(hidden - usable, 'hidden pair')} out of the labels, for {new} that "
            "the training graph lacks: no walk could find them."
        )
    if 2 * usable >= hidden:
        log.info(made)
    elif timed:
        warn(
            f"{made} For more labels, --exclude the time column: pairs are then hidden at random, "
            "and no feature says what is recent."
        )
    else:
        warn(f"{made} Most ends have few pairs. Give more rows, or drop the rarest ids first.")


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


def _stand_in(name: str, pairs: int, value: float | None) -> pa.Array:
    if value is None:
        return pa.nulls(pairs)
    warn(f"The column {shown(name)} is empty, so in the whole network it is {value} for all pairs.")
    return _floats(np.full(pairs, value))


def _with_zero(cells: pa.Array) -> pa.Array:
    """One more cell: 0, or empty in a column without any number."""
    zero = pa.nulls(1) if pa.types.is_null(cells.type) else _floats(np.zeros(1))
    return pa.concat_arrays([cells, zero])


def _is_number(cells: pa.Array) -> bool:
    return not pa.types.is_large_string(cells.type)


def _categories(cells: pa.Array) -> pa.Array:
    """Encoded anew, so that the dictionary holds no value that only hidden rows have."""
    return cells.cast(pa.string()).dictionary_encode()


def _warn_of_columns(edges: Sequence[pa.Table]) -> None:
    """Of what training would refuse."""
    for column in edges[0].schema:
        name, cells = shown(column.name), [table[column.name] for table in edges]
        if pa.types.is_floating(column.type) and any(own.null_count for own in cells):
            warn(
                f"Some pairs have no value for {name}. Those cells are left empty, so training "
                "needs --fill."
            )
        if pa.types.is_dictionary(column.type):
            try:
                for own in cells:
                    Coded.of(pa.chunked_array([own.chunk(0).dictionary]), None)
            except NotCategorical as fault:
                warn(
                    f"The column {name} {fault}, so training cannot use it. Give it a few short "
                    "values, or --exclude it."
                )


def _sizes(tables: Tables) -> Sizes:
    queries = pc.count_distinct(tables["seeds"]["query"]).as_py()
    return Sizes(queries, *(len(tables.get(n, ())) for n in ("nodes", "seeds", "edges", "labels")))
