"""Read one part of the nodes, edges or labels into its canonical shape."""

from dataclasses import dataclass, field, replace
from functools import reduce

import pyarrow as pa
import pyarrow.compute as pc

from sprank.errors import InputError
from sprank.storage import Location
from sprank.tables.categories import Tally
from sprank.tables.columns import Columns
from sprank.tables.formats import open_sheet, with_partitions
from sprank.tables.names import ROLES, Naming
from sprank.tables.parquet import table_sheet
from sprank.tables.parts import Part
from sprank.tables.problems import Problem, changed
from sprank.tables.sheet import Sheet, Unreadable
from sprank.tables.source import Kind, Selection, Source

_KEYS = {
    "nodes": ("query", "node", "seed"),
    "edges": ("source", "target", "query"),
    "labels": ("query", "node", "label"),
}
_NEEDED = {"nodes": ("query", "node"), "edges": ("source", "target"), "labels": _KEYS["labels"]}
_TYPES = {"seed": pa.bool_(), "label": pa.float64()}


@dataclass(frozen=True)
class Reading:
    """What one part holds. Rows with a bad id or label are left out, and are among the problems."""

    keys: pa.Table
    """query, node and seed; or source, target and perhaps query; or query, node and label."""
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
    categories: dict[str, Tally] = field(default_factory=dict)


def read_part(part: Part, source: Source, selection: Selection) -> Reading:
    """Read and check a part. Faults of its content are returned, and those of storage raised."""
    roles = (*_KEYS[part.kind], "label") if part.labelled else _KEYS[part.kind]
    naming = Naming({role: ROLES[role] for role in roles}, source.columns)
    try:
        sheet = _open(part, naming)
        return _convert(part.kind, Columns(sheet, naming, source.decimal), selection, sheet.sparse)
    except Unreadable as error:
        return _nothing(part.kind, [error.problem])
    except InputError as error:
        return _nothing(part.kind, [Problem(str(error))])


def _open(part: Part, naming: Naming) -> Sheet:
    if isinstance(part.content, Location):
        if part.file_size is not None and part.content.info().size != part.file_size:
            raise changed(f"The size of {part.name} has changed")  # and so may its row groups
        sheet = open_sheet(part.content, naming, part.kind, part.row_groups)
        return with_partitions(sheet, part.partitions)
    return replace(table_sheet(part.name, part.content), in_memory=True)


def _convert(kind: Kind, columns: Columns, selection: Selection, sparse: bool) -> Reading:
    keys = {role: _key(columns, role) for role in _KEYS[kind] if role in columns.roles}
    if lacking := columns.lacking(*_NEEDED[kind]):
        return _nothing(kind, lacking + columns.problems)
    if kind == "nodes" and "seed" not in keys:
        keys["seed"] = keys["node"].is_valid()  # true in every row that is kept
    features, skipped = ({}, {}) if kind == "labels" else columns.features(selection)
    if sparse and kind == "nodes":
        zeros = pa.repeat(0.0, len(columns.table))
        features |= {name: zeros for name in _numbered(selection) if name not in features}
    table = _complete_rows(pa.table([*keys.values(), *features.values()], [*keys, *features]))
    at = range(table.num_columns)
    tables = table.select(at[: len(keys)]), table.select(at[len(keys) :])
    return Reading(
        *tables,
        skipped,
        columns.problems,
        columns.roles,
        sparse,
        columns.table.column_names,
        columns.categories,
    )


def _numbered(selection: Selection) -> list[str]:
    return sorted(n for n in selection.only or () if n.isdigit() and n not in selection.without)


def _key(columns: Columns, role: str) -> pa.ChunkedArray:
    """A key column, with null where its row is to be dropped."""
    name = columns.roles[role]
    if role == "seed":
        seeds = columns.flags(name)
        return seeds.fill_null(True) if seeds.null_count else seeds  # lest edges lose the node
    if role == "label":
        labels = columns.numbers(name).cast(pa.float64())
        return pc.if_else(pc.is_nan(labels), pa.nulls(len(labels), labels.type), labels)
    return columns.ids(name)


def _complete_rows(table: pa.Table) -> pa.Table:
    valid = [column.is_valid() for column in table.columns if column.null_count]
    return table.filter(reduce(pc.and_, valid)) if valid else table


def _nothing(kind: Kind, problems: list[Problem]) -> Reading:
    roles = _NEEDED[kind] if kind == "edges" else _KEYS[kind]
    keys = pa.schema({role: _TYPES.get(role, pa.string()) for role in roles}).empty_table()
    return Reading(keys, keys.select([]), problems=problems)
