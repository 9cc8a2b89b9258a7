"""The preset on few labels: its simple model, the inputs that it leaves out, and an init model."""

import json

import numpy as np
import pandas as pd
import pytest

from sprank import SupervisedPageRank
from sprank.model import Model
from sprank.training.preset import Preset
from sprank.training.settings import Settings
from sprank.training.tuning import Tuning
from sprank.training.tuning_plans import TuningPlan
from sprank.training.validation import Candidate
from tests.data import random_tables, write_tables
from tests.networks import random_network
from tests.training.runs import result

pytestmark = pytest.mark.slow


@pytest.fixture
def train(sprank, tmp_path):
    def trained(tables, *flags, name="run"):
        data, run = write_tables(tmp_path / f"{name}-data", tables), tmp_path / name
        said = sprank("train", data, "--out", run, "--preset", "quality", "--test-share", 0, *flags)
        tried = json.loads((run / "findings.json").read_text())["candidates"]
        return Model.load(run), tried, said.err

    return trained


def graded_by(weights, **options):
    """All nodes are seeds, and their grades follow these features."""
    tables = random_tables(**options)
    nodes = tables["nodes"] = tables["nodes"].assign(seed=True)
    merit = sum(weight * nodes[name] for name, weight in weights.items())
    tables["labels"] = nodes[["query", "node"]].assign(label=pd.qcut(merit, 4, labels=False))
    return tables


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("make", [random_tables, random_network])
def test_the_choice_is_never_below_the_simple_model_or_pagerank(train, make, seed):
    _, tried, _ = train(make(seed, queries=8))
    *_, simple, pagerank = tried
    chosen = [own for own in tried if own["kept"]][-1]
    assert {own["queries"] for own in tried} == {8}
    assert "features" in simple["settings"]
    assert chosen["score"] >= max(simple["score"], pagerank["score"])


def test_the_model_grows_only_where_the_labels_ask_for_it(train):
    one, _, said = train(graded_by({"f1": -1}, queries=6, features=8), name="one")
    assert (one.inputs("node"), one.inputs("edge"), one.meta["features"]) == (["f1"], [], ["f1"])
    assert one.weights["stay"]["f1"] < 0
    assert "no more than one feature" in said
    two, _, _ = train(graded_by({"f1": -1, "f2": 1}, queries=6, features=8), name="two")
    assert two.weights["stay"]["f1"] < 0 < two.weights["stay"]["f2"]


@pytest.mark.parametrize(("bar", "is_simple"), [(None, True), (1, False)])
def test_with_many_labels_one_feature_must_lead_clearly(bar, is_simple):
    lead = np.array([0.3, -0.2, 0.2, -0.2])
    tuning = Tuning.__new__(Tuning)
    tuning._preset, tuning._plan = Preset(simple_bar=bar), TuningPlan(first={})
    tuning._simple, full = (
        Candidate(Settings(), 1, 0.5 + own[:, None]) for own in (lead, 0 * lead)
    )
    assert tuning._beats_simple(full) != is_simple
    tuning._simple = Candidate(Settings(), 1, 0.7 + lead[:, None])
    assert not tuning._beats_simple(full)


def test_a_simple_model_needs_no_other_column(train, monkeypatch):
    monkeypatch.setattr("sprank.training.tuning.Tuning._beats_simple", lambda *_: False)
    tables = graded_by({"f1": 1}, queries=6)
    tables["nodes"]["kind"] = np.resize(["a", "b", "c"], len(tables["nodes"]))
    model, _, _ = train(tables, "--categorical", "kind", "--fill", "mean")
    assert {*model.scaling["node"], *model.fill["node"], *model.categories["node"]} == {"f1"}


def test_an_input_that_repeats_another_changes_nothing(train):
    tables = graded_by({"f1": -1, "f2": 1}, queries=12)
    expected, _, _ = train(tables, name="plain")
    tables["nodes"]["g"] = 7 - 3 * tables["nodes"]["f2"]
    tables["edges"]["e1"] = tables["edges"]["e0"]
    found, _, _ = train(tables)
    assert not {"g", "query(g)"} & {*found.inputs("node")}
    assert found.features("edge") == {"e0"}
    assert [n for n in found.inputs("node") if n != "rank(g)"] == expected.inputs("node")


