"""Under extreme models, scores meet their tolerance or a warning says that they may not."""

import json
import warnings
from contextlib import contextmanager
from decimal import Decimal, localcontext

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from sprank import InputError, Ranker
from sprank.model import Model
from tests.data import write_tables
from tests.networks import network_model, random_network, written_out
from tests.serving.support import estimator

WARNING = "may miss their tolerance"
WAYS = ["per query", "network", "top", "scores"]


def exact_scores(model, x, edges, seeds):
    """By Gaussian elimination in decimals, whose exponents have no limit to speak of."""

    def term(block, node):
        return Decimal(model.weights.get(block, {}).get("x", 0)) * Decimal(x[node])

    def shares(arguments):
        weights = [a.exp() if model.link == "exp" else max(a, Decimal(0)) for a in arguments]
        return [weight / (sum(weights) or 1) for weight in weights]

    with localcontext(prec=60, Emin=-(10**15), Emax=10**15):
        size, a, zero = len(x), Decimal(model.restart_prob), Decimal(0)
        start, steps = np.full(size, zero), np.full((size, size), zero)
        start[seeds] = shares([term("restart", seed) for seed in seeds])
        start[seeds] = start[seeds] if start.any() else Decimal(1) / len(seeds)
        for node in range(size):
            odds = (1 - a) / a * term("pass", node).exp()
            go = min(odds / (1 + odds), Decimal("0.99") if "pass" in model.weights else 1)
            targets = [target for source, target in edges if source == node]
            moves = shares([term("target", target) + model.equal_edges for target in targets])
            for target, move in zip(targets, moves, strict=True):
                steps[target, node] += go * move
        visits = _by_hops(steps, start, model.hops) if model.hops else _solved(steps, start)
        scores = [v ** Decimal(model.power) * term("stay", i).exp() for i, v in enumerate(visits)]
        total = sum(scores) or 1
        return np.array([float(score / total) for score in scores])


def _by_hops(steps, current, hops):
    visits = current * 0
    for weight in hops:
        visits, current = visits + Decimal(weight) * current, steps @ current
    return visits


def _solved(steps, start):
    """Only the pivots subtract, so the least visits have all their digits."""
    rows = np.column_stack([steps, start])
    for k in range(len(rows)):
        pivot, rows[k, k] = 1 - rows[k, k], 0
        rows[k] /= pivot
        for i in np.flatnonzero(rows[:, k]):
            share, rows[i, k] = rows[i, k], 0
            rows[i] += share * rows[k]
    return rows[:, -1]


def tables_of(way, x, edges, seeds):
    nodes = pd.DataFrame({"node": np.arange(len(x)), "x": np.array(x, float)})
    edges = pd.DataFrame(edges, columns=["source", "target"])
    if way != "per query":
        return {
            "nodes": nodes,
            "edges": edges,
            "seeds": pd.DataFrame({"query": "q", "node": seeds}),
        }
    nodes = nodes.assign(query="q", seed=nodes["node"].isin(seeds))
    return {"nodes": nodes, "edges": edges.assign(query="q")}


@contextmanager
def precision_warnings():
    found = []
    with warnings.catch_warnings(record=True, action="always") as caught:
        yield found
    found += [warning for warning in caught if WARNING in str(warning.message)]


def scored(way, model, x, edges, seeds, tolerance=1e-8):
    """The scores by node, and the number of warnings."""
    model, tables = estimator(model, tolerance=tolerance), tables_of(way, x, edges, seeds)
    with precision_warnings() as found:
        if way == "scores":
            mask = np.isin(np.arange(len(x)), seeds)
            rows = enumerate(Ranker(model).scores({"x": x}, np.array(edges).T, seeds=mask))
        elif way == "top":
            rows = Ranker(model, tables).top(seeds, len(x))
        else:
            rows = [(row["node"], row["score"]) for row in model.predict(tables).to_pylist()]
    scores = np.zeros(len(x))
    for node, score in rows:
        scores[int(node)] = score
    return scores, len(found)


