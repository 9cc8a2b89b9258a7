"""`pass`, `hops` and the loss `top`, in both engines."""

import heapq
import itertools
import json
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

from sprank import InputError, SupervisedPageRank
from sprank.commands.explain import explain
from sprank.commands.explain.paths import likeliest_walks
from sprank.datasets.dataset import Placement
from sprank.engines.losses import Loss
from sprank.model import Model
from sprank.model.space import Space
from tests.data import dense_scores, source_of, write_random, write_tables
from tests.engines.test_network_engine import SEEDS, chain, engine_on, scores_of, worst_l1
from tests.networks import network_model, random_network, written_out

HOPS = [(), (1,), (0, 0, 1), (1, 0.4, 2, 0.1), (0.5,) * 9]


def longer(model, seed, passes, hops):
    """The weights of `pass` are large enough to reach the cap."""
    rng = np.random.default_rng(seed)
    block = {"pass": {name: rng.uniform(-1, 1) for name in ("f0", "f1", "s0")}} if passes else {}
    return model.but(weights=model.weights | block, hops=tuple(map(float, hops)))


@pytest.mark.slow
@settings(max_examples=40)
@given(
    seed=SEEDS,
    passes=st.booleans(),
    hops=st.sampled_from(HOPS),
    link=st.sampled_from(["linear", "exp"]),
    stay=st.booleans(),
    degree=st.sampled_from([0.7, 3, 12]),
)
def test_both_engines_equal_a_dense_solve(seed, passes, hops, link, stay, degree):
    tables = random_network(seed, 40, degree, 3)
    model = longer(network_model(seed, link, stay, -1, 1 + stay / 3), seed, passes, hops)
    assert worst_l1(scores_of(tables, model), tables, model) <= (1e-12 if hops else 1e-6)
    assert worst_l1(scores_of(written_out(tables), model), tables, model) <= 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["network", "auto", "series"])
@pytest.mark.parametrize(("passes", "hops"), [(True, ()), (False, HOPS[3]), (True, HOPS[3])])
@pytest.mark.parametrize(
    ("link", "stay", "loss"),
    [("linear", False, "hinge"), ("exp", True, "top"), ("exp", False, "listwise")],
)
def test_gradients_equal_finite_differences(kind, passes, hops, link, stay, loss):
    tables = random_network(1, 60, 7, 9, (2, 1, 0))
    model = longer(network_model(5, link, stay, -0.3), 1, passes, hops)
    space = Space(model, True, stay, "series" if kind == "series" else "auto", 1e-13, bool(hops))
    tables = tables if kind == "network" else written_out(tables)
    engine, queries = engine_on(
        tables, space, Loss(loss, unjudged="zero" if kind == "network" else "skip")
    )
    steps = 1e-6 * np.eye(len(space.start))
    ahead, behind = (
        np.array(
            [engine.losses(queries, space.start[None] + step, 1e-13).sum() for step in s * steps]
        )
        for s in (1, -1)
    )
    gradient = engine.gradients(queries, space.start, 1e-13).sum(0)[1:]
    assert np.abs(gradient).max() > 1e-6
    assert gradient == pytest.approx((ahead - behind) / 2e-6, abs=1e-5 * np.abs(gradient).max())


@pytest.mark.slow
@pytest.mark.parametrize("hops", [(), HOPS[3]])
@pytest.mark.parametrize("link", ["linear", "exp"])
def test_a_query_does_not_depend_on_those_that_walk_with_it(link, hops):
    model = longer(network_model(2, link, True, -0.2), 2, True, hops)
    model.weights["restart"]["f0"] = 0.0
    space = Space(model, True, tolerance=1e-3, learns_hops=bool(hops))
    engine, queries = engine_on(
        random_network(4, 200, 2, 13), space, Loss("listwise", unjudged="zero")
    )
    alone = [engine.gradients(np.array([query]), space.start, 0)[0] for query in queries]
    assert np.array_equal(engine.gradients(queries, space.start, 0), alone)


@pytest.mark.slow
@pytest.mark.parametrize(("nodes", "depth"), [(30, 10), (300, 5)])
def test_the_loss_top_equals_its_definition(nodes, depth):
    tables, model = random_network(2, nodes, 4, 6, (2, 1, 0, -1)), network_model(0, "exp", True)
    whole, expected = written_out(tables), []
    scored = whole["nodes"].assign(score=dense_scores(whole, model)).merge(whole["labels"])

    def discount(rank):
        return expit((1.25 * depth - rank) / (0.4 * depth)) / np.log2(1 + rank)

    for _, rows in scored.groupby("query"):
        gains = np.sort(rows["label"].clip(0))[::-1]
        best = rows[rows["score"] > 1e-14].nlargest(10 * depth, "score")
        z = np.log(best["score"].to_numpy() + 1e-9 * rows["score"].sum())
        found = best["label"].clip(0) @ discount(0.5 + expit((z - z[:, None]) / 0.1).sum(1))
        expected.append(
            1 - found / (gains @ discount(1.0 + np.arange(len(gains)))) if gains[0] else 0
        )
    space = Space(model, tolerance=1e-13)
    for data, unjudged in ((tables, "zero"), (whole, "skip")):
        engine, queries = engine_on(data, space, Loss("top", unjudged=unjudged, depth=depth))
        assert engine.losses(queries, space.start[None], 1e-13)[:, 0] == pytest.approx(
            expected, abs=1e-7
        )
    assert np.ptp(expected) > 0.1


@pytest.mark.parametrize("hops", [[0, 0], [1e-300, 1e-295], [1, -1], [1] * 102])
def test_bad_hops(hops):
    with pytest.raises(InputError, match="hops"):
        Model.from_json(json.dumps({"format": 2, "hops": hops}).encode(), "it")


