"""What a shop knows of its items or users: numbers, and categories, of which each may have several.

They are one table, sorted by `id`, whose other columns are floats or lists of text.
"""

import logging
from collections.abc import Mapping
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sprank.arrays import starts_of
from sprank.errors import InputError
from sprank.messages import is_users_column, option, warn_in_python
from sprank.problems import problems_of, refuse
from sprank.shapes.edge_list import raw_tables
from sprank.shapes.ids import Ids
from sprank.shapes.logs import require_same_columns
from sprank.shapes.options import BuildOptions, mark_reading_options, mark_used
from sprank.tables.lenient.columns import Columns
from sprank.tables.lenient.names import PAIRS, TableSpec, non_feature_kind
from sprank.tables.lenient.numbers import MISSING
from sprank.tables.source import Origin, Selection
from sprank.tables.strict.categories import canonical_value
from sprank.tables.strict.cells import as_large, basic_type, is_text
from sprank.wording import quote

Side = Literal["item", "user"]
SIDES: tuple[Side, ...] = "item", "user"
Attributes = Mapping[Side, pa.Table]

LONGEST_CATEGORY = 80
"""Values with more characters than this, on average, are text."""
_LISTS = pa.large_list(pa.large_string())

log = logging.getLogger("sprank")


def read_attributes(
    origin: Origin, side: Side, options: BuildOptions, like: pa.Schema | None = None
) -> pa.Table:
    """With `like`, the columns are those of an earlier table, whatever these few rows suggest."""
    name, source = f"{side}s", options.source
    spec, parts = TableSpec.of({side: (*PAIRS[side], "id")}, source, name), {}
    if f"{name}.{side}" not in source.columns:  # the log's name for the column may not be its own
        spec = spec.sharing(side)
    for raw in raw_tables([origin], spec, name):
        file = Columns(raw, spec, source.decimal)
        file.need(side)
        mark_reading_options(file, source, name)
        try:
            parts[file.name] = _read_file(file, side, options, like)
        finally:
            file.log_notices()
        refuse(file.problems)
        like = parts[file.name].schema
    require_same_columns({file: part.column_names for file, part in parts.items()})
    table = pa.concat_tables(parts.values()).sort_by("id")
    ids, remedy = table["id"], f"Keep one row for each {side}."
    twice = ids[1:].filter(pc.equal(ids[1:], ids[:-1]))
    refuse(problems_of(f"The {name} have several rows with one id", remedy, id=twice))
    return table


def updated(table: pa.Table, rows: pa.Table) -> pa.Table:
    """A new row replaces that with its id."""
    kept = table.filter(pc.invert(pc.is_in(table["id"], rows["id"].combine_chunks())))
    return pa.concat_tables([kept, rows]).sort_by("id")


def _read_file(
    file: Columns, side: Side, options: BuildOptions, like: pa.Schema | None
) -> pa.Table:
    header = {name.casefold(): name for name in file.others()}
    named = {}
    for parameter in "exclude", "categorical":
        keys = header.keys() & {name.casefold() for name in getattr(options, parameter)}
        named[parameter] = {header[key] for key in keys}
        for key in keys:
            mark_used(parameter, key)
    columns = {"id": as_large(file.ids(file.roles[side]))}
    if like is not None:
        for field in list(like)[1:]:
            if (name := header.get(field.name.casefold())) is None:
                raise InputError(f"{file.name} lacks the column {quote(field.name)}.")
            is_list = field.type == _LISTS
            columns[field.name] = _lists(file, name) if is_list else _numbers(file, name)
        return pa.table(columns)
    without = frozenset(named["exclude"] | named["categorical"])
    numbers, skipped = file.features(Selection(without=without, may_miss=True))
    for name in sorted(set(header.values()) - named["exclude"]):
        if name in named["categorical"] or _is_stored_as_categories(file.table[name].type):
            columns[name] = _lists(file, name)
        elif name in numbers and not pc.all(pc.is_nan(numbers[name])).as_py():
            columns[name] = _numbers(file, name)
        elif skipped.get(name) in ("text", "an id") and _are_shared(lists := _lists(file, name)):
            columns[name] = lists
        else:
            _mention_skipped(file, name, skipped.get(name, "empty"))
    return pa.table(columns)


