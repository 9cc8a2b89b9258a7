import numpy as np
import pytest

from sprank.datasets.inputs import transformed
from sprank.kernels.transforms import KINDS, LOG_RANKS, MOST_ROWS, transform
from sprank.model import Transform


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_few_rows_get_the_bits_of_numpy(kind):
    rng, rule = np.random.default_rng(0), Transform(feature="x", kind=kind)
    for size in range(1, MOST_ROWS + 1):
        spread = rng.normal(size=(4, size)) * [[1], [1e-170], [1e100], [0]]
        values = np.vstack([spread, 1e9 + spread[0], rng.integers(0, 3, size)])
        expected = transformed(values.ravel(), size * np.arange(len(values) + 1), rule)
        transform(values, np.full(len(values), KINDS[kind]), LOG_RANKS, np.empty(size))
        assert np.array_equal(values.ravel(), expected)
