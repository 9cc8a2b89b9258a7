"""The nodes that a walk has touched, as bits, so that the others cost next to nothing."""

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from sprank.arrays import Indices
from sprank.walk.compile import inline
from sprank.walk.hinge import count_below
from sprank.walk.network.layout import LINE, Walks

_ONE, _SHIFT, _LAST = np.array([1, 6, 63], np.uint64)
"""Unsigned, since Numba would make a float of a word and a signed number."""


@inline
def touch(walks: Walks, node: int) -> None:
    walks.touched[np.uint64(node) >> _SHIFT] |= _ONE << (np.uint64(node) & _LAST)


@inline
def is_touched(walks: Walks, node: int) -> bool:
    return bool(walks.touched[np.uint64(node) >> _SHIFT] >> (np.uint64(node) & _LAST) & _ONE)


@inline
def untouch_all(walks: Walks) -> None:
    if walks.used[0] > len(walks.touched):
        for word in range(len(walks.touched)):
            walks.touched[word] = 0
    else:
        for node in walks.reached[: walks.used[0]]:
            walks.touched[np.uint64(node) >> _SHIFT] = 0


@inline
def next_word(walks: Walks, word: int) -> int:
    """The first from this one on with a touched node, or the end. It skips a cache line at once."""
    words = walks.touched
    while word < len(words) and not words[np.uint64(word)]:
        word += 1
        while word % LINE == 0 and word < len(words) and not _any_in_line(words, np.uint64(word)):
            word += LINE
    return word


@inline
def _any_in_line(words: Indices, first: np.uint64) -> bool:
    line = np.uint64(0)
    for place in range(LINE):
        line |= words[first + np.uint64(place)]
    return bool(line)


@inline
def next_in_word(walks: Walks, word: int, passed: np.uint64) -> tuple[int, np.uint64]:
    """The first touched node whose bit is not in `passed`, and the bits up to its own."""
    bits = walks.touched[word] & ~passed
    return (np.uint64(word) << _SHIFT) + trailing_zeros(bits), bits ^ (bits - _ONE)


@inline
def list_reached(walks: Walks) -> None:
    count, word = np.uint64(0), next_word(walks, 0)
    while word < len(walks.touched):
        bits = walks.touched[word]
        while bits:
            walks.reached[count] = (np.uint64(word) << _SHIFT) + trailing_zeros(bits)
            bits, count = bits & (bits - _ONE), count + _ONE
        word = next_word(walks, word + 1)
    walks.used[0] = count


@inline
def place_of(walks: Walks, node: int) -> int:
    """Where a touched node stands in `reached`."""
    return count_below(walks.reached[: walks.used[0]], node)


@inline
def score_of(walks: Walks, node: int, at: int) -> float:
    return float(walks.scores[place_of(walks, node), at]) if is_touched(walks, node) else 0.0
