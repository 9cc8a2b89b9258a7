import numpy as np
import pyarrow as pa
import pytest

from sprank import from_interactions


def overlaps(users, items):
    seeds = from_interactions(pa.table({"user": users, "item": items}), hide=0)["all"]["seeds"]
    ends = (seeds[name].cast(pa.int64()).to_numpy() for name in ("query", "node"))
    return *ends, seeds["log_overlap"].to_numpy()


@pytest.mark.parametrize("seed", range(5))
def test_overlaps_equal_products_of_matrices_on_skewed_graphs(seed):
    rng = np.random.default_rng(seed)
    has = (rng.random((30, 20)) < np.outer(rng.random(30), rng.random(20))).astype(float)
    has[0], has[:, 0] = 1, 1
    for user, item, found in zip(*overlaps(*has.nonzero()), strict=True):
        others = has.copy()
        others[user], others[:, item] = 0, 0
        paths = (has[:, item] / has.sum(axis=1)) @ others @ (has[user] / has.sum(axis=0))
        assert found == pytest.approx(np.log(0.001 + paths), abs=1e-6)


@pytest.mark.slow
def test_a_user_and_an_item_may_both_be_huge():
    """The squared degrees add up to 8e10, and only the pair (1, 1) closes a cycle."""
    others, hub = np.arange(1, 200_000), np.zeros(199_999, int)
    users, items, found = overlaps(np.r_[0, 1, hub, others], np.r_[0, 1, others, hub])
    expected = np.where(users + items == 0, 1 / (2 * 2), 0)
    expected[users + items == 1] = 1 / (2 * 200_000)
    assert found == pytest.approx(np.log(0.001 + expected), abs=1e-6)