def on_x(link="exp", **given):
    blocks = {"restart", "target", "stay", "pass_"}
    weights = {name.rstrip("_"): {"x": given.pop(name)} for name in blocks & given.keys()}
    return Model(link=link, weights=weights, **given)


FORK = [0, 1, 0], [(0, 1), (0, 2)], [0]


def chain(size):
    return [0] * size, [(i, i + 1) for i in range(size - 1)], [0]


@pytest.mark.slow
@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    ("model", "graph"),
    [
        (on_x(target=-680, stay=690), FORK),
        (on_x(restart_prob=0.99, power=0.01), chain(150)),
        (on_x(target=-2000, stay=1), FORK),
        (on_x(stay=5000), ([0, 1, 0], [(0, 2), (1, 2)], [0])),
        (on_x(power=0.001), ([0, 0, 0], [(0, 2), (1, 2)], [0])),
        (on_x("linear", target=-1, power=0.001), ([0, 1, -1], *FORK[1:])),
        (on_x(hops=(0, 0, 1), stay=1), FORK),
        (on_x("linear", target=1, stay=1e-308), ([1, 1e300, 1], *FORK[1:])),
    ],
)
def test_right_without_a_warning(way, model, graph):
    scores, warned = scored(way, model, *graph)
    assert np.abs(scores - exact_scores(model, *graph)).sum() <= 1e-8
    assert not warned


@pytest.mark.slow
@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    ("model", "graph"),
    [
        (on_x(target=-800, stay=810), FORK),
        (on_x(restart=-800, stay=810), ([0, 1], [(0, 0)], [0, 1])),
        (on_x(pass_=-300, stay=-250), ([1, 0], [(0, 1)], [0])),
        (on_x(restart_prob=0.99, power=0.01), chain(200)),
        (on_x(target=-800, hops=(0, 0, 1)), ([0, 1, 0], [(0, 1), (0, 2), (1, 0)], [0])),
        (on_x(stay=1e12), ([1, 1, 1], *FORK[1:])),
    ],
)
def test_wrong_with_one_warning(way, model, graph, caplog):
    scores, warned = scored(way, model, *graph)
    assert np.abs(scores - exact_scores(model, *graph)).sum() > 1e-8
    assert warned == caplog.text.count(f"The scores of 1 query {WARNING}") == 1


@pytest.mark.parametrize("way", WAYS[:2])
def test_the_commands_warn_once_with_a_count(way, sprank, tmp_path):
    tables = tables_of(way, *FORK) | {
        "labels": pd.DataFrame({"query": ["q"], "node": 1, "label": 1})
    }
    for name, rows in tables.items():
        if "query" in rows:
            tables[name] = pd.concat([rows, rows.assign(query="r")])
    data, model = write_tables(tmp_path / "data", tables), tmp_path / "model.json"
    explain = "explain", data, model, "--query", "q", "--node", 1
    commands = (
        ("rank", data, model, "--out", tmp_path / "out.csv"),
        ("evaluate", data, model),
        explain,
    )
    on_x(target=-800, stay=810).save(model)
    for command, count in zip(commands, ["2 queries", "2 queries", "1 query"], strict=True):
        assert sprank(*command).err.count(f"The scores of {count} may miss") == 1
    with pytest.warns(RuntimeWarning, match=WARNING):
        estimator(Model.load(model)).explain(data, query="q", node="1")
    on_x(target=-680, stay=690).save(model)
    for command in commands:
        assert "may miss" not in sprank(*command).err
    score = json.loads(sprank(*explain, "--json").out)["score"]
    assert score == pytest.approx(exact_scores(Model.load(model), *FORK)[1], abs=1e-8)