@pytest.mark.slow
@pytest.mark.parametrize("method", ["gf1", "gf2", "fast", "lbfgs", "adam"])
def test_every_method_learns_the_longer_walk(sprank, tmp_path, method):
    data, run = write_random(tmp_path / "data", queries=20), tmp_path / "run"
    flags = "--pass", "--hops", 3, "--loss", "top", "--method", method, "--steps", 150
    sprank("train", data, "--out", run, *flags, *(["--step-size", 0.3] if method == "gf1" else []))
    stored, metrics = (
        json.loads((run / f"{name}.json").read_text()) for name in ("model", "metrics")
    )
    assert (stored["format"], len(stored["hops"]), len(set(stored["hops"]))) == (2, 4, 4)
    sprank("report", run)
    assert all(
        words in (run / "report.html").read_text() for words in ("after 3 steps", "<h3>pass")
    )
    assert all(stored["weights"]["pass"].values())
    assert metrics["models"]["learned"]["ndcg@10"] > metrics["models"]["pagerank"]["ndcg@10"]
    assert (
        "hops comes from the init"
        in sprank("train", data, "--out", tmp_path / "b", "--init", run, "--hops", 2, status=2).err
    )


@pytest.mark.slow
@pytest.mark.parametrize("hops", [(), (0.5, 0, 2, 1)])
@pytest.mark.parametrize("on_network", [True, False])
def test_an_explanation_adds_up(on_network, hops):
    tables, model = (
        random_network(1, 12, 2.5, 2),
        longer(network_model(0, "exp", True), 0, True, hops),
    )
    source = source_of(tables if on_network else written_out(tables))
    for node, score in scores_of(tables, model)["q0"][:4].items():
        found = explain(source, model, "q0", node, 10_000 if hops else 50, Placement())
        assert found["score"] == pytest.approx(score, abs=1e-6)
        assert found["restart"]["share"] + sum(
            e["share"] for e in found["in_edges"]
        ) == pytest.approx(1)
        assert sum(found.get("hops", [1])) == pytest.approx(1)
        if hops and on_network:
            shares = [path["share"] for path in found["paths"]]
            assert shares == pytest.approx(sorted(shares, reverse=True))
            assert sum(shares) == pytest.approx(1)


@pytest.mark.parametrize("width", range(2, 9))
def test_the_search_for_walks_does_not_list_all_that_tie(monkeypatch, width):
    """Layers that are fully joined have width^12 equal walks."""
    pops, pop = itertools.count(), heapq.heappop

    def counted_pop(heap):
        assert next(pops) < 5 * 13
        return pop(heap)

    monkeypatch.setattr(heapq, "heappop", counted_pop)
    layer, i, j = np.indices((12, width, width)).reshape(3, -1)
    edges = layer * width + i, (layer + 1) * width + j, np.full(len(i), 0.85 / width)
    starts = (np.arange(13 * width) < width) / width
    found = likeliest_walks(starts, *edges, [1.0] * 13, 12 * width, 5)
    assert len(set(map(tuple, found))) == 5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("restart_prob", "weight"), [(1 - 1e-16, 30), (1 - 1e-16, -30), (1e-4, 900)]
)
def test_the_bound_holds_where_pass_is_far_from_the_restart_probability(restart_prob, weight):
    tables = random_network(1, 14)
    model = Model(restart_prob=restart_prob, weights={"pass": {"f0": weight}})
    found, expected = (scores_of(data, model) for data in (tables, written_out(tables)))
    assert found.sub(expected, fill_value=0).abs().groupby(level=0).sum().max() <= 1e-6


@pytest.mark.parametrize("restart_prob", [0.005, 0.01])
def test_pass_is_not_trained_from_its_cap(restart_prob):
    with pytest.raises(InputError, match="`restart_prob` above"):
        SupervisedPageRank(pass_=True, restart_prob=restart_prob).fit(random_network())


@pytest.mark.slow
def test_a_walk_too_short_to_reach_a_label_is_named():
    with pytest.warns(RuntimeWarning, match="learned nothing.*more than `hops` steps"):
        SupervisedPageRank(method="lbfgs", hops=1, loss="top").fit(
            chain(5, 1) | {"labels": pd.DataFrame({"query": ["q"], "node": "000003"})}
        )


def test_a_loaded_estimator_has_the_models_shape(tmp_path):
    longer(Model(), 0, True, HOPS[3]).save(tmp_path / "m.json")
    loaded = SupervisedPageRank.load(tmp_path / "m.json")
    assert (loaded.pass_, loaded.hops) == (True, 3)


@pytest.mark.slow
def test_a_dry_run_counts_the_terms_of_this_walk(sprank, tmp_path):
    def shown(*flags):
        said = sprank("train", write_tables(tmp_path, random_network()), "--dry-run", *flags).out
        return [float(re.search(rf"{row}\) +(\S+)", said)[1]) for row in ("in pi", "the series")]

    error, terms = shown("--pass")
    assert 2 * 0.99 ** (terms + 1) == pytest.approx(error, rel=0.02, abs=0)
    assert shown("--pass", "--hops", 2)[1] == 2


def test_a_node_beyond_the_hops_is_not_called_unconnected(sprank, tmp_path):
    Model(hops=(1.0, 1.0)).save(model := tmp_path / "m.json")
    data = write_tables(tmp_path / "data", chain(5, 1))
    said = sprank("explain", data, model, "--query", "q", "--node", "000003").out
    assert "never reaches it" in said
    assert "the model's hops" in said
