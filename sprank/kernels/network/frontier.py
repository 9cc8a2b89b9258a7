"""The nodes that a walk has touched, as bits, so that the others cost next to nothing."""

from typing import Any

import numpy as np

from sprank.arrays import Indices
from sprank.kernels.compile import inline
from sprank.kernels.hinge import count_below
from sprank.kernels.network.layout import SKIPPED, Walks
from sprank.kernels.simd.lanes import trailing_zeros

_ONE, _SHIFT, _LAST = np.array([1, 6, 63], np.uint64)
"""Unsigned, since Numba would make a float of a word and a signed number."""


@inline
def touch(walks: Walks, node: Any) -> None:
    set_bit(walks.touched, np.uint64(node))
    if len(walks.touched_words):
        set_bit(walks.touched_words, np.uint64(node) >> _SHIFT)


@inline
def set_bit(words: Indices, bit: np.uint64) -> None:
    words[bit >> _SHIFT] |= _ONE << (bit & _LAST)


@inline
def is_touched(walks: Walks, node: int) -> bool:
    return bool(walks.touched[np.uint64(node) >> _SHIFT] >> (np.uint64(node) & _LAST) & _ONE)


@inline
def mark(walks: Walks, nodes: Indices, skipped: int) -> None:
    """Give them the mark SKIPPED, or with 0 take it away."""
    for node in nodes:
        walks.marks[node] = walks.marks[node] & ~SKIPPED | skipped


@inline
def untouch_all(walks: Walks) -> None:
    word = next_word(walks, 0)
    while word < len(walks.touched):
        walks.touched[word], word = 0, next_word(walks, word + 1)
    for high in range(len(walks.touched_words)):
        walks.touched_words[high] = 0


@inline
def next_word(walks: Walks, word: int) -> int:
    """The first from this one on with a touched node, or the end."""
    words, above = walks.touched, walks.touched_words
    if not len(above):
        while word < len(words) and not words[np.uint64(word)]:
            word += 1
        return word
    high = np.uint64(word) >> _SHIFT
    bits = above[high] >> (np.uint64(word) & _LAST) << (np.uint64(word) & _LAST)
    while not bits:
        high += _ONE
        if high == np.uint64(len(above)):
            return len(words)
        bits = above[high]
    return int(np.int64((high << _SHIFT) + trailing_zeros(bits)))


@inline
def next_in_word(walks: Walks, word: int, passed: np.uint64) -> tuple[Any, np.uint64]:
    """The first touched node whose bit is not in `passed`, and the bits up to its own."""
    bits = walks.touched[word] & ~passed
    node = (np.uint64(word) << _SHIFT) + trailing_zeros(bits)
    return np.uint32(node), bits ^ (bits - _ONE)  # as in `reached`, so callers compile once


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
