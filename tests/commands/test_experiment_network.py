import ir_measures
import numpy as np
import pandas as pd
import pytest

from sprank.commands.experiment import DEFAULT_RANKERS
from sprank.datasets.dataset import Placement, open_dataset, selections_for
from sprank.engines.scores import scores
from sprank.evaluation.comparison import Rules
from sprank.evaluation.metrics import Metric
from sprank.evaluation.rivals import Pool
from sprank.model import Model
from tests.data import loaded, source_of, write_tables
from tests.networks import network_model, random_network


def pool_of(tables, top):
    ranked = scores(source_of(tables), Model(), top=top).to_pandas()
    open_seeds = tables["seeds"].merge(tables["nodes"]).query("candidate")
    rows = pd.concat([ranked, open_seeds])[["query", "node"]].drop_duplicates()
    seeds = tables["seeds"].drop(columns="candidate").assign(seed=1)
    rows = rows.merge(tables["nodes"]).merge(seeds, how="left")
    rows = rows.merge(tables["labels"], how="left").fillna({"seed": 0})
    return rows.sort_values(["query", "node"])


@pytest.mark.parametrize(
    ("unjudged", "cut", "top"), [("zero", 10, 100), ("zero", 120, 120), ("skip", 10, None)]
)
def test_the_pool_is_pageranks_best_with_their_features_and_scores(unjudged, cut, top):
    tables, model = random_network(nodes=300, degree=4, grades=(2, 1, 0)), network_model(0)
    tables["seeds"] = tables["seeds"].rename(columns={"s0": "F05"})  # between f0 and f1
    model = Model.from_json(model.to_json().replace(b"s0", b"F05"), "it")
    expected, source = pool_of(tables, top), source_of(tables)
    expected = expected.fillna({"label": 0}) if top else expected.dropna(subset="label")
    expected = expected.merge(scores(source, model).to_pandas(), how="left").fillna({"score": 0})
    with open_dataset(source, Placement(), selections_for([model])) as dataset:
        rows = Pool.of(dataset, Rules(unjudged=unjudged, metrics=(Metric("recall", cut),)))
        np.testing.assert_allclose(rows.walk_scores(model), expected["score"], rtol=1e-12)
    assert not top or np.diff(rows.starts).max() == top
    np.testing.assert_array_equal(rows.grades, expected["label"])
    np.testing.assert_allclose(rows.features, expected[["seed", "f0", "F05", "f1"]], rtol=1e-6)


def test_the_pool_has_every_seed_that_is_a_candidate():
    tables = random_network(nodes=300, queries=2)
    seeds = tables["nodes"][["node"]].merge(pd.DataFrame({"query": ["q0", "q1"]}), how="cross")
    tables["seeds"] = seeds.assign(s0=range(len(seeds)), candidate=seeds.index % 7 > 0)
    expected = pool_of(tables, 100).fillna({"label": 0})
    with loaded(tables) as dataset:
        rows = Pool.of(dataset, Rules(unjudged="zero"))
    assert np.diff(rows.starts).min() > 200
    np.testing.assert_array_equal(rows.grades, expected["label"])
    np.testing.assert_array_equal(rows.features[:, -1], expected["s0"])


@pytest.mark.slow
def test_the_feature_ranks_all_candidates_and_lightgbm_only_the_pool(sprank, tmp_path):
    tables = random_network(nodes=400, degree=4, queries=12)
    tables["nodes"]["candidate"] = tables["seeds"]["candidate"] = True
    best = tables["nodes"].nlargest(8, "f1")[["node"]].assign(label=1)
    tables["labels"] = tables["seeds"][["query"]].drop_duplicates().merge(best, how="cross")
    data, out = write_tables(tmp_path / "data", tables), tmp_path / "out"
    flags = "--folds", 2, "--rankers", "feature,lightgbm", "--metrics", "recall@200,map"
    said = sprank("experiment", data, "--out", out, *flags).err
    pool = pool_of(tables, 200)
    assert f"hold {pool['label'].count()} of the 96 relevant" in said
    assert 0 < pool["label"].count() < 96
    found = pd.read_csv(out / "results.csv", index_col="ranker")
    assert found.loc["feature", ["recall@200", "map", "ndcg@10"]].tolist() == [1, 1, 1]
    names = {"query": "query_id", "node": "doc_id", "label": "relevance", "f1": "score"}
    qrels, run = tables["labels"].rename(columns=names), pool.rename(columns=names)
    (expected,) = ir_measures.calc_aggregate([ir_measures.R @ 1000], qrels, run).values()
    assert found.loc["lightgbm", "recall@200"] == pytest.approx(expected)


@pytest.mark.slow
def test_every_ranker_runs_on_a_network(sprank, tmp_path):
    data, out = tmp_path / "data", tmp_path / "out"
    sprank(
        "simulate",
        "--shape",
        "network",
        "--nodes",
        120,
        "--queries",
        40,
        "--features",
        1,
        "--out",
        data,
    )
    sprank("experiment", data, "--out", out, "--steps", 30)
    ndcg = pd.read_csv(out / "results.csv", index_col="ranker")["ndcg@10"]
    assert tuple(ndcg.index) == DEFAULT_RANKERS
    assert ndcg["preset"] > ndcg["pagerank"] > ndcg["feature"]
    assert ndcg["lightgbm+sprank"] > ndcg["lightgbm+pagerank"] > ndcg["lightgbm"]
