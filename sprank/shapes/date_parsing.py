"""Dates and times that are written as text, in the formats that logs have.

One pattern splits every cell into a date, a time of day and a zone. A log has few different
dates and zones, so Python reads each of those once, and arithmetic on arrays does the rest.
"""

import re
from collections.abc import Callable
from contextlib import suppress
from datetime import date
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from sprank.shapes.options import DateOrder

_DATE_TIME = (
    r"(?i)^\[?(?P<date>.*?\d)(?:(?:T|[ ,:_]+|,? at )"
    r"(?P<hour>\d\d?):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d|60)(?:[.,](?P<fraction>\d+))?)?"
    r"(?:\p{Zs}*(?P<half>[ap])\.?m\.?)?(?P<zone>.*?)(?P<year> \d{4})?)?\]?$"
)
_COMPACT = r"^(\d{4})(\d\d)(\d\d)[T _]?(\d\d)(\d\d)(\d\d)(\D|$)"
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*[., ]+")
_OFFSET = re.compile(r"(?:UTC|GMT)?([+-])(1[0-4]|0?\d)(?::?([0-5]\d))?(?: ?[\[(A-Z].*)?")
_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    name[:length]: number
    for number, name in enumerate(_MONTHS.split(), 1)
    for length in (3, 4, None)
}
_ZONE_HOURS = {"Z": 0, "UTC": 0, "GMT": 0, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "JST": 9}
_ZONE_HOURS |= {"EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
"""CST, IST and BST are left out: each names several zones."""
_ROWS_AT_ONCE = 1 << 19
_YEARS = range(1900, 2200)


class ParsedTimes:
    """A column of text, taken apart. A part that cannot be read is null."""

    def __init__(self, text: pa.ChunkedArray) -> None:
        starts = range(0, len(text), _ROWS_AT_ONCE)
        parts = pa.concat_tables(_split(text.slice(at, _ROWS_AT_ONCE)) for at in starts)
        self._dates, self.nanoseconds_of_day = parts["date"], parts["time_of_day"]
        self.has_zone = pc.not_equal(parts["zone"], "")
        self.minutes_ahead = _each_distinct(_offset, parts["zone"])  # of UTC; 0 without a zone

    def days(self, order: DateOrder, dotted: DateOrder = "dmy") -> pa.ChunkedArray:
        """Days since 1970. `order` settles dates such as 01/02/2024, and `dotted` 01.02.2024."""
        return _each_distinct(partial(_days, order=order, dotted=dotted), self._dates)


def _split(text: pa.ChunkedArray) -> pa.Table:
    text = pc.replace_substring_regex(text.combine_chunks(), _COMPACT, r"\1-\2-\3T\4:\5:\6\7")
    found = pc.extract_regex(text, _DATE_TIME)
    parts = pa.table(found.flatten(), [part.name for part in found.type])
    dates = pc.binary_join_element_wise(parts["date"], parts["year"], "").dictionary_encode()
    zones = parts["zone"].dictionary_encode()
    return pa.table({"date": dates, "time_of_day": _time_of_day(parts), "zone": zones})


def _time_of_day(parts: pa.Table) -> pa.ChunkedArray:
    hours = pc.binary_join_element_wise(parts["hour"], parts["half"], ":").dictionary_encode()
    minutes = pc.add(pc.multiply(_each_distinct(_hour, hours), 60), _digits(parts["minute"], 2))
    seconds = pc.add(pc.multiply(minutes, 60), _digits(parts["second"], 2))
    return pc.add(pc.multiply(seconds, 10**9), _digits(parts["fraction"], 9))


def _digits(text: pa.ChunkedArray, width: int) -> pa.ChunkedArray:
    return pc.utf8_slice_codeunits(pc.ascii_rpad(text, width, "0"), 0, width).cast(pa.int64())


def _each_distinct(read: Callable[[str], int | None], encoded: pa.ChunkedArray) -> pa.ChunkedArray:
    pieces = (
        pa.array(map(read, chunk.dictionary.to_pylist()), pa.int64()).take(chunk.indices)
        for chunk in encoded.chunks
    )
    return pa.chunked_array(pieces, pa.int64())


def _hour(text: str) -> int | None:
    """From `7:p` for 7 PM, `19:` for the same hour, or `:` for a date alone."""
    digits, _, half = text.lower().partition(":")
    hour = int(digits or 0)
    if not half:
        return hour if hour < 24 else None
    return hour % 12 + 12 * (half == "p") if 1 <= hour <= 12 else None


def _offset(zone: str) -> int | None:
    zone = zone.strip().upper() or "UTC"
    if match := _OFFSET.fullmatch(zone):
        sign, hours, minutes = match.groups("0")
        return int(sign + "1") * (60 * int(hours) + int(minutes))
    return 60 * _ZONE_HOURS[zone] if zone in _ZONE_HOURS else None


def _days(text: str, order: DateOrder, dotted: DateOrder) -> int | None:
    words = re.split(r"[-/., ]+", _WEEKDAY.sub("", text.lower()))
    with suppress(ValueError):
        assumed = dotted if "." in text and len(words[-1]) == 4 else order
        named = dict(zip(_order_shown(words) or assumed, words, strict=True))
        month = _MONTH_NUMBERS.get(named["m"]) or int(named["m"])
        day = date(_year(named["y"]), month, int(named["d"]))
        return (day - date(1970, 1, 1)).days if day.year in _YEARS else None
    return None


def _order_shown(words: list[str]) -> DateOrder | None:
    """The order of a date's three words, where its format leaves no doubt."""
    first, second, third = words
    if first in _MONTH_NUMBERS:
        return "mdy"
    if len(first) == 4:
        return "ymd"
    if len(third) == 4 and second in _MONTH_NUMBERS:
        return "dmy"
    return None


def _year(word: str) -> int:
    return int(word) + (2000 if len(word) == 2 else 0)
