"""One file of interactions or links: its ends and time, and what its other columns are for.

A column's name and the options decide what it is for, so that tonight's file gives the features
that last night's did. Its cells only show whether it is text, which no model can use.
"""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sprank.arrays import Flags, Floats
from sprank.errors import InputError
from sprank.messages import option
from sprank.shapes.conditions import Condition
from sprank.shapes.logs import CLICKED, LOG_ROLES
from sprank.shapes.options import BuildOptions, mark_column, mark_used
from sprank.shapes.times import read_times
from sprank.tables.lenient.columns import Columns
from sprank.tables.lenient.names import TableSpec, name_key, non_feature_kind
from sprank.tables.lenient.numbers import FALSE, MISSING, TRUE, count, is_mostly_text, matches
from sprank.tables.source import Selection, Source
from sprank.tables.strict.cells import basic_type, is_numeric, is_text
from sprank.wording import quote

TIME_NAMES = (*LOG_ROLES["time"], "date", "unix_time", "unix_review_time")
FEEDBACK_ROLES: dict[str, tuple[str, ...]] = {
    "label": ("label", "relevance", "relevant", "is_relevant", "grade", "judgment", "judgement"),
    "clicked": CLICKED,
}
"""Columns in which 0 says that a row does not count. Among links, `rel` is a relation."""
_LABELS_OF_INTERACTIONS = "rel", "target", "label:float"
_YES, _NO = f"{TRUE}|^positive$", f"{FALSE}|^negative$"

_TIME_NAME = re.compile(
    r"(?i:(time_?stamp|date_?time)(_(s|ms|us|ns|utc))?$|^unix|^epoch_|[\W_](at|ts)$)|[a-z]At$"
    r"|(?i:^(event|order|review|purchase|transaction|click|creat|updat|start|end|server|client"
    r"|local|utc)(e|ed)?[\W_]?(time|date)$)"
)
"""Names that no duration has, as `watch_time` is one."""
_TIME_OR_DURATION_NAME = re.compile(r"(?i:(^|[\W_])(time|date)($|[\W_]))|[a-z](Time|Date)")
_TIME_CELL = r"^\s*(\d{8}|\d\.\d+e\+(9|1\d)|\d{4}[-/]\d|.*\d[-/., ]+(19|20)\d\d\b)"
"""An epoch number or a date."""
_SURE_TIME_CELL = (
    r"^\s*((1\d|[6-9])\d{8}(\d{3}){0,3}(\.\d+)?\s*$|1\.\d+e\+(9|12|15|18)$"
    r"|(19|20)\d\d[-/]\d\d?[-/]\d|\d\d?[-/.]\d\d?[-/.](19|20)\d\d\b)"
)
"""The same, from 1989 to 2033 and so strictly that the column's name does not matter."""
_ID = re.compile(r"(?i)[a-z]{3,}id")
_NO_ID = re.compile(
    r"(?i).*(paid|laid|valid|grid|hybrid|liquid|fluid|solid|humid|rapid|lipid|acid|covid|avoid|roid"
    r"|(max|min|top|win|high|low|best|last|open|start|out|over|under)bid)"
)
"""Words and compounds that only happen to end like `transactionid`."""


class EdgeColumns(NamedTuple):
    keys: pa.Table
    """The two ends, whether the row is wanted and whether it is a dislike, and perhaps the time."""
    values: dict[str, pa.ChunkedArray]
    """Numbers as floats, and categories as text."""
    skipped: dict[str, str]
    """What each column is that is neither."""
    negative: dict[str, Flags]
    """For each column of labels or clicks, the rows in which it says no."""
    doubtful_times: list[str]
    """Columns that look like times, but are not read as such."""


def read_edge_columns(file: Columns, options: BuildOptions, zones: dict[bool, str]) -> EdgeColumns:
    file.need(*file.spec.pair)
    excluded = _find_columns(file, options, "exclude")
    keys = {role: file.ids(file.roles[role], may_miss=True) for role in file.spec.pair}
    keys["wanted"] = _meeting(file, options, "where").all(axis=0)
    keys["dislike"] = _meeting(file, options, "dislike").any(axis=0)
    if "time" in file.roles and file.roles["time"] not in excluded:
        keys["time"] = read_times(file, options, zones)
    asked = _find_columns(file, options, "categorical")
    for role, name in file.roles.items():
        if name in asked or (name in excluded and role != "time"):
            raise InputError(f"{file.name}: {quote(name)} is the {role} column, not a feature.")
    free = [n for n in file.table.column_names if n not in {*excluded, *file.roles.values()}]
    skipped = {n: why for n in free if n not in asked and (why := _reason_to_skip(n, file))}
    encoded = {column.name for column in file.table.schema if pa.types.is_dictionary(column.type)}
    categories = [n for n in free if n in asked or (n in encoded and skipped.get(n) != "a time")]
    skipped = {name: why for name, why in skipped.items() if name not in categories}
    without = frozenset({*excluded, *categories, *skipped})
    numbers, reasons = file.features(Selection(without=without, may_miss=True))
    unnamed = f"text, and {option('categorical')} does not name it"
    skipped |= {name: unnamed if why == "text" else why for name, why in reasons.items()}
    values = {name: column.cast(pa.float64()) for name, column in numbers.items()}
    values |= {name: file.ids(name, may_miss=True) for name in categories}
    negative = _negative_rows(file, options.source, free, asked)
    # Without a time, any column may be it. With one, only those that became features matter.
    suspects = [name for name in free if name in numbers or "time" not in file.roles]
    times = [name for name in suspects if _holds_times(name, basic_type(file.table[name]))]
    return EdgeColumns(pa.table(keys), values, skipped, negative, times)


