"""Interactions or links to two networks: `train`, with hidden pairs as labels, and `all`."""

import logging
from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sprank import progress, threads
from sprank.arrays import Flags
from sprank.errors import InputError
from sprank.messages import option, warn
from sprank.shapes.edge_list import EdgeList, read_edge_list
from sprank.shapes.ids import pair_keys
from sprank.shapes.options import BuildOptions, mark_used
from sprank.shapes.output import Tables
from sprank.shapes.pairs import Pairs
from sprank.shapes.times import EARLIEST, LATEST
from sprank.tables.lenient.names import ROLES, name_key
from sprank.tables.source import Origin
from sprank.tables.strict.categories import Categorical, NotCategorical
from sprank.wording import counted, quote

_RESERVED = (
    *(name for role, names in ROLES.items() if role != "label" for name in names),
    *("own", "mutual", "reversed", "log_overlap", "log_user_overlap", "log_item_overlap"),
)
"""Names that a column of the file cannot keep in `edges` and `seeds`."""

log = logging.getLogger("sprank")


def outputs(options: BuildOptions) -> dict[str, Sequence[str]]:
    return dict.fromkeys(("train", "all"), ("nodes", "edges", "seeds", "labels"))


def make_tables(origins: Sequence[Origin], options: BuildOptions) -> dict[str, Tables]:
    """`train` and `all`, with the same features; only `all` if nothing is to be hidden."""
    with progress.task(f"Reading the {options.shape}"):
        whole = Pairs(read_edge_list(origins, options))
    merged = counted(len(whole.of_row) - len(whole), "repeated row")
    log.info(f"Found {counted(len(whole), 'pair')}, after merging {merged}.")
    with progress.task("Making the networks"):
        names, graphs = column_names(whole.rows), {}
        if options.hide:
            train, hidden = _split(whole, options)
            labels = _labels(whole, hidden, train)
            graphs["train"] = train, pair_columns(train, names)
        columns = pair_columns(whole, names)
        for name in (name for name, cells in columns.items() if pa.types.is_null(cells.type)):
            # A constant lets a model rank that learned this column from an earlier build.
            warn(
                f"The column {quote(name)} is empty, so in the whole network it is 0 for all pairs."
            )
            columns[name] = _floats(np.zeros(len(whole)))
        graphs["all"] = whole, columns
        made = threads.map(lambda graph: _tables(*graph), list(graphs.values()))
    networks = dict(zip(graphs, made, strict=True))
    if options.hide:
        networks["train"]["labels"] = labels
    _warn_of_columns([tables["edges"] for tables in networks.values()])
    return networks


def _split(whole: Pairs, options: BuildOptions) -> tuple[Pairs, Flags]:
    """The training graph, and the pairs of `whole` that it has in neither direction."""

    def kept(count: int) -> int:
        return int(np.clip(round(count * (1 - options.hide)), 1, count - 1))

    link, given = whole.links(), whole.rows.time
    if not link.any():
        raise InputError("There is only one pair, so none can be hidden to learn from.")
    time = np.full(len(whole.of_row), LATEST) if given is None else given
    time = np.where(time == EARLIEST, LATEST, time)
    first = np.full(link.max() + 1, LATEST)
    np.minimum.at(first, link[whole.of_row], time)
    firsts = np.sort(first[first < LATEST])
    if len(firsts) and firsts[0] < firsts[-1]:
        end = min(firsts[kept(len(firsts)) - 1], firsts[firsts < firsts[-1]][-1])
        return _split_at(int(end), whole, time, first[link])
    mark_used("seed")
    draw = np.random.default_rng(options.seed).permutation(len(first))
    hidden = (draw >= kept(len(first)))[link]
    why = "all first occur at one time" if len(firsts) else "there are no times"
    _log_hidden(hidden, f"drawn at random, since {why}")
    return Pairs(whole.rows[~hidden[whole.of_row]]), hidden


def _split_at(end: int, whole: Pairs, time: np.ndarray, first: np.ndarray) -> tuple[Pairs, Flags]:
    """`time` is each row's, and `first` is when each pair first occurs in either direction."""
    timed = whole.minimum(time) < LATEST
    hidden, moment = timed & (first > end), np.datetime64(end, "ns").astype("M8[s]")
    _log_hidden(hidden[timed], f"those that first occur after {moment}")
    if repeats := int(((end < time) & (time < LATEST) & ~hidden[whole.of_row]).sum()):
        way = ", in either direction" if whole.rows.directed else ""
        log.info(
            f"Also hid {counted(repeats, 'later row')} of pairs that had occurred by then{way}."
        )
    if untimed := int((time == LATEST).sum()):
        log.info(f"Left {counted(untimed, 'row')} without a time out of training and its labels.")
    return Pairs(whole.rows[time <= end]), hidden


def _log_hidden(hidden: Flags, how: str) -> None:
    log.info(f"Hid {counted(int(hidden.sum()), 'pair')} ({hidden.mean():.0%}): {how}.")


