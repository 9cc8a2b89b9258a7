"""What `evaluate` says about the labels: the judged share, and where they tell nothing."""

import json
from itertools import permutations

import ir_measures
import numpy as np
import pytest

from tests.data import random_model, random_tables, write_model, write_tables


@pytest.fixture
def evaluate(sprank, tmp_path, monkeypatch):
    """Qrels as {query: {node: grade}}, and runs as {query: nodes, best first}."""
    monkeypatch.chdir(tmp_path)

    def run(qrels, *flags, **runs):
        lines = (f"{q} 0 {node} {grade}\n" for q in qrels for node, grade in qrels[q].items())
        (tmp_path / "qrels").write_text("".join(lines))
        for name, run in runs.items():
            lines = (f"{q} Q0 {n} {i} {-i} t\n" for q in run for i, n in enumerate(run[q], 1))
            (tmp_path / name).write_text("".join(lines))
        outcome = sprank("evaluate", "qrels", *runs, "--json", *flags)
        summary = json.loads(outcome.out)
        models, shares = summary["models"], summary["judged@10"]
        return {name: models[name] | {"judged@10": shares[name]} for name in runs}, outcome.err

    return run


ELEVEN = "abcdefghijk"


@pytest.mark.parametrize("grades", [[1], [3], [1, 1], [1, 2]])
@pytest.mark.parametrize("rank", [1, 2, 10, 11])
def test_qrels_that_name_one_relevant_document_score_as_in_trec_eval(evaluate, grades, rank):
    qrels = {str(query): {ELEVEN[rank - 1]: grade} for query, grade in enumerate(grades)}
    models, said = evaluate(qrels, run=dict.fromkeys(qrels, ELEVEN))
    assert models["run"]["ndcg@10"] == pytest.approx((rank <= 10) / np.log2(rank + 1))
    assert "unjudged nodes count as 0" in said


def test_a_model_with_the_one_relevant_node_at_rank_11_scores_0(sprank, tmp_path):
    nodes = "|".join(["query,node,f", *(f"q,{node},{20 - i}" for i, node in enumerate(ELEVEN))])
    tables = {"nodes": nodes, "edges": "query,source,target", "labels": "query,node,label|q,k,1"}
    model = write_model(tmp_path / "m.json", weights={"restart": {"f": 1}})
    out = sprank("evaluate", write_tables(tmp_path / "data", tables), model, "--json").out
    assert json.loads(out)["models"][str(model)]["ndcg@10"] == 0


@pytest.mark.parametrize("qrels", [{"x": 1}, {"x": 2, "y": 1}, {"x": 1, "y": 0}, {"x": 0}])
@pytest.mark.parametrize("flags", [[], ["--unjudged=skip"], ["--unjudged=zero"]])
def test_a_run_with_nothing_judged_scores_0_with_a_notice(evaluate, qrels, flags):
    metrics = "--metrics=ndcg,mrr,map,recall@5,precision@5,hit@5"
    models, said = evaluate({"1": qrels}, metrics, *flags, run={"1": "abc"})
    assert set(models["run"].values()) == {None, 0}
    assert "Warning: No node in any top ten of run is judged" in said


def test_a_run_with_nothing_judged_scores_0_beside_one_that_is_judged(evaluate):
    models, said = evaluate({"1": {"x": 1, "y": 0}}, good={"1": "xy"}, lost={"1": "abc"})
    assert [(m["ndcg@10"], m["judged@10"]) for m in models.values()] == [(1, 1), (0, 0)]
    assert "of lost is judged" in said
    assert "of good" not in said


def reference_share(labels, run):
    qrels = labels.set_axis(["query_id", "doc_id", "relevance"], axis=1)
    run = list(ir_measures.read_trec_run(str(run)))
    return ir_measures.calc_aggregate([ir_measures.Judged @ 10], qrels, run)[
        ir_measures.Judged @ 10
    ]


