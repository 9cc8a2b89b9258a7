"""NDCG, the tests between models, and the files that `rank` writes."""

import json

import ir_measures
import numpy as np
import pandas as pd
import pytest
import scipy.stats

from sprank.commands.evaluate.rankings import read_run
from tests.data import random_model, random_tables, write_model, write_random, write_tables


@pytest.fixture
def ndcg3(sprank, tmp_path):
    """Evaluate nodes without edges, whose scores are the shares of their feature."""

    def evaluate(nodes, labels, *flags):
        tables = {"nodes": "query,node,f|" + nodes, "labels": "query,node,label|" + labels}
        data = write_tables(tmp_path / "data", tables | {"edges": "query,source,target"})
        model = write_model(tmp_path / "m.json", weights={"restart": {"f": 1}})
        summary = json.loads(sprank("evaluate", data, model, "--json", *flags).out)
        return summary["models"][str(model)]["ndcg@3"], summary

    return evaluate


@pytest.mark.parametrize(
    ("nodes", "labels", "flags", "expected"),
    [
        ("q,a,3|q,b,2|q,c,1", "q,a,1|q,b,3|q,c,0", [], 0.796708),
        ("q,a,2|q,b,1", "q,a,-2|q,b,1", [], 0.630930),
        ("q,a,3|q,b,2|q,c,1", "q,b,2|q,c,1", [], 1.0),
        ("q,a,3|q,b,2|q,c,1", "q,b,2|q,c,1", ["--unjudged", "zero"], 0.669672),
        ("q,a,1|q,b,1|q,c,1", "q,a,2|q,b,0|q,c,0", [], 0.5),
        ("q,c,1|q,a,1|q,b,1", "q,b,0|q,c,0|q,a,2", [], 0.5),
        ("q,10,1|q,9,1", "q,9,1|q,10,0", [], 1.0),
        ("q,a,1", "q,a,1|q,absent,1", [], 0.613147),
    ],
)
def test_ndcg(ndcg3, nodes, labels, flags, expected):
    assert ndcg3(nodes, labels, *flags)[0] == pytest.approx(expected, abs=1e-6)


def test_nothing_relevant_counts_as_zero_and_no_labels_as_nothing(ndcg3):
    value, summary = ndcg3("1,a,2|1,b,1|2,a,2|2,b,1|3,a,1", "1,a,0|1,b,1|2,a,0|2,b,0")
    assert value == pytest.approx(0.315465, abs=1e-6)
    assert summary["queries_with_nothing_relevant"] == summary["queries_without_labels"] == 1


def by_ir_measures(labels, run, cut, judged_only):
    qrels = labels.set_axis(["query_id", "doc_id", "relevance"], axis=1)
    measure = ir_measures.nDCG(judged_only=judged_only) @ cut
    found = ir_measures.iter_calc([measure], qrels, ir_measures.read_trec_run(str(run)))
    return [metric.value for metric in sorted(found, key=lambda metric: metric.query_id)]


@pytest.mark.parametrize("unjudged", ["skip", "zero"])
def test_ndcg_and_p_values_equal_the_references(sprank, tmp_path, unjudged):
    tables = random_tables(queries=25)
    data, model = write_tables(tmp_path / "data", tables), tmp_path / "m.json"
    random_model(0).save(model)
    runs = {"pagerank": tmp_path / "a.run", str(model): tmp_path / "b.run"}
    for name, run in runs.items():
        sprank("rank", data, name, "--out", run)
    names = [*runs, str(runs[str(model)])]
    summary = json.loads(sprank("evaluate", data, *names, "--json", "--unjudged", unjudged).out)
    for cut in (3, 5, 10):
        first, second = (
            by_ir_measures(tables["labels"], r, cut, unjudged == "skip") for r in runs.values()
        )
        means = [summary["models"][name][f"ndcg@{cut}"] for name in names]
        assert means == pytest.approx([np.mean(first), np.mean(second), np.mean(second)], abs=1e-12)
        expected, test = (
            scipy.stats.ttest_rel(second, first),
            summary["tests"][str(model)][f"ndcg@{cut}"],
        )
        assert test["p"] == pytest.approx(expected.pvalue)
        assert test["difference"] + test["interval"] == pytest.approx(
            expected.confidence_interval().high
        )


def test_a_trec_run_is_evaluated_against_qrels_alone(sprank, tmp_path):
    (tmp_path / "qrels").write_text("1 0 a 2\n1 0 b 1\n1 0 unranked 1\n2 0 a 1\n")
    (tmp_path / "theirs").write_text("1 Q0 x 1 9 t\n1 Q0 a 2 -1 t\n1 Q0 b 3 -2 t\n")
    expected = (2 / np.log2(3) + 1 / 2) / (2 + 1 / np.log2(3) + 1 / 2)
    for flag in ([], ["--labels"]):
        out = sprank(
            "evaluate",
            *flag,
            tmp_path / "qrels",
            tmp_path / "theirs",
            "--json",
            "--unjudged",
            "zero",
        ).out
        [means] = json.loads(out)["models"].values()
        assert (means["loss"], means["ndcg@3"]) == (None, pytest.approx(expected))


@pytest.mark.slow
def test_a_trec_run_keeps_its_order_in_single_precision(sprank, tmp_path):
    nodes = "query,node,f|q,a,0.250000001|q,b,0.25|q,c,0.499999999|q,y,2e-60|q,z,1e-60"
    data = write_tables(tmp_path / "data", {"nodes": nodes, "edges": "query,source,target"})
    model, run = write_model(tmp_path / "m.json", weights={"restart": {"f": 1}}), tmp_path / "s.run"
    sprank("rank", data, model, "--out", run)
    labels = pd.DataFrame({"query": "q", "node": list("cabyz"), "label": [4, 3, 2, 1, 0]})
    assert by_ir_measures(labels, run, 5, False) == [1.0]


