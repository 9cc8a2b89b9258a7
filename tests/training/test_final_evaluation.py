"""findings.json, against the same figures from changed data, trec_eval and the logs."""

import json
import re

import ir_measures
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from sprank import SupervisedPageRank
from sprank.engines.losses import Loss
from sprank.errors import InputError
from sprank.model import Model
from sprank.training.preset import Preset
from sprank.training.tuning_plans import TUNING_PLANS, TuningPlan
from tests.data import random_tables, write_tables
from tests.networks import open_pairs, random_network
from tests.training.test_oracle import by_listing_pairs

pytestmark = pytest.mark.slow

QUICK = "--method", "lbfgs", "--link", "exp", "--stay", "--steps", 5, "--test-share", 0.5


@pytest.fixture
def train(sprank, tmp_path):
    def analysis(tables, *flags, run=tmp_path / "run"):
        sprank("train", write_tables(tmp_path / "data", tables), "--out", run, *flags)
        return json.loads((run / "findings.json").read_text())

    return analysis


def held_out(run):
    return pd.read_parquet(run / "queries.parquet").query("held_out")["query"].tolist()


def ndcg(ranking, labels, queries, judged_only=True):
    """trec_eval's NDCG@10 of each of these queries."""
    ranking = ranking.merge(labels[["query", "node"]]) if judged_only else ranking
    qrels = [ir_measures.Qrel(*row) for row in labels[["query", "node", "label"]].to_numpy()]
    run = [ir_measures.ScoredDoc(*row) for row in ranking[["query", "node", "score"]].to_numpy()]
    found = {
        m.query_id: m.value for m in ir_measures.iter_calc([ir_measures.nDCG @ 10], qrels, run)
    }
    return np.array([found.get(query, 0.0) for query in queries])


def ranked(model, tables):
    return SupervisedPageRank.load(model).predict(tables).to_pandas()


def agrees(contrast, other, learned):
    test = stats.ttest_rel(learned, other)
    low, high = test.confidence_interval()
    paired = {"difference": (low + high) / 2, "interval": (high - low) / 2, "p": test.pvalue}
    means = {"other": other.mean(), "learned": learned.mean()}
    return contrast == {
        **{k: pytest.approx(v) for k, v in means.items()},
        "test": pytest.approx(paired),
    }


@pytest.mark.parametrize("unjudged", ["skip", "zero"])
def test_the_rivals_agree_with_trec_eval(train, run, unjudged):
    tables = random_tables(queries=20)
    rivals = train(tables, *QUICK, "--unjudged", unjudged)["rivals"]
    nodes, name = tables["nodes"], rivals["feature_name"]
    rankings = {
        "learned": ranked(run, tables),
        "pagerank": ranked("pagerank", tables),
        "without_edges": ranked(run, tables | {"edges": tables["edges"][:0]}),
        "feature": nodes.assign(score=nodes[name].astype(float)),
    }
    values = {
        rival: ndcg(ranking, tables["labels"], held_out(run), unjudged == "skip")
        for rival, ranking in rankings.items()
    }
    learned = values.pop("learned")
    assert rivals["queries"] == rivals["feature_chosen_on"] == 10
    assert [r for r, other in values.items() if not agrees(rivals[r], other, learned)] == []


def test_a_networks_feature_ranks_all_candidates(train, run):
    tables = random_network(nodes=300, degree=5, queries=30)
    nodes, seeds, labels = tables["nodes"], tables["seeds"], tables["labels"]
    labels = labels.merge(nodes.query("candidate")[["node"]]).merge(seeds, "left")
    labels = labels[labels["candidate"].ne(False)]  # those of other nodes would be ignored
    nodes["f0"] += 3 * nodes["node"].isin(labels["node"])
    rivals = train(tables, *QUICK)["rivals"]
    pool = open_pairs(tables)
    rankings = {
        "learned": ranked(run, tables),
        "without_edges": ranked(run, tables | {"edges": tables["edges"][:0]}),
        "feature": pool.assign(score=pool["f0"]),
    }
    values = {n: ndcg(ranking, labels, held_out(run), False) for n, ranking in rankings.items()}
    learned = values.pop("learned")
    assert (rivals["feature_name"], rivals["pool"]) == ("f0", None)
    assert [r for r, other in values.items() if not agrees(rivals[r], other, learned)] == []


@pytest.mark.parametrize("network", [False, True])
def test_the_final_table_has_the_strongest_simple_rival(sprank, tmp_path, run, network):
    tables = random_network(queries=30) if network else random_tables(queries=20)
    out = sprank("train", write_tables(tmp_path / "data", tables), "--out", run, *QUICK).out
    rivals = json.loads((run / "findings.json").read_text())["rivals"]
    rows = {line.strip().split("  ")[0]: line.rpartition(" ")[2] for line in out.splitlines()}
    feature, alone = rivals["feature"], rivals["without_edges"]
    assert rows[f"feature {rivals['feature_name']}"] == f"{feature['other']:.4f}"
    assert rows[f"p, against feature {rivals['feature_name']}"] == f"{feature['test']['p']:.2g}"
    stronger = f"{alone['other']:.4f}" if alone["other"] > feature["other"] else None
    assert rows.get("without edges") == stronger
    assert sprank("train", "--out", run, "--resume").out == out


