"""The sum of many queries' digests. Checkpoints store it, so neither way to make it may change."""

import hashlib
from collections.abc import Callable, Iterable
from typing import Any, Literal, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from sprank.arrays import Ints, sizes_of

Words = NDArray[np.uint64]


class Piece(NamedTuple):
    """One part of each query's content."""

    values: NDArray[Any]
    """Flat: bytes, or little-endian float64."""
    starts: Ints
    """After the first piece, one query may stand for all."""


def _splitmix(pieces: Iterable[Piece]) -> int:
    """64 bits, against accidents. All queries go at once, where a library would take each alone."""
    digests: Any = np.uint64(0)
    for values, starts in pieces:
        sizes = sizes_of(starts)
        sums = np.arange(len(values) + 1, dtype=np.uint64)
        words = sums[1:]
        words -= np.repeat(starts[:-1].view(np.uint64), sizes)  # each one's place in its query
        words *= np.uint64(0x9E3779B97F4A7C15)
        words += values.view(f"<u{values.itemsize}")
        np.cumsum(_mixed(words), out=words)
        digests = _mixed(digests + np.diff(sums[starts]) + sizes.view(np.uint64))
    return _total(digests.astype("<u8").view("<u4").reshape(-1, 2))


def _mixed(words: Words) -> Words:
    """SplitMix64's finaliser, in place."""
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        words ^= words >> np.uint64(shift)
        words *= np.uint64(factor)
    words ^= words >> np.uint64(31)
    return words


def _sha256(pieces: Iterable[Piece]) -> int:
    """The first half of the SHA-256 of the pieces, each after its length."""
    framed = []
    for values, starts in pieces:
        lengths = sizes_of(starts) * values.itemsize
        framed += [_binary(lengths, np.arange(len(starts))), _binary(values, starts)]
    framed = [own if len(own) == len(framed[0]) else own[0] for own in framed]
    joined = pc.binary_join_element_wise(*framed, pa.scalar(b"", pa.large_binary()))
    digests = b"".join([hashlib.sha256(m).digest() for m in joined.to_numpy(zero_copy_only=False)])
    return _total(np.frombuffer(digests, "<u4").reshape(-1, 8)[:, :4])


def _binary(values: NDArray[Any], starts: Ints) -> pa.LargeBinaryArray:
    buffers = [None, pa.py_buffer(starts * values.itemsize), pa.py_buffer(values)]
    return pa.Array.from_buffers(pa.large_binary(), len(starts) - 1, buffers)


def _total(digits: NDArray[np.uint32]) -> int:
    """Of numbers as [number, digit], with the lowest digit first."""
    return sum(int(own) << 32 * at for at, own in enumerate(digits.sum(axis=0, dtype=np.uint64)))


Hash = Literal["splitmix", "sha256"]
HASHES: dict[Hash, Callable[[Iterable[Piece]], int]] = {"splitmix": _splitmix, "sha256": _sha256}
NEWEST_HASH: Hash = "splitmix"
