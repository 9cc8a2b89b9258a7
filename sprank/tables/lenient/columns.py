"""A table's columns by role, and their cells as ids, numbers or flags."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cache, cached_property

import pyarrow as pa
import pyarrow.compute as pc

from sprank.messages import NAME, NUMBER, POSITION, option, phrase
from sprank.problems import Problem, merge_notices, notify, refuse
from sprank.storage import Location
from sprank.tables import limits
from sprank.tables.lenient import numbers
from sprank.tables.lenient.detection import open_table
from sprank.tables.lenient.names import TableSpec, name_key, non_feature_kind
from sprank.tables.lenient.numbers import as_flags, count, is_mostly_text, matches
from sprank.tables.source import Selection, Source
from sprank.tables.strict.categories import (
    Categorical,
    CategoryCounts,
    NotCategorical,
    column_of_slot,
    is_list,
)
from sprank.tables.strict.cells import as_ids, as_large, basic_type, is_filled, is_numeric, is_text
from sprank.tables.strict.raw import RawTable, Unreadable
from sprank.wording import quote

_ID_ROLES = "query", "node", "source", "target", "user", "item"
_ROUNDED = r"^-?\d([.,]\d{1,15}[eE]\+\d\d|([.,]\d+)?[eE]\+(1[6-9]|[2-9]\d))$"
"""Too few digits, or more than a float holds. NumPy's 7.000000000000000000e+00 has lost none."""


