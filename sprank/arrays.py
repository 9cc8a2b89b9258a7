"""Flat arrays, whose rows are grouped by query."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Indices = NDArray[Any]
"""Unsigned, which spares Numba its check for a negative index."""
Flags = NDArray[np.bool_]


def starts_of(counts: NDArray[Any]) -> Ints:
    """Where each group begins, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)


def sizes_of(starts: Ints) -> Ints:
    """As `np.diff`, whose checks take longer than a request's arithmetic."""
    return starts[1:] - starts[:-1]


def groups_of(starts: Ints) -> Ints:
    """Each row's group."""
    return np.arange(len(starts) - 1).repeat(sizes_of(starts))


def ranges(firsts: Ints, counts: Ints) -> Ints:
    """The ranges that begin at `firsts`, one after another."""
    return np.repeat(firsts - starts_of(counts)[:-1], counts) + np.arange(counts.sum())


def rows_in(starts: Ints, groups: Ints) -> tuple[Ints, Ints]:
    """The rows of these groups, and where each begins among them."""
    sizes = starts[groups + 1] - starts[groups]
    return ranges(starts[groups], sizes), starts_of(sizes)


def heads(starts: Ints, count: int | None) -> tuple[Ints, Ints]:
    """Each group's first `count` rows, or all of them, and where each group begins there."""
    counts = np.minimum(np.diff(starts), min(count or starts[-1], starts[-1]))
    return ranges(starts[:-1], counts), starts_of(counts)


def reduce_groups(operation: np.ufunc, values: NDArray[Any], starts: Ints, empty: float) -> Any:
    """One result for each group, which depends on that group's rows alone."""
    filled = sizes_of(starts) > 0
    out = np.full(len(filled), empty)
    out[filled] = operation.reduceat(values, starts[:-1][filled])
    return out


def streak_starts(*keys: NDArray[Any]) -> Ints:
    """Where each streak of equal keys begins, and where the last one ends."""
    begins = np.ones(len(keys[0]) + 1, bool)
    begins[1:-1] = np.logical_or.reduce([key[1:] != key[:-1] for key in keys])
    return begins.nonzero()[0]


def streak_ends(*keys: NDArray[Any]) -> Ints:
    """For each row, where its streak of equal keys ends."""
    starts = streak_starts(*keys)
    return np.repeat(starts[1:], np.diff(starts))


def even_cuts(work: Ints, pieces: int) -> list[Ints]:
    """Cut the positions of `work` into at most so many ranges, with about equal sums."""
    middles = np.cumsum(work) - work / 2
    piece = (middles * pieces / max(work.sum(), 1)).astype(np.int64)
    return np.split(np.arange(len(work)), streak_starts(np.minimum(piece, pieces - 1))[1:-1])
