"""Numbers written as text, with either decimal mark."""

from collections.abc import Iterable

import pyarrow as pa
import pyarrow.compute as pc

MISSING = r"(?i)^(|[+-]?(nan|inf|infinity)|na|#?n/a|<na>|null|none|\\N|[-.?\x{2013}\x{2014}])$"
TRUE = r"(?i)^(true|t|yes|y|on|wahr|ja|vrai|oui|verdadero|s[ií]|[✓✔])$"
FALSE = r"(?i)^(false|f|no|n|off|falsch|nein|faux|non|falso)$"
AMBIGUOUS = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}%?$"
"""1.234 and 1,234: a little over one, or over a thousand."""

_GAP = r"[ '\x{a0}\x{2009}\x{202f}\x{2019}]"
_CURRENCY = r"[$€£¥]"
_OTHER = {".": ",", ",": "."}


def _number(mark: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}(([{_OTHER[mark]}]\d{{3}})+|({_GAP}\d{{3}})+)"
    return rf"^[+-]?((\d+|{grouped})([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?%?$"


NUMBER = {mark: _number(mark) for mark in _OTHER}
ANY_NUMBER = "|".join(NUMBER.values())


def matches(texts: pa.ChunkedArray, pattern: str) -> pa.ChunkedArray:
    return pc.match_substring_regex(texts, pattern)


def count(mask: pa.ChunkedArray) -> int:
    return int(pc.sum(mask).as_py() or 0)


def plain_numbers(texts: pa.ChunkedArray) -> pa.ChunkedArray | None:
    """The values, if all are written as a program writes them and no point may mark thousands."""
    try:
        texts.slice(0, 100).cast(pa.float64())  # Arrow is slow to fail on a long column
        values = texts.cast(pa.float64())
    except pa.ArrowInvalid:
        return None
    if shows(texts.slice(0, 100), ".") or not pc.any(pc.match_substring(texts, ".")).as_py():
        return values
    return values if shows(texts, ".") else None


def undressed(texts: pa.ChunkedArray) -> pa.ChunkedArray:
    """Remove what a spreadsheet's cell format puts around a number."""
    texts = pc.utf8_trim_whitespace(texts)
    if not pc.any(matches(texts, rf"{_CURRENCY}|[(%'\x{{2212}}]|\d-$")).as_py():
        return texts
    for pattern, replacement in (
        (rf"^'|{_GAP}?{_CURRENCY}{_GAP}?", ""),
        (r"\x{2212}", "-"),
        (r"^\((.+)\)$", r"-\1"),
        (r"^(.*\d)-$", r"-\1"),
        (rf"{_GAP}%$", "%"),
    ):
        texts = pc.replace_substring_regex(texts, pattern, replacement)
    return texts


def only_with(texts: pa.ChunkedArray, mark: str) -> pa.ChunkedArray:
    """The cells that are numbers with this decimal mark, and not with the other."""
    return pc.and_not(matches(texts, NUMBER[mark]), matches(texts, NUMBER[_OTHER[mark]]))


def shows(texts: pa.ChunkedArray, mark: str) -> bool:
    return any(pc.any(only_with(chunk, mark)).as_py() for chunk in texts.chunks)


def marks_shown(columns: Iterable[pa.ChunkedArray]) -> set[str]:
    """The decimal marks that some cell proves, in the columns that hold only numbers."""
    numeric = (c for c in columns if pc.all(matches(c, f"{ANY_NUMBER}|{MISSING}")).as_py())
    return {mark for texts in numeric for mark in _OTHER if shows(texts, mark)}


def settle(written: str, shown: set[str], stated: str | None, delimiter: str | None) -> str | None:
    """The decimal mark of a column like 1.234 or 1,234, or None where it would be a guess.

    `written` is the mark in its cells, `shown` what other columns prove, `stated` the user's word.
    """
    if len(shown) == 2:
        return stated
    if written in shown or written == stated:
        return written
    if shown or stated:
        return _OTHER[written]
    return "." if written == "." and delimiter != ";" else None


def parsed(texts: pa.ChunkedArray, mark: str) -> pa.ChunkedArray:
    """The values under one decimal mark, with null for a cell that is no number."""
    texts = pc.if_else(matches(texts, NUMBER[mark]), texts, None)
    digits = pc.replace_substring_regex(texts, rf"[{_OTHER[mark]}%]|{_GAP}", "")
    values = pc.replace_substring(digits, ",", ".").cast(pa.float64())
    return pc.if_else(pc.ends_with(texts, "%"), pc.divide(values, 100.0), values)
