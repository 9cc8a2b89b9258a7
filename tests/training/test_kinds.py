"""Training with kinds of query, and with categorical columns of many values."""

import json

import numpy as np
import pandas as pd
import pytest

from sprank import InputError, Ranker, SupervisedPageRank
from sprank.model import Model
from sprank.training.splits import Sampling
from tests.data import write_tables
from tests.kinds import model_with_kinds, network_with_kinds, per_query

FLAGS = "--method", "adam", "--link", "exp", "--loss", "listwise", "--hops", 1, "--batch", 16


def asking_for_relations(queries=80, relations=4, as_graphs=False):
    """Each node has an edge of each relation. A query's answer is at the end of its kind's."""
    rng, nodes = np.random.default_rng(0), 40
    targets = (np.arange(nodes)[:, None] + rng.permutation(nodes - 1)[:relations] + 1) % nodes
    source, relation = np.indices(targets.shape).reshape(2, -1)
    edges = pd.DataFrame({"source": source, "target": targets.ravel()})
    edges["relation"] = pd.Categorical([f"r{number}" for number in relation])
    ids, seeds = [f"q{number}" for number in range(queries)], rng.integers(nodes, size=queries)
    kinds = np.append(np.arange(queries - 1) % (relations - 1), relations - 1)
    tables = {
        "edges": edges,
        "labels": pd.DataFrame({"query": ids, "node": targets[seeds, kinds]}),
        "kinds": pd.DataFrame({"query": ids, "kind": [f"<r{kind}>" for kind in kinds]}),
        "seeds": pd.DataFrame({"query": ids, "node": seeds, "candidate": False}),
    }
    if as_graphs:
        rows = tables.pop("seeds").merge(pd.Series(range(nodes), name="other"), "cross")
        seed = rows["node"] == rows["other"]
        tables["nodes"] = pd.DataFrame(
            {"query": rows["query"], "node": rows["other"], "seed": seed}
        )
    return tables


@pytest.mark.slow
@pytest.mark.parametrize("as_graphs", [False, True])
def test_each_kind_learns_its_relation_and_a_rare_one_moves_least(as_graphs):
    tables = asking_for_relations(as_graphs=as_graphs)
    estimator = SupervisedPageRank(method="lbfgs", link="exp", loss="listwise", hops=1, steps=30)
    assert estimator.fit(tables).score(tables, metric="mrr") == 1
    own = [estimator.kind_weights_[f"<r{k}>"]["edge"][f"relation=r{k}"] for k in range(4)]
    assert 0 < own[3] < min(own[:3])
    del tables["kinds"]
    assert estimator.score(tables, metric="mrr") < 0.7


@pytest.mark.slow
def test_a_relation_without_queries_learns_from_the_others_to_follow_itself():
    tables = asking_for_relations()
    tables["kinds"]["kind"] = tables["kinds"]["kind"].str.strip("<>")
    labels = tables.pop("labels")
    estimator = SupervisedPageRank(method="lbfgs", link="exp", loss="listwise", hops=1, steps=30)
    estimator.fit(tables, labels=labels[:-1])
    assert estimator.kind_weights_["r3"]["edge"]["relation=r3"] > 2
    assert estimator.score(tables, labels=labels[-1:], metric="mrr") == 1


@pytest.mark.slow
def test_the_preset_learns_kinds_and_the_report_names_their_relations(sprank, tmp_path):
    data, run = write_tables(tmp_path / "data", asking_for_relations(500)), tmp_path / "run"
    sprank("train", data, "--out", run, "--preset", "quality", "--metric", "mrr")
    assert json.loads((run / "metrics.json").read_text())["models"]["learned"]["mrr"] > 0.98
    sprank("report", run)
    section = (run / "report.html").read_text().partition("Kinds of query")[2]
    assert section.partition("&lt;r1&gt;")[2].partition("<bdi>")[2].startswith("relation=r1")
    said = sprank("explain", data, run, "--query", "q1", "--node", 0).out
    assert "The weights are those of its kind, <r1>." in said


@pytest.mark.slow
def test_threads_and_resuming_change_no_bit_and_other_kinds_are_refused(sprank, tmp_path):
    tables = asking_for_relations()
    data = write_tables(tmp_path / "data", tables)

    def train(run, *flags, status=0):
        return sprank("train", data, "--out", tmp_path / run, *flags, status=status)

    train("whole", *FLAGS, "--steps", 12, "--threads", 1)
    train("cut", *FLAGS, "--steps", 5, "--threads", 2)
    assert "Warning" not in train("cut", "--resume", "--steps", 12, "--threads", 3).err
    whole, cut = ((tmp_path / run / "model.json").read_bytes() for run in ("whole", "cut"))
    assert whole == cut
    assert Model.load(tmp_path / "cut").kinds
    tables["kinds"].loc[0, "kind"] = "<r2>"
    tables["kinds"].to_parquet(data / "kinds.parquet")
    assert "the kinds changed" in train("cut", "--resume", "--steps", 13, status=2).err


