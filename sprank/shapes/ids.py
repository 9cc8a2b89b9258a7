"""Ids as integer codes, and warnings about ids that may not mean what they say."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sprank import threads
from sprank.messages import warn
from sprank.tables.lenient.numbers import MISSING


@dataclass(frozen=True)
class Ids:
    names: pa.Array
    """Distinct and sorted."""
    codes: np.ndarray
    """Each row's index in `names`, or -1 for an empty cell."""

    @classmethod
    def of(cls, column: pa.ChunkedArray) -> Self:
        encoded = column.cast(pa.large_string()).dictionary_encode().combine_chunks()
        order = pc.sort_indices(encoded.dictionary).to_numpy()
        rank = np.full(len(order) + 1, -1, np.int32)
        rank[order] = np.arange(len(order))
        return cls(encoded.dictionary.take(order), rank[encoded.indices.fill_null(-1).to_numpy()])

    def __getitem__(self, rows: np.ndarray) -> "Ids":
        return Ids(self.names, self.codes[rows])

    def decoded(self) -> pa.Array:
        return self.names.take(pa.array(self.codes, mask=self.codes < 0))


def warn_of_doubts(ids: pa.Array, role: str) -> None:
    """Ids are never changed, but NULL as a user or `Cats` beside `cats` is seldom meant."""
    if placeholders := ids.filter(pc.match_substring_regex(ids, MISSING)):
        warn(
            f"{placeholders[0].as_py()!r} is read as the name of a {role}. If it stands for "
            "none, leave those cells empty."
        )
    if alike := _lookalikes(ids):
        warn(
            f"Some {role} ids differ only in case, spacing or Unicode form, such as "
            f"{alike[0]!a} and {alike[1]!a}. They are kept apart."
        )


def _lookalikes(ids: pa.Array) -> list[str]:
    plain = pc.utf8_lower(pc.utf8_normalize(ids, "NFKC"))
    plain = pc.replace_substring(plain, " ", "")
    if plain.equals(ids):
        return []
    counts = pc.value_counts(plain)
    shared = counts.field("values").filter(pc.greater(counts.field("counts"), 1))
    return list(ids.filter(pc.equal(plain, shared[0])).to_pylist()) if shared else []


def checked_ids(rows: pa.Table, *roles: str) -> dict[str, Ids]:
    columns = {role: rows[role] for role in roles}
    ids = dict(zip(columns, threads.map(Ids.of, list(columns.values())), strict=True))
    for role, column in ids.items():
        warn_of_doubts(column.names, role)
    return ids


def free_prefix(word: str, ids: pa.Array) -> str:
    """The word and a colon, or as many more as it takes for none of the ids to start with it."""
    prefix = f"{word}:"
    while pc.any(pc.starts_with(ids, prefix)).as_py():
        prefix += ":"
    return prefix


def prefixed(ids: pa.Array | pa.ChunkedArray, prefix: str) -> pa.Array | pa.ChunkedArray:
    return pc.utf8_replace_slice(ids, 0, 0, prefix)


def group_numbers(columns: Iterable[Ids]) -> np.ndarray:
    """A number for each row, the same where all the ids are."""
    first, *others = columns
    numbers = first.codes
    for ids in others:
        keys = pair_keys(numbers, ids.codes, len(ids.names) + 1)
        numbers = np.unique(keys, return_inverse=True)[1]
    return numbers


def pair_keys(major: np.ndarray, minor: np.ndarray, size: int) -> np.ndarray:
    """One number for two, which sorts as they do. `divmod` by `size` takes it apart again."""
    return major.astype(np.int64) * size + minor
