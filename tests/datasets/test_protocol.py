"""Code above `sprank.datasets` works on either kind of data without asking which it has."""

import re
from pathlib import Path

import numpy as np
import pytest

import sprank
from sprank.datasets.inputs import scaled_inputs
from sprank.engines.scores import scores
from sprank.model.formula import Walk
from tests.data import loaded, random_model, random_tables, source_of
from tests.networks import network_model, random_network

ASKS = re.compile(
    r"\bis_network\(|\.is_network\b|\bdataset\.network\b|\b(PerQuery|Network)Dataset\b"
    r"|isinstance\(.*\b(Graphs|NetworkQueries)\b|case (Graphs|NetworkQueries)\("
)


def test_only_the_choice_of_an_engine_asks_for_the_kind_of_data():
    package = Path(sprank.__file__).parent
    files = {path.relative_to(package).as_posix(): path for path in package.rglob("*.py")}
    asking = {name for name, path in files.items() if ASKS.search(path.read_text("utf-8"))}
    assert {name for name in asking if not name.startswith("datasets/")} == {"engines/__init__.py"}


@pytest.mark.parametrize(
    ("tables", "model"), [(random_tables(), random_model(0)), (random_network(), network_model(0))]
)
def test_a_query_graph_has_all_that_the_formula_needs(tables, model):
    with loaded(tables) as dataset:
        (graph,) = dataset.shards.apply(lambda shard: shard[0].graph_of(2))
    inputs, ids = scaled_inputs(graph, model), graph.batch.nodes.to_pylist()
    walk = Walk(model, len(ids), graph.seeds, graph.source, graph.target, inputs)
    ranked = scores(source_of(tables), model, tolerance=1e-12).to_pandas()
    ranked = ranked[ranked["query"] == graph.batch.queries[0].as_py()]
    places = [ids.index(node) for node in ranked["node"]]
    assert graph.candidate[places].all()
    np.testing.assert_allclose(walk.scores[places], ranked["score"], atol=1e-9)
