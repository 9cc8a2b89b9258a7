"""The transforms `query` and `rank` of a few rows, where calling NumPy would cost the most.

They have the bits of `datasets.inputs.transformed`.
"""

import math

import numpy as np

from sprank.arrays import Floats, Ints
from sprank.kernels.compile import inline, kernel
from sprank.kernels.simd.lanes import column, lane, no_unrolling

MOST_ROWS = 128
"""Beyond that, NumPy sums by halves, and ranking by counting is slow."""
KINDS = {"query": 1, "rank": 2}
_QUERY, _RANK = KINDS.values()
LOG_RANKS = -np.log(np.arange(1, 2 * MOST_ROWS + 1) / 2)
"""For each half rank. NumPy's log depends on the CPU."""
_BLOCK = (0,) * 8


@kernel
def transform(values: Floats, kinds: Ints, log_ranks: Floats, spare: Floats) -> None:
    """Change values[input, row] in place, where `kinds` is not 0. `spare` has one input's size."""
    for at in range(len(kinds)):
        own, size = values[at], np.uint64(len(spare))
        if kinds[at] == _QUERY:
            _standardise(own, spare)
        elif kinds[at] == _RANK:
            for row in range(size):
                value, halves = own[row], np.int64(0)
                for other in range(size):
                    halves += np.int64(own[other] > value) + np.int64(own[other] >= value)
                spare[row] = log_ranks[halves]
            for row in range(size):
                own[row] = spare[row]
                no_unrolling()


@inline
def _standardise(values: Floats, spare: Floats) -> None:
    first, size = values[0], np.uint64(len(values))
    for row in range(size):
        values[row] -= first
        no_unrolling()
    mean = _sum(values) / len(values)
    for row in range(size):
        values[row] = centred = values[row] - mean
        spare[row] = centred * centred
        no_unrolling()
    deviation = math.sqrt(_sum(spare) / len(values))
    for row in range(size):
        values[row] = values[row] / deviation if deviation > 0 else 0.0
        no_unrolling()


@inline
def _sum(values: Floats) -> float:
    """In the order of `np.add.reduceat`: the first, plus the others in eight interleaved sums."""
    blocks, total = (len(values) - 1) // 8, 0.0
    if blocks:
        by_block = column(values[1:], _BLOCK)
        sums = by_block[0]
        for block in range(1, blocks):
            sums += by_block[block]
            no_unrolling()
        low = (lane(sums, 0) + lane(sums, 1)) + (lane(sums, 2) + lane(sums, 3))
        total = low + ((lane(sums, 4) + lane(sums, 5)) + (lane(sums, 6) + lane(sums, 7)))
    for row in range(1 + 8 * blocks, len(values)):
        total += values[row]
        no_unrolling()
    return float(values[0] + total)