@pytest.mark.slow
@pytest.mark.parametrize("layout", [dict, per_query])
@pytest.mark.parametrize("more", [{}, {"link": "exp", "stay": True}])
def test_training_goes_on_from_a_model_with_kinds(layout, more, tmp_path):
    tables = layout(network_with_kinds(queries=12))
    init = model_with_kinds(1, share=1, least=0.2, link=more.get("link", "linear"))
    init.save(tmp_path / "init.json")
    estimator = SupervisedPageRank(init=tmp_path / "init.json", method="lbfgs", steps=3, **more)
    losses = estimator.fit(tables).history_["best_loss"].to_pylist()
    assert losses[-1] < losses[0]
    assert estimator.kind_weights_.keys() == {"x", "y", "z", "new"}
    assert estimator.feature_importances(tables)["relation"] != 0


@pytest.mark.slow
@pytest.mark.parametrize("link", ["linear", "exp"])
def test_a_column_of_many_values_is_learned_and_served_without_indicators(link):
    tables, rng = asking_for_relations(relations=2), np.random.default_rng(0)
    del tables["kinds"]
    tags = [[f"t{tag}" for tag in rng.integers(9000, size=12)] for _ in range(40)]
    tables["nodes"] = pd.DataFrame({"node": range(40), "tags": tags})
    estimator = SupervisedPageRank(method="lbfgs", link=link, steps=3, categorical=["tags"])
    assert len(estimator.fit(tables).weights_["target"]) == len(set().union(*tags)) > 400
    ranker, ranked = Ranker(estimator, tables), estimator.predict(tables, top=5).to_pandas()
    assert len(ranker._current().tables.nodes.names) == 12
    expected = ranked.query("query == 'q0'")[["node", "score"]].to_numpy().tolist()
    assert list(map(list, ranker.top(tables["seeds"][:1], 5))) == expected
    assert estimator.feature_importances(tables).keys() == {"tags", "relation"}


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("query,kind\nq0,a\nq0,b\n", "a query has two different kinds"),
        ("query,market\nq0,a\n", "has no column 'kind'"),
    ],
)
def test_a_faulty_kinds_table_is_refused(sprank, tmp_path, text, said):
    data, file = write_tables(tmp_path / "data", asking_for_relations()), tmp_path / "kinds.csv"
    file.write_text(text)
    outcome = sprank("check", data, "--kinds", file, status=2)
    assert said in outcome.out + outcome.err


def test_kinds_are_text_and_may_be_repeated_or_missing(sprank, tmp_path):
    data, file = write_tables(tmp_path / "data", asking_for_relations()), tmp_path / "kinds.csv"
    file.write_text("qid;Market\nq0;007\nq0;007\nq1;7\nq2;NA\nq3;\nnobody;7\n")
    outcome = sprank("check", data, "--kinds", file, "--column", "kind=market")
    lines = [" ".join(line.split()) for line in outcome.out.splitlines()]
    assert {"kinds 3", "queries without a kind 77"} <= set(lines)
    assert "The kinds name 1 query without seeds" in outcome.out + outcome.err


def test_more_kinds_than_the_limit_are_refused(monkeypatch):
    monkeypatch.setattr("sprank.tables.limits.KINDS", 3)
    with pytest.raises(InputError, match="4 kinds, and the limit is 3"):
        SupervisedPageRank().fit(asking_for_relations())


@pytest.mark.parametrize("hops", [[1], [1, 1, 1], [0, 1]])
def test_a_kinds_hops_must_fit_the_shared_ones(hops):
    content = {"format": 3, "hops": [1, 0], "kinds": {"a": {"hops": hops}}}
    with pytest.raises(InputError, match="the kind 'a'"):
        Model.from_json(json.dumps(content).encode(), "it")


def test_samples_in_runs_take_every_query_as_often():
    sampling = Sampling(np.arange(21)[::-1], 8, 8, seed=0, run=4)
    samples = np.array([sampling.for_call(number) for number in range(2000)])
    assert (np.diff(samples) > 0).all()
    assert np.bincount(samples.ravel()) == pytest.approx(2000 * 8 / 21, rel=0.1)
