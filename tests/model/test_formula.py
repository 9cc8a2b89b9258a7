"""The formula against networkx and a dense solve, and both engines against the formula."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sprank.engines.scores import scores
from sprank.model import Model
from sprank.model.blocks import BLOCKS, SIDES, side_of
from sprank.model.formula import Walk
from tests.data import dense_scores, source_of
from tests.networks import random_network, written_out

FEATURES = {"node": ("f0", "f1", "s0"), "edge": ("e0",)}
networks = st.builds(
    random_network, st.integers(0, 10**6), degree=st.sampled_from([0.7, 3, 9]), queries=st.just(2)
)


@st.composite
def models(draw):
    """Any set of the declared blocks, with weights of both signs."""
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    blocks = [block for block in BLOCKS if rng.random() < 0.7]
    return Model(
        weights={b: {name: rng.uniform(-0.6, 1) for name in FEATURES[side_of(b)]} for b in blocks},
        scaling={"node": {"f1": {"offset": -0.5, "scale": 2.0}}},
        link=draw(st.sampled_from(["linear", "exp"])),
        restart_prob=draw(st.sampled_from([0.05, 0.15, 0.7])),
        floor=draw(st.sampled_from([0.0, 0.0, 0.05])),
        power=draw(st.sampled_from([1.0, 1.5])),
        hops=draw(st.sampled_from([(), (), (1.0,), (0.0, 0.0, 1.0), (1.0, 0.4, 2.0, 0.1)])),
    )


def by_formula(tables, model):
    """By query and node, for data with a graph for each query."""
    found = {}
    for query, nodes in tables["nodes"].groupby("query"):
        edges, ids = tables["edges"][tables["edges"]["query"] == query], pd.Index(nodes["node"])
        inputs = {side: {} for side in SIDES}
        for side, rows in (("node", nodes), ("edge", edges)):
            for name in model.inputs(side):
                rule = model.scale_of(side, name)
                inputs[side][name] = (rows[name].to_numpy() - rule.offset) / rule.scale
        ends = ids.get_indexer(edges["source"]), ids.get_indexer(edges["target"])
        walk = Walk(model, len(ids), np.flatnonzero(nodes["seed"]), *ends, inputs)
        found[query] = pd.Series(walk.scores, ids)
    return pd.concat(found, names=["query"])


def test_without_weights_it_is_personalised_pagerank():
    graph = nx.gnp_random_graph(40, 0.05, seed=1, directed=True)
    walk = Walk(Model(), 40, np.array([3, 7]), *np.array(graph.edges).T, {})
    expected = nx.pagerank(graph, personalization={3: 1, 7: 1}, tol=1e-14, max_iter=1000)
    assert walk.scores == pytest.approx([expected[node] for node in range(40)], abs=1e-11)


@settings(max_examples=25)
@given(networks, models())
def test_it_equals_a_dense_solve(network, model):
    tables = written_out(network)
    expected = dense_scores(tables, model).to_numpy()
    assert by_formula(tables, model).to_numpy() == pytest.approx(expected, abs=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("layout", [dict, written_out], ids=["network", "graph for each query"])
@settings(max_examples=30)
@given(networks, models())
def test_each_engine_equals_it(layout, network, model):
    tables = {n: t.drop(columns="candidate", errors="ignore") for n, t in layout(network).items()}
    ranking = scores(source_of(tables), model, tolerance=1e-10).to_pandas()
    found = ranking.set_index(["query", "node"])["score"]
    errors = found.sub(by_formula(written_out(network), model), fill_value=0).abs()
    assert errors.groupby("query").sum().max() <= 1e-9
