"""Faults that span rows, limits, `sprank check`, and the field's formats from end to end."""

import json

import pandas as pd
import pytest

from sprank.datasets.catalog import survey
from sprank.datasets.loading import shard_specs
from sprank.datasets.request import DataRequest
from sprank.tables import limits
from sprank.tables.source import Source
from sprank.workers.seam import InProcess
from tests.data import random_tables, write_tables

GOOD = {
    "nodes": "query,node,seed,f|q,a,1,1|q,b,0,2|r,a,1,3|r,c,1,4",
    "edges": "query,source,target|q,a,b|r,a,c",
    "labels": "query,node,label|q,a,0|q,b,1|r,a,1|r,c,0",
}


@pytest.fixture
def data_with(tmp_path):
    """The good tables, with these lines added."""
    return lambda **more: write_tables(
        tmp_path / "data", {name: text + more.get(name, "") for name, text in GOOD.items()}
    )


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ({"edges": "|q,a,c"}, ["the target of an edge", "query 'q', source 'a', target 'c'"]),
        ({"edges": "|q,x,a|q,y,a"}, ["the source of an edge", "2 times", "source 'x'"]),
        ({"edges": "|s,a,b"}, ["query 's'"]),
        ({"nodes": "|r,c,0,5"}, ["stands twice", "query 'r', node 'c'"]),
        ({"labels": "|q,b,2"}, ["two different labels", "query 'q', node 'b'"]),
        ({"labels": "|q,x,1|q,x,2"}, ["two different labels", "node 'x'"]),
        ({"nodes": "|s,a,0,1"}, ["no seed", "query 's'"]),
        ({"nodes": "|r,d,0,"}, ["nodes.csv", "column 'f'", "6"]),
        ({"nodes": "|r,d,0,inf"}, ["nodes.csv", "column 'f'", "6"]),
    ],
)
def test_faults_are_named(sprank, data_with, tmp_path, more, words):
    said = sprank("train", data_with(**more), "--out", tmp_path / "run", status=2).err
    assert [word for word in words if word not in said] == []
    assert said.count("Error") == 1


def test_what_is_only_odd_gets_a_notice(sprank, data_with):
    said = sprank("evaluate", data_with(labels="|q,b,1|q,gone,1|s,a,1"), "pagerank").err
    assert "1 judged nodes are not in their query's graph" in said
    assert "1 query without nodes, such as 's'" in said


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"labels": "query,node,label|q,a,1|q,b,1|r,a,0"}, "nothing to learn"),
        ({"nodes": "query,node|q,a|q,b|r,a|r,c"}, "no features"),
        ({"nodes": "query,node,f"}, "no rows"),
        ({"labels": None}, "has no labels table"),
        ({"edges": None}, "has no edges table"),
    ],
)
def test_data_that_cannot_be_trained_on(sprank, tmp_path, change, cause):
    data = write_tables(tmp_path / "data", {k: v for k, v in (GOOD | change).items() if v})
    assert cause in sprank("train", data, "--out", tmp_path / "run", status=2).err


def test_rank_needs_neither_labels_nor_features_that_its_model_ignores(sprank, tmp_path):
    tables = {"nodes": "query,node,f|q,007,|q,7,1|q,NA,x", "edges": "source,target|007,7"}
    sprank("rank", write_tables(tmp_path, tables), "pagerank", "--out", tmp_path / "s.csv")
    assert [line.split(",")[1] for line in (tmp_path / "s.csv").read_text().split()] == [
        "node",
        "7",
        "NA",
        "007",
    ]


def test_parts_must_agree_on_their_features(sprank, tmp_path):
    write_tables(
        tmp_path / "nodes", {"a": "query,node,F,g|q,a,1,1", "b": "query,node,f,g|q,b,2,text"}
    )
    write_tables(tmp_path, {"edges": "query,source,target"})
    said = sprank("check", tmp_path, status=2).err
    assert "'g' is a numeric column in only some parts" in said
    assert "b.csv" in said
    assert "No errors" in sprank("check", tmp_path, "--exclude", "g").out


def test_edges_cannot_be_partly_shared(sprank, tmp_path):
    write_tables(tmp_path / "edges", {"a": "query,source,target|q,a,b", "b": "source,target|a,c"})
    write_tables(tmp_path, {"nodes": GOOD["nodes"]})
    assert "has none" in sprank("check", tmp_path, status=2).err


@pytest.mark.parametrize(
    ("limit", "edges", "cause"),
    [
        ("QUERY_NODES", GOOD["edges"], "more than 1 nodes"),
        ("QUERY_EDGES", GOOD["edges"] + "|q,b,a", "more than 1 edges"),
        ("SHARED_EDGES", "source,target|a,b", "expands to more than 1 edges"),
    ],
)
def test_limits(sprank, tmp_path, monkeypatch, limit, edges, cause):
    data = write_tables(tmp_path, GOOD | {"edges": edges})
    sprank("evaluate", data, "pagerank")
    monkeypatch.setattr(limits, limit, 1)
    assert cause in sprank("evaluate", data, "pagerank", status=2).err