AWKWARD = [
    "007",
    "NA",
    "a b",
    "a\tb",
    "50%20",
    "=1+1",
    "'=x",
    "-3",
    "@x",
    'say "hi", ok',
    "é\u00a0é",
]


@pytest.mark.parametrize("ending", ["parquet", "csv", "tsv", "run"])
def test_awkward_ids_and_full_precision_survive_every_format(sprank, tmp_path, ending):
    nodes = pd.DataFrame({"query": "my query", "node": AWKWARD, "f": np.arange(1.0, 12)})
    data = write_tables(tmp_path / "data", {"nodes": nodes, "edges": "query,source,target"})
    model, out = (
        write_model(tmp_path / "m.json", weights={"restart": {"f": 1}}),
        tmp_path / f"s.{ending}",
    )
    sprank("rank", data, model, "--out", out)
    found = read_run(out).to_pydict()
    assert found["node"] == AWKWARD[::-1]
    assert set(found["query"]) == {"my query"}
    assert found["score"] == pytest.approx(np.arange(11, 0, -1) / 66, rel=1e-15)
    if ending == "run":
        assert {len(line.split()) for line in out.read_text().splitlines()} == {6}
    if ending == "csv":
        assert {"'=1+1", "'@x", "-3"} < set(pd.read_csv(out)["node"])


def test_a_ranking_is_the_same_in_many_pieces_and_batches(sprank, tmp_path, monkeypatch):
    data = write_random(tmp_path / "data")
    sprank("rank", data, "pagerank", "--out", tmp_path / "whole.csv")
    monkeypatch.setattr("sprank.engines.scores._ROWS_AT_ONCE", 50)
    monkeypatch.setattr("sprank.datasets.loading._BATCH_ROWS", 300)
    sprank("rank", data, "pagerank", "--out", tmp_path / "pieces.csv")
    assert (tmp_path / "pieces.csv").read_bytes() == (tmp_path / "whole.csv").read_bytes()
    for _, rows in pd.read_csv(tmp_path / "whole.csv").groupby("query"):
        assert list(rows["rank"]) == list(range(1, len(rows) + 1))
        assert rows["score"].is_monotonic_decreasing


def test_rank_refuses_an_unknown_format_and_keeps_the_old_file_on_bad_input(sprank, tmp_path):
    data, out = write_random(tmp_path / "data"), tmp_path / "s.csv"
    assert ".parquet, .csv" in sprank("rank", data, "pagerank", "--out", "s.xlsx", status=2).err
    out.write_text("old")
    model = write_model(tmp_path / "m.json", weights={"restart": {"bm25": 1}})
    assert "'bm25'" in sprank("rank", data, model, "--out", out, status=2).err
    assert out.read_text() == "old"


@pytest.mark.slow
def test_evaluate_uses_a_runs_held_out_queries_and_warns_of_others(sprank, tmp_path):
    data, run = write_random(tmp_path / "data", queries=20), tmp_path / "run"
    assert "has not seen" in sprank("train", data, "--out", run, "--steps", 5).out
    held = sprank("evaluate", data, "pagerank", run, "--json")
    stored = json.loads((run / "metrics.json").read_text())
    assert json.loads(held.out)["models"][str(run)] == stored["models"]["learned"]
    assert json.loads(held.out)["queries"] == 4
    assert "Warning" not in held.err
    assert (
        "16 of these are training queries" in sprank("evaluate", data, run, "--queries", "all").err
    )
    (tmp_path / "some.txt").write_text("q1\nq2\nnone\n")
    some = sprank("evaluate", data, "pagerank", "--queries", tmp_path / "some.txt")
    assert "On 2 queries; NDCG with judged nodes only" in some.out
    assert "such as 'none'" in some.err


def test_a_split_does_not_carry_over_to_other_data_with_the_same_ids(sprank, tmp_path):
    sprank("train", write_random(tmp_path / "own"), "--out", tmp_path / "run", "--steps", 1)
    other = sprank("evaluate", write_random(tmp_path / "other", seed=1), tmp_path / "run")
    assert "On 12 queries" in other.out
    assert "trained on other graphs" in other.err


def test_train_says_when_its_init_model_has_seen_the_held_out_queries(sprank, tmp_path):
    data, first = write_random(tmp_path / "data"), tmp_path / "first"
    sprank("train", data, "--out", first, "--steps", 1, "--test-share", 0)
    out = sprank("train", data, "--out", tmp_path / "next", "--steps", 1, "--init", first).out
    assert "2 queries held out, of which the --init model trained on 2" in out


def test_rank_does_not_write_over_the_data_or_a_run(sprank, tmp_path):
    data, run = write_random(tmp_path / "data"), tmp_path / "run"
    sprank("train", data, "--out", run, "--steps", 1)
    for file in (data / "labels.parquet", run / "queries.parquet"):
        before = file.read_bytes()
        assert "another --out" in sprank("rank", data, run, "--out", file, status=2).err
        assert file.read_bytes() == before
    sprank("rank", data, run, "--out", run / "scores.parquet")


def test_labelled_queries_that_a_ranking_lacks_are_reported(sprank, tmp_path):
    data, run = write_random(tmp_path / "data"), tmp_path / "theirs.run"
    run.write_text("q0 Q0 n0 1 1 t\n")
    assert "No ranking has 11 labelled queries" in sprank("evaluate", data, run).err
    assert "lacks 11 of the queries" in sprank("evaluate", data, "pagerank", run).err
