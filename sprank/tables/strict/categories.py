"""One categorical column of one part: its values as text, and indicators of them."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from zlib import crc32

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from sprank.tables import limits
from sprank.tables.strict.cells import as_large, basic_type

TOO_MANY = f"has more than {limits.CATEGORIES:,} values, the limit for a categorical column"
_SPELLINGS = 16
"""Allowed for each value, on average. The bound spares an id column the loop over its cells."""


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


@dataclass(frozen=True)
class Categorical:
    values: list[str]
    codes: NDArray[np.uint16]
    """Each row's place in `values`."""

    @classmethod
    def of(cls, cells: pa.ChunkedArray, delimiter: str | None) -> "Categorical":
        try:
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
        return cls(values, np.array([code[text] for text in texts], np.uint16)[places])

    @classmethod
    def blank(cls, rows: int) -> "Categorical":
        """Stands in for a column that was refused. No row has a value, or counts as empty."""
        return cls([], np.ones(rows, np.uint16))

    def indicator(self, value: str) -> pa.ChunkedArray:
        code = self.values.index(value) if value in self.values else len(self.values)
        return pa.chunked_array([(self.codes == code).astype(np.float32)])

    def counts(self, indicators: tuple[str, ...]) -> CategoryCounts:
        counts = np.bincount(self.codes)[: len(self.values)].tolist()
        checksums = crc32(self.codes.data), crc32(ascii(self.values).encode())
        return CategoryCounts(dict(zip(self.values, counts, strict=True)), checksums, indicators)


def _texts(distinct: pa.Array) -> list[str]:
    texts = distinct.cast(pa.large_string()).fill_null("").to_pylist()
    if not (pa.types.is_floating(distinct.type) or pa.types.is_decimal(distinct.type)):
        return list(texts)
    numbers = zip(distinct.to_pylist(), texts, strict=True)
    return [
        "" if x is None or x != x else str(int(x)) if abs(x) < 1e38 and x == int(x) else text
        for x, text in numbers
    ]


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
