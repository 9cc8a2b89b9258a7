"""Popularity, RP3beta and coverage on synthetic interactions, against loops and ir_measures."""

import json
import re
from collections import Counter, defaultdict
from itertools import product

import ir_measures
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from sprank.engines.scores import scores
from sprank.evaluation.comparison import Rules
from sprank.evaluation.metrics import Metric
from sprank.evaluation.recommenders import GRID, Rp3Beta, Shop
from sprank.evaluation.rivals import Pool
from sprank.model import Model
from sprank.run_folder import final_evaluation
from tests.data import loaded, source_of, write_tables
from tests.networks import random_network

MEASURES = {"ndcg@5": "nDCG@5", "recall@7": "R@7", "map": "AP"}
QUICK = "--method", "lbfgs", "--link", "exp", "--steps", 3, "--test-share", 0.5
METRIC = "--metric", "ndcg@5"


def one_copy(draw, rng):
    """With items that nobody has, categories, part histories and a query without seeds."""
    prefix = f"draw{draw}:" if draw > 1 else ""
    users, items, kinds = (
        [f"{prefix}{k}{n}" for n in range(c)] for k, c in zip("uic", (16, 40, 2), strict=True)
    )
    pairs, seeds, labels = [], [], []
    for number, user in enumerate(users):
        own = list(rng.choice(items[:-3], rng.integers(4, 10), False, np.arange(37, 0, -1) / 703))
        pairs += product([user], own[2:])
        pairs += [(user, kinds[0]), (own[2], kinds[1])]
        seeds += product([user], [*own[2:6], kinds[1]] if number else [])
        labels += zip([user] * 3, [*own[:2], items[-1]], [2, 1, number % 2], strict=True)
    edges = pd.DataFrame(sorted({*pairs, *(p[::-1] for p in pairs)}), columns=["source", "target"])
    nodes = pd.DataFrame({"node": users + items + kinds})
    nodes["candidate"], nodes["is_category"] = (
        nodes["node"].isin(items),
        nodes["node"].isin(kinds) * 1,
    )
    for name in "log_item_degree", "log_user_degree", "log_item_recent":
        nodes[name] = rng.integers(0, 12, len(nodes)) / 4
    lists = [*product([users[1]], items[::2], [True]), *product([users[2]], items[:9], [False])]
    return {
        "nodes": nodes,
        "edges": edges,
        "seeds": pd.DataFrame(seeds, columns=["query", "node"]).assign(candidate=False),
        "labels": pd.DataFrame(labels, columns=["query", "node", "label"]),
        "candidates": pd.DataFrame(lists, columns=["query", "node", "candidate"]),
    }


def interactions(seed=0, draws=2, times=True):
    copies = [one_copy(n + 1, np.random.default_rng([seed, n])) for n in range(draws)]
    tables = {name: pd.concat([c[name] for c in copies], ignore_index=True) for name in copies[0]}
    absent = ["log_item_recent"] * (not times)
    return tables | {"nodes": tables["nodes"].drop(columns=absent)}


def plain_ranking(tables, walk=None):
    """Every candidate of every query, by listing the paths."""
    nodes = tables["nodes"].set_index("node").to_dict("index")
    linked, seeds, lists = defaultdict(set), defaultdict(set), defaultdict(dict)
    for source, target in tables["edges"].to_numpy():
        if not (nodes[source]["is_category"] or nodes[target]["is_category"]):
            linked[source].add(target)
    for query, node, _ in tables["seeds"].to_numpy():
        seeds[query].add(node)
    for query, node, allowed in tables["candidates"].to_numpy():
        lists[query][node] = allowed
    rows = []
    for query in tables["labels"]["query"].unique():
        scores = Counter()
        for seed in seeds[query] if walk else ():
            for user in linked[seed]:
                for item in linked[user]:
                    path = (len(linked[seed]) * len(linked[user])) ** -walk.alpha
                    scores[item] += path * len(linked[item]) ** -walk.beta
        keys = [
            (round(scores[node], 9), own.get("log_item_recent", len(linked[node])), node)
            for node, own in nodes.items()
            if own["candidate"]
            and node not in seeds[query]
            and lists[query].get(node, not any(lists[query].values()))
            and node.startswith("draw2:") == query.startswith("draw2:")
        ]
        rows += [(query, key[-1], rank) for rank, key in enumerate(sorted(keys)[::-1], 1)]
    return pd.DataFrame(rows, columns=["query", "node", "rank"])


