"""explain, check, evaluate, report and a dry run, on networks."""

import json
import math
import re
from itertools import pairwise

import ir_measures
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sprank.commands.explain.paths import likeliest_paths
from tests.data import dense_scores, loaded, write_model, write_tables
from tests.networks import network_model, random_network, written_out

SMALL = {
    "nodes": "node,candidate|a,1|b,0|c,1|d,1|far,1",
    "edges": "source,target,w|a,b,1|a,b,2|a,c,1|b,c,1|c,d,1|far,a,1",
    "seeds": "query,node,candidate,s|q,a,0,3|q,c,1,1|q,gone,1,1|r,d,1,1|empty,gone,1,1",
    "labels": "query,node|q,d|q,far|q,lost|q,a|r,c",
}


@pytest.fixture
def small(tmp_path):
    weights = {"restart": {"s": 1}, "edge": {"w": 0.5}}
    return write_tables(tmp_path, SMALL), write_model(tmp_path / "m.json", weights=weights)


def explained(sprank, data, model, query, node, *flags):
    where = "--query", query, "--node", node
    return json.loads(sprank("explain", data, model, *where, "--json", *flags).out)


def facts_in(out):
    return dict(re.findall(r"(?m)^(\S.*?)  +(.+)$", out))


def test_the_paths_of_a_known_case(sprank, small):
    visits = {"c": 0.25, "abc": 0.75 * 0.85**2 * 0.75, "ac": 0.75 * 0.85 * 0.25}
    found = explained(sprank, *small, "q", "c")
    assert ["".join(path["nodes"]) for path in found["paths"]] == ["abc", "c", "ac"]
    for path in found["paths"]:
        assert path["share"] == pytest.approx(visits["".join(path["nodes"])] / sum(visits.values()))
    best = found["paths"][0]
    assert best["restart"] == {"probability": 0.75, "features": {"restart:s": 3}}
    assert best["steps"][0] == {"probability": 0.75, "edges": 2, "features": {"edge:w": 1}}
    out = sprank("explain", *small, "--query", "q", "--node", "c").out
    assert "rank 1 of 3 candidates" in out
    assert "49.8% a -> b -> c" in out
    assert "75.00% of moves from there go to b, by 2 edges" in out


@pytest.mark.parametrize(
    ("query", "node", "said", "status"),
    [
        ("q", "a", "no rank, since it is no candidate", 0),
        ("q", "b", "100.0% a -> b", 0),
        ("q", "far", "no rank, since it scores 0.\nThe walk never reaches it", 0),
        ("q", "lost", "The network has no node 'lost'", 2),
        ("empty", "a", "'empty' has no seed", 2),
    ],
)
def test_nodes_without_a_rank(sprank, small, query, node, said, status):
    done = sprank("explain", *small, "--query", query, "--node", node, status=status)
    assert said in done.out + done.err


def test_a_node_beyond_the_tolerance_still_has_its_path(sprank, tmp_path):
    chain = pd.DataFrame({"source": range(400), "target": range(1, 401)})
    data = write_tables(tmp_path, {"edges": chain, "seeds": "query,node|q,0"})
    out = sprank("explain", data, "pagerank", "--query", "q", "--node", 400).out
    assert "too rarely to measure" in out
    assert "398 -> 399 -> 400" in out


@pytest.mark.slow
@pytest.mark.parametrize("link", ["linear", "exp"])
def test_explain_agrees_with_rank_and_with_a_dense_solve(sprank, tmp_path, link):
    """Without cycles, all the visits come by paths."""
    tables, model = random_network(3, nodes=12, degree=5, queries=3), network_model(1, link, True)
    ends = tables["edges"][["source", "target"]].map(lambda name: int(name[1:]))
    tables["edges"] = tables["edges"][ends["source"] < ends["target"]]
    data, whole = write_tables(tmp_path, tables), written_out(tables)
    model.save(file := tmp_path / "m.json")
    sprank("rank", data, file, "--out", tmp_path / "out.parquet")
    listed = pd.read_parquet(tmp_path / "out.parquet").query("query == 'q1'").set_index("node")
    rows = whole["nodes"].assign(score=dense_scores(whole, model)).query("query == 'q1'")
    assert 1 < len(listed) < (rows["score"] > 1e-9).sum()
    for row in rows.itertuples():
        found = explained(sprank, data, file, "q1", row.node, "--top", 500)
        assert found["score"] == pytest.approx(row.score, abs=1e-6)
        assert found["rank"] == listed["rank"].get(row.node)
        for parts in (found["paths"], [found["restart"], *found["in_edges"]]):
            assert sum(part["share"] for part in parts) == pytest.approx(int(row.score > 1e-9))


