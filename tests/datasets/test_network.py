"""Loading a network, through the commands and the estimator."""

import json

import networkx as nx
import numpy as np
import pandas as pd
import pytest

from sprank import SupervisedPageRank
from sprank.model import Model
from tests.data import dense_scores, random_tables, write_model, write_tables
from tests.networks import network_model, random_network, written_out

SMALL = {
    "nodes": "node,f|a,1|b,2|c,3|d,4",
    "edges": "source,target|a,b|a,c|b,c|c,a|d,a",
    "seeds": "query,node,s|q,a,3|q,b,1|r,c,2",
    "labels": "query,node,label|q,c,1|r,b,1",
}
TRAIN = "--steps", 3, "--test-share", 0


@pytest.fixture
def folder(tmp_path_factory):
    """Write tables to a new folder, leaving out those that are None."""

    def write(tables, ending="parquet", **changes):
        kept = {name: table for name, table in (tables | changes).items() if table is not None}
        return write_tables(tmp_path_factory.mktemp("data"), kept, ending)

    return write


@pytest.fixture
def rank(sprank, tmp_path):
    def scores(data, model="pagerank", *flags):
        if isinstance(model, Model):
            model.save(model := tmp_path / "m.json")
        sprank("rank", data, model, "--out", tmp_path / "out.parquet", *flags)
        return pd.read_parquet(tmp_path / "out.parquet").set_index(["query", "node"])["score"]

    return scores


@pytest.fixture
def train(sprank, tmp_path_factory):
    def model(data, *flags):
        run = tmp_path_factory.mktemp("run")
        sprank("train", data, "--out", run, *TRAIN, *flags)
        return Model.load(run).but(meta=None)

    return model


@pytest.fixture
def measure(sprank):
    def means(data, *flags):
        out = sprank(
            "evaluate", data, "pagerank", "--metrics", "recall@9,mrr", "--json", *flags
        ).out
        return json.loads(out)["models"]["pagerank"]

    return means


def test_without_a_nodes_table_they_are_the_ids_in_edges_and_seeds(folder, rank):
    found = rank(folder(SMALL, nodes=None, seeds="query,node|q,a|q,alone"))["q"]
    graph = nx.DiGraph(line.split(",") for line in SMALL["edges"].split("|")[1:])
    graph.add_node("alone")
    expected = nx.pagerank(graph, personalization={"a": 1, "alone": 1}, tol=1e-12, max_iter=999)
    assert expected.pop("d") < 1e-9
    assert found.to_dict() == pytest.approx(expected, abs=1e-6)


@pytest.mark.slow
def test_a_trec_run_as_seeds_and_qrels_as_labels(folder, train):
    data = folder(SMALL, seeds=None, labels=None)
    (data / "bm25.run").write_text("q Q0 a 1 3 x\nq Q0 b 2 1 x\nr Q0 c 1 2 x\n")
    (data / "qrels.txt").write_text("q 0 c 1\nr 0 b 1\n")
    expected = train(folder(SMALL, seeds=SMALL["seeds"].replace(",s|", ",score|")))
    assert "score" in expected.weights["restart"]
    assert train(data, "--seeds", data / "bm25.run") == expected
    (data / "bm25.run").rename(data / "seeds.run")
    assert train(data) == expected


@pytest.mark.slow
def test_an_absent_label_is_1(folder, train, measure):
    bare, whole = folder(SMALL, labels="query,node|q,c|r,b"), folder(SMALL)
    assert (train(bare), measure(bare)) == (train(whole), measure(whole))


@pytest.mark.slow
def test_formats_parts_and_row_order_change_no_bit(folder, train, rank):
    tables = random_network(grades=(2, 1, 0))
    shuffled = {name: table.sample(frac=1, random_state=1) for name, table in tables.items()}
    parts = folder({})
    for name, table in shuffled.items():
        write_tables(parts / name, {"a": table[::3], "b": table[1::3], "none": table[:0]})
        write_tables(parts / name, {"c": table[2::3]}, "csv")
    first, *others = folder(tables), folder(tables, "csv"), folder(shuffled), parts
    model = train(first, "--transforms", "log,query,rank")
    for data in others:
        assert train(data, "--transforms", "log,query,rank") == model
        assert rank(data, model).equals(rank(first, model))