def trec_eval(tables, ranking, queries, measure="nDCG@5", judged_only=False):
    """Only the labels of candidates count."""
    labels = tables["labels"].merge(ranking)[["query", "node", "label"]]
    ranking = ranking.merge(labels[["query", "node"]]) if judged_only else ranking
    qrels = [ir_measures.Qrel(*row) for row in labels.to_numpy()]
    run = [ir_measures.ScoredDoc(query, node, -rank) for query, node, rank in ranking.to_numpy()]
    found = ir_measures.iter_calc([ir_measures.parse_measure(measure)], qrels, run)
    values = {value.query_id: value.value for value in found}
    return np.array([values.get(query, np.nan) for query in queries])


def covered(ranking, queries):
    """The share of the first copy's 40 items in a top five of its queries."""
    rows = ranking[ranking["query"].isin(queries) & (ranking["rank"] <= 5)]
    return (
        rows[rows["query"].str.startswith("u") & rows["node"].str.startswith("i")]["node"].nunique()
        / 40
    )


def best_walk(tables, training):
    means = [np.nanmean(trec_eval(tables, plain_ranking(tables, walk), training)) for walk in GRID]
    return GRID[np.argmax(np.round(means, 12))]


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "draws", "times"), [(0, 2, True), (1, 1, False), (2, 2, False)])
@pytest.mark.parametrize(("unjudged", "count"), [("zero", 2), ("zero", 3), ("skip", 2)])
@pytest.mark.parametrize("walk", [None, Rp3Beta(0.75, 0.4)])
def test_the_metrics_and_the_top(seed, draws, times, unjudged, count, walk):
    tables, measures = interactions(seed, draws, times), dict(list(MEASURES.items())[:count])
    rules = Rules(unjudged=unjudged, metrics=tuple(map(Metric.parse, measures)))
    with loaded(tables) as dataset:
        shop, chosen = Shop.of(dataset, rules, rules.metrics[0]), np.arange(16 * draws) != 4
        table, top = shop.rp3beta(walk, chosen) if walk else shop.popular(chosen)
        queries, ids = np.array(dataset.queries)[chosen], np.array(dataset.network.nodes)
        labelled = dataset.labelled[chosen]
    assert shop.popular_name == ("popular lately" if times else "popular")
    ranking = plain_ranking(tables, walk)
    for column, measure in zip(table.T[1:], measures.values(), strict=True):
        expected = trec_eval(tables, ranking, queries, measure, unjudged == "skip")
        np.testing.assert_allclose(column, expected)
    best = ranking.query("rank <= 5").groupby("query")["node"].agg(list)
    assert ids[top[labelled]].tolist() == best[queries[labelled]].tolist()


def test_a_query_may_have_no_candidates_and_no_label_that_is_a_node():
    tables = interactions(draws=1)
    tables["candidates"].loc[len(tables["candidates"])] = "u5", "unknown", True
    tables["labels"].loc[len(tables["labels"])] = "u5", "unknown", 1
    tables["labels"].loc[len(tables["labels"])] = "new", "unknown", 1
    with loaded(tables) as dataset:
        shop, chosen = Shop.of(dataset, Rules(), Metric("mrr")), dataset.among(["u5", "new"])
        table, top = shop.rp3beta(GRID[0], chosen)
    assert table[:, 1:].tolist() == [[0, 0, 0]] * 2
    assert top.tolist() == [[-1] * 10] * 2


@pytest.mark.slow
@pytest.mark.parametrize("flags", [("--features", "log_user_degree"), ("--floor",)])
def test_a_run_and_its_report(sprank, tmp_path, flags):
    tables, run = interactions(seed=1), tmp_path / "run"
    data = write_tables(tmp_path / "data", tables)
    printed = sprank("train", data, "--out", run, *QUICK, *METRIC, *flags).out
    metrics = json.loads((run / "metrics.json").read_text())
    by_query = pd.read_parquet(run / "metrics.parquet").dropna()
    test, learned = by_query["query"], by_query["learned ndcg@5"]
    walk = best_walk(
        tables, pd.read_parquet(run / "queries.parquet").query("not held_out")["query"]
    )
    assert walk != best_walk(tables, test)
    assert Rp3Beta(metrics["rp3beta"]["alpha"], metrics["rp3beta"]["beta"]) == walk
    sprank("report", run)
    page, coverage = (run / "report.html").read_text(), metrics["coverage"]
    for name, label, own in (
        ("popular lately", "Popular lately", None),
        ("rp3beta", "RP3beta", walk),
    ):
        ranking, rival = plain_ranking(tables, own), metrics["rivals"][name]
        values, share = trec_eval(tables, ranking, test), covered(ranking, test)
        assert rival["means"]["ndcg@5"] == pytest.approx(values.mean())
        assert rival["tests"]["ndcg@5"]["p"] == pytest.approx(
            stats.ttest_rel(learned, values).pvalue
        )
        assert coverage["shares"][name] == pytest.approx(share)
        assert re.search(rf"\n{name} +- +{values.mean():.4f} .* {share:.1%}\n", printed)
        assert re.search(rf">{label}</th><td>{values.mean():.3f}<.*<td>{share:.1%}</td></tr>", page)
    for name, model in ("pagerank", "pagerank"), ("learned", run):
        sprank("rank", data, model, "--top", 5, "--out", out := tmp_path / f"{name}.csv")
        assert coverage["shares"][name] == pytest.approx(covered(pd.read_csv(out), test))
    count = test.str.startswith("u").sum()
    assert f"of 40 items that is in the top 5 for any of {count} queries" in printed
    assert f"top 5 for any of {count} queries" in page

    written = (run / "metrics.json").read_bytes()
    (run / "metrics.json").unlink()
    sprank("train", "--out", run, "--resume")
    assert (run / "metrics.json").read_bytes() == written
    assert sprank("train", "--out", run, "--resume").out == printed


