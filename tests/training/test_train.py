"""What `train` learns, and what it must not depend on."""

import json

import numpy as np
import pandas as pd
import pytest

from sprank.model import Model
from sprank.training.preset import Preset
from sprank.training.tuning_plans import TUNING_PLANS
from tests.data import random_tables, write_random, write_tables


@pytest.fixture
def train(sprank, tmp_path):
    """Train into a new folder, and return it."""
    runs = (tmp_path / f"run{number}" for number in range(100))

    def run(data, *flags):
        sprank("train", data, "--out", folder := next(runs), *flags)
        return folder

    return run


@pytest.fixture
def data(tmp_path):
    return write_random(tmp_path / "data", queries=30)


def history(run):
    return pd.read_csv(run / "history.csv")


def held_out(run):
    return set(pd.read_parquet(run / "queries.parquet").query("held_out")["query"])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["gf2", "fast", "lbfgs"])
@pytest.mark.parametrize(
    "flags",
    [
        "",
        "--solver series --margin 0.01,3:0=0.03 --query-weights balanced",
        "--stay --loss pairwise --learn-restart-prob",
        "--link exp --stay --loss listwise --learn-power --transforms log,query,rank --l2 0.01",
    ],
)
def test_every_method_lowers_every_loss(train, data, method, flags):
    run = train(data, "--method", method, "--steps", 800, *flags.split())
    losses, means = history(run), json.loads((run / "metrics.json").read_text())["models"]
    assert losses["best_loss"].iloc[-1] < 0.95 * losses["loss"][0]
    assert means["learned"]["ndcg@10"] > means["pagerank"]["ndcg@10"]


@pytest.mark.slow
def test_the_reported_loss_is_the_models(sprank, train, data):
    run = train(data, "--steps", 40, "--test-share", 0)
    loss = json.loads(sprank("evaluate", data, run, "--json").out)["models"][str(run)]["loss"]
    assert loss == pytest.approx(history(run)["loss"].min(), rel=1e-7)
    weights = [w for block in Model.load(run).weights.values() for w in block.values()]
    assert (len(weights), min(weights) >= 0) == (10, True)


@pytest.mark.slow
def test_order_parts_and_format_do_not_change_the_model(train, tmp_path, monkeypatch):
    tables = random_tables()
    flags = "--steps", 20, "--link", "exp", "--transforms", "query,rank"
    expected = train(write_tables(tmp_path / "sorted", tables), *flags)
    for name, table in tables.items():
        table = table.sample(frac=1, random_state=0)[table.columns[::-1]]
        wide = table.astype(dict.fromkeys(table.select_dtypes("float32"), float))
        write_tables(tmp_path / "mixed" / name, {"a": table[::2]})
        write_tables(tmp_path / "mixed" / name, {"b": wide[1::2]}, "csv")
    monkeypatch.setattr("sprank.datasets.loading._BATCH_ROWS", 300)
    found = train(tmp_path / "mixed", *flags)
    assert (found / "model.json").read_bytes() == (expected / "model.json").read_bytes()


@pytest.mark.slow
def test_seeds_change_the_model_but_not_the_split(train, data):
    first, second = (train(data, "--steps", 20, "--seed", seed) for seed in (1, 2))
    assert Model.load(first) != Model.load(second)
    assert held_out(first) == held_out(second)
    assert len(held_out(first)) == 6


@pytest.mark.slow
@pytest.mark.parametrize("flags", [["--steps", 20], ["--preset", "quality"]])
def test_held_out_queries_leave_no_trace_in_the_model(train, tmp_path, flags):
    tables = random_tables(queries=15)
    (tmp_path / "test.txt").write_text("q3\nq7\n")
    flags = *flags, "--test-queries", tmp_path / "test.txt"
    expected = train(write_tables(tmp_path / "a", tables), *flags)
    for name, column in (("nodes", "f0"), ("labels", "label")):
        tables[name].loc[tables[name]["query"] == "q3", column] *= -50
    assert Model.load(train(write_tables(tmp_path / "b", tables), *flags)) == Model.load(expected)
    assert held_out(expected) == {"q3", "q7"}


@pytest.mark.slow
def test_scaling(train, tmp_path):
    tables = random_tables()
    nodes = tables["nodes"] = tables["nodes"].assign(f1=tables["nodes"]["f1"] - 2, f2=0.1, f3=0.0)
    data, flags = write_tables(tmp_path / "data", tables), ("--steps", 0, "--test-share", 0)
    f0, f1 = nodes["f0"].astype(float), nodes["f1"].astype(float)

    def scales(*more):
        model = Model.load(train(data, *flags, *more))
        return [x for i in range(4) for x in dict(model.scale_of("node", f"f{i}")).values()]

    assert scales() == pytest.approx([0, f0.max(), f1.min(), f1.max() - f1.min(), 0, 0.1, 0, 1])
    standard = [f0.mean(), f0.std(ddof=0), f1.mean(), f1.std(ddof=0), 0.1, 1, 0, 1]
    assert scales("--link", "exp") == pytest.approx(standard)
    assert scales("--scale", "none") == [0, 1] * 4