@pytest.mark.slow
@pytest.mark.parametrize(("link", "tolerance"), [("linear", 1e-6), ("exp", 1e-11)])
def test_one_model_file_scores_both_kinds_of_data(folder, rank, link, tolerance):
    """Rows are of the candidates that score above 0, and are not normalised again."""
    tables, model = random_network(degree=1.5), network_model(2, link, stay=True)
    whole = written_out(tables)
    found = rank(folder(tables), model, "--tolerance", tolerance)
    expected = rank(folder(whole), model)[whole["labels"].set_index(["query", "node"]).index]
    assert (expected == 0).any()
    assert set(found.index) == set(expected[expected > 0].index)
    assert found.sub(expected, fill_value=0).abs().groupby("query").sum().max() < tolerance
    assert found.groupby("query").sum().min() < 0.9


def test_a_seed_features_term_is_0_elsewhere_whatever_the_scaling(folder, rank):
    scaling = {"node": {"s": {"offset": 2.0, "scale": 4.0}}}
    model = Model(link="exp", weights={"target": {"s": 1.0}, "stay": {"s": 2.0}}, scaling=scaling)
    nodes = pd.DataFrame({"query": "q", "node": [*"abcd"], "s": [3, 1, 2, 2], "seed": [1, 1, 0, 0]})
    edges = pd.DataFrame({"query": "q", "source": [*"aabcd"], "target": [*"bccaa"]})
    expected = dense_scores({"nodes": nodes, "edges": edges}, model)
    assert list(rank(folder(SMALL), model)["q"].sort_index()) == pytest.approx(
        list(expected[:3]), abs=1e-6
    )


@pytest.mark.slow
def test_scaling_and_transforms_come_from_the_rows_of_seeds(folder, train, rank):
    scale = train(folder(SMALL), "--link", "exp").scale_of("node", "s")
    assert (scale.offset, scale.scale) == pytest.approx((2, np.std([3, 1, 2])))
    weights = {"restart": {"z": 1.0}, "target": {"z": 0.5}}
    transforms = {"node": {"z": {"feature": "s", "kind": "query"}}}
    by_hand = folder(SMALL, seeds="query,node,z|q,a,1|q,b,-1|r,c,0")
    found = rank(folder(SMALL), Model(link="exp", weights=weights, transforms=transforms))
    assert found.equals(rank(by_hand, Model(link="exp", weights=weights)))


@pytest.mark.parametrize(
    ("changes", "mrr"),
    [
        ({}, 1 / 3),
        ({"nodes": "node,candidate|a,yes|b,yes|c,no|d,yes"}, 1 / 2),
        ({"seeds": "query,node,candidate|q,a,false|other,a,true"}, 1 / 2),
        ({"seeds": "query,node,candidate|q,a,true|other,a,false"}, 1 / 3),
    ],
)
def test_the_walk_passes_through_what_is_no_candidate(folder, rank, measure, changes, mrr):
    tables = SMALL | {"seeds": "query,node|q,a", "labels": "query,node|q,b"}
    found, every = rank(folder(tables, **changes))["q"], rank(folder(tables))["q"]
    assert (len(found), measure(folder(tables, **changes))["mrr"]) == (1 / mrr, mrr)
    assert found.equals(every[found.index])


def test_lost_seeds_and_unreachable_labels_count_against_the_metrics(sprank, folder, rank, measure):
    seeds, labels = "query,node|q,a|q,x|r,x", "query,node|q,b|q,d|q,x|r,a|s,a"
    data = folder(SMALL, seeds=seeds, labels=labels)
    assert rank(data).equals(rank(folder(SMALL, seeds="query,node|q,a")))
    assert measure(data)["recall@9"] == pytest.approx((1 / 3 + 0 + 0) / 3)
    said = sprank("evaluate", data, "pagerank").err
    assert "Dropped 2 seeds" in said
    assert "metrics of 0: 2." in said