def _labels(whole: Pairs, hidden: Flags, train: Pairs) -> pa.Table:
    """The hidden pairs whose ends are both in the training graph: no walk finds the others."""
    rows, known = whole.rows, train.degrees > 0
    usable = hidden & known[whole.source] & known[whole.target]
    found, lost = int(usable.sum()), int((hidden & ~usable).sum())
    new = "a user or an item" if rows.users else "a node"
    if not found:
        raise InputError(
            f"Every hidden pair has {new} that no other pair has, so there is nothing to learn "
            f"from. Give more rows, or another {option('hide')}; {option('hide', 0)} makes only "
            "the whole network."
        )
    query, node, pair, _ = _both_ways(whole, usable & rows.undirected)
    query, node = query[usable[pair]], node[usable[pair]]
    made = (
        f"{found:,} of the {counted(found + lost, 'hidden pair')} gave "
        f"{counted(len(query), 'label')}, for {counted(len(np.unique(query)), 'query')}."
    )
    if lost:
        made += (
            f" Left {counted(lost, 'hidden pair')} out of the labels, for {new} that the training "
            "graph lacks: no walk could find them."
        )
    if found >= lost:
        log.info(made)
    elif rows.time is None:
        warn(f"{made} Most ends have few pairs. Give more rows, or drop the rarest ids first.")
    else:
        warn(
            f"{made} For more labels, {option('exclude')} the time column: pairs are then hidden "
            "at random, and no feature says what is recent."
        )
    ones = np.ones(len(query), np.int8)
    return pa.table({"query": rows.ids.take(query), "node": rows.ids.take(node), "label": ones})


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
    columns = {name: _floats(values) for name, values in pairs.features().items()}
    for name, cells in pairs.values().items():
        if _is_number(cells):
            cells = cells.cast("float32") if cells.null_count < len(cells) else pa.nulls(len(cells))
            if cells.type != pa.null() and pc.any(pc.invert(pc.is_finite(cells))).as_py():
                remedy = f"Rescale it, or {option('exclude')} it."
                raise InputError(f"The column {quote(name)} has numbers beyond 3e38. {remedy}")
        columns[names[name]] = cells
    return columns


def _tables(pairs: Pairs, columns: Mapping[str, pa.Array]) -> Tables:
    """Each pair gives an edge both ways, unless the way back is a pair of its own."""
    rows, ids, present = pairs.rows, _node_ids(pairs.rows), np.flatnonzero(pairs.degrees)
    nodes, features = {"node": ids.take(present)}, pairs.node_features()
    if rows.users:
        nodes["candidate"] = pa.array(present >= rows.users)
        features |= pairs.mean_overlaps()
    nodes |= {name: _floats(values[present]) for name, values in features.items()}

    mutual = pairs.mutual()
    source, target, pair, is_reversed = _both_ways(pairs, ~mutual)
    edges = {"source": ids.take(source), "target": ids.take(target)}
    if rows.directed:
        edges |= {"reversed": _floats(is_reversed), "mutual": _floats(mutual[pair])}
    for name, cells in columns.items():
        if not _is_number(cells):  # encoded anew, without the values that only hidden rows have
            cells = cells.cast(pa.string()).dictionary_encode()
        edges[name] = cells.take(pair)
    return {"nodes": pa.table(nodes), "edges": pa.table(edges), "seeds": seed_table(pairs, columns)}


def seed_table(pairs: Pairs, columns: Mapping[str, pa.Array]) -> pa.Table:
    """What each query has. Among links it also has itself, with 0 for a pair's features."""
    query, node, pair, _ = _both_ways(pairs, np.full(len(pairs), pairs.rows.undirected))
    numbers = {name: cells for name, cells in columns.items() if _is_number(cells)}
    if pairs.rows.users:
        numbers = {"log_overlap": _floats(pairs.overlap)} | numbers
    else:
        own = np.flatnonzero(pairs.degrees)
        at = np.searchsorted(query, own)
        query, node = np.insert(query, at, own), np.insert(node, at, own)
        pair = np.insert(pair, at, len(pairs))
        for name, cells in numbers.items():
            zero = None if pa.types.is_null(cells.type) else 0
            numbers[name] = pa.concat_arrays([cells, pa.array([zero], cells.type)])
        numbers["own"] = _floats(np.arange(len(pairs) + 1) == len(pairs))
    table = {"query": pairs.rows.ids.take(query), "node": pairs.rows.ids.take(node)}
    table["candidate"] = pa.repeat(False, len(query))
    return pa.table(table | {name: cells.take(pair) for name, cells in numbers.items()})


def _both_ways(pairs: Pairs, reverse: Flags) -> tuple[np.ndarray, ...]:
    """All pairs, and some in reverse too, sorted: start, end, pair and whether it is reversed."""
    pair = np.concatenate([np.arange(len(pairs)), np.flatnonzero(reverse)])
    start = np.concatenate([pairs.source, pairs.target[reverse]])
    end = np.concatenate([pairs.target, pairs.source[reverse]])
    order = np.argsort(pair_keys(start, end, len(pairs.rows.ids)), kind="stable")
    return start[order], end[order], pair[order], order >= len(pairs)


def _node_ids(rows: EdgeList) -> pa.Array:
    """Items keep their ids. Users get a prefix with which no item's id starts."""
    users, items, prefix = rows.ids[: rows.users], rows.ids[rows.users :], "user:"
    while pc.any(pc.starts_with(items, prefix)).as_py():
        prefix += ":"
    return pa.concat_arrays([pc.utf8_replace_slice(users, 0, 0, prefix), items])


def _floats(values: np.ndarray) -> pa.Array:
    return pa.array(values.astype(np.float32))


def _is_number(cells: pa.Array) -> bool:
    return not pa.types.is_large_string(cells.type)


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
