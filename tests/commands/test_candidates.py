"""A candidates table, through the commands, the estimator and a Ranker."""

import json

import numpy as np
import pandas as pd
import pytest

from sprank import InputError, Queries, Ranker, SupervisedPageRank
from sprank.model import Model
from sprank.run_folder.folder import RunFolder
from tests.candidates import LAYOUTS, expected_ranking, with_candidates
from tests.data import write_tables
from tests.networks import network_model, random_network, without_seeds
from tests.serving.support import estimator

pytestmark = pytest.mark.slow

MODEL = network_model(1, "exp", True, -1, 1.3)
FLOORS = pytest.mark.parametrize("floor", [0.0, 0.2])
TINY = {"edges": "source,target|a,b|b,c|d,a|e,a", "seeds": "query,node|q1,a|q2,b"}


@pytest.fixture
def network():
    return with_candidates(random_network(2, 60, 1.2, grades=(2, 0, 1)))


def ranked(sprank, folder, *flags):
    said = sprank("rank", folder, "pagerank", "--out", folder / "out.csv", *flags).err
    rows = pd.read_csv(folder / "out.csv").groupby("query")["node"]
    return rows.sum().to_dict(), said


@pytest.mark.parametrize(
    "text",
    [
        "query,node|q1,c|q1,d|q1,e",
        "query,node,score,rank|q1,d,9.5,1|q1,c,3,2|q1,e,0,3",
        "QID;DocNo;Candidate|q1;c;yes|q1;d;yes|q1;d;yes|q1;e;1|q1;b;yes|q1;b;no",
        "user_id,item_id,prediction|q1,c,1|q1,d,1|q1,e,1",
        "q1 Q0 d 1 9.5 bm25|q1 Q0 c 2 3 bm25|q1 Q0 e 3 0 bm25",
        "q1\td\t1|q1\tc\t2|q1\te\t3",
    ],
)
def test_another_systems_output_is_the_table_as_it_stands(sprank, tmp_path, text):
    found, said = ranked(sprank, write_tables(tmp_path, TINY | {"candidates": text}))
    assert found == {"q1": "ced", "q2": "bc"}
    assert "Skipped" not in said
    assert "Warning" not in said


def test_a_third_field_that_may_be_a_flag_is_not_guessed(sprank, tmp_path):
    data = write_tables(tmp_path, TINY | {"candidates": "q1 b 0|q1 c 1"})
    assert "no header" in sprank("check", data, status=2).err
    flags = [f"--column=candidates.{role}" for role in ("query=1", "node=2", "candidate=3")]
    assert ranked(sprank, data, *flags)[0]["q1"] == "c"


def test_what_is_dropped_is_counted(sprank, tmp_path):
    other = write_tables(tmp_path / "other", {"x": "query,node,ok|q1,x,1|q1,y,1|q2,c,1|q3,a,1"})
    data = write_tables(tmp_path / "data", TINY)
    found, said = ranked(sprank, data, "--candidates", other / "x.csv")
    assert found == {"q2": "c"}
    assert "Dropped 2 rows of candidates" in said
    assert "The candidates name 1 query without seeds, such as 'q3'" in said
    assert "Skipped in candidates: 'ok'" in said


def test_a_table_without_rows_limits_nothing_and_says_so(sprank, tmp_path):
    found, said = ranked(sprank, write_tables(tmp_path, TINY | {"candidates": "query,node"}))
    assert found == {"q1": "abc", "q2": "bc"}
    assert "The candidates table has no rows" in said


@LAYOUTS
def test_check_counts_each_querys_candidates(sprank, tmp_path, network, layout):
    sizes = expected_ranking(network, MODEL.but(floor=1)).groupby("query").size()
    said = sprank("check", write_tables(tmp_path, layout(network)))
    assert f"(0 to {sizes.max()} a query)" in said.out
    assert "Labels of nodes that are no candidates" in said.out + said.err


def test_only_a_floor_ranks_a_query_that_only_the_candidates_name(network):
    network["seeds"] = network["seeds"].query("query == 'q0'").assign(query=1, candidate=True)
    network["candidates"] = pd.DataFrame({"query": 7, "node": ["n0", "n1"]})
    del network["labels"]
    assert set(estimator(MODEL).predict(network)["query"].to_pylist()) == {"1"}
    found = estimator(MODEL.but(floor=0.1)).predict(network, ids="original").to_pandas()
    assert set(found.query("query == 7 and score > 0")["node"]) == {"n0", "n1"}


def by_definition(ranking, labels):
    """MRR over the queries with a label among the candidates."""
    rows = ranking.merge(labels)
    return (rows["label"].gt(0) / rows["rank"]).groupby(rows["query"]).max().mean()


@LAYOUTS
def test_evaluate_measures_models_and_rankings_on_the_candidates(sprank, tmp_path, network, layout):
    tables, model = layout(network), MODEL.but(floor=0.2)
    data, file, whole = (
        write_tables(tmp_path / "d", tables),
        tmp_path / "m.json",
        tmp_path / "all.csv",
    )
    model.save(file)
    estimator(model).predict(tables | {"candidates": None}).to_pandas().to_csv(whole, index=False)
    expected = by_definition(expected_ranking(network, model), network["labels"])
    for names in [file, whole], [whole]:
        said = sprank("evaluate", data, *names, "--metrics=mrr", "--unjudged=zero", "--json")
        found = [own["mrr"] for own in json.loads(said.out)["models"].values()]
        assert found == pytest.approx([expected] * len(names))
        assert "The candidates table leaves out" in said.err


