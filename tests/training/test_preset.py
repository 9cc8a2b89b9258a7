"""What the preset chooses, and on which queries."""

import json

import numpy as np
import pandas as pd
import pytest

from sprank import SupervisedPageRank
from sprank.datasets import inputs
from sprank.engines import network
from sprank.model import Model
from sprank.optim.methods.adam import Adam
from sprank.training import scaling, splits
from sprank.training.preset import Preset
from sprank.training.stage import Stage
from sprank.training.tuning import Tuning
from sprank.training.tuning_plans import TUNING_PLANS, TuningPlan
from tests.data import random_tables, write_random, write_tables
from tests.networks import random_network
from tests.training.runs import result


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("queries", [1, 12, 10**7])
@pytest.mark.parametrize("work", [1, 1e7, 1e15])
def test_every_size_has_a_menu(shared, queries, work):
    assert any(plan.fits(shared, queries, work) for plan in TUNING_PLANS)


@pytest.mark.slow
@pytest.mark.parametrize("plan", TUNING_PLANS[9:], ids=range(9, len(TUNING_PLANS)))
def test_every_tuning_plan_learns(sprank, tmp_path, monkeypatch, plan):
    """Its limits are lifted, so that small data reaches it."""
    preset = Preset(
        menus=[plan.but(most_work=None)],
        checks=(10,),
        adam=Adam(steps=40),
    )
    monkeypatch.setattr("sprank.training.recipe.Preset", lambda: preset)
    tables = random_tables(queries=40) if plan.network is False else random_network(0, 60, 5, 70)
    sprank(
        "train",
        write_tables(tmp_path / "data", tables),
        "--out",
        tmp_path / "run",
        "--preset",
        "quality",
    )
    means = json.loads((tmp_path / "run" / "metrics.json").read_text())["models"]
    assert means["learned"]["ndcg@10"] > means["pagerank"]["ndcg@10"] + 0.03
    assert Model.load(tmp_path / "run").hops


@pytest.mark.slow
@pytest.mark.parametrize("queries", [1, 5])
def test_where_only_pagerank_tells_the_labels_the_model_is_pagerank(queries):
    tables = random_tables(queries=queries, features=8)
    ranks = SupervisedPageRank.load("pagerank").predict(tables).to_pandas()
    tables["labels"] = ranks.assign(label=np.maximum(6 - ranks["rank"], 0))[
        ["query", "node", "label"]
    ]
    with pytest.warns(RuntimeWarning, match="the model is PageRank"):
        estimator = SupervisedPageRank(preset="quality").fit(tables)
    assert estimator.score(tables) == pytest.approx(1)


@pytest.mark.slow
def test_the_users_validation_queries_decide_and_are_never_held_out(sprank, tmp_path, monkeypatch):
    """Revision 1 makes a model that flags can make too."""
    preset = Preset(revision=1, menus=[plan for plan in TUNING_PLANS if not plan.few_labels])
    monkeypatch.setattr("sprank.training.recipe.Preset", lambda: preset)
    data, run, own = (
        write_random(tmp_path / "data", queries=10),
        tmp_path / "run",
        tmp_path / "own.txt",
    )
    own.write_text("\n".join(f"q{n}" for n in range(6)))
    flags = "--preset", "quality", "--validation-queries", own, "--metric", "map"
    sprank("train", data, "--out", run, *flags, "--test-share", 0.3)
    assert not pd.read_parquet(run / "queries.parquet")["held_out"][:6].any()
    meta = Model.load(run).meta
    rest = "--test-queries", tmp_path / "rest.txt"
    held = pd.read_parquet(run / "queries.parquet").query("held_out")["query"]
    rest[1].write_text("\n".join([*own.read_text().split(), *held]))
    same = "--method lbfgs --link exp --stay --learn-power --learn-restart-prob --loss listwise"
    sprank(
        "train",
        data,
        "--out",
        tmp_path / "fold",
        *same.split(),
        *rest,
        "--l2",
        meta["l2"],
        "--steps",
        meta["steps"],
    )
    found = sprank(
        "evaluate", data, tmp_path / "fold", "--queries", own, "--metrics", "map", "--json"
    )
    assert [m["map"] for m in json.loads(found.out)["models"].values()] == pytest.approx(
        [meta["validation_map"]]
    )


@pytest.mark.parametrize(
    ("listed", "flags", "cause"),
    [
        ("q1 q2", "", "only a preset"),
        ("q1", "--preset quality", "At least two"),
        ("q0 q1 q2 q3", "--preset quality", "at least one must not"),
        ("q1 q2", "--preset quality --test-queries LIST", "both a test query and a validation"),
    ],
)
def test_bad_validation_queries(sprank, tmp_path, listed, flags, cause):
    data, file = write_random(tmp_path / "data", queries=4), tmp_path / "list.txt"
    file.write_text(listed.replace(" ", "\n"))
    words = flags.replace("LIST", str(file)).split()
    said = sprank(
        "train", data, "--out", tmp_path / "run", "--validation-queries", file, *words, status=2
    )
    assert cause in said.err


@pytest.mark.slow
def test_a_large_network_is_compared_on_some_of_its_queries(sprank, tmp_path, monkeypatch):
    tables = random_network(queries=230)
    monkeypatch.setattr(
        splits, "_COMPARED_WORK", 30 * (len(tables["nodes"]) + len(tables["edges"]))
    )
    data = write_tables(tmp_path / "data", tables)
    said = sprank("train", data, "--out", tmp_path / "run", "--steps", 0, "--test-share", 0)
    assert "Comparing on 30 of the 230" in said.err
    assert "On 30 queries" in said.out
    assert "pagerank_hops" not in json.loads((tmp_path / "run/metrics.json").read_text())