@pytest.mark.slow
def test_an_experiment_tests_each_query_with_its_own_folds_settings(sprank, tmp_path):
    tables, out = interactions(), tmp_path / "out"
    data, rankers = write_tables(tmp_path / "data", tables), "popular,rp3beta,feature,lightgbm"
    flags = "--folds", 2, "--rankers", rankers, "--features", "log_item_recent", *METRIC
    sprank("experiment", data, "--out", out, *flags)
    found, queries = (
        pd.read_csv(out / "results.csv", index_col="ranker"),
        sorted(set(tables["labels"]["query"])),
    )
    folds = [(queries[::2], queries[1::2]), (queries[1::2], queries[::2])]
    walked = [
        plain_ranking(tables, best_walk(tables, rest)).merge(pd.Series(own, name="query"))
        for own, rest in folds
    ]
    for name, ranking in ("popular", plain_ranking(tables)), ("rp3beta", pd.concat(walked)):
        expected = np.nanmean(trec_eval(tables, ranking, queries)), covered(ranking, queries)
        assert tuple(found.loc[name, ["ndcg@5", "coverage"]]) == pytest.approx(expected)
    assert found["coverage"].between(0.1, 1).all()
    assert found["p_ndcg@5"].drop("pagerank").between(0, 1).all()


@pytest.mark.slow
def test_they_are_default_rankers_on_what_build_makes(sprank, tmp_path, monkeypatch):
    monkeypatch.setattr("sprank.commands.experiment.DEFAULT_RANKERS", ("pagerank",))
    rng, log, out = np.random.default_rng(0), tmp_path / "log.csv", tmp_path / "out"
    pd.DataFrame(rng.integers(1, 40, (400, 3)), columns=["user", "item", "time"]).to_csv(
        log, index=False
    )
    sprank("build", log, "--shape", "interactions", "--out", tmp_path / "data")
    sprank("experiment", tmp_path / "data" / "train", "--out", out)
    coverage = json.loads((out / "results.json").read_text())["coverage"]
    assert list(coverage["shares"]) == ["pagerank", "popular", "rp3beta"]
    assert coverage["items"] == 39


@pytest.mark.slow
def test_other_data_has_neither(sprank, tmp_path):
    data, run = write_tables(tmp_path / "data", random_network()), tmp_path / "run"
    printed = sprank("train", data, "--out", run, *QUICK).out
    sprank("report", run)
    for text in printed, (run / "metrics.json").read_text(), (run / "report.html").read_text():
        assert not re.search("(?i)popular|rp3beta|coverage", text)
    refused = sprank(
        "experiment", data, "--out", tmp_path / "out", "--rankers", "rp3beta", status=2
    )
    assert "--shape interactions" in refused.err


@pytest.mark.slow
def test_a_table_that_changes_during_training_costs_only_the_rivals(sprank, tmp_path, monkeypatch):
    data, run = write_tables(tmp_path / "data", interactions()), tmp_path / "run"
    metrics = final_evaluation.FinalEvaluation.metrics

    def after_a_change(*arguments):
        write_tables(data, interactions(seed=1))
        return metrics(*arguments)

    monkeypatch.setattr(final_evaluation.FinalEvaluation, "metrics", after_a_change)
    outcome = sprank("train", data, "--out", run, *QUICK)
    assert "not compared with popularity and RP3beta" in outcome.err
    assert "rp3beta" not in outcome.out
    assert (run / "model.json").exists()


@pytest.mark.slow
def test_the_top_of_the_rows_that_lightgbm_reorders():
    with loaded(tables := interactions(draws=1)) as dataset:
        pool, queries = Pool.of(dataset, Rules(unjudged="zero", top=3)), dataset.queries
        ids = np.array(dataset.network.nodes)
        top = pool.measure(pool.walk_scores(Model())).top
    best = scores(source_of(tables), Model(), top=3).to_pandas().groupby("query")["node"].agg(list)
    assert [ids[row[row >= 0]].tolist() for row in top] == [best.get(q, []) for q in queries]
