"""Numbers and booleans as people type them, with either decimal mark."""

import pyarrow as pa
import pyarrow.compute as pc

from sprank.tables.strict.cells import is_numeric, is_text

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
    if proves_mark(texts.slice(0, 100), ".") or not count(pc.match_substring(texts, ".")):
        return values
    return values if proves_mark(texts, ".") else None


def strip_formatting(texts: pa.ChunkedArray) -> pa.ChunkedArray:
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


def only_with_mark(texts: pa.ChunkedArray, mark: str) -> pa.ChunkedArray:
    """The cells that are numbers with this decimal mark, and not with the other."""
    return pc.and_not(matches(texts, NUMBER[mark]), matches(texts, NUMBER[_OTHER[mark]]))


def proves_mark(texts: pa.ChunkedArray, mark: str) -> bool:
    return any(pc.any(only_with_mark(chunk, mark)).as_py() for chunk in texts.chunks)


def resolve_mark(
    written: str, proven: set[str], stated: str | None, delimiter: str | None
) -> str | None:
    """The decimal mark of cells like 1.234, from what other columns prove and the user states."""
    if len(proven) == 2:
        return stated
    if written in proven or written == stated:
        return written
    if proven or stated:
        return _OTHER[written]
    return "." if written == "." and delimiter != ";" else None


def parse(texts: pa.ChunkedArray, mark: str) -> pa.ChunkedArray:
    """The values under one decimal mark, with null for a cell that is no number."""
    texts = pc.if_else(matches(texts, NUMBER[mark]), texts, None)
    digits = pc.replace_substring_regex(texts, rf"[{_OTHER[mark]}%]|{_GAP}", "")
    values = pc.replace_substring(digits, ",", ".").cast(pa.float64())
    return pc.if_else(pc.ends_with(texts, "%"), pc.divide(values, 100.0), values)


def as_flags(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    if is_numeric(cells.type):
        values = cells.cast(pa.float64(), safe=False)
        true, false = pc.equal(values, 1.0), pc.equal(values, 0.0)
    elif is_text(cells.type):
        texts = pc.utf8_trim_whitespace(cells)
        true = matches(texts, rf"{TRUE}|^1([.,]0{{0,2}})?$")
        false = matches(texts, rf"{FALSE}|^0([.,]0*)?$")
    else:
        return pa.chunked_array([pa.nulls(len(cells), pa.bool_())])
    return pc.if_else(pc.or_(true, false), true, None)


def is_mostly_text(cells: pa.ChunkedArray) -> bool:
    """Whether most filled cells are words. A title may be 1984, and a number may be mistyped."""
    texts = strip_formatting(cells)
    filled = len(texts) - texts.null_count - count(matches(texts, MISSING))
    if count(matches(texts, f"{TRUE}|{FALSE}")) == filled:
        return False
    readable = count(matches(texts, f"{ANY_NUMBER}|(?i)^(true|false|yes|no)$"))
    return bool(2 * readable < filled)