class Columns:
    """One table, with the column that plays each role in `roles`.

    A conversion keeps every row, with null or NaN for a bad cell, and adds to `problems`.
    """

    def __init__(self, raw: RawTable, spec: TableSpec, decimal: str | None = None) -> None:
        self.name = raw.name
        self.table = table = _with_clean_names(raw)
        self.problems, self.notices = list(raw.problems), list(raw.notices)
        self.categories: dict[str, CategoryCounts] = {}
        """The categorical columns that `features` has read."""
        self.raw = raw
        self.spec = replace(spec, chosen={}) if raw.positional else spec
        self._decimal = decimal
        self._plain_numbers = cache(lambda name: numbers.plain_numbers(basic_type(table[name])))
        self._can_exclude = True
        self._candidates = {
            role: self.spec.candidates(role, self.table.column_names) for role in spec.usual
        }
        self.roles = {role: names[0] for role, names in self._candidates.items() if len(names) == 1}

    def rivals(self, role: str) -> list[str]:
        """Other columns that could play a role, such as `qid` beside `query`."""
        names = self.spec.rivals(role, self.table.column_names) if role in self.roles else []
        return [name for name in names if name not in self.roles.values()]

    def _rival_notices(self) -> Iterator[Problem]:
        for role in ("query", "node", "source", "target"):
            for rival in self.rivals(role):
                own = self.roles[role]
                ids = [as_ids(basic_type(self.table[name]))[0] for name in (own, rival)]
                codes = [_codes(column) for column in ids]
                pairs = pa.table(codes, ["own", "rival"]).drop_null().group_by(["own", "rival"])
                distinct = pairs.aggregate([])["own"]
                merged = len(distinct) - len(distinct.unique())
                what = f"the {role} is {quote(own)}, not {quote(rival)}"
                if merged:
                    what += f", so {merged:,} of its ids are merged into others"
                yield Problem(what, "", f"If not, give {option('columns', {role: rival})}.")

    def _float_id_notices(self) -> Iterator[Problem]:
        """Beside a missing value, pandas writes the id 2 as 2.0. Ids like 2.1 speak against it."""
        for name in (name for role, name in self.roles.items() if role in _ID_ROLES):
            if is_text((cells := self.table[name]).type) and count(pc.ends_with(cells, ".0")):
                ids = pc.utf8_trim_whitespace(as_large(cells).unique())
                whole = pc.utf8_slice_codeunits(ids.filter(matches(ids, r"^-?\d+\.0$")), 0, -2)
                duplicates = whole.filter(pc.is_in(whole, ids))
                if whole and (duplicates or len(whole) == count(matches(ids, r"^-?\d+\.\d+$"))):
                    first = (duplicates or whole)[0].as_py()
                    what = f"column {quote(name)} has ids that end in .0"
                    remedy = "If they are the same, save the column as integers or text."
                    yield Problem(what, f"'{first}.0' is not '{first}'", remedy, warns=True)

    def undirected(self) -> pa.ChunkedArray:
        """By row, whether an edge leads both ways."""
        if stated := self.spec.format.direction:
            return pa.chunked_array([pa.repeat(stated == "undirected", len(self.table))])
        if rows := count(undirected := self._undirected_in_file()):
            what = "its edges" if rows == len(self.table) else f"{rows:,} of its edges"
            what = f"it calls {what} undirected"
            self.notices.append(self.spec.notice(what, "{} reads them one way.", "directed"))
        return undirected

    def _undirected_in_file(self) -> pa.ChunkedArray:
        """Gephi's column `Type` counts where it holds directions."""
        for name in (name for name in self.table.column_names if name_key(name) == "type"):
            if is_text((cells := basic_type(self.table[name])).type):
                types = pc.utf8_lower(pc.utf8_trim_whitespace(cells.fill_null("")))
                if {"directed", "undirected"}.intersection(as_large(types).unique().to_pylist()):
                    undirected = pc.is_in(types, pa.array(["undirected", "mutual"]))
                    return pc.or_(undirected, pc.and_(pc.equal(types, ""), self.raw.undirected))
        return pa.chunked_array([pa.repeat(self.raw.undirected, len(self.table))])

    def all_notices(self) -> list[Problem]:
        return [*self.notices, *self._rival_notices(), *self._float_id_notices()]

    def log_notices(self) -> None:
        notify(merge_notices((self.name, notice) for notice in self.all_notices()))

    def lacking(self, *needed: str) -> list[Problem]:
        """What is wrong with the header, for a reader that needs these roles."""
        found = (self._role_problem(role, role in needed) for role in self._candidates)
        return [problem for problem in found if problem]

    def need(self, *roles: str) -> None:
        refuse(self.lacking(*roles))

    def report(self, column: str, what: str, bad: pa.ChunkedArray, remedy: str) -> None:
        """Record a problem with the cells of a column where `bad` is true, if there are any."""
        if cases := count(bad):
            row = pc.index(bad, True).as_py()
            value = _cell(self.table[column], row)
            example = self.raw.locate(row) + (f": {quote(value)}" if value.strip() else "")
            subject = f"{self.name}: column {quote(column)} {what}"
            self.problems.append(Problem(subject, example, remedy, cases))

    def ids(self, column: str, may_miss: bool = False) -> pa.ChunkedArray:
        """Text, with null for a cell that is empty or cannot be an id."""
        cells = basic_type(self.table[column])
        if self.raw.delimiter and not self.raw.positional:
            cells = pc.utf8_trim_whitespace(cells)
        if is_text(cells.type) and (self.raw.delimiter or self.raw.in_memory):
            remedy = "Export the table again, with that column formatted as text."
            self.report(column, "has ids that were rounded", matches(cells, _ROUNDED), remedy)
        ids, invalid = as_ids(cells)
        if invalid is not None:
            remedy = "Store ids as UTF-8 text or as integers."
            self.report(column, "has values that cannot be ids", invalid, remedy)
        if ids.null_count and not may_miss:
            empty = ids.is_null() if invalid is None else pc.and_not(ids.is_null(), invalid)
            self.report(column, "has empty ids", empty, "Fill them in, or remove those rows.")
        return ids

    def numbers(
        self, column: str, may_miss: bool = False, remedy: str = "Fill them in, or remove the rows."
    ) -> pa.ChunkedArray:
        """Finite floats, with NaN for any other cell. `remedy` is that for missing values."""
        values = self._values(column)
        if not values.null_count and math.isfinite(pc.sum(values, min_count=0).as_py()):
            return values
        finite = pc.is_finite(values)
        if not may_miss:
            self.report(column, "has missing or infinite values", pc.invert(finite), remedy)
        return pc.if_else(finite.fill_null(False), values, pa.scalar(math.nan, values.type))

    def flags(self, column: str) -> pa.ChunkedArray:
        """Booleans, from TRUE, yes, 1 and the like, with null for any other cell."""
        flags = basic_type(self.table[column])
        if not pa.types.is_boolean(flags.type):
            flags = as_flags(flags)
        if flags.null_count:
            remedy = "Write true or false, yes or no, 1 or 0 in every row."
            self.report(column, "has values that are not true or false", flags.is_null(), remedy)
        return flags

    def features(self, selection: Selection) -> tuple[dict[str, pa.ChunkedArray], dict[str, str]]:
        """The selected columns without a role as numbers or indicators, and why any is skipped."""
        features: dict[str, pa.ChunkedArray] = {}
        skipped = {}
        fill = f"{option('fill', 'mean')} or {option('fill', NUMBER)}"
        remedy = f"Fill them in, give {fill}, or {option('exclude')} the column."
        if selection.for_model:
            remedy, self._can_exclude = "Fill them in, or train the model with a fill rule.", False
        only, without = _folded(selection.only or ()), _folded(selection.without)
        fillable = set() if isinstance(selection.may_miss, bool) else _folded(selection.may_miss)
        categorical, made = _folded(selection.categorical), _folded(selection.indicator_names)
        known = {column.casefold(): names for column, names in selection.indicators.items()}
        for name in self.others():
            key = name.casefold()
            asked = key in only
            if key in without:
                continue
            if (key in categorical or key in known) and not self.spec.is_label(name):
                wanted = {v: n for v, n in known.get(key, {}).items() if n.casefold() in only}
                slots = sum(column_of_slot(feature) == key for feature in only)
                features |= self._indicators(name, wanted, slots)
            if key in categorical or key in made or not (asked or selection.only is None):
                continue
            if selection.frames and self._is_stored_as_categories(name, asked, selection):
                self._indicators(name, {})
                continue
            may_miss = selection.may_miss is True or key in fillable
            if reason := self._reason_to_skip(name, asked, may_miss):
                skipped[name] = reason
            else:
                features[name] = self.numbers(name, may_miss, remedy)
                if name in self.raw.pandas_categoricals and not selection.for_model:
                    what = f"{quote(name)} was saved as categories, but is read as a number"
                    advice = f"If not, name it in {option('categorical')}."
                    self.notices.append(Problem(what, "", advice))
        return features, skipped if len(self.table) else {}

    def _indicators(
        self, column: str, names: Mapping[str, str], slots: int = 0
    ) -> dict[str, pa.ChunkedArray]:
        """Count a categorical column's values. Make slots, or a feature for each in `names`."""
        try:
            if self.raw.sparse:
                raise NotCategorical("is a LETOR feature, which cannot be categorical")
            coded = Categorical.of(self.table[column], self.raw.delimiter)
        except NotCategorical as error:
            what = f"{self.name}: column {quote(column)} {error}"
            self.problems.append(Problem(what, "", "Give it a few short values, or leave it out."))
            coded = Categorical.blank(len(self.table))
        if slots:
            made = coded.slots(column, slots)
        else:
            made = {name: coded.indicator(value) for value, name in names.items()}
        self.categories[column] = coded.counts(tuple(made))
        return made

    def _is_stored_as_categories(self, name: str, asked: bool, selection: Selection) -> bool:
        """Not an id or the like, nor many values without kinds, unless it is text and asked for."""
        cells = self.table[name]
        kind = cells.type.value_type if is_list(cells.type) else cells.type
        if not ((self.raw.in_memory or selection.has_kinds) and pa.types.is_dictionary(kind)):
            return False
        reason = self._reason_to_skip(name, asked, may_miss=False)
        if reason not in (None, "text") and not (
            is_list(cells.type) and reason.startswith("of type")
        ):
            return False
        with suppress(NotCategorical):
            values = set(Categorical.of(cells, None).values) - {""}
            if selection.has_kinds or len(values) <= limits.INDICATORS:
                return True
        return asked and not is_numeric(kind.value_type)

    def others(self) -> list[str]:
        """The columns without a role. A network's `seed` is also a feature, as models have it."""
        roles = self._candidates.keys() - ({"seed"} if self.spec.table == "seeds" else set())
        taken = {name for role in roles for name in self._candidates[role]}
        return [name for name in self.table.column_names if name not in taken]

    def _role_problem(self, role: str, needed: bool) -> Problem | None:
        names, chosen = self._candidates[role], self.spec.chosen.get(role)
        placeholder = POSITION if self.raw.positional else NAME
        remedy = f"Name it with {option('columns', {role: placeholder})}."
        if len(names) > 1:
            what = f"{self.name}: {' and '.join(map(quote, names))} could each be the {role} column"
            return Problem(what, remedy=remedy)
        if not names and (needed or (chosen and role not in self.spec.shared)):
            header = self.table.column_names
            listed = ", ".join(map(quote, header[:12])) + (", ..." if len(header) > 12 else "")
            what = f"{self.name} has no column {quote(chosen or role)}"
            if self.raw.delimiter and not self.raw.positional and len(self.roles) < 2:
                by_position = option("columns", {role: 1})
                remedy += f" If it has no header, do so by position, as in {by_position}."
            return Problem(what, f"it has {listed or 'none'}", remedy)
        if names and list(self.roles.values()).count(names[0]) > 1:
            return Problem(f"{self.name}: column {quote(names[0])} has two roles", remedy=remedy)
        return None

    def _reason_to_skip(self, name: str, asked: bool, may_miss: bool) -> str | None:
        if self.spec.is_label(name):
            return "a label"
        if asked or self.raw.sparse or (self.raw.positional and name in ("weight", "score")):
            return None
        if reason := self.raw.non_features.get(name) or non_feature_kind(name):
            return reason
        cells = basic_type(self.table[name])
        if is_numeric(cells.type):
            return None
        if not is_text(cells.type):
            return f"of type {cells.type}"
        if not (may_miss and len(cells)) and not is_filled(cells):
            return "empty"
        return "text" if self._plain_numbers(name) is None and is_mostly_text(cells) else None

    def _values(self, column: str) -> pa.ChunkedArray:
        """Floats, with NaN for a missing value and null for a bad cell that has been reported."""
        cells = basic_type(self.table[column])
        if is_numeric(cells.type):
            values = cells if cells.type == pa.float32() else cells.cast(pa.float64(), safe=False)
        elif not is_text(cells.type):
            what = f"{self.name}: column {quote(column)} is of type {cells.type}, not numeric"
            self.problems.append(Problem(what, remedy="Store it as numbers."))
            return pa.chunked_array([pa.nulls(len(cells), pa.float64())])
        elif (values := self._plain_numbers(column)) is None:
            return self._parse(column, numbers.strip_formatting(cells.fill_null("")))
        return values.fill_null(math.nan) if values.null_count else values

    def _parse(self, column: str, texts: pa.ChunkedArray) -> pa.ChunkedArray:
        missing = matches(texts, numbers.MISSING)
        values = as_flags(texts).cast(pa.float64())
        if values.null_count > count(missing):
            values = numbers.parse(texts, self._decimal_mark(column, texts))
            bad = pc.invert(pc.or_(missing, matches(texts, numbers.ANY_NUMBER)))
            remedy = "Correct them."
            if self._can_exclude and column not in self.roles.values():
                remedy = f"Correct them, or {option('exclude')} the column."
            self.report(column, "has values that are not numbers", bad, remedy)
        return pc.if_else(missing, math.nan, values)

    def _decimal_mark(self, column: str, texts: pa.ChunkedArray) -> str:
        proofs = {mark: numbers.only_with_mark(texts, mark) for mark in ".,"}
        common, rare = sorted(proofs, key=lambda mark: -count(proofs[mark]))
        if count(proofs[common]):
            remedy = f"Write all its numbers with the decimal mark '{common}'."
            self.report(column, "mixes decimal points and commas", proofs[rare], remedy)
            return common
        ambiguous = matches(texts, numbers.AMBIGUOUS)
        if not count(ambiguous):
            return "."
        written = {
            mark for mark in ".," if count(pc.match_substring(texts.filter(ambiguous), mark))
        }
        hints = (self._proven_marks, self._decimal, self.raw.delimiter)
        mark = numbers.resolve_mark(written.pop(), *hints) if len(written) == 1 else self._decimal
        if mark is None:
            either = phrase("`--decimal .` or `--decimal ,`", "decimal='.' or decimal=','")
            remedy = f"Give the decimal mark: {either}."
            self.report(column, "has numbers that can be read in two ways", ambiguous, remedy)
        return mark or "."

    @cached_property
    def _proven_marks(self) -> set[str]:
        columns = (basic_type(self.table[n]) for n in self.others() if not non_feature_kind(n))
        texts = (numbers.strip_formatting(cells) for cells in columns if is_text(cells.type))
        number = f"{numbers.ANY_NUMBER}|{numbers.MISSING}"
        numeric = (cells for cells in texts if pc.all(matches(cells, number)).as_py())
        return {mark for cells in numeric for mark in ".," if numbers.proves_mark(cells, mark)}