@pytest.mark.slow
@settings(max_examples=30)
@given(st.integers(0, 10**6), st.sampled_from([40, 120, 600]), st.integers(1, 8), st.booleans())
def test_the_paths_are_those_of_networkx(seed, edges, count, with_ties):
    rng, graph = np.random.default_rng(seed), nx.DiGraph()
    source, target = rng.integers(0, 40, (2, edges))
    weights = np.ones(edges) if with_ties else rng.random(edges)
    chances = 0.85 * weights / np.bincount(source, weights)[source]
    starts = np.append(rng.dirichlet(np.ones(1 + seed % 3)), np.zeros(40))[:40]
    steps = pd.Series(chances, [source, target]).groupby(level=[0, 1]).sum().to_dict()
    steps |= {("root", node): starts[node] for node in np.flatnonzero(starts)}
    graph.add_weighted_edges_from((*ends, -math.log(chance)) for ends, chance in steps.items())
    graph.add_node(node := int(rng.integers(40)))
    every = nx.shortest_simple_paths(graph, "root", node, "weight")
    expected = zip(range(count), every, strict=False) if nx.has_path(graph, "root", node) else []
    found = likeliest_paths(starts, source, target, chances, node, count)
    assert len({tuple(path) for path in found}) == len(found)
    assert all(len(set(path)) == len(path) for path in found)
    assert [math.prod(map(steps.get, pairwise(["root", *path]))) for path in found] == (
        pytest.approx([math.prod(map(steps.get, pairwise(p))) for _, p in expected], rel=1e-8)
    )


def test_check_counts(sprank, small):
    out = sprank("check", small[0]).out
    assert facts_in(out) == {
        "queries": "3",
        "nodes": "5",
        "edges": "6",
        "candidates": "4 (3 to 4 a query)",
        "seeds": "3 (0 to 2 a query)",
        "labels": "4 (0 to 3 a query)",
        "training pairs": "5",
        "dangling nodes": "1",
        "dropped seeds": "2",
        "relevant nodes that no seed leads to": "3",
        "queries without seeds": "1",
        "queries without labels": "1",
        "queries without pairs": "1",
        "node features": "none",
        "edge features": "w",
        "seed features": "s",
        "constant features": "none",
    }
    assert "Dropped 2 seeds" in out


@pytest.mark.slow
@pytest.mark.parametrize("degree", [0.8, 1.5, 3])
def test_check_finds_what_networkx_cannot_reach(sprank, tmp_path, degree):
    tables = random_network(5, nodes=60, degree=degree, queries=70, grades=(2, 1, 0))
    tables = {name: t.drop(columns="candidate", errors="ignore") for name, t in tables.items()}
    graph = nx.from_pandas_edgelist(tables["edges"], create_using=nx.DiGraph)
    graph.add_edges_from(tables["seeds"][["query", "node"]].to_numpy())
    relevant = tables["labels"].query("label > 0")[["query", "node"]].to_numpy()
    missed = sum(node not in nx.descendants(graph, query) for query, node in relevant)
    facts = facts_in(sprank("check", write_tables(tmp_path, tables)).out)
    assert 0 < int(facts["relevant nodes that no seed leads to"]) == missed < len(relevant)


def test_check_lists_every_error(sprank, tmp_path):
    more = {"nodes": "|a,1", "edges": "|a,x,1|a,b,?", "seeds": "|r,d,1,1", "labels": "|,a"}
    data = write_tables(tmp_path, {name: SMALL[name] + more[name] for name in SMALL})
    done = sprank("check", data, status=2)
    for cause in ("nodes: a node stands twice", "'x'", "seeds: a node stands twice", "labels.csv"):
        assert cause in done.err
    assert facts_in(done.out)["nodes"] == "5"


