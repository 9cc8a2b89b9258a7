"""The table and its rivals, on tiny synthetic sets."""

import json

import ir_measures
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from jobs.public import rivals
from jobs.public.__main__ import main
from jobs.public.network import Network, read_table
from sprank import SupervisedPageRank
from tests.data import random_tables


def run(*arguments, status=0):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def figures(result):
    """Each ranker's metrics and seconds."""
    rows = [line.split("  ") for line in result.stdout.strip().splitlines()[1:]]
    return {name.split()[0]: [float(cell) for cell in rest if cell] for name, *rest in rows}


def write(folder, **tables):
    folder.mkdir(parents=True)
    for name, rows in tables.items():
        rows.to_parquet(folder / f"{name}.parquet")


def tastes(folder, name, sampled=False):
    """30 users with 8 of their taste's 15 items, of which the test has one."""
    rng = np.random.default_rng(0)
    pairs = [(u, 15 * (u % 3) + i) for u in range(30) for i in rng.permutation(15)[:8]]
    rows = pd.DataFrame(pairs, columns=["user", "item"])
    test = rows[::8].set_axis(["query", "node"], axis=1).assign(label=1)
    if sampled:
        test = pd.concat([test, test.assign(node=(test["node"] + 15) % 45, label=0)])
    write(folder / name, interactions=rows.drop(rows.index[::8]), test=test)


def reference(file, labels, *measures):
    qrels = read_table(labels).set_axis(["query_id", "doc_id", "relevance"], axis=1)
    found = read_table(file).rename(columns={"query": "query_id", "node": "doc_id"})
    parsed = list(map(ir_measures.parse_measure, measures))
    means = ir_measures.calc_aggregate(parsed, qrels, found.assign(score=-1.0 * found["rank"]))
    return pytest.approx([means[measure] for measure in parsed], abs=1e-4)


@pytest.mark.slow
def test_the_figures_are_those_of_the_kept_files_and_the_data_is_left_alone(tmp_path):
    data, keep = tmp_path / "data", tmp_path / "keep"
    tastes(data, "gowalla")
    before = sorted(data.rglob("*"))
    shown = figures(run("table", data, "--keep", keep))
    assert list(shown) == ["preset", "rp3beta"]
    for name, (*means, _) in shown.items():
        file = keep / f"gowalla/{name}.parquet"
        assert means == reference(file, data / "gowalla/test.parquet", "R@20", "nDCG@20")
        assert means[0] == 1
    assert json.loads((keep / "gowalla/run/model.json").read_text())
    assert sorted(data.rglob("*")) == before


@pytest.mark.slow
def test_sampled_negatives_are_all_that_the_relevant_item_competes_with(tmp_path):
    tastes(tmp_path, "citeulike", sampled=True)
    assert figures(run("table", tmp_path, "--rivals-only"))["rp3beta"][:2] == [1, 1]


def test_the_rivals_follow_their_definitions(tmp_path, sprank):
    graph = nx.relabel_nodes(nx.karate_club_graph(), str)
    pd.DataFrame(graph.edges, columns=["source", "target"]).to_parquet(tmp_path / "links.parquet")
    sprank("build", tmp_path / "links.parquet", "--out", tmp_path, "--shape=links", "--undirected")
    network = Network(tmp_path / "all")
    strangers = list(nx.non_neighbors(graph, "5"))

    def found(scorer):
        rows = network.ranking(scorer, 50).query("query == '5'")
        return dict(zip(rows["node"], rows["score"], strict=True))

    walk = nx.pagerank(graph, 0.85, {"5": 1}, tol=1e-10, max_iter=500, weight=None)
    expected = {node: walk[node] for node in strangers}
    assert found(rivals.from_itself(network, 0.15)) == pytest.approx(expected, abs=1e-5)

    shared = nx.adamic_adar_index(graph, [("5", node) for node in strangers])
    assert found(rivals.adamic_adar(network)) == pytest.approx({n: s for _, n, s in shared if s})

    expected, degree = {}, graph.degree
    for own in ["5", *graph["5"]]:
        for via in graph[own]:
            for end in set(graph[via]) & set(strangers):
                weight = (degree[own] * degree[via]) ** -0.75 * degree[end] ** -0.2
                expected[end] = expected.get(end, 0) + weight
    assert found(rivals.rp3beta(network, 0.75, 0.2)) == pytest.approx(expected)

    tied = network.ranking(lambda queries: np.ones((len(queries), 34)), 3).query("query == '5'")
    assert tied["node"].tolist() == sorted(strangers, reverse=True)[:3]


@pytest.mark.slow
def test_a_shop_counts_new_users_and_finds_new_items_by_their_genre(tmp_path):
    tastes(tmp_path, "old")
    log, test = (pd.read_parquet(tmp_path / f"old/{n}.parquet") for n in ("interactions", "test"))
    log = log.assign(time=np.random.default_rng(0).permutation(len(log))).query("user < 27")
    items = pd.DataFrame({"item": range(45), "genres": [[f"g{i // 15}"] for i in range(45)]})
    write(data := tmp_path / "data/movielens", interactions=log, test=test, items=items)
    lines = run("table", data.parent, "--keep", tmp_path / "keep").stdout.splitlines()
    everyone, returning, _ = map(float, lines[1].split()[-3:])
    top = tmp_path / "keep/movielens/default.parquet"
    assert [everyone] == reference(top, data / "test.parquet", "nDCG@20")
    assert returning == pytest.approx(everyone * 30 / 27, abs=2e-4)
    asked = log[["user", "item"]].set_axis(["query", "node"], axis=1).assign(label=1)
    asked.to_parquet(data / "test.parquet")
    assert figures(run("new-items", data, "--draws", 1))["cosine"][0] > 0.6


def test_refusals_come_before_any_work(tmp_path):
    assert "no folder of a set" in run("table", tmp_path, status=2).stderr
    tastes(tmp_path, "gowalla")
    assert "cf/nodes.parquet" in run("table", tmp_path, "gowalla", "cf", status=2).stderr
    assert "exists" in run("table", tmp_path, "--keep", tmp_path, status=2).stderr
    assert "not both" in run("table", tmp_path, "--no-rivals", "--rivals-only", status=2).stderr


@pytest.mark.slow
def test_the_curve_measures_each_draw_on_the_other_queries(tmp_path):
    tables = random_tables(queries=9)
    write(tmp_path / "data", **tables)
    _, row = run("curve", tmp_path / "data", "--size", 4, "--size", 9).stdout.strip().splitlines()
    queries, pagerank = sorted(set(tables["labels"]["query"])), SupervisedPageRank.load("pagerank")
    rests = (np.random.default_rng(seed).permutation(queries)[4:] for seed in range(3))
    found = [pagerank.score({n: t[t["query"].isin(r)] for n, t in tables.items()}) for r in rests]
    assert row.split()[3:5] == [f"{np.mean(found):.3f}", f"({min(found):.3f})"]