def read_columns(
    location: Location, roles: Mapping[str, tuple[str, ...]], source: Source, table: str = "log"
) -> Columns:
    """Open a table, and find each role's column by its usual names or as `source` says.

    Logs what was guessed. Raises InputError for a file that is no table.
    """
    spec = TableSpec.of(roles, source, table)
    columns = Columns(open_table(location, spec), spec, source.decimal)
    columns.log_notices()
    return columns


def _with_clean_names(raw: RawTable) -> pa.Table:
    names = [name.strip() or f"Unnamed: {at}" for at, name in enumerate(raw.table.column_names)]
    for folded, times in Counter(name.casefold() for name in names).items():
        if times > 1:
            same = [quote(name) for name in names if name.casefold() == folded]
            what = f"{raw.name} has columns of the same name: {same[0]} and {same[1]}"
            raise Unreadable(what, remedy="Rename or remove one.")
    return raw.table.rename_columns(names)


def _codes(ids: pa.ChunkedArray) -> pa.ChunkedArray:
    encoded = as_large(ids).dictionary_encode()
    return pa.chunked_array([chunk.indices for chunk in encoded.chunks], pa.int32())


def _folded(names: Iterable[str]) -> set[str]:
    return {name.strip().casefold() for name in names}


def _cell(cells: pa.ChunkedArray, row: int) -> str:
    try:
        value = cells[row].as_py()
    except (ValueError, OverflowError):  # not UTF-8, or a date beyond Python's
        return ""
    return "" if value is None else str(value)