def test_check_describes_the_data(sprank, tmp_path):
    tables = {
        "nodes": "query,node,seed,f,same|q,a,1,1,5|q,b,0,2,5|q,c,0,2,5|q,d,0,2,5|r,a,1,3,5",
        "edges": "query,source,target|q,a,b|q,c,d|q,d,c",
        "labels": "query,node,label|q,a,0|q,b,1|q,c,1|q,gone,2",
    }
    lines = sprank("check", write_tables(tmp_path, tables)).out.splitlines()
    facts = {name: value.strip() for name, _, value in (line.partition("  ") for line in lines)}
    assert (
        facts.items()
        >= {
            "queries": "2",
            "nodes": "5 (1 to 4 a query)",
            "seeds": "2 (1 to 1 a query)",
            "training pairs": "2",
            "dangling nodes": "2",
            "unreachable nodes": "2",
            "judged nodes missing from their graphs": "1",
            "queries without pairs": "1",
            "constant features": "same",
        }.items()
    )


def test_check_lists_every_error_at_once(sprank, data_with):
    data = data_with(
        nodes="|r,c,0,5|s,a,0,oops|r,,1,1", edges="|q,a,x|q,x,a", labels="|q,b,2|r,z,bad"
    )
    said = sprank("check", data, status=2).err
    causes = (
        "oops",
        "twice",
        "no seed",
        "the target",
        "the source",
        "two different",
        "bad",
        "'node'",
    )
    assert [cause for cause in causes if cause not in said] == []
    assert len(said.splitlines()) == len(causes)


def test_shares_are_balanced_and_read_only_their_own_parts(tmp_path):
    tables = random_tables(queries=40)
    for name, table in tables.items():
        odd = table["query"].str[1:].astype(int) % 2 == 1
        write_tables(tmp_path / name, {"even": table[~odd], "odd": table[odd]})
    shares = shard_specs(survey(DataRequest.of(Source(tmp_path), {}, labels=True), InProcess()), 4)
    work = [share.work.sum() for share in shares]
    assert max(work) < 1.25 * min(work)
    assert sorted(number for share in shares for number in share.numbers) == list(range(40))
    assert [len(shares[index].request.parts) for index in (0, 3)] == [3, 3]


@pytest.mark.slow
def test_letor_parts_with_different_features_train_over_an_edge_list(sprank, tmp_path):
    (tmp_path / "letor").mkdir()
    (tmp_path / "letor/a.txt").write_text(
        "2 qid:1 1:0.9 3:1 # docid = a\n0 qid:1 1:0.1 # docid = b\n"
    )
    (tmp_path / "letor/b.txt").write_text(
        "1 qid:2 1:0.7 2:1 # docid = b\n0 qid:2 1:0.2 # docid = c\n"
    )
    (tmp_path / "links.txt").write_text("# from to\na b\nb c\n")
    tables = "--nodes", tmp_path / "letor", "--edges", tmp_path / "links.txt"
    sprank("train", *tables, "--out", tmp_path / "run", "--method", "lbfgs", "--test-share", 0)
    model = json.loads((tmp_path / "run/model.json").read_text())
    assert list(model["weights"]["restart"]) == ["1", "2", "3"]
    assert "queries" in sprank("evaluate", *tables, "pagerank", tmp_path / "run").out


def test_a_trec_run_is_reranked_over_a_shared_graph(sprank, tmp_path):
    (tmp_path / "bm25.run").write_text("1 Q0 A 1 3 t\n1 Q0 C 2 1 t\n1 Q0 B 3 0 t\n")
    (tmp_path / "links.txt").write_text("A B\nB C\nC elsewhere\n")
    (tmp_path / "m.json").write_text('{"format": 1, "weights": {"restart": {"score": 1}}}')
    tables = "--nodes", tmp_path / "bm25.run", "--edges", tmp_path / "links.txt"
    sprank("rank", *tables, tmp_path / "m.json", "--out", tmp_path / "s.csv")
    found = dict(pd.read_csv(tmp_path / "s.csv")[["node", "score"]].values)
    assert found == pytest.approx({"A": 0.344135, "B": 0.292515, "C": 0.363350}, abs=1e-6)


def test_a_shared_graph_that_joins_nothing_gets_a_notice(sprank, tmp_path):
    data = write_tables(tmp_path, GOOD | {"edges": "source,target|A,B"})
    assert "No edge joins" in sprank("evaluate", data, "pagerank").err