def _mention_skipped(file: Columns, name: str, reason: str) -> None:
    if reason in ("text", "an id"):
        reason += f", and few rows share a value. {option('categorical')} makes it categories"
    log.info(notice := f"{file.name}: column {quote(name)} is no feature: it is {reason}.")
    if is_users_column(name) and non_feature_kind(name) != "a saved index":
        warn_in_python(notice)


def _numbers(file: Columns, name: str) -> pa.ChunkedArray:
    values = file.numbers(name, may_miss=True).cast(pa.float64())
    too_large = pc.greater(pc.abs(values), 1e38)
    file.report(name, "has numbers beyond 1e38", too_large, "Rescale it, or leave it out.")
    return values


def _is_stored_as_categories(kind: pa.DataType) -> bool:
    if pa.types.is_list(kind) or pa.types.is_large_list(kind):
        return not (pa.types.is_floating(kind.value_type) or pa.types.is_nested(kind.value_type))
    return bool(pa.types.is_dictionary(kind))


def _lists(file: Columns, name: str) -> pa.Array:
    """Each row's values, sorted, in one spelling, and without blanks and repeats."""
    cells = basic_type(file.table[name])
    try:
        if not pa.types.is_nested(cells.type):
            cells = _split(cells.cast(pa.large_string()), is_text(cells.type))
        cells = cells.cast(_LISTS).combine_chunks()
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        what = f"{file.name}: column {quote(name)} is of type {cells.type}"
        raise InputError(f"{what}, which cannot be categories.") from None
    written = Ids.of(pa.chunked_array([pc.list_flatten(cells).fill_null("")]))
    plain = [canonical_value(text, file.raw.delimiter) for text in written.names.to_pylist()]
    values = pa.array(plain, pa.large_string()).take(written.codes)
    rows = pa.table({"row": pc.list_parent_indices(cells), "value": values})
    rows = rows.filter(pc.invert(pc.match_substring_regex(values, MISSING)))
    rows = rows.group_by(["row", "value"]).aggregate([])
    rows = rows.sort_by([("row", "ascending"), ("value", "ascending")])
    starts = starts_of(np.bincount(rows["row"].to_numpy(), minlength=len(cells)))
    return pa.LargeListArray.from_arrays(starts, rows["value"].combine_chunks())


def _split(texts: pa.ChunkedArray, may_be_lists: bool) -> pa.ChunkedArray:
    """`a|b`, `a, b`, `a; b`, and the `['a', 'b']` and `['a' 'b']` of a frame that was saved."""
    if not may_be_lists:
        return pc.split_pattern(texts, "|")
    if pc.any(pc.match_substring_regex(texts, r"^\s*\[.*\]\s*$")).as_py():
        texts = pc.replace_substring_regex(texts, r"""^\s*\[\s*['"]?|['"]?\s*\]\s*$""", "")
        return pc.split_pattern_regex(texts, r"""['"]\s*,?\s*['"]|,""")
    has_bars = pc.any(pc.match_substring(texts, "|")).as_py()
    return pc.split_pattern_regex(texts, r"\|" if has_bars else "[,;]")


def _are_shared(lists: pa.Array) -> bool:
    """Whether at least half of the values also stand in another row, unlike titles."""
    values = pc.list_flatten(lists)
    if not len(values) or pc.mean(pc.utf8_length(values)).as_py() > LONGEST_CATEGORY:
        return False
    counts = pc.value_counts(values).field("counts").to_numpy()
    return bool(2 * counts[counts > 1].sum() >= len(values))