def test_unrelated_nodes_change_no_ranking(train, monkeypatch):
    monkeypatch.setattr("sprank.training.tuning.Tuning._replaces", lambda *_: True)
    tables = random_network(nodes=60, queries=30)
    model, _, _ = train(tables)
    rules = [rule for own in model.transforms.values() for rule in own.values()]
    assert {rule.feature for rule in rules if rule.kind != "log"} == {"s0"}
    nodes, edges = tables["nodes"], tables["edges"]
    others = nodes.assign(node="x" + nodes["node"], f0=nodes["f0"] / 2)
    links = edges.assign(source="x" + edges["source"], target="x" + edges["target"], e0=0.5)
    larger = tables | {"nodes": pd.concat([nodes, others]), "edges": pd.concat([edges, links])}
    estimator = SupervisedPageRank()
    estimator._fitted = lambda: model
    before, after = (estimator.predict(own).to_pandas() for own in (tables, larger))
    pd.testing.assert_frame_equal(before, after)


def test_a_good_init_model_is_kept(train, tmp_path):
    good, _, _ = train(graded_by({"f1": -1, "f2": 1}, queries=60), name="good")
    few = graded_by({"f1": -1, "f2": 1}, seed=1, queries=5)
    model, tried, said = train(few, "--init", tmp_path / "good")
    assert model.but(meta=None) == good.but(meta=None)
    assert (model.meta["chose"], tried[-1]["kept"]) == ("init", True)
    assert "so the model is the init model" in said


def test_an_init_model_is_the_start_and_the_centre_of_the_penalty(train, tmp_path):
    """The new labels say that f0 matters, and can say nothing of f2."""
    old, _, _ = train(graded_by({"f1": -1, "f2": 1}, queries=30), name="old")
    tables = graded_by({"f0": 2, "f1": -1}, seed=1, queries=12)
    tables["nodes"]["f2"] = 1.0
    new, tried, _ = train(tables, "--init", tmp_path / "old")
    assert tried[-1]["score"] < new.meta["validation_ndcg@10"] - 0.05
    assert new.weights["stay"]["f2"] == pytest.approx(old.weights["stay"]["f2"])
    assert new.scaling == old.scaling


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("prob", [0.005, 0.15])
def test_the_papers_model_as_init_resumes(sprank, tmp_path, shared, prob):
    tables = random_network(queries=12) if shared else random_tables()
    data, first = write_tables(tmp_path / "data", tables), tmp_path / "first"
    sprank("train", data, "--out", first, "--steps", 2, "--restart-prob", prob)
    flags = "--preset", "quality", "--init", first
    sprank("train", data, "--out", tmp_path / "whole", *flags)
    sprank("train", data, "--out", tmp_path / "cut", *flags, "--steps", 9)
    sprank("train", "--out", tmp_path / "cut", "--resume", "--steps", 10_000, "--threads", 1)
    assert result(tmp_path / "cut") == result(tmp_path / "whole")
    assert Model.load(tmp_path / "cut").link == "linear"
    sprank("report", tmp_path / "cut")


def test_a_kept_init_model_gets_the_runs_fill(train, sprank, tmp_path, monkeypatch):
    good, _, _ = train(graded_by({"f1": -1, "f2": 1}, queries=30), name="good")
    tables = graded_by({"f1": -1, "f2": 1}, seed=1, queries=5)
    monkeypatch.setattr("sprank.training.validation.Candidate.beats", lambda *_: False)
    tables["nodes"].loc[::4, "f0"] = np.nan
    model, _, _ = train(tables, "--init", tmp_path / "good", "--fill", 2)
    assert (model.weights, model.fill["node"]["f0"]) == (good.weights, 2)
    sprank("rank", tmp_path / "run-data", tmp_path / "run", "--out", tmp_path / "ranks.csv")


@pytest.mark.parametrize("flags", [[], ["--floor"]])
def test_one_labelled_query_gives_a_sound_run(train, sprank, tmp_path, flags):
    tables = random_tables(queries=2)
    tables["labels"] = tables["labels"].query("query == 'q0'")
    if flags:
        tables["nodes"]["seed"] &= tables["nodes"]["query"] == "q0"
    model, _, said = train(tables, *flags)
    assert "too few queries to validate on, so the model is PageRank" in said
    assert bool(model.floor) == bool(flags)
    sprank("report", tmp_path / "run")
    sprank("rank", tmp_path / "run-data", tmp_path / "run", "--out", tmp_path / "ranks.csv")
    assert set(pd.read_csv(tmp_path / "ranks.csv")["query"]) == {"q0", "q1"}


def test_an_experiment_with_one_training_query(sprank, tmp_path):
    data, out = write_tables(tmp_path / "data", random_tables(queries=2)), tmp_path / "out"
    sprank("experiment", data, "--folds", 2, "--rankers", "preset", "--out", out)
    means = json.loads((out / "results.json").read_text())["models"]
    assert means["preset"] == means["pagerank"]