def _find_columns(file: Columns, options: BuildOptions, parameter: str) -> set[str]:
    """The columns that an option names. Beside items or users, it may mean one of theirs."""
    header, names = (
        {name.casefold() for name in file.table.column_names},
        getattr(options, parameter),
    )
    if options.items is not None or options.users is not None:
        names = [name for name in names if name.casefold() in header]
    for name in names:
        mark_used(parameter, name.casefold())
    return {_column(file, name, parameter) for name in names}


def _column(file: Columns, name: str, parameter: str) -> str:
    """In the file's own case."""
    for own in file.table.column_names:
        if own.casefold() == name.casefold():
            return str(own)
    raise _no_column(file, name, option(parameter))


def _meeting(file: Columns, options: BuildOptions, parameter: str) -> Flags:
    """[condition, row]"""
    texts = getattr(options, parameter)
    met = np.empty((len(texts), len(file.table)), bool)
    for at, condition in enumerate(Condition.parse(text, parameter) for text in texts):
        met[at], found = condition.evaluate(file, _column(file, condition.column, parameter))
        for value in found:
            mark_used(parameter, condition.column, value)
    return met


def _no_column(file: Columns, name: str, written: str) -> InputError:
    listed = ", ".join(map(quote, file.table.column_names[:12]))
    return InputError(f"{file.name} has no column {quote(name)} for {written}: only {listed}.")


def _reason_to_skip(name: str, file: Columns) -> str | None:
    """Beyond the names that every table's reader knows."""
    if "time" in file.roles and (
        name_key(name) in map(name_key, TIME_NAMES) or _TIME_NAME.search(name)
    ):
        return "a time"
    return "an id" if _ID.fullmatch(name) and not _NO_ID.fullmatch(name) else None


def _holds_times(name: str, cells: pa.ChunkedArray) -> bool:
    if pa.types.is_timestamp(cells.type) or pa.types.is_date(cells.type) or _TIME_NAME.search(name):
        return True
    if not (is_text(cells.type) or is_numeric(cells.type)):
        return False
    texts = cells[:1000].cast(pa.string())
    if _TIME_OR_DURATION_NAME.search(name):
        return bool(count(matches(texts, _TIME_CELL)))
    is_id = non_feature_kind(name) or _ID.fullmatch(name)
    return not is_id and count(matches(texts, _SURE_TIME_CELL)) > 0.9 * len(texts)


def _negative_rows(
    file: Columns, source: Source, free: Sequence[str], categorical: Collection[str]
) -> dict[str, Flags]:
    roles, negative = dict(FEEDBACK_ROLES), {}
    if "item" in file.roles:
        roles["label"] += _LABELS_OF_INTERACTIONS
    spec = TableSpec.of(roles, source, "log")
    for role in FEEDBACK_ROLES:
        names = spec.candidates(role, file.table.column_names)
        if (chosen := spec.chosen.get(role)) is not None and not names:
            raise _no_column(file, chosen, option("columns", {role: chosen}))
        for name in (name for name in names if name in free):
            is_kind = role == "label" and name in categorical
            answers = _yes_or_no(basic_type(file.table[name]))
            is_feedback = answers is not None or _holds_numbers(file.table[name])
            if chosen is not None or (is_feedback and not is_kind):
                mark_column(role, source, "log")
                values = file.numbers(name, True).to_numpy() if answers is None else answers
                empty = np.isnan(values)
                no_click = empty & (role == "clicked" and not empty.all())
                negative[name] = (values <= 0) | no_click
    return negative


def _yes_or_no(cells: pa.ChunkedArray) -> Floats | None:
    """For a column mostly of yes and no: 0 for no, NaN if empty, and 1 for any other word."""
    if not is_text(cells.type):
        return None
    texts = pc.utf8_trim_whitespace(cells.fill_null(""))
    empty, no = matches(texts, MISSING), matches(texts, f"{_NO}|^0$")
    if 2 * count(matches(texts, f"{_YES}|{_NO}")) <= len(texts) - count(empty):
        return None
    return np.where(empty, np.nan, 1.0 - np.asarray(no))


def _holds_numbers(cells: pa.ChunkedArray) -> bool:
    """Or truth values. Among links, a `label` is often a caption."""
    cells = basic_type(cells)
    return is_numeric(cells.type) or (is_text(cells.type) and not is_mostly_text(cells))
