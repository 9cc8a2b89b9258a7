"""A floor through the commands, the estimator and a Ranker."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

from sprank import InputError, Ranker, SupervisedPageRank
from sprank.model import Model
from sprank.training.settings import Settings
from tests.data import write_tables
from tests.networks import random_network, rounded, without_seeds, written_out
from tests.serving.support import case, estimator

pytestmark = pytest.mark.slow

MODEL = Model(weights={"stay": {"f0": 1.0}, "restart": {"s0": 1.0}}, floor=0.5, hops=(1, 1))


@pytest.fixture
def network():
    return without_seeds(rounded(random_network(degree=1)))


def by_stay(network):
    """The ranking of a query without seeds."""
    nodes = network["nodes"].assign(score=softmax(network["nodes"]["f0"])).query("candidate")
    return nodes.sort_values("score", ascending=False)[["node", "score"]]


def test_only_a_floor_needs_the_newer_formats():
    assert json.loads(MODEL.to_json())["format"] == 3
    assert Model.from_json(MODEL.to_json(), "it").floor == 0.5
    assert json.loads(Settings(floor=True).to_json())["format"] == 3
    for record in MODEL.but(floor=0.0), Settings(init=MODEL.but(floor=0.0)):
        assert json.loads(record.to_json())["format"] == 2
        assert b"floor" not in record.to_json()


def test_rank_has_a_query_that_only_the_labels_name(sprank, tmp_path, network):
    network["labels"]["label"] = 0 * network["labels"]["label"]
    data, model, out = write_tables(tmp_path, network), tmp_path / "m.json", tmp_path / "out.csv"
    MODEL.save(model)
    said = sprank("rank", data, model, "--labels", data / "labels.parquet", "--out", out).err
    assert "Queries without seeds, which only a floor ranks: 1." in said
    assert "no effect" not in said
    found = pd.read_csv(out).query("query == 'q1'")
    assert found["node"].tolist() == by_stay(network)["node"].tolist()
    assert found["score"].tolist() == pytest.approx(by_stay(network)["score"].tolist())


def test_no_query_needs_seeds_and_the_labels_give_it_its_original_id(network):
    labels = pd.DataFrame({"query": [7], "node": "n0", "label": 1})
    network["seeds"] = network["seeds"][:0].astype({"query": int})
    with warnings.catch_warnings(action="error"):
        found = estimator(MODEL).predict(network, labels=labels, top=1, ids="original")
    assert found.select(["query", "node"]).to_pylist() == [
        {"query": 7, "node": by_stay(network)["node"].iloc[0]}
    ]


def test_a_graph_without_seeds_is_an_error_only_without_a_floor(network):
    tables = written_out(network)
    assert len(estimator(MODEL).predict(tables)) == len(tables["nodes"])
    with pytest.raises(InputError, match="a query has no seed"):
        estimator(MODEL.but(floor=0.0)).predict(tables)


@pytest.mark.parametrize("layout", [dict, written_out], ids=["network", "per query"])
@pytest.mark.parametrize("hops", [(), (1, 1)])
@pytest.mark.parametrize("query", ["q0", "q1"])
def test_explain_has_ranks_score_as_pi_and_floor_times_stay(network, layout, hops, query):
    tables, model = layout(network), estimator(MODEL.but(hops=hops))
    ranking = model.predict(tables).to_pandas().query("query == @query")
    for _, node, score, rank in ranking.iloc[[0, -1]].itertuples(index=False):
        found = model.explain(tables, query=query, node=node)
        assert (found["score"], found["rank"]) == (pytest.approx(score), rank)
        assert found["floor"] == 0.5 / 40
        assert (found["pi"] + found["floor"]) * found["stay"]["factor"] == pytest.approx(
            score, 1e-5
        )
    assert found["pi"] == 0


def test_explain_says_what_the_floor_adds(sprank, tmp_path, network):
    data, model = write_tables(tmp_path, network), tmp_path / "m.json"
    MODEL.save(model)
    said = sprank("explain", data, model, "--query", "q1", "--node", "n0").out
    assert "The floor adds 0.0125" in said
    assert "stay:f0" in said


@pytest.mark.parametrize("kind", ["pagerank", "transforms", "gaps"])
def test_a_saved_ranker_ranks_and_explains_without_seeds_as_the_commands_do(kind, tmp_path):
    tables, model = case(0, kind)
    tables["labels"] = pd.DataFrame({"query": ["new"], "node": "n0", "label": 1})
    model = estimator(model._fitted().but(floor=0.1))
    Ranker(model, tables).save(tmp_path)
    ranker, ranked = Ranker.load(tmp_path), model.predict(tables, top=5).to_pandas()[:5]
    assert ranker.top([], 5) == list(ranked[["node", "score"]].itertuples(False, None))
    expected = model.explain(tables, query="new", node="n0")
    assert {"query": "new", **ranker.explain([], "n0")} == expected


@pytest.mark.parametrize("unjudged", ["zero", "skip"])
def test_metrics_count_a_query_without_seeds(sprank, tmp_path, network, unjudged):
    third = by_stay(network)["node"].iloc[2]
    network["labels"] = pd.DataFrame({"query": ["q1"], "node": third, "label": 1})
    data, model = write_tables(tmp_path, network), tmp_path / "m.json"
    MODEL.save(model)
    flags = "--metrics", "mrr", "--unjudged", unjudged, "--json"
    found = json.loads(sprank("evaluate", data, "pagerank", model, *flags).out)["models"]
    assert found["pagerank"]["mrr"] == 0
    assert found[str(model)]["mrr"] == pytest.approx(1 / 3 if unjudged == "zero" else 1)


@pytest.mark.parametrize("layout", [dict, written_out], ids=["network", "per query"])
@pytest.mark.parametrize("flags", ["--stay --method lbfgs --loss listwise", "--preset quality"])
def test_training_learns_what_no_walk_reaches(sprank, tmp_path, layout, flags):
    """Every query wants the candidates with the most f0, and a third of them have no seeds."""
    network = random_network(degree=0.5, queries=30)
    wanted = by_stay(network)[["node"]][:3].assign(label=1)
    network["labels"] = network["seeds"][["query"]].drop_duplicates().merge(wanted, "cross")
    network["seeds"] = network["seeds"][~network["seeds"]["query"].str.startswith("q1")]
    data, run = write_tables(tmp_path / "data", layout(network)), tmp_path / "run"
    sprank("train", data, "--out", run, "--floor", "--steps", 20, *flags.split())
    said = sprank("train", data, "--out", run, "--resume", "--steps", 10_000).err
    assert "Warning" not in said
    model = SupervisedPageRank.load(run)
    assert model.floor
    assert Model.load(run).floor > 0.01
    assert model.score(data, metric="recall@3") > 0.9
    sprank("report", run)
    assert "a floor of" in (run / "report.html").read_text()


def test_an_init_models_floor_is_kept_unless_it_is_learned(network, tmp_path):
    for learns in False, True:
        fit = SupervisedPageRank(init=estimator(MODEL), floor=learns, method="lbfgs", steps=3)
        fit.fit(network).save(tmp_path / "m.json")
        assert (Model.load(tmp_path / "m.json").floor != MODEL.floor) == learns


def test_a_ranker_answers_without_seeds_and_knows_a_new_node(network):
    ranker, expected = Ranker(estimator(MODEL), network), by_stay(network)
    ranked = estimator(MODEL).predict(network, top=5).to_pandas().query("query == 'q1'")
    assert ranker.top([], 5) == list(ranked[["node", "score"]].itertuples(False, None))
    found = ranker.top({"node": ["unknown"], "s0": [1]}, 3, exclude=expected["node"][:2])
    assert [node for node, _ in found] == expected["node"][2:5].tolist()
    ranker.add(nodes={"node": ["new"], "f0": [50.0]})
    assert ranker.top({"node": ["n1"], "s0": [1]}, 1) == [("new", pytest.approx(1))]
    f0 = np.array([0.0, 2, 1])
    scores = ranker.scores({"f0": f0, "s0": f0}, ([0], [1]), seeds=[0, 0, 0])
    assert scores == pytest.approx(softmax(f0))