@pytest.mark.slow
@pytest.mark.parametrize(("flags", "queries"), [(["--hops", 2], 200), ([], 24)])
def test_a_vast_network_is_compared_with_a_short_pagerank(
    sprank, tmp_path, monkeypatch, flags, queries
):
    monkeypatch.setattr(splits, "_COMPARED_WORK", 1)
    data, run = write_tables(tmp_path / "data", random_network(queries=230)), tmp_path / "run"
    said = sprank("train", data, "--out", run, "--steps", 0, "--test-share", 0, *flags)
    assert "PageRank cut after 4 hops" in said.err
    metrics = json.loads((run / "metrics.json").read_text())
    assert (metrics["pagerank_hops"], metrics["queries"]) == (4, queries)

    (tmp_path / "cut.json").write_bytes(Model(hops=[1] * 5).to_json())
    (tmp_path / "ids").write_text("\n".join(pd.read_parquet(run / "metrics.parquet")["query"]))
    said = sprank("evaluate", data, tmp_path / "cut.json", "--queries", tmp_path / "ids", "--json")
    assert list(json.loads(said.out)["models"].values()) == [metrics["models"]["pagerank"]]
    sprank("report", run)
    assert "PageRank is cut after 4 hops" in (run / "report.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("wins", [False, True])
def test_on_a_vast_network_the_preset_takes_no_walk_without_an_end(
    sprank, tmp_path, monkeypatch, wins
):
    monkeypatch.setattr(splits, "_COMPARED_WORK", 1)
    preset = Preset(menus=TUNING_PLANS[-1:], adam=Adam(steps=3))
    monkeypatch.setattr("sprank.training.recipe.Preset", lambda: preset)
    monkeypatch.setattr("sprank.training.validation.Candidate.beats", lambda *_: wins)
    hop_weights, walk = set(), network.walk
    monkeypatch.setattr(network, "walk", lambda *a: hop_weights.add(len(a[1].hops)) or walk(*a))
    data = write_tables(tmp_path / "data", random_network(queries=40))
    sprank("train", data, "--out", tmp_path / "run", "--preset", "quality")
    assert hop_weights == {1, 3, 5}
    assert bool(Model.load(tmp_path / "run").weights) == wins


def trained(sprank, monkeypatch, data, run, *flags, **fields):
    """A small preset's result and candidates. Only its last change helps."""
    first = {"link": "exp", "stay": True, "loss": "listwise", "method": "lbfgs", "l2": 1e4}
    changes = {"transforms": ["log", "query"]}, {"l2": 1e6}, {"l2": 0.01}
    plan = TuningPlan(first=first | {"transforms": ["query", "rank"]}, changes=changes)
    preset = Preset(menus=[plan], checks=(12,), **fields)
    monkeypatch.setattr("sprank.training.recipe.Preset", lambda: preset)
    sprank("train", data, "--out", run, "--preset", "quality", *flags)
    return result(run), json.loads((run / "findings.json").read_text())["candidates"][:4]


@pytest.mark.slow
@pytest.mark.parametrize("shared", [False, True])
def test_caches_threads_and_workers_never_change_a_result(sprank, tmp_path, monkeypatch, shared):
    tables = random_network(queries=24) if shared else random_tables(queries=24)
    tables["nodes"].iloc[::3, -1] = np.nan
    data, flags = write_tables(tmp_path / "data", tables), ("--fill", "mean", "--threads")
    monkeypatch.setattr("sprank.threads.LEAST_SHARE", 1)
    cached = trained(sprank, monkeypatch, data, tmp_path / "cached", *flags, 3)
    assert not inputs._caches
    on_ray = trained(sprank, monkeypatch, data, tmp_path / "ray", *flags, 1, "--workers", 2)
    assert on_ray == cached
    monkeypatch.setattr(inputs, "_CACHE_BYTES", -1)

    def uncached(dataset, model, side, chosen):
        return scaling._summaries(dataset, model, side, chosen, model.inputs(side))

    monkeypatch.setattr("sprank.training.inputs.summarise", uncached)
    assert trained(sprank, monkeypatch, data, tmp_path / "plain", *flags, 1) == cached


@pytest.mark.slow
def test_screening_drops_a_bad_change_and_refits_a_good_one(sprank, tmp_path, monkeypatch):
    data = write_random(tmp_path / "data", queries=40)
    (model, _), screened = trained(sprank, monkeypatch, data, tmp_path / "screened")
    monkeypatch.setattr(Tuning, "_screen", lambda *_: None)
    (expected, _), full = trained(sprank, monkeypatch, data, tmp_path / "full")
    assert [(c["steps"], c["kept"]) for c in screened[2:]] == [(3, False), (12, True)]
    assert (model, screened[3]) == (expected, full[3])


@pytest.mark.slow
def test_a_warm_start_has_never_seen_its_validation_queries(sprank, tmp_path, monkeypatch):
    seen, warm, run = {}, [], Stage.run

    def spied(stage, name, steps, keep=None):
        model = run(stage, name, steps, keep)
        if stage.warm_start:
            warm.append(seen[repr(stage.warm_start)] == stage.training.tolist())
        elif keep:
            seen.update({repr(stage.space.named(x)): stage.training.tolist() for x in keep})
        return model

    monkeypatch.setattr(Stage, "run", spied)
    trained(sprank, monkeypatch, write_random(tmp_path / "data", queries=24), tmp_path / "run")
    assert warm == [True] * 9
