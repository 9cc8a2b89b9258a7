"""Read one part of a data set's table into its canonical shape."""

from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from sprank.errors import InputError
from sprank.messages import NAME, option, phrase
from sprank.problems import Problem
from sprank.storage import Location
from sprank.tables.discovery import Part
from sprank.tables.lenient.columns import Columns
from sprank.tables.lenient.detection import open_table
from sprank.tables.lenient.names import ROLES, TableSpec, name_key, non_feature_kind
from sprank.tables.lenient.numbers import ANY_NUMBER, as_flags, count, matches
from sprank.tables.source import Kind, Selection, Source
from sprank.tables.strict.categories import CategoryCounts, canonical_values
from sprank.tables.strict.cells import basic_type
from sprank.tables.strict.parquet import wrap_table
from sprank.tables.strict.raw import Unreadable

_KEYS: dict[tuple[Kind, bool], tuple[tuple[str, ...], dict[str, Any]]] = {
    ("nodes", False): (("query", "node"), {"seed": True}),
    ("edges", False): (("source", "target"), {"query": None}),
    ("labels", False): (("query", "node", "label"), {}),
    ("candidates", False): (("query", "node"), {"candidate": True}),
    ("kinds", False): (("query", "kind"), {}),
    ("nodes", True): (("node",), {"candidate": True, "query": None}),
    ("edges", True): (("source", "target"), {"query": None}),
    ("seeds", True): (("query", "node"), {"candidate": True, "seed": None}),
    ("labels", True): (("query", "node"), {"label": 1.0}),
    ("candidates", True): (("query", "node"), {"candidate": True}),
    ("kinds", True): (("query", "kind"), {}),
}
"""By kind, and whether the data set is a network: the roles that a table needs, and the optional
ones with their value where absent, if any. In a network's graph, a `query` is refused."""
_TIMES = "time", "timestamp", "date"
_TYPES = {"seed": pa.bool_(), "candidate": pa.bool_(), "label": pa.float64()}


@dataclass(frozen=True)
class ReadResult:
    """What one part holds. Rows with a bad id or label are left out, and are among the problems."""

    keys: pa.Table
    """By role."""
    features: pa.Table
    """The same rows, as float32 or float64. NaN only where allowed, or reported as a problem."""
    skipped: dict[str, str] = field(default_factory=dict)
    """What each column is that did not become a feature: {"title": "text"}."""
    problems: list[Problem] = field(default_factory=list)
    roles: dict[str, str] = field(default_factory=dict)
    """The column that played each role. A chosen query or node column may be in another table."""
    sparse: bool = False
    """A numbered feature that this part lacks is 0, and is read as such when it is selected."""
    columns: list[str] = field(default_factory=list)
    """Every column's name, whether or not it was selected."""
    categories: dict[str, CategoryCounts] = field(default_factory=dict)
    notices: list[Problem] = field(default_factory=list)
    """What was guessed or left out."""
    form: str = ""
    """How the part was read: "TREC qrels". Empty if it could not be."""
    undirected: bool = False
    """Whether the file says so of any edge that it may hold."""


def read_part(part: Part, source: Source, selection: Selection) -> ReadResult:
    """Read and check a part. Problems of its content are returned; storage errors are raised."""
    try:
        return _convert(part, _open(part, source), selection)
    except Unreadable as error:
        return _empty(part, [error.problem])
    except InputError as error:
        return _empty(part, [Problem(str(error))])


def stored_column(part: Part, source: Source, role: str) -> pa.Table:
    """The column that plays a role in a valid part, in the type that it is stored in."""
    columns = _open(part, source)
    return columns.table.select([columns.roles[role]])


def _open(part: Part, source: Source) -> Columns:
    needed, optional = _KEYS[part.kind, part.in_network]
    usual = {role: ROLES[role] for role in (*needed, *optional)}
    if part.labelled:
        usual["label"] = ROLES["label"]
    if part.in_network and "query" in optional:  # a node's topic is no query
        usual["query"] = tuple(name for name in usual["query"] if "topic" not in name)
    spec = TableSpec.of(usual, source, part.kind)
    if isinstance(part.content, Location):
        raw = open_table(part.content, spec, part.row_groups, part.folder)
    else:
        raw = replace(wrap_table(part.name, part.content), in_memory=True)
    return Columns(raw, spec, source.decimal)


def _convert(part: Part, columns: Columns, selection: Selection) -> ReadResult:
    kind, (needed, optional) = part.kind, _KEYS[part.kind, part.in_network]
    if kind == "seeds" and _has_seed_weights(columns):
        del columns.roles["seed"]
    keys = {role: _key(columns, role) for role in (*needed, *optional) if role in columns.roles}
    if kind == "labels" and all(map(_is_index_or_time, columns.others())):
        needed, optional = _KEYS[kind, True]  # a list of what is relevant
    if lacking := columns.lacking(*needed):
        if (kind, part.in_network) == ("nodes", False) and keys.keys() == {"node"}:
            hint = " For one graph that all queries share, add a seeds table."
            lacking = [replace(problem, remedy=problem.remedy + hint) for problem in lacking]
        return replace(_empty(part, lacking + columns.problems), notices=columns.notices)
    if kind == "seeds" and "seed" in keys:
        keys["node"] = _seeds_only(columns, keys.pop("seed"), keys)
    for role, value in optional.items():
        if value and role not in keys:
            keys[role] = pa.chunked_array([pa.repeat(value, len(columns.table))])
    features, skipped = _features(kind, columns, selection)
    table = pa.table([*keys.values(), *features.values()], [*keys, *features])
    form = columns.raw.form
    if kind == "edges" and count(undirected := columns.undirected()):
        table, form = _with_reverse_edges(table, undirected), f"{form}, undirected"
        skipped = {name: why for name, why in skipped.items() if name.casefold() != "type"}
    table = _complete_rows(table)
    at = range(table.num_columns)
    tables = table.select(at[: len(keys)]), table.select(at[len(keys) :])
    return ReadResult(
        *tables,
        skipped,
        columns.problems,
        columns.roles,
        columns.raw.sparse,
        columns.table.column_names,
        columns.categories,
        columns.all_notices(),
        form,
        columns.raw.undirected,
    )