def extreme_case(seed):
    rng = np.random.default_rng(seed)
    size = int(rng.choice([3, 6, 12, 24]))
    pairs = rng.integers(size, size=(int(size * rng.choice([1, 2, 8])), 2))
    edges = [(i, i + 1) for i in range(rng.integers(size))] + list(map(tuple, pairs.tolist()))
    x, link = rng.choice([0, 0, 1, 1, 0.5, -1], size), rng.choice(["exp", "exp", "linear"])
    if link == "linear":
        x = np.abs(x) * 2.0 ** rng.choice([0, 0, -400, -900], size) - (rng.random(size) < 0.1)
    sizes = [1, 30, 240, 350, 690, 720, 1500]
    weights = {
        block: float(rng.choice(sizes) * rng.choice([-1, 1]))
        for block in ("restart", "target", "stay", "pass_")
        if rng.random() < (0.3 if block == "pass_" else 0.7)
    }
    if link == "linear" and "target" in weights:
        weights["target"] = 2.0 ** rng.choice([0, 500, 1000])
    elif "target" in weights and rng.random() < 0.5:
        weights["stay"] = -weights["target"] * rng.choice([1, 2])
    hops = [(), (), (), (1, 1, 1), (0, 0, 1), (1e-90, 0, 1e90, 1)][rng.integers(6)]
    model = on_x(
        str(link),
        restart_prob=rng.choice([0.001, 0.15, 0.15, 0.99, 1 - 1e-12]),
        power=rng.choice([1, 1, 0.001, 0.02, 0.5, 3, 40]),
        hops=hops,
        **weights,
    )
    seeds = sorted(rng.permutation(size)[: rng.integers(1, 4)].tolist())
    return model, (x.tolist(), edges, seeds), rng.choice([1e-2, 1e-6, 1e-8, 1e-11, 1e-13])


@pytest.mark.slow
@settings(max_examples=100)
@given(st.integers(0, 10**6))
@example(1122)
def test_no_score_is_wrong_in_silence(seed):
    model, graph, tolerance = extreme_case(seed)
    expected = exact_scores(model, *graph)
    for way in WAYS:
        try:
            scores, warned = scored(way, model, *graph, tolerance)
        except InputError as error:
            scores, warned = None, model.link == "linear" and "The scores overflow" in str(error)
        assert warned or np.abs(scores - expected).sum() <= tolerance, way


@pytest.mark.slow
@pytest.mark.parametrize("hops", [(), (0, 0, 1, 0.1)])
@pytest.mark.parametrize("power", [0.01, 1, 4])
@pytest.mark.parametrize("link", ["linear", "exp"])
def test_ordinary_models_get_no_warning(link, power, hops):
    """Some nodes cannot be reached, and some linear weights are cut to 0."""
    model = network_model(1, link, stay=True, least=-1, power=power)
    model = model.but(hops=hops, weights=model.weights | {"pass": {"f0": 0.5}})
    with precision_warnings() as found:
        for degree in (1, 12):
            network = random_network(2, degree=degree, queries=4)
            for tables in (network, written_out(network)):
                for tolerance in (None, 1e-11):
                    assert estimator(model, tolerance=tolerance).predict(tables)
    assert not found


@pytest.mark.slow
@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("hops", [(), (1, 1)])
@pytest.mark.parametrize("stay", [{}, {"power": 0.5}])
@pytest.mark.parametrize(("block", "seeds"), [("target", [0]), ("restart", [1, 2])])
def test_a_sum_of_weights_that_overflows_is_an_error(way, hops, stay, block, seeds):
    model, edges = on_x("linear", hops=hops, **stay, **{block: 1}), FORK[1]
    with pytest.raises(InputError, match="The scores overflow"):
        scored(way, model, [1, 1e308, 1e308], edges, seeds)
    large = scored(way, model, [1, 5e307, 5e307], edges, seeds)[0]
    assert large == pytest.approx(exact_scores(model, [1, 1, 1], edges, seeds), abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("way", WAYS[1:])
def test_a_walk_whose_residual_is_stuck_in_underflow_ends(way):
    size = 400
    graph = [1e308] * size, [(i, i) for i in range(size)], list(range(size))
    scores, _ = scored(way, on_x("linear", target=1, power=0.5), *graph, 1e-13)
    assert scores == pytest.approx(np.full(size, 1 / size))