@pytest.mark.parametrize("unjudged", ["skip", "zero"])
@pytest.mark.parametrize("kind", ["graphs", "network"])
def test_the_judged_share_equals_the_reference_under_either_rule(sprank, tmp_path, unjudged, kind):
    tables = random_tables(queries=9)
    model, run = tmp_path / "m.json", tmp_path / "m.run"
    random_model(0).save(model)
    if kind == "network":
        nodes, edges = tables["nodes"], tables["edges"].drop(columns="query")
        tables |= {
            "seeds": nodes.loc[nodes["seed"], ["query", "node"]],
            "nodes": nodes.drop(columns=["query", "seed"]).drop_duplicates("node"),
            "edges": edges,
        }
    data = write_tables(tmp_path / "data", tables)
    sprank("rank", data, model, "--out", run)
    out = sprank("evaluate", data, model, run, "--json", "--unjudged", unjudged).out
    expected = reference_share(tables["labels"], run)
    assert 0 < expected < 1
    assert list(json.loads(out)["judged@10"].values()) == pytest.approx([expected] * 2)


def test_the_judged_share_comes_after_all_other_columns(evaluate, sprank):
    evaluate({"1": {"a": 1, "b": 0, "c": -1}}, run={"1": "abcd"})
    assert [line.split() for line in sprank("evaluate", "qrels", "run").out.splitlines()[2:]] == [
        ["model", "loss", "NDCG@3", "NDCG@5", "NDCG@10", "JUDGED@10"],
        ["run", "-", "1.0000", "1.0000", "1.0000", "0.7500"],
    ]


def test_a_mostly_unjudged_top_gets_a_warning_where_the_metrics_pass_over_it(evaluate):
    qrels, run = {"1": {"i": 2, "j": 1}}, {"1": ELEVEN}
    assert "Only 20% of run's top ten is judged" in evaluate(qrels, run=run)[1]
    assert "Only" not in evaluate(qrels, "--unjudged=zero", run=run)[1]


def test_queries_on_which_every_order_scores_alike_are_counted(evaluate):
    qrels = {"1": {"a": 1, "b": 1}, "2": {"a": 2, "outside": 0}, "3": {"a": 1, "b": 0}}
    run = dict.fromkeys(qrels, "abc")
    warning = "Warning: The labels cannot tell one order from another on 2 of 3 queries"
    assert warning in evaluate(qrels, run=run)[1]
    assert "cannot tell" not in evaluate(qrels, "--unjudged=zero", run=run)[1]


def test_labels_that_give_any_order_a_high_score_get_a_warning(evaluate):
    qrels = {"a": 3, "b": 2, "c": 2, "d": 2}
    found = [
        ir_measures.calc_aggregate(
            [ir_measures.nDCG @ 10], {"1": qrels}, {"1": dict(zip(qrels, scores, strict=True))}
        )[ir_measures.nDCG @ 10]
        for scores in permutations([1.0, 2.0, 3.0, 4.0])
    ]
    said = evaluate({"1": qrels}, run={"1": "abcd"})[1]
    assert f"in a random order have NDCG@10 {np.mean(found):.4f}" in said


def test_rankings_that_differ_only_in_unjudged_nodes_get_a_warning(evaluate):
    qrels = {"1": {"a": 1, "b": 0, "c": 0}}
    said = evaluate(qrels, one={"1": "abcx"}, two={"1": "xabc"}, three={"1": "bacx"})[1]
    assert said.count("cannot tell") == said.count("cannot tell one and two apart") == 1


def test_labels_that_tell_rankings_apart_get_no_warning(evaluate):
    qrels, named = (
        {"1": {"a": 1, "b": 0, "c": 0}},
        ["--format=labels=qrels", "--format=ranking=run"],
    )
    assert evaluate(qrels, *named, one={"1": "abc"}, two={"1": "cba"})[1] == ""