@pytest.mark.slow
def test_transforms_equal_columns_made_by_hand(sprank, tmp_path):
    tables = random_tables()
    nodes = tables["nodes"].assign(f0=tables["nodes"]["f0"].round().astype(float) - 1)
    by_query = nodes.groupby("query")["f0"]
    made = {
        "log": np.sign(nodes["f0"]) * np.log1p(nodes["f0"].abs() / 0.5),
        "query": (nodes["f0"] - by_query.transform("mean")) / by_query.transform("std", ddof=0),
        "rank": -np.log(by_query.rank(ascending=False)),
    }
    data, scores = (
        write_tables(
            tmp_path / "data",
            tables | {"nodes": nodes.assign(**{f"as_{kind}": made[kind] for kind in made})},
        ),
        [],
    )
    rules = {f"as_{kind}": {"feature": "f0", "kind": kind, "unit": 0.5} for kind in made}
    for transforms in ({}, {"node": rules}):
        weights = {"stay": {"as_log": 0.3, "as_query": -0.5, "as_rank": 0.7}}
        Model(weights=weights, transforms=transforms).save(tmp_path / "m.json")
        sprank("rank", data, tmp_path / "m.json", "--out", tmp_path / "s.csv")
        scores.append(pd.read_csv(tmp_path / "s.csv").sort_values(["query", "node"])["score"])
    assert list(scores[1]) == pytest.approx(list(scores[0]), rel=1e-12)


@pytest.mark.slow
def test_a_fill_rule_is_stored_and_applied(sprank, train, tmp_path):
    tables = random_tables()
    tables["nodes"].loc[[3, 40], "f1"] = [np.nan, np.inf]
    data = write_tables(tmp_path / "gaps", tables, "csv")
    refusal = sprank("train", data, "--out", tmp_path / "no", status=2).err
    assert all(words in refusal for words in ("nodes.csv", "'f1'", "--fill"))
    run = train(data, "--steps", 5, "--fill", "mean", "--test-share", 0)
    known = tables["nodes"]["f1"].drop([3, 40]).astype(float)
    fill = Model.load(run).fill["node"]["f1"]
    assert fill == pytest.approx(known.mean())
    tables["nodes"] = pd.read_csv(data / "nodes.csv")
    tables["nodes"].loc[[3, 40], "f1"] = fill
    for name, folder in (("a", data), ("b", write_tables(tmp_path / "full", tables, "csv"))):
        sprank("rank", folder, run, "--out", tmp_path / f"{name}.csv")
    assert (tmp_path / "a.csv").read_text() == (tmp_path / "b.csv").read_text()


@pytest.mark.slow
def test_features_can_be_chosen_and_left_out(train, data):
    chosen = Model.load(train(data, "--steps", 0, "--features", "F0,f2"))
    assert (chosen.inputs("node"), chosen.inputs("edge")) == (["f0", "f2"], [])
    assert Model.load(train(data, "--steps", 0, "--exclude", "f0")).inputs("node") == ["f1", "f2"]


@pytest.mark.slow
@pytest.mark.parametrize("flags", [[], ["--link", "exp", "--stay", "--transforms", "rank"]])
def test_init_starts_where_the_earlier_model_ended(train, data, flags):
    first = train(data, "--steps", 50, "--features", "f0,f1", *flags)
    second = train(data, "--steps", 50, "--init", first, "--method", "lbfgs")
    assert history(second)["loss"][0] == pytest.approx(history(first)["loss"].min(), rel=1e-7)
    assert "f2" in Model.load(second).inputs("node")


@pytest.mark.slow
def test_a_query_weight_of_zero_is_like_holding_it_out(train, data, tmp_path):
    (tmp_path / "weights.csv").write_text("query,weight\nq1,0\n")
    (tmp_path / "test.txt").write_text("q1\n")
    flags = "--steps", 10, "--scale", "none"
    weighted = train(data, *flags, "--test-share", 0, "--query-weights", tmp_path / "weights.csv")
    held = train(data, *flags, "--test-queries", tmp_path / "test.txt")
    assert list(history(weighted)["loss"]) == pytest.approx(list(history(held)["loss"]))


