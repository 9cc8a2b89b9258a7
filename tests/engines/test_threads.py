"""Any number of threads gives the same bits."""

import numpy as np
import pytest

from sprank import threads
from sprank.engines import engine_for, network
from sprank.engines.losses import Loss
from sprank.model.space import Space
from tests.data import loaded, random_model, random_tables
from tests.networks import network_model, random_network

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def smallest_shares(monkeypatch):
    monkeypatch.setattr(threads, "LEAST_SHARE", 1)
    monkeypatch.setattr("sprank.kernels.network.layout.SPAN", 16)


def assert_same_on_any_threads(tables, model, loss):
    space, results = Space(model), []
    phis = space.start + np.random.default_rng(0).uniform(0, 0.2, (3, len(space.start)))
    with loaded(tables) as dataset:
        [[batch]] = dataset.shards.apply(list)
    queries = np.delete(np.arange(len(batch.queries)), [0, 17])
    for count in 1, 2, 7:
        with threads.using(count):
            engine = engine_for(batch, space, loss)
            found = [engine.losses(queries, phis, 1e-8), engine.gradients(queries, phis[1], 1e-8)]
            for judged_only, top in (False, None), (False, 3), (True, None):
                scored = engine.score(queries, phis[2], 1e-8, judged_only, top)
                found += [scored.losses, *vars(scored.ranking).values()]
        assert found[0].any()
        results.append([array.tobytes() for array in found])
    assert results[0] == results[1] == results[2]


@pytest.mark.parametrize("loss", ["hinge", "top"])
@pytest.mark.parametrize("hops", [(), (1.0, 0.5, 2.0)])
def test_a_graph_for_each_query(hops, loss):
    model = random_model(0, "exp").but(hops=hops)
    assert_same_on_any_threads(random_tables(queries=70), model, Loss(loss))


@pytest.mark.parametrize("rows", ["eight lanes", "shared", "own"])
@pytest.mark.parametrize("weights", ["all", "seeds only"])
@pytest.mark.parametrize("link", ["linear", "exp"])
@pytest.mark.parametrize("hops", [(), (1.0, 0.5, 2.0)])
def test_a_network(monkeypatch, hops, link, weights, rows):
    if rows != "eight lanes":
        monkeypatch.setattr(network, "_width_for", lambda *_: 1)
    if rows == "own":
        monkeypatch.setattr(network, "_MANY_NODES", 0)
    model = network_model(1).but(hops=hops, link=link)
    if weights == "seeds only":
        model = model.but(weights={"restart": model.weights["restart"]})
    assert_same_on_any_threads(random_network(queries=70), model, Loss("listwise", unjudged="zero"))
