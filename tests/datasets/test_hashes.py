"""The digests of many queries at once, against their definitions for one query at a time."""

import hashlib
from itertools import product

import numpy as np
import pytest

from sprank.datasets.fingerprint import HASHES, Piece


def mixed(word):
    word %= 2**64
    word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    word = (word ^ word >> 27) * 0x94D049BB133111EB % 2**64
    return word ^ word >> 31


def splitmix(pieces):
    digest = 0
    for values in pieces:
        words = enumerate(values.view(f"<u{values.itemsize}").tolist(), 1)
        total = sum(mixed(word + place * 0x9E3779B97F4A7C15) for place, word in words)
        digest = mixed(digest + total + len(values))
    return digest


def sha256(pieces):
    content = b"".join(own.nbytes.to_bytes(8, "little") + own.tobytes() for own in pieces)
    return int.from_bytes(hashlib.sha256(content).digest()[:16], "little")


def together(name, queries):
    columns = zip(*queries, strict=True)
    return HASHES[name](Piece(np.concatenate(c), np.cumsum([0, *map(len, c)])) for c in columns)


def test_the_mixer_gives_splitmix64s_first_number():
    assert mixed(0x9E3779B97F4A7C15) == 0xE220A8397B1DCDAF


@pytest.mark.parametrize(("name", "digest"), [("splitmix", splitmix), ("sha256", sha256)])
def test_the_sum_is_that_of_each_querys_digest(name, digest):
    random = np.random.default_rng(0)
    queries = [
        (random.integers(256, size=text, dtype=np.uint8), random.normal(size=numbers), np.empty(0))
        for text, numbers in random.integers(4, size=(50, 2))
    ]
    assert together(name, queries) == sum(map(digest, queries))


@pytest.mark.slow
def test_moving_swapping_or_changing_a_value_changes_the_sum():
    values = [np.array(own, float) for size in range(3) for own in product([0, 1], repeat=size)]
    ids = np.frombuffer(b"a", np.uint8), np.frombuffer(b"b", np.uint8)
    cases = [[(ids[0], a, b), (ids[1], c, d)] for a, b, c, d in product(values, repeat=4)]
    assert len({together("splitmix", queries) for queries in cases}) == len(cases)


@pytest.mark.parametrize("name", HASHES)
@pytest.mark.parametrize("count", [1, 5])
def test_one_query_stands_for_all(name, count):
    own, same = np.arange(count, dtype=float), np.frombuffer(b"names", np.uint8)
    pieces = Piece(own, np.arange(count + 1)), Piece(same, np.array([0, len(same)]))
    assert HASHES[name](pieces) == together(name, [(value[None], same) for value in own])