def test_the_feature_is_chosen_on_the_training_queries(train, tmp_path):
    tables, test = random_tables(queries=20), [f"q{n}" for n in range(14)]
    (tmp_path / "test.txt").write_text("\n".join(test))
    nodes = tables["nodes"]
    grades, hidden = (
        nodes.merge(tables["labels"], "left")["label"].fillna(0),
        nodes["query"].isin(test),
    )
    tables["nodes"] = nodes.assign(
        cheat=grades * hidden.to_numpy(), fair=-grades * ~hidden.to_numpy()
    )
    rivals = train(tables, *QUICK[:-2], "--test-queries", tmp_path / "test.txt")["rivals"]
    assert (rivals["feature_name"], rivals["feature_chosen_on"]) == ("-fair", 6)
    assert rivals["feature"]["other"] < 0.9


@pytest.mark.parametrize("loss", ["pairwise", "listwise"])
def test_the_loss_is_the_one_that_was_trained(train, run, loss):
    tables = random_tables(queries=20)
    found = train(tables, *QUICK, "--loss", loss)["loss"]["pagerank"]
    tables = {kind: rows[rows["query"].isin(held_out(run))] for kind, rows in tables.items()}
    models = Model(), Model.load(run)
    assert agrees(found, *(np.array([*by_listing_pairs(tables, m, Loss(loss))]) for m in models))


def test_an_importance_is_the_drop_on_held_out_queries(train, run):
    tables = random_tables(queries=20)
    falls = train(tables, *QUICK, "--scale", "none")["importances"]["falls"]
    nodes, queries = tables["nodes"], held_out(run)
    flat = nodes.assign(f0=nodes["f0"][nodes["query"].isin(queries)].mean())
    whole, without = (
        ndcg(ranked(run, tables | {"nodes": own}), tables["labels"], queries)
        for own in (nodes, flat)
    )
    assert next(iter(falls)) == "f0"
    assert falls["f0"]["difference"] == pytest.approx((whole - without).mean())
    assert falls["f0"]["p"] == pytest.approx(stats.ttest_rel(whole, without).pvalue)


@pytest.mark.parametrize("network", [False, True])
def test_large_data_is_sampled_whatever_the_order_of_its_rows(
    train, tmp_path, monkeypatch, network
):
    monkeypatch.setattr("sprank.datasets.dataset.PerQueryDataset.sample_work", 1)
    monkeypatch.setattr("sprank.datasets.dataset.NetworkDataset.sample_work", 1)
    tables = random_network(queries=80) if network else random_tables(queries=80, nodes=10)
    found = train(tables, *QUICK, "--loss", "listwise")
    rivals = found["rivals"]
    assert rivals["queries"] == 40
    assert rivals["feature_chosen_on"] == found["importances"]["queries"] == 30
    assert found["loss"]["queries"] == 30
    shuffled = {kind: rows.sample(frac=1, random_state=0) for kind, rows in tables.items()}
    assert train(shuffled, *QUICK, "--loss", "listwise", run=tmp_path / "shuffled") == found


def test_a_failure_here_does_not_cost_the_model(sprank, data, run, monkeypatch):
    def fail(*_):
        raise InputError("A score overflows.")

    monkeypatch.setattr("sprank.run_folder.final_evaluation.drops_by_query", fail)
    assert "A score overflows" in sprank("train", data, "--out", run, *QUICK).err
    assert Model.load(run).weights
    sprank("report", run)


def test_the_candidates_are_those_of_the_log_also_after_a_stop(sprank, tmp_path, monkeypatch):
    plan = TuningPlan(first=TUNING_PLANS[4].first, changes=({"l2": 1e6}, {"hops": 2}), folds=1)
    monkeypatch.setattr("sprank.training.recipe.Preset", lambda: Preset(menus=[plan], checks=(6,)))
    data = write_tables(tmp_path / "data", random_tables(queries=40))
    whole, stopped = tmp_path / "whole", tmp_path / "stopped"
    said = sprank("train", data, "--out", whole, "--preset", "quality").err
    *tried, pagerank = json.loads((whole / "findings.json").read_text())["candidates"]
    assert [f"{own['score']:.4f}" for own in tried] == re.findall(r"NDCG@10 is (\S+) with", said)
    best, meta = [own for own in tried if own["kept"]][-1], Model.load(whole).meta
    assert best["settings"].items() <= meta.items()
    assert best["score"] == meta["validation_ndcg@10"] > pagerank["score"]
    assert (pagerank["settings"], pagerank["kept"], tried[1]["kept"]) == (None, False, False)
    sprank("train", data, "--out", stopped, "--preset", "quality", "--steps", 8)
    sprank("train", "--out", stopped, "--resume", "--steps", 1000)
    assert (stopped / "findings.json").read_bytes() == (whole / "findings.json").read_bytes()