MEASURES = {
    "ndcg@10": "nDCG@10",
    "recall@5": "R@5",
    "precision@10": "P@10",
    "hit@3": "Success@3",
    "map@10": "AP@10",
}


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["parquet", "run"])
@pytest.mark.parametrize("top", [10, 100])
def test_a_ranking_equals_its_model_and_ir_measures(sprank, tmp_path, top, ending):
    tables, model, run = random_network(grades=(2, 1, 0)), tmp_path / "m.json", f"top.{ending}"
    network_model(0).save(model)
    labels = written_out(tables, zeros=False)["labels"]
    seedless = pd.DataFrame({"query": ["none"], "node": "n0", "label": 1})
    tables["labels"], labels = (pd.concat([own, seedless]) for own in (tables["labels"], labels))
    data, flags = write_tables(tmp_path / "data", tables), ("--metrics", ",".join(MEASURES))
    for name in {run, "top.run"}:
        sprank("rank", data, model, "--top", top, "--out", tmp_path / name)
    qrels = labels.astype({"label": int}).set_axis(["query_id", "doc_id", "relevance"], axis=1)
    listed = list(ir_measures.read_trec_run(str(tmp_path / "top.run")))
    expected = ir_measures.calc_aggregate(
        map(ir_measures.parse_measure, MEASURES.values()), qrels, listed
    )
    expected = {str(measure): value for measure, value in expected.items()}
    for names in ([tmp_path / run], [model, tmp_path / run]):
        summary = json.loads(sprank("evaluate", data, *names, *flags, "--json").out)
        assert (summary["unjudged"], summary["queries"]) == ("zero", 12)
        for found in summary["models"].values():
            assert {MEASURES[m]: found[m] for m in MEASURES} == pytest.approx(expected)


def test_a_ranking_gains_and_loses_nothing_by_what_is_no_candidate(sprank, small, tmp_path):
    rows = "query,node,score|q,a,4|q,b,3|q,c,2|q,d,1|r,a,2|r,c,1"
    write_tables(tmp_path / "runs", {"theirs": rows, "other": "query,node,score|q,A,1"})
    done = sprank("evaluate", small[0], tmp_path / "runs/theirs.csv", "--metrics", "map", "--json")
    [found] = json.loads(done.out)["models"].values()
    assert found["map"] == pytest.approx((1 / 2 / 3 + 1 / 2) / 2)
    assert "Left out 2 rows" in done.err
    assert "no candidate" in sprank("evaluate", small[0], tmp_path / "runs/other.csv", status=2).err


@pytest.mark.parametrize("names", [SMALL, ("edges", "seeds", "labels")])
@pytest.mark.slow
def test_the_tables_may_be_named_one_by_one(sprank, small, tmp_path, names):
    data, model = write_tables(tmp_path / "d", {name: SMALL[name] for name in names}), small[1]
    flags, run, said = (
        [x for n in names for x in (f"--{n}", data / f"{n}.csv")],
        tmp_path / "r.run",
        [],
    )
    for where in ([data], flags):
        sprank("rank", *where, model, "--out", run)
        commands = ["evaluate", *where, model, run], ["evaluate", *where, run], ["check", *where]
        commands += (["explain", *where, model, "--query", "q", "--node", "d"],)
        said.append([run.read_text(), *(sprank(*command).out for command in commands)])
    assert said[0] == said[1]


@pytest.mark.slow
def test_a_dry_run_counts_the_graph_once(sprank, tmp_path):
    tables = random_network(nodes=3000, degree=10, queries=4)
    with loaded(tables) as dataset:
        shared = dataset.network.nbytes / 1e6
    data = write_tables(tmp_path / "data", tables)
    facts = facts_in(sprank("train", data, "--out", tmp_path / "run", "--dry-run").out)
    sizes = [float(text.split()[0]) for text in facts.values() if text.endswith(" MB")]
    assert sizes[2] == round(shared, 1) > 0.3
    assert sizes[0] == pytest.approx(sizes[1] + sizes[2], abs=0.11)
    assert facts["m (weights)"] == "10"
    assert float(facts["operations (Theorem 2)"]) > 0
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
def test_the_report_shows_what_evaluate_measures(sprank, tmp_path):
    data, run = write_tables(tmp_path / "data", random_network()), tmp_path / "run"
    sprank("train", data, "--out", run, "--steps", 3, "--metric", "recall@5")
    sprank("report", run)
    summary = json.loads(sprank("evaluate", data, run, "--metrics", "recall@5", "--json").out)
    page = " ".join(re.sub(r"<[^>]*>", " ", (run / "report.html").read_text()).split())
    assert re.search(rf"RECALL@5 \S+ {summary['models'][str(run)]['recall@5']:.3f}", page)
    assert "gives unjudged nodes gain 0" in page
    assert " s0 " in page
    assert re.findall(r"--[a-z-]+", page.rpartition("This run")[2]) == ["--steps", "--metric"]