@pytest.mark.slow
def test_an_unjudged_candidate_has_grade_0(folder, train, measure):
    tables = random_network(grades=(2, 1))
    zeros = folder(tables, labels=written_out(tables)["labels"])
    assert measure(folder(tables)) == pytest.approx(measure(zeros, "--unjudged", "skip"))
    assert measure(folder(tables))["mrr"] < measure(folder(tables), "--unjudged", "skip")["mrr"]
    implied = train(folder(tables), "--method", "lbfgs").weights
    written = train(zeros, "--method", "lbfgs", "--unjudged", "skip").weights
    for block, weights in written.items():
        assert implied[block] == pytest.approx(weights, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("command", ["check", "train", "evaluate"])
@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"seeds": "query,node|q,A|r,C"}, "seeds: none is a node of the graph"),
        ({"seeds": "query,node|q,A|r,C", "nodes": None}, "seeds: none is"),
        ({"edges": "source,target|A,B"}, "an end of an edge is not among the nodes"),
        ({"labels": "query,node|q,C|r,B"}, "labels: none is a node of the graph"),
        ({"labels": "query,node|Q,c|R,b"}, "labels: none is of a query that has seeds"),
        ({"seeds": "query,node"}, "The seeds table has no rows"),
        ({"seeds": "node|a"}, "query"),
        ({"seeds": None}, "seeds table"),
        ({"seeds": None, "nodes": None}, "seeds table"),
        ({"edges": None}, "no edges table"),
        ({"nodes": "node"}, "an end of an edge is not among the nodes"),
        ({"nodes": "node,candidate|a,0|b,0|c,0|d,0"}, "none is a candidate"),
        ({"nodes": "node,candidate|a,1|b,0|c,0|d,1"}, "no relevant node is a candidate"),
        ({"seeds": "query,node,candidate|q,c,0|r,b,0"}, "no relevant node is a candidate"),
        ({"edges": "query,source,target|q,a,b"}, "has a query column"),
        ({"nodes": SMALL["nodes"] + "|a,1"}, "nodes: a node stands twice"),
        ({"seeds": SMALL["seeds"] + "|q,a,3"}, "seeds: a node stands twice in its query"),
        ({"labels": SMALL["labels"] + "|q,c,2"}, "two different labels"),
    ],
)
def test_the_natural_mistakes(sprank, folder, tmp_path, command, changes, cause):
    more = {"check": [], "train": ["--out", tmp_path, *TRAIN], "evaluate": ["pagerank"]}[command]
    assert cause in sprank(command, folder(SMALL, **changes), *more, status=2).err


def test_a_graph_without_edges_is_remarked_on(sprank, folder):
    data = folder(SMALL, edges="source,target")
    assert "has no edges" in sprank("check", data).out
    done = sprank("explain", data, "pagerank", "--query", "q", "--node", "a")
    assert "has no edges" in done.err
    assert "score 0.5 " in done.out


def test_a_name_in_both_nodes_and_seeds(sprank, folder, tmp_path):
    data = folder(SMALL, seeds="query,node,F|q,a,1")
    model = write_model(tmp_path / "m.json", weights={"restart": {"f": 1}})
    for command in (["check", data], ["evaluate", data, model]):
        assert "'F' is in both nodes and seeds" in sprank(*command, status=2).err


def test_a_repeated_label_counts_once_and_a_repeated_edge_twice(folder, rank, measure):
    assert measure(folder(SMALL, labels=SMALL["labels"] + "|q,c,1")) == measure(folder(SMALL))
    weighted = folder(SMALL, edges="source,target,w|a,b,2|a,c,1|b,c,1|c,a,1|d,a,1")
    expected = rank(weighted, Model(weights={"edge": {"w": 1.0}})).to_dict()
    found = rank(folder(SMALL, edges=SMALL["edges"] + "|a,b")).to_dict()
    assert found == pytest.approx(expected, abs=2e-6)


def test_queries_with_their_own_nodes_are_no_network(sprank, folder, rank, tmp_path):
    tables = random_tables(queries=3)
    plain, stray = folder(tables), folder(tables, seeds="query,node|q0,n1")
    assert rank(stray).equals(rank(plain))
    run = tmp_path / "out.parquet"
    assert sprank("evaluate", stray, run).out == sprank("evaluate", plain, run).out
    said = sprank("check", plain, "--seeds", stray / "seeds.csv", status=2).err
    assert "has a query column" in said


@pytest.mark.parametrize("seeds", [None, "query,node|q,a"])
def test_edges_without_a_query_are_still_cut_down_to_its_nodes(folder, rank, seeds):
    nodes = "query,node|q,a|q,b|r,b|r,c"
    own = folder({"nodes": nodes, "edges": "query,source,target|q,a,b|r,b,c"})
    assert rank(folder(SMALL, nodes=nodes, seeds=seeds)).equals(rank(own))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("table", "old", "new"),
    [
        ("seeds", "q,b,1", "q,d,1"),
        ("seeds", "q,b,1", "q,b,2"),
        ("nodes", "d,4", "d,5"),
        ("edges", "d,a", "d,b"),
        ("labels", "q,c,1", "q,c,2"),
    ],
)
def test_a_resume_names_the_table_that_changed(sprank, tmp_path, table, old, new):
    command = "train", write_tables(tmp_path / "d", SMALL), "--out", tmp_path / "r"
    sprank(*command, *TRAIN)
    write_tables(tmp_path / "d", {table: SMALL[table].replace(old, new)})
    said = sprank(*command, "--resume", "--steps", 5, status=2).err.splitlines()[-1]
    assert [name for name in SMALL if name in said.replace(str(tmp_path), "")] == [table]