def _with_reverse_edges(edges: pa.Table, undirected: pa.ChunkedArray) -> pa.Table:
    """Of the undirected rows. The first two columns are the ends; a loop stays one edge."""
    back = edges.filter(pc.and_(undirected, pc.not_equal(edges[0], edges[1])))
    turned = pa.table([back[1], back[0], *back.columns[2:]], schema=edges.schema)
    return pa.concat_tables([edges, turned])


def _features(
    kind: Kind, columns: Columns, selection: Selection
) -> tuple[dict[str, pa.ChunkedArray], dict[str, str]]:
    if kind == "labels":
        return {}, _skipped_in_labels(columns)
    if kind in ("candidates", "kinds"):
        of_rankings = *ROLES["score"], *ROLES["rank"]
        others = (name for name in columns.others() if name_key(name) not in of_rankings)
        return {}, {name: "no role" for name in others if not _is_index_or_time(name)}
    features, skipped = columns.features(selection)
    if columns.raw.sparse and kind == "nodes":
        omitted = set(selection.only or ()).difference(selection.without, features)
        zeros = pa.repeat(0.0, len(columns.table))
        features |= dict.fromkeys(sorted(filter(str.isdigit, omitted)), zeros)
    return features, skipped


def _has_seed_weights(columns: Columns) -> bool:
    """Whether the column `seed` holds other numbers than 0 and 1, and so is only a feature."""
    if "seed" not in columns.roles or "seed" in columns.spec.chosen:
        return False
    texts = basic_type(columns.table[columns.roles["seed"]]).cast(pa.string())
    return bool(count(pc.and_(matches(texts, ANY_NUMBER), as_flags(texts).is_null())))


def _seeds_only(
    columns: Columns, is_seed: pa.ChunkedArray, keys: dict[str, pa.ChunkedArray]
) -> pa.ChunkedArray:
    """The nodes, with null in the rows that say they are no seeds."""
    if rows := count(pc.invert(is_seed)):
        columns.notices.append(Problem(f"rows that say they are no seeds are left out: {rows:,}"))
    if "candidate" in keys:
        barred = pc.invert(pc.or_(is_seed, keys["candidate"]))
        remedy = "Remove those rows. The nodes table can bar a node for all queries."
        columns.report(columns.roles["candidate"], "bars nodes that are no seeds", barred, remedy)
    return pc.if_else(is_seed, keys["node"], None)


def _is_index_or_time(name: str) -> bool:
    return non_feature_kind(name) == "a saved index" or name_key(name) in _TIMES


def _skipped_in_labels(columns: Columns) -> dict[str, str]:
    """The other columns of labels, where one of them may be the true label."""
    if "label" not in columns.roles:
        chosen = phrase("--column label", "columns['label']")
        return dict.fromkeys(columns.others(), f"every label is 1, unless {chosen} names it")
    label = columns.roles["label"]
    others = [name for name in columns.others() if not _is_index_or_time(name)]
    if others and name_key(label) == "score" and "label" not in columns.spec.chosen:
        what = f"the label is {label!r}, and not {others[0]!r}"
        remedy = f"If not, give {option('columns', {'label': NAME})}."
        columns.notices.append(Problem(what, "", remedy, warns=True))
    return {}


def _key(columns: Columns, role: str) -> pa.ChunkedArray:
    """A key column, with null where its row is to be dropped."""
    name = columns.roles[role]
    if role in ("seed", "candidate"):
        flags = columns.flags(name)
        return flags.fill_null(True) if flags.null_count else flags  # so its edges stay valid
    if role == "label":
        labels = columns.numbers(name).cast(pa.float64())
        return pc.if_else(pc.is_nan(labels), pa.nulls(len(labels), labels.type), labels)
    if role == "kind":  # spelt as categories are, since a kind may be one
        return canonical_values(columns.ids(name, may_miss=True))
    return columns.ids(name)


def _complete_rows(table: pa.Table) -> pa.Table:
    valid = [column.is_valid() for column in table.columns if column.null_count]
    return table.filter(reduce(pc.and_, valid)) if valid else table


def no_keys(kind: Kind, in_network: bool) -> pa.Table:
    """The key columns of a table without rows."""
    needed, optional = _KEYS[kind, in_network]
    roles = (*needed, *(role for role, value in optional.items() if value))
    return pa.schema({role: _TYPES.get(role, pa.string()) for role in roles}).empty_table()


def _empty(part: Part, problems: list[Problem]) -> ReadResult:
    keys = no_keys(part.kind, part.in_network)
    return ReadResult(keys, keys.select([]), problems=problems)
