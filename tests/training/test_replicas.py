"""How the workers share a network's queries."""

import numpy as np
import pytest

from sprank.datasets.catalog import survey
from sprank.datasets.dataset import load_dataset
from sprank.datasets.fingerprint import fingerprint
from sprank.datasets.loading import snake_order
from sprank.datasets.request import DataRequest
from sprank.engines.losses import Loss
from sprank.model.space import Space
from sprank.tables.source import Source
from sprank.training.oracle import open_oracle
from sprank.workers.seam import InProcess
from tests.data import write_tables
from tests.networks import network_model, random_network


@pytest.mark.parametrize("count", [2, 3, 8])
def test_each_query_of_a_sample_has_one_worker_and_the_work_is_even(count):
    costs = np.random.default_rng(count).integers(1, 1000, 64)
    shares = np.array([snake_order(costs, count) == worker for worker in range(count)])
    assert (shares.sum(axis=0) == 1).all()
    assert np.ptp(shares.sum(axis=1)) <= 1
    assert (shares @ costs).max() < 1.05 * costs.sum() / count


@pytest.mark.slow
def test_neither_the_number_of_workers_nor_the_sharing_changes_a_bit(tmp_path):
    request = DataRequest.of(Source(write_tables(tmp_path, random_network(queries=13))), {}, True)
    space, found = Space(network_model(3, "exp", True)), set()
    weights, sample = np.arange(13) % 5 / 4, np.array([0, 1, 2, 3, 7, 9, 12])
    for count, samples in (1, False), (1, True), (3, False), (3, True), (20, True):
        workers = InProcess()
        workers.count = count
        with (
            load_dataset(survey(request, workers), workers) as dataset,
            open_oracle(dataset, space, Loss(unjudged="zero"), weights, samples) as oracle,
        ):
            assert len(dataset.shards.apply(len)) == min(count, 13)
            answers = [oracle.gradient(space.start, 0, own) for own in (sample, None)]
            assert np.abs(answers).max() > 0
            found.add((np.array(answers).tobytes(), *fingerprint(dataset).values()))
    assert len(found) == 1