@pytest.mark.slow
@pytest.mark.parametrize("table", ["nodes", "edges", "seeds"])
def test_a_categorical_column_equals_its_indicators(folder, train, rank, table):
    tables = random_network()
    kinds = np.random.default_rng(0).choice(["x", "y"], len(tables[table]))
    data = folder(tables, **{table: tables[table].assign(kind=kinds)})
    model = train(data, "--categorical", "kind")
    names = model.categories["edge" if table == "edges" else "node"]["kind"]
    indicators = {names[value]: (kinds == value) * 1.0 for value in "xy"}
    by_hand = folder(tables, **{table: tables[table].assign(**indicators)})
    assert train(by_hand).weights == model.weights
    assert rank(data, model).equals(rank(by_hand, model.but(categories={})))


@pytest.mark.slow
@pytest.mark.parametrize(("table", "name"), [("nodes", "f0"), ("edges", "e0"), ("seeds", "s0")])
def test_gaps_are_filled_with_the_mean_of_their_table(sprank, folder, train, rank, table, name):
    tables = random_network()
    gappy = tables[table].assign(**{name: tables[table][name].mask(lambda x: x.index % 4 == 0)})
    data = folder(tables, **{table: gappy})
    assert "--fill" in sprank("check", data, status=2).err
    model = train(data, "--fill", "mean")
    fill = model.fill["edge" if table == "edges" else "node"][name]
    assert fill == pytest.approx(gappy[name].mean())
    filled = folder(tables, **{table: gappy.fillna(fill)})
    assert rank(data, model).equals(rank(filled, model.but(fill={})))


@pytest.mark.slow
def test_the_estimator_on_frames_equals_the_commands(sprank, folder, train, rank, tmp_path):
    tables = random_network()
    data, fitted = folder(tables), SupervisedPageRank(steps=3).fit(**tables)
    assert fitted.weights_ == train(data).weights
    fitted.save(file := tmp_path / "fitted.json")
    unlabelled = {name: table for name, table in tables.items() if name != "labels"}
    best = fitted.predict(unlabelled, top=2).to_pandas().set_index(["query", "node"])["score"]
    assert best.equals(rank(data, file).groupby("query").head(2))
    summary = json.loads(sprank("evaluate", data, file, "--metrics", "map@5", "--json").out)
    expected = summary["models"][str(file)]["map@5"]
    assert fitted.score(tables, metric="map@5") == pytest.approx(expected)


@pytest.mark.slow
def test_out_of_fold_scores_come_from_the_other_queries():
    tables, estimator = random_network(queries=3), SupervisedPageRank(method="lbfgs", steps=3)
    found = estimator.out_of_fold(tables, folds=3).to_pandas()
    for query in ("q0", "q1", "q2"):
        others = {
            name: tables[name].loc[lambda t, q=query: t["query"] != q]
            for name in ("seeds", "labels")
        }
        expected = estimator.fit(tables | others).predict(tables).to_pandas()
        own = (t[t["query"] == query].reset_index(drop=True) for t in (found, expected))
        pd.testing.assert_frame_equal(*own)


@pytest.mark.parametrize(
    ("seeds", "queries"),
    [("topic,node|x,a", "xy"), ("node|a", "xy"), ("notes|a", "xy"), ("query,node|q,a", "q")],
)
def test_topics_are_queries_unless_the_seeds_have_others(sprank, tmp_path, seeds, queries):
    """Each node stands once, as in a network whose nodes have a topic."""
    tables = {"nodes": "topic,node|x,a|x,b|y,c", "edges": "source,target|a,b", "seeds": seeds}
    sprank("rank", write_tables(tmp_path / "data", tables), "pagerank", "--out", tmp_path / "o.csv")
    assert set(pd.read_csv(tmp_path / "o.csv")["query"]) == set(queries)