@pytest.mark.slow
@pytest.mark.parametrize("queries", [3, 50])
@pytest.mark.parametrize("revision", [1, 2])
def test_the_preset_copes_with_few_queries_and_binary_labels(
    sprank, tmp_path, monkeypatch, queries, revision
):
    """Revision 1 also prints flags that make its model."""
    menus = [plan for plan in TUNING_PLANS if revision > 1 or not plan.few_labels]
    preset = Preset(revision=revision, menus=menus)
    monkeypatch.setattr("sprank.training.recipe.Preset", lambda: preset)
    tables = random_tables(queries=queries)
    tables["labels"]["label"] = (tables["labels"]["label"] > 1) * 1
    data, run = write_tables(tmp_path / "data", tables), tmp_path / "run"
    said = sprank("train", data, "--out", run, "--preset", "quality").err
    means = json.loads((run / "metrics.json").read_text())["models"]
    assert means["learned"]["ndcg@10"] > means["pagerank"]["ndcg@10"] + 0.05
    if revision == 1:
        flags = said.partition("The preset chose ")[2].splitlines()[0].rstrip(".").split()
        sprank("train", data, "--out", tmp_path / "again", *flags)
        assert Model.load(tmp_path / "again") == Model.load(run).but(meta=None)


def test_a_dry_run_prints_the_papers_constants_and_writes_nothing(sprank, tmp_path):
    data = write_random(tmp_path / "data", features=26, edge_features=0)
    flags = "--lipschitz", 1.6e-4, "--accuracy", 6.9e-3, "--radius", 1
    out = sprank("train", data, "--out", tmp_path / "run", "--dry-run", *flags).out
    facts = {line.split()[0]: line.split()[-1] for line in out.splitlines()}
    expected = {"m": "78", "M": "58", "mu": "1.00145", "h": "10.016", "delta": "2.768e-06"}
    assert facts.items() >= expected.items()
    assert {"N", "operations", "expected", "memory"} <= facts.keys()
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--steps -1", "steps should be greater than or equal to 0"),
        ("--restart-prob 1", "restart_prob should be less than 1"),
        ("--test-share 1", "test_share should be less than 1"),
        ("--lipschitz nan", "lipschitz should be a finite number"),
        ("--transforms cube", "'log', 'query' or 'rank'"),
        ("--fill median", "'median'"),
        ("--margin wide", "Cannot read the margin"),
        ("--features f0,f9", "f9"),
        ("--exclude f_1", "No table has the column 'f_1'"),
        ("--regularize", "need an accuracy"),
        ("--learn-restart-prob --restart-prob 0.005", "between 0.01 and 0.99"),
        ("--exclude f0,f1,f2,e0", "no features"),
        ("--preset quality --link exp", "the preset chooses link"),
        ("--method gf1 --accuracy 0.1", "no use for accuracy"),
        ("--init pagerank --link exp", "comes from the init model"),
        ("--init nowhere", "There is no model"),
        ("--column query=topic", "No table has the column 'topic'"),
        ("--workers 0 --address auto", "cannot go with --address"),
    ],
)
def test_bad_flags(sprank, data, tmp_path, flags, cause):
    assert cause in sprank("train", data, "--out", tmp_path / "run", *flags.split(), status=2).err
    assert not (tmp_path / "run").exists()


def test_an_init_model_is_not_changed_to_fit_the_bounds(sprank, data, tmp_path):
    Model(weights={"restart": {"f0": -1}}).save(tmp_path / "m.json")
    flags = "--out", tmp_path / "run", "--init", tmp_path / "m.json"
    assert "negative weights" in sprank("train", data, *flags, status=2).err


@pytest.mark.slow
@pytest.mark.parametrize("method", ["gf2", "lbfgs"])
def test_a_query_does_not_depend_on_the_types_that_its_batch_needs(
    train, tmp_path, monkeypatch, method
):
    """One query needs wide indices and float64; the others get them only in its batch."""
    tables, large = random_tables(nodes=60, degree=6), random_tables(1, 1, 20_000, degree=6)
    large["nodes"]["f0"] = large["nodes"]["f0"].astype(float) + 1e-12
    large["labels"] = large["labels"][:20]
    both = {name: pd.concat([tables[name], large[name].assign(query="z")]) for name in tables}
    data, flags = (
        write_tables(tmp_path / "data", both),
        ("--steps", 8, "--method", method, "--test-share", 0),
    )
    together = train(data, *flags)
    monkeypatch.setattr("sprank.datasets.loading._BATCH_ROWS", 3000)
    assert Model.load(train(data, *flags)) == Model.load(together)
