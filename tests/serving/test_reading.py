"""A Ranker reads files as the commands do, and speaks of parameters."""

import logging
import pickle

import networkx as nx
import pytest

from sprank import InputError, Ranker
from sprank.model import Model
from tests.serving.support import estimator

UNDIRECTED = {"edges": "undirected"}


def reference(edges):
    return pytest.approx(
        nx.pagerank(nx.Graph(edges), personalization={"a": 1}, tol=1e-12, max_iter=999), abs=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("told_by", ["file", "keyword", "estimator"])
def test_an_undirected_network_stays_so(tmp_path, told_by):
    comment = "# Undirected\n" if told_by == "file" else ""
    (tmp_path / "edges.txt").write_text(comment + "a b\nb c\n")
    model = estimator(Model(), formats=UNDIRECTED if told_by == "estimator" else None)
    formats = UNDIRECTED if told_by == "keyword" else None
    ranker = pickle.loads(pickle.dumps(Ranker(model, tmp_path, formats=formats, tolerance=1e-9)))
    assert dict(ranker.top(["a"])) == reference(["ab", "bc"])
    ranker.add(edges={"source": ["d"], "target": ["b"]})
    ranker.remove(edges={"source": ["c"], "target": ["b"]})
    assert dict(ranker.top(["a"])) == reference(["ab", "bd"])


@pytest.mark.slow
def test_an_undirected_graph_of_a_query():
    model = estimator(Model(link="linear", weights={"edge": {"w": 1.0}}), formats=UNDIRECTED)
    sources, targets, weights = [0, 0, 2], [1, 2, 2], [1.0, 3.0, 2.0]
    graph = nx.Graph()
    graph.add_weighted_edges_from(zip(sources, targets, weights, strict=True))
    found = Ranker(model).scores(
        {}, (sources, targets), edge_features={"w": weights}, seeds=[1] * 3
    )
    assert found == pytest.approx(
        list(nx.pagerank(graph, tol=1e-12, max_iter=999).values()), abs=1e-6
    )


@pytest.mark.slow
def test_guesses_are_told_and_can_be_overruled(tmp_path, caplog):
    (tmp_path / "edges.txt").write_text("# Undirected\na b\n")
    with caplog.at_level(logging.INFO, "sprank"):
        Ranker("pagerank", tmp_path)
    assert "formats={'edges': 'directed'} reads them one way" in caplog.text
    ranker = Ranker("pagerank", tmp_path, formats={"edges": "directed"})
    ranker.add(edges={"source": ["c"], "target": ["b"]})
    assert ranker.top(["b"]) == [("b", 1.0)]


@pytest.mark.slow
def test_errors_name_parameters():
    edges, unnamed = {"source": ["a"], "target": ["b"]}, {"one": ["a"], "other": ["b"]}
    ranker = Ranker("pagerank", {"edges": edges})
    for call in (lambda edges: Ranker("pagerank", {"edges": edges}), ranker.add, ranker.remove):
        with pytest.raises(InputError, match=r"columns=\{'source': NAME\}"):
            call(edges=unnamed)
