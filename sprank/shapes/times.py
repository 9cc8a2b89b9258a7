"""A log's column of times, whatever its type, as nanoseconds since 1970 in UTC."""

from contextlib import suppress
from typing import NamedTuple, get_args

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sprank.errors import InputError
from sprank.messages import option, warn
from sprank.problems import refuse
from sprank.shapes.date_parsing import ParsedTimes
from sprank.shapes.options import BuildOptions, DateOrder, mark_used
from sprank.tables.lenient.columns import Columns
from sprank.tables.lenient.numbers import MISSING, count
from sprank.tables.strict.cells import basic_type

EARLIEST, LATEST = np.iinfo(np.int64).min, np.iinfo(np.int64).max
"""Stand-ins for an empty time, which sort before and after every real one."""
_SECOND = 10**9
_DAY = 86_400 * _SECOND
_NANOSECONDS = {"s": _SECOND, "ms": 10**6, "us": 10**3, "ns": 1, "days": _DAY}
_UNIT_NAMES = {_SECOND: "seconds", 10**6: "milliseconds", 10**3: "microseconds", 1: "nanoseconds"}
_EPOCH_SECONDS = (631_152_000, 4_102_444_800)
"""1990 to 2100. The span is so short that a number's size shows its unit."""
_SPREADSHEET_DAYS = (32_874, 73_051)
"""The same years, as a spreadsheet counts them."""
_SPREADSHEET_1970 = 25_569
_NUMBER = r"^-?(\d+(\.\d*)?|\d{4,},\d+)$"
_DATES_AS_DIGITS = r"^20\d\d[01]\d[0-3]\d[0-2]\d[0-5]\d[0-5]\d$"
_FURTHEST = 7e18
"""Nanoseconds from 1970."""
_NOT_TIMES = (
    "has values that cannot be read as times",
    "Write them all like 2024-01-31T13:45:00Z, or all as epoch numbers.",
)


class _Times(NamedTuple):
    nanoseconds: pa.ChunkedArray
    """Null where the cell is empty."""
    zoned: pa.ChunkedArray | bool
    """Whether a time is known to be in UTC, rather than a local time."""

    def has_any(self, zoned: bool) -> bool:
        return bool(count(pc.and_(self.nanoseconds.is_valid(), pc.equal(self.zoned, zoned))))


def read_times(file: Columns, options: BuildOptions, seen: dict[bool, str]) -> pa.ChunkedArray:
    """Read the `time` column: timestamps, epoch numbers or text. An empty cell is null.

    Times without a zone compare only with each other. So one log's files share `seen`, which
    notes a file that has times with a zone, under True, and one that has times without.
    """
    reader = _Reader(file, options)
    times = reader.in_zone(reader.read(), options.timezone) if options.timezone else reader.read()
    seen.update({zoned: file.name for zoned in (True, False) if times.has_any(zoned)})
    if len(seen) > 1:
        raise InputError(
            f"{seen[False]} has times without a zone, and {seen[True]} has times with one. Say "
            f"which zone the former are in: {option('timezone', 'UTC')}, or a name such as "
            "Europe/Paris."
        )
    return times.nanoseconds


