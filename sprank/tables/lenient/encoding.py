"""Decode a text file in the encoding that the user names, or else in the one that chardet finds."""

import io
from itertools import islice

import pyarrow as pa

from sprank.problems import Problem
from sprank.storage import Location
from sprank.tables.lenient.names import TableSpec
from sprank.tables.strict.raw import Unreadable
from sprank.tables.strict.text import as_array, blocks, normalize_lines, read_bytes

_PRIORS = {"Windows-1252": 1.5}
"""It is by far the commonest, and a few accents fit its neighbours about as well."""


def read_text(location: Location, spec: TableSpec) -> tuple[bytes, list[Problem]]:
    """The text in UTF-8, and a notice if its encoding was guessed."""
    text, notices = read_bytes(location), []
    if encoding := spec.format.encoding or _detect_encoding(text):
        remedy = f"name its encoding, as in {spec.option('cp1252')}."
        try:
            text = text.decode(encoding).encode()
        except UnicodeError as error:
            what = f"{location} is not all in one encoding, such as {encoding} or Windows-1252"
            line = text.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise Unreadable(what, f"line {line}", f"Save it as UTF-8, or {remedy}") from error
        if not spec.format.encoding:
            what = f"it is not UTF-8, and is read as {encoding}"
            notices.append(Problem(what, "", f"If that garbles its ids, {remedy}", warns=True))
    return normalize_lines(str(location), text), notices


def peek(location: Location) -> str:
    """The start of a file, decoded well enough to detect its format."""
    start = next(blocks(location), b"")
    return start.decode(_detect_encoding(start) or "utf-8", "replace").removeprefix("\ufeff")


def _is_utf8(content: bytes) -> bool:
    try:
        as_array(content).validate(full=True)
    except pa.ArrowInvalid:
        return False
    return b"\0" not in content  # as in UTF-16


def _detect_encoding(content: bytes) -> str | None:
    """None for valid UTF-8. Lines of plain ASCII, which most are, would drown the evidence."""
    if _is_utf8(content):
        return None
    import chardet  # a slow import

    lines = io.BytesIO(content)
    first = lines.readline()
    evidence = list(islice((line for line in lines if not line.isascii() or b"\0" in line), 1000))
    if 2 * sum(map(_is_utf8, evidence)) >= len(evidence) > 0:  # damaged, or joined to another file
        return "UTF-8"
    sample, era = b"".join([first, *evidence]), chardet.EncodingEra.MODERN_WEB
    guesses = chardet.detect_all(sample, ignore_threshold=True, encoding_era=era)
    best = max(guesses, key=lambda g: g["confidence"] * _PRIORS.get(g["encoding"] or "", 1))
    return best["encoding"] or "latin-1"