@pytest.mark.parametrize("unjudged", ["zero", "skip"])
def test_metrics_have_the_allowed_nodes_that_score_0(tmp_path, unjudged):
    more = {"candidates": "query,node|q1,c|q1,d|q1,e", "labels": "query,node|q1,d|q1,b"}
    data, model = write_tables(tmp_path, TINY | more), SupervisedPageRank.load("pagerank")
    assert model.score(data, metric="map", unjudged=unjudged) == (
        1 / 3 if unjudged == "zero" else 1
    )


@LAYOUTS
@FLOORS
def test_explain_has_the_rank_among_the_candidates(network, layout, floor):
    tables, model = layout(network), estimator(MODEL.but(floor=floor))
    ranking = model.predict(tables).to_pandas()
    for query in "q0", "q1", "q2":
        own = ranking[ranking["query"] == query]
        for _, node, score, rank in own.iloc[[0, -1]].itertuples(index=False):
            found = model.explain(tables, query=query, node=node)
            assert (found["score"], found["rank"]) == (pytest.approx(score, abs=1e-6), rank)
    allowed = set(ranking.query("query == 'q0'")["node"])
    found = model.explain(tables, query="q0", node=min(set(network["nodes"]["node"]) - allowed))
    assert (found["rank"], found["candidate"], found["nodes"]) == (None, False, len(allowed))


def test_a_run_records_its_candidates_and_refuses_others(sprank, tmp_path):
    tables = with_candidates(random_network(grades=(2, 0, 1)))
    file, rows = tmp_path / "top.csv", tables.pop("candidates")
    data = write_tables(tmp_path / "data", tables)
    rows.to_csv(file, index=False)
    own, plain = (("train", data, "--out", tmp_path / name) for name in ("own", "plain"))
    sprank(*own, "--steps", 0, "--candidates", file)
    sprank(*plain, "--steps", 0)
    assert RunFolder(tmp_path / "own").newest().tables.candidates == str(file)
    assert b'"candidates"' not in RunFolder(tmp_path / "plain").newest().to_bytes()
    pd.concat([rows[::-1], rows[:3]]).to_csv(file, index=False)
    sprank(*own, "--resume", "--steps", 1)
    rows[rows["query"] != "q0"].to_csv(file, index=False)
    for train in own, (*plain, "--candidates", file):
        assert "candidates changed" in sprank(*train, "--resume", "--steps", 2, status=2).err


@LAYOUTS
def test_the_preset_and_its_report(sprank, tmp_path, layout):
    tables = layout(with_candidates(random_network(queries=40, grades=(2, 0, 1))))
    data, run = write_tables(tmp_path / "data", tables), tmp_path / "run"
    sprank("train", data, "--out", run, "--preset", "quality", "--steps", 3)
    sprank("report", run)
    stored = json.loads((run / "metrics.json").read_text())["models"]["learned"]["ndcg@10"]
    found = json.loads(sprank("evaluate", data, run, "--json").out)["models"][str(run)]
    assert stored == pytest.approx(found["ndcg@10"], rel=1e-3)


@LAYOUTS
def test_some_of_the_queries_keep_their_candidates(network, layout):
    tables, model = layout(network), estimator(MODEL)
    whole = model.predict(tables).to_pandas()
    found = model.predict(Queries(tables)[:2]).to_pandas()
    assert found.equals(whole[whole["query"].isin(["q0", "q1"])])


@FLOORS
@pytest.mark.parametrize("hops", [(), (1, 1, 1)])
@pytest.mark.parametrize("degree", [1.2, 12])
def test_a_ranker_answers_as_the_commands_do(floor, hops, degree):
    tables = with_candidates(without_seeds(random_network(2, 60, degree), "q4"))
    tables["seeds"].loc[tables["seeds"]["query"] == "q6", "node"] += " unknown"
    model = estimator(MODEL.but(floor=floor, hops=hops))
    ranker, ranking = Ranker(model, tables), model.predict(tables).to_pandas()
    assert (ranking["query"] == "q6").any()
    assert (ranking["query"] == "q4").any() == (floor > 0)
    for query, rows in tables["candidates"].groupby("query"):
        seeds = tables["seeds"][tables["seeds"]["query"] == query]
        allow, exclude = (rows["node"][rows["candidate"] == flag] for flag in (True, False))
        allow = allow if len(allow) else None
        expected = list(
            ranking[ranking["query"] == query][["node", "score"]].itertuples(False, None)
        )
        for k in 1, 4, 100:
            assert ranker.top(seeds, k, allow=allow, exclude=exclude) == expected[:k]
        if expected and not len(exclude) and query != "q6":
            found = ranker.explain(seeds, node := expected[-1][0], allow=allow)
            assert {"query": query, **found} == model.explain(tables, query=query, node=node)


def test_allow_takes_any_iterable():
    ranker = Ranker(estimator(Model()), {"edges": {"source": [1, 2, 4], "target": [2, 3, 1]}})
    ids, third = [4, 3, 3, 99], dict(ranker.top([1]))["3"]
    for allow in ids, set(ids), iter(ids), np.array(ids), pd.Series(ids), dict.fromkeys(ids):
        assert ranker.top([1], allow=allow) == [("3", third), ("4", 0)]
    assert ranker.top([1], allow=[]) == ranker.top([1], allow=iter(())) == []
    assert ranker.explain([1], 3, allow=())["rank"] is None
    for allow in "34", 3, {"node": ids}:
        with pytest.raises(InputError, match="allow must be a list of ids"):
            ranker.top([1], allow=allow)