class _Reader:
    def __init__(self, file: Columns, options: BuildOptions) -> None:
        self.file, self.name = file, file.roles["time"]
        self.unit, self.date_order = options.time_unit, options.date_order
        self.column = basic_type(file.table[self.name])
        self.place = f"{file.name}: column {self.name!r}"

    def in_zone(self, times: _Times, zone: str) -> _Times:
        if times.has_any(zoned=False):
            mark_used("timezone")
        local = pc.if_else(times.zoned, None, times.nanoseconds).cast(pa.timestamp("ns"))
        early, late = (
            pc.assume_timezone(local, zone, ambiguous=side, nonexistent=side).cast(pa.int64())
            for side in ("earliest", "latest")
        )
        if unclear := count(pc.not_equal(early, late)):
            warn(
                f"{self.place} has {unclear:,} times in an hour that the clocks of {zone} repeated "
                "or skipped. Each is read as the earlier moment."
            )
        return _Times(pc.coalesce(early, times.nanoseconds), zoned=True)

    def read(self) -> _Times:
        kind = self.column.type
        if pa.types.is_timestamp(kind):
            with suppress(pa.ArrowInvalid):  # The same times as text show which is out of range.
                return _from_timestamps(self.column, kind.tz is not None)
        if pa.types.is_integer(kind) or pa.types.is_floating(kind):
            return self._from_numbers(self.column)
        if pa.types.is_duration(kind):
            return _Times(self.column.cast(pa.duration("ns")).cast(pa.int64()), zoned=True)
        return self._from_text(self._text())

    def _text(self) -> pa.ChunkedArray:
        try:
            text = pc.utf8_trim_whitespace(self.column.cast(pa.string()))
        except pa.ArrowException as error:
            what = f"{self.place} is of type {self.column.type}"
            raise InputError(f"{what}. Store timestamps, numbers or text.") from error
        return pc.if_else(pc.match_substring_regex(text, f"{MISSING}|^NaT$"), None, text)

    def _from_text(self, text: pa.ChunkedArray) -> _Times:
        for zoned in (True, False):
            with suppress(pa.ArrowInvalid):
                _from_timestamps(text[:1000], zoned)  # A cast that fails is slow: try a few first.
                return _from_timestamps(text, zoned)
        numeric = pc.match_substring_regex(text, _NUMBER)
        compact = not self.unit and _all_match(text, _DATES_AS_DIGITS)
        if compact or 2 * count(numeric) < count(text.is_valid()):
            return self._from_dates(text)
        self._refuse(pc.invert(numeric), *_NOT_TIMES)
        whole = _all_match(text, r"^-?(\d{1,18}|[0-8]\d{18})$")
        numbers = pc.replace_substring(text, ",", ".").cast(pa.int64() if whole else pa.float64())
        return self._from_numbers(numbers)

    def _from_dates(self, text: pa.ChunkedArray) -> _Times:
        parsed = ParsedTimes(text)
        local = pc.add(pc.multiply(self._days(parsed), _DAY), parsed.nanoseconds_of_day)
        moments = pc.subtract(local, pc.multiply(parsed.minutes_ahead, 60 * _SECOND))
        self._refuse(pc.and_(text.is_valid(), moments.is_null()), *_NOT_TIMES)
        return _Times(moments, parsed.has_zone)

    def _days(self, parsed: ParsedTimes) -> pa.ChunkedArray:
        """The dates in the order given, or else in the one order that fits most of them."""
        if self.date_order:
            by_order = {order: parsed.days(order, dotted=order) for order in get_args(DateOrder)}
            days = by_order[self.date_order]
            if not all(other.equals(days) for other in by_order.values()):
                mark_used("date_order")
            return days
        readings = [parsed.days(order) for order in get_args(DateOrder)]
        best, *others = sorted(readings, key=lambda days: days.null_count)
        for other in others:
            if other.null_count == best.null_count:
                self._refuse(
                    pc.not_equal(best, other),
                    "has dates that do not show which number is the day",
                    f"Give {option('date_order', 'dmy')}, mdy or ymd.",
                )
        return best

    def _from_numbers(self, column: pa.ChunkedArray) -> _Times:
        mark_used("time_unit")
        missing = column.is_null(nan_is_null=True).to_numpy()
        numbers = pc.if_else(missing, 0, column).to_numpy()
        unit = _NANOSECONDS[self.unit] if self.unit else self._units(numbers, missing)
        if self.unit == "days":
            numbers, unit = np.rint((numbers - _SPREADSHEET_1970) * 86_400_000.0), 10**6
        self._refuse_too_large(np.abs(numbers.astype(float)) * unit > _FURTHEST)
        if self.unit not in (None, "days"):
            self._doubt_unit(numbers[~missing], int(unit))
        moments = pa.chunked_array([pa.array(_scaled(numbers, unit), mask=missing)])
        return _Times(moments, zoned=self.unit != "days")

    def _doubt_unit(self, numbers: np.ndarray, given: int) -> None:
        found = np.unique(_units_by_size(numbers))
        if len(found) == 1 and found[0] not in (0, given):
            warn(
                f"{self.place} has numbers of the size of epoch {_UNIT_NAMES[found[0]]}, but "
                f"{option('time_unit')} names another unit. That one counts."
            )

    def _units(self, numbers: np.ndarray, missing: np.ndarray) -> np.ndarray:
        """The nanoseconds in each number's unit, by its size or, if small, by the others'."""
        units, small = _units_by_size(numbers), ~missing & (numbers < _EPOCH_SECONDS[0])
        self._refuse(
            pa.array((~missing & ~small & (units == 0)) | _like_dates(numbers, missing)),
            "has numbers that do not show their unit",
            f"Give {option('time_unit', 's')}, ms, us or ns, or days for a spreadsheet's dates.",
        )
        found = np.unique(units[units > 0])
        unit = int(found[0]) if len(found) == 1 else _SECOND
        self._refuse_too_large(small & (numbers < -_FURTHEST / unit))
        if small.any():
            warn(
                f"{self.place} has {small.sum():,} numbers too small for epoch times, such as "
                f"{numbers[small][0]}. They are read as {_UNIT_NAMES[unit]}; "
                f"{option('time_unit')} says otherwise."
            )
        return np.where(small, unit, units)

    def _refuse_too_large(self, faulty: np.ndarray) -> None:
        remedy = f"Check them, and {option('time_unit')}."
        self._refuse(pa.array(faulty), "has numbers that are too large for times", remedy)

    def _refuse(self, faulty: pa.ChunkedArray, what: str, remedy: str) -> None:
        self.file.report(self.name, what, faulty, remedy)
        refuse(self.file.problems)


def _units_by_size(numbers: np.ndarray) -> np.ndarray:
    """The nanoseconds in the unit that makes each number an epoch time, or 0 if none does."""
    first, last = _EPOCH_SECONDS
    scales = [1, 10**3, 10**6, 10**9]
    fits = [(numbers >= first * scale) & (numbers < last * scale) for scale in scales]
    return np.select(fits, [_SECOND // scale for scale in scales])


def _from_timestamps(column: pa.ChunkedArray, zoned: bool) -> _Times:
    return _Times(column.cast(pa.timestamp("ns", "UTC" if zoned else None)).cast(pa.int64()), zoned)


def _all_match(text: pa.ChunkedArray, pattern: str) -> bool:
    return bool(pc.all(pc.match_substring_regex(text, pattern), min_count=0).as_py())


def _like_dates(numbers: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """The numbers given, if all of them could be a spreadsheet's dates, or dates like 20240131."""
    given = numbers[~missing]
    spans = [_SPREADSHEET_DAYS, (1990_01_01, 2100_01_01)]
    alike = any(((given >= first) & (given < last)).all() for first, last in spans)
    return np.asarray(~missing & alike)


def _scaled(numbers: np.ndarray, unit: np.ndarray | int) -> np.ndarray:
    """Whole units are exact. A fraction is rounded to microseconds, which a float still holds."""
    whole = numbers.astype(np.int64)
    microseconds = np.rint((numbers - whole) * (unit / 1000)).astype(np.int64)
    return np.asarray(whole * unit + microseconds * 1000)
