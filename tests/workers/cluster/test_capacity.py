"""How workers divide a cluster's CPUs, and the shards."""

import pytest

from sprank.workers.cluster import capacity, internals


@pytest.mark.parametrize(
    ("cpus", "owners"),
    [
        ([16, 16, 16], [0, 1, 2]),
        ([16, 15], [0, 1]),
        ([16, 8, 8], [0, 1, 2, 0]),
        ([24, 16], [0, 1, 0, 1, 0]),
        ([64, 1], [0, 1, 0, 0, 0]),
    ],
)
def test_larger_workers_get_more_shards(cpus, owners):
    assert capacity.shard_owners(cpus) == owners


@pytest.mark.parametrize(
    ("workers", "threads", "fixed", "growing"),
    [(1, 8, 8, 8), (1, 99, 16, 16), (2, 16, 8, 16), (8, 99, 2, 16), (99, 4, 1, 4)],
)
def test_a_reservation_is_one_that_can_come(monkeypatch, workers, threads, fixed, growing):
    for name in ("node_cpus", "free_cpus"):
        monkeypatch.setattr(capacity, name, lambda: {"node": 16})
    for is_fixed, cpus in (True, fixed), (False, growing):
        monkeypatch.setattr(internals, "has_no_autoscaler", is_fixed.__bool__)
        assert capacity.reservation(workers, threads, grace=0) == cpus
