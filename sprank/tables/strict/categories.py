"""One categorical column of one part: its values as text, and features made from them.

A value becomes an indicator, or a look-up. Then the column is held as a few slots, which have the
hashes of each cell's values and then zeros. These mean the same to every part and every model.
"""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from hashlib import blake2b
from zlib import crc32

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from sprank.arrays import Floats, Ints, groups_of, sizes_of, starts_of
from sprank.tables import limits
from sprank.tables.strict.cells import as_large, basic_type

TOO_MANY = f"has more than {limits.CATEGORIES:,} values, the limit for a categorical column"
_SPELLINGS = 16
"""Allowed for each value, on average. The bound spares an id column the loop over its cells."""
_SLOT = "\x1f"


class NotCategorical(Exception):
    """Says what is wrong with the column, to follow its name."""


@dataclass(frozen=True)
class CategoryCounts:
    """What a part holds in a categorical column."""

    counts: Mapping[str, int]
    """Rows by value. An empty cell has the value ''."""
    checksums: tuple[int, int]
    indicators: tuple[str, ...] = ()
    """The features that were made from it."""
    slots: int = 1
    """The most values in one cell."""


@dataclass(frozen=True)
class Categorical:
    values: list[str]
    codes: NDArray[np.uint16]
    """Places in `values`. Those of a row are distinct, and rise."""
    starts: Ints
    """Where each row's begin."""

    @classmethod
    def of(cls, cells: pa.ChunkedArray, delimiter: str | None) -> "Categorical":
        rows, count = None, len(cells)
        try:
            if is_list(cells.type):
                cells = cells.cast(pa.large_list(cells.type.value_type))
                rows, cells = pc.list_parent_indices(cells).to_numpy(), pc.list_flatten(cells)
            basic = as_large(basic_type(cells))
            distinct = pc.unique(basic)
            if len(distinct) > _SPELLINGS * limits.CATEGORIES:
                raise NotCategorical(TOO_MANY)
            texts = [canonical_value(text, delimiter) for text in _texts(distinct)]
            places = pc.index_in(basic, distinct).to_numpy()
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            raise NotCategorical(f"is of type {cells.type}, which cannot be categorical") from None
        values = sorted(set(texts))
        if len(values) - ("" in values) > limits.CATEGORIES:
            raise NotCategorical(TOO_MANY)
        if max(map(len, values), default=0) > limits.CATEGORY_CHARACTERS:
            longest = f"{limits.CATEGORY_CHARACTERS} characters"
            raise NotCategorical(f"has a value of more than {longest}, the limit for a category")
        code = {value: at for at, value in enumerate(values)}
        codes = np.array([code[text] for text in texts], np.uint16)[places]
        if rows is None:
            return cls(values, codes, np.arange(count + 1))
        rows, codes = np.divmod(np.unique(rows * len(values) + codes), max(len(values), 1))
        return cls(values, codes.astype(np.uint16), starts_of(np.bincount(rows, minlength=count)))

    @classmethod
    def blank(cls, rows: int) -> "Categorical":
        """Stands in for a column that was refused. No row has a value, or counts as empty."""
        return cls([], np.empty(0, np.uint16), np.zeros(rows + 1, np.int64))

    def indicator(self, value: str) -> pa.ChunkedArray:
        code = self.values.index(value) if value in self.values else len(self.values)
        indicator = np.zeros(len(self.starts) - 1, np.float32)
        indicator[self.starts.searchsorted(np.flatnonzero(self.codes == code), "right") - 1] = 1
        return pa.chunked_array([indicator])

    @property
    def width(self) -> int:
        return int(sizes_of(self.starts).max(initial=1))

    def slots(self, column: str, least: int) -> dict[str, pa.ChunkedArray]:
        """At least so many, by name."""
        rows, slots = (
            groups_of(self.starts),
            np.zeros((max(least, self.width), len(self.starts) - 1)),
        )
        slots[np.arange(len(rows)) - self.starts[rows], rows] = hashes(self.values)[self.codes]
        return {slot_name(column, at): pa.chunked_array([own]) for at, own in enumerate(slots)}

    def counts(self, indicators: tuple[str, ...]) -> CategoryCounts:
        counts = np.bincount(self.codes, minlength=len(self.values)).tolist()
        cells = crc32(self.codes.data, crc32(self.starts.data))
        checksums = cells, crc32(ascii(self.values).encode())
        by_value = dict(zip(self.values, counts, strict=True))
        return CategoryCounts(by_value, checksums, indicators, self.width)


def is_list(kind: pa.DataType) -> bool:
    return isinstance(kind, pa.ListType | pa.LargeListType | pa.FixedSizeListType)


def hashes(values: Iterable[str]) -> Floats:
    """Whole numbers below 2^53, so that two of 10,000 values hardly ever share one. '' has 0."""
    texts = (value.encode(errors="surrogatepass") for value in values)
    digests = (int.from_bytes(blake2b(text).digest()[:7]) >> 3 if text else 0 for text in texts)
    return np.fromiter(digests, np.float64)


def slot_name(column: str, place: int = 0) -> str:
    return f"{column}{_SLOT}{place:05}"


def column_of_slot(name: str) -> str:
    """'' for any other feature."""
    return name.rpartition(_SLOT)[0]


def _texts(distinct: pa.Array) -> list[str]:
    texts = distinct.cast(pa.large_string()).fill_null("").to_pylist()
    if not (pa.types.is_floating(distinct.type) or pa.types.is_decimal(distinct.type)):
        return list(texts)
    numbers = zip(distinct.to_pylist(), texts, strict=True)
    return [
        "" if x is None or x != x else str(int(x)) if abs(x) < 1e38 and x == int(x) else text
        for x, text in numbers
    ]


def canonical_values(texts: pa.ChunkedArray) -> pa.ChunkedArray:
    """Null for a blank."""
    distinct = texts.unique().drop_null()
    spelt = [canonical_value(text, None) or None for text in distinct.to_pylist()]
    return pa.array(spelt, texts.type).take(pc.index_in(texts, distinct))


def canonical_value(text: str, delimiter: str | None) -> str:
    """One spelling for what writers of CSV and Parquet spell in several ways.

    Beside a missing value, pandas writes the integer 7 as 7.0.
    """
    text = unicodedata.normalize("NFC", text.strip())
    if text.lower() in ("true", "false"):
        return text.lower()
    marks = ".," if delimiter == ";" else "."
    whole = re.fullmatch(rf"(-?\d+)[{marks}]00?", text)
    return whole[1] if whole else text
