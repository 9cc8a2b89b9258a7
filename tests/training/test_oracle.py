"""The losses and their gradients."""

import math
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sprank.datasets.batch import Judged
from sprank.engines.losses import Loss, Margins
from sprank.errors import InputError
from sprank.kernels import exact
from sprank.kernels.losses import query_losses
from sprank.model import Model
from sprank.model.space import Space
from sprank.training.oracle import error_gain, open_oracle
from tests.data import dense_scores, loaded, random_model, random_tables


@contextmanager
def oracle_on(tables, space, loss, weights=None):
    with loaded(tables) as dataset:
        weights = np.ones(len(dataset.queries)) if weights is None else weights
        with open_oracle(dataset, space, loss, weights) as oracle:
            yield oracle


def loss_of(tables, model, loss, weights=None):
    space = Space(model)
    with oracle_on(tables, space, loss, weights) as oracle:
        return oracle.losses(space.start[None], 1e-13)[0]


def by_listing_pairs(tables, model, loss):
    """Each query's loss, from its definition."""
    scored = tables["nodes"].assign(score=dense_scores(tables, model)).merge(tables["labels"])
    for _, rows in scored.groupby("query"):
        grade, score = rows["label"].to_numpy(float), rows["score"].to_numpy()
        better, worse = np.nonzero(grade[:, None] > grade)
        raised, gaps, gains = (
            score + 1e-9 * score.sum(),
            grade[better] - grade[worse],
            grade - grade.min(),
        )
        if not len(better):
            yield 0.0
        elif loss.name == "hinge":
            special = dict(loss.margins.by_grades)
            pairs = zip(grade[better], grade[worse], strict=True)
            margins = np.array([special.get(pair, loss.margins.default) for pair in pairs])
            yield (np.maximum(score[worse] - score[better] + margins, 0) ** 2).sum()
        elif loss.name == "pairwise":
            yield np.average(np.log1p(raised[worse] / raised[better]), weights=gaps)
        else:
            lower = np.bincount(better, raised[worse], len(score))
            yield np.average(-np.log(raised / (raised + lower)), weights=gains)


LOSSES = [
    Loss(),
    Loss(margins=Margins.parse(-0.002)),
    Loss(margins=Margins.parse("0.001,3:0=0.05,2:1=0.02")),
    Loss("pairwise"),
    Loss("listwise"),
]


@pytest.mark.slow
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(("queries", "nodes"), [(12, 30), (1, 1500)])
def test_losses_equal_their_definitions(loss, queries, nodes):
    tables, model = random_tables(1, queries, nodes, degree=4), random_model(1, "exp", stay=True)
    expected = np.mean(list(by_listing_pairs(tables, model, loss)))
    assert expected > 0
    assert loss_of(tables, model, loss) == pytest.approx(expected, rel=1e-7)


def test_query_weights_make_a_weighted_mean():
    tables, model, weights = random_tables(queries=4), random_model(0), np.array([0, 1, 2.5, 4])
    expected = np.average(list(by_listing_pairs(tables, model, Loss())), weights=weights)
    assert loss_of(tables, model, Loss(), weights) == pytest.approx(expected, rel=1e-9)


def test_forty_million_pairs():
    nodes = pd.DataFrame({"query": "q", "node": np.arange(10_000).astype(str)})
    edges = pd.DataFrame({"query": "q", "source": nodes["node"], "target": nodes["node"]})
    tables = {"nodes": nodes, "edges": edges, "labels": nodes.assign(label=np.arange(10_000) % 5)}
    assert loss_of(tables, Model(), Loss()) == pytest.approx(4000)


def test_a_negative_label_makes_a_pair_and_an_absent_node_makes_none():
    tables = random_tables(queries=1)
    tables["labels"] = pd.DataFrame({"query": "q0", "node": ["n0", "n1", "?"], "label": [-2, 1, 5]})
    with loaded(tables) as dataset:
        assert list(dataset.pairs("skip")) == [1]


def assert_gradient_matches(tables, space, loss):
    with oracle_on(tables, space, loss) as oracle:
        value, *gradient = oracle.gradient(space.start, 1e-13)
        steps = 1e-6 * np.eye(len(space.start))
        ahead, behind = (
            np.array([oracle.losses(space.start[None] + step, 1e-13)[0] for step in sign * steps])
            for sign in (1, -1)
        )
        assert value == oracle.losses(space.start[None], 1e-13)[0]
    assert np.abs(gradient).max() > 1e-6
    assert gradient == pytest.approx((ahead - behind) / 2e-6, abs=1e-5 * np.abs(gradient).max())


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["auto", "series"])
@pytest.mark.parametrize("degree", [1.5, 8])
@pytest.mark.parametrize("stay", [False, True])
@pytest.mark.parametrize("link", ["linear", "exp"])
@pytest.mark.parametrize("loss", LOSSES[2:], ids=lambda loss: loss.name)
def test_gradients_equal_finite_differences(loss, link, stay, degree, solver):
    """Degree 8 leaves a core to iterate on. Some linear weights are cut to 0."""
    space = Space(random_model(5, link, stay, least=-0.3), True, stay, solver)
    assert_gradient_matches(random_tables(2, 3, 96, degree), space, loss)


@pytest.mark.slow
def test_the_gradient_of_the_sorted_hinge():
    tables = random_tables(3, queries=1, nodes=3000, degree=3)
    assert tables["labels"]["label"].value_counts().min() > 128
    assert_gradient_matches(tables, Space(random_model(0)), Loss(margins=Margins(0.0002)))


@pytest.mark.slow
@given(
    seed=st.integers(0, 10**6),
    tolerance=st.sampled_from([1e-3, 1e-6, 1e-9]),
    margin=st.sampled_from([0.0, 0.01, 1.0]),
    solver=st.sampled_from(["auto", "series"]),
)
def test_lemma_1(seed, tolerance, margin, solver):
    """With one pair in each query, the bound is a few times the tolerance."""
    tables, model = random_tables(seed, 2, 60, degree=8), random_model(seed)
    largest = tables["nodes"].loc[dense_scores(tables, model).sort_values().index].groupby("query")
    tables["labels"] = largest.tail(2).sort_values("query", kind="stable").assign(label=[1, 0] * 2)
    space, loss = Space(model, solver=solver), Loss(margins=Margins(margin))
    with oracle_on(tables, space, loss) as oracle:
        inexact = oracle.losses(space.start[None], tolerance)[0]
    exact_loss = np.mean(list(by_listing_pairs(tables, model, loss)))
    assert abs(inexact - exact_loss) <= error_gain(1, loss.margins) * tolerance


@pytest.mark.parametrize("tolerance", [1e-2, 1e-4, 1e-7])
def test_lemma_1s_bound_is_nearly_reached(tolerance):
    """The series sends nearly all to the worse node, and its error all lies on the one pair."""
    nodes = pd.DataFrame({"query": "q", "node": ["a", "b"], "seed": [True, False]})
    edges = pd.DataFrame({"query": "q", "source": ["a", "b"], "target": "b"})
    tables = {"nodes": nodes, "edges": edges, "labels": nodes.assign(label=[1, 0])}
    with oracle_on(tables, Space(Model(), solver="series"), Loss(margins=Margins(0))) as oracle:
        error = abs(oracle.losses(np.empty((1, 0)), tolerance)[0] - 0.7**2)
    assert 0.03 < error / (error_gain(1, Margins(0)) * tolerance) <= 1


def test_lemma_1s_constant():
    assert error_gain(8, Margins(0.5)) == pytest.approx(4 * (2 * 4 + 2 * 0.5 * math.sqrt(8)))


@given(st.lists(st.floats(-1e300, 1e300), max_size=30), st.integers(0, 30))
def test_exact_sums_do_not_depend_on_the_split(values, cut):
    terms = np.array(values).reshape(-1, 1)
    whole = exact.total([exact.partial_sum(terms)])
    assert whole == exact.total([exact.partial_sum(terms[cut:]), exact.partial_sum(terms[:cut])])
    assert whole[0] == pytest.approx(math.fsum(values), rel=1e-15, abs=0)


@pytest.mark.parametrize("bad", [np.inf, -np.inf, np.nan])
def test_a_sum_with_a_term_that_is_not_finite_is_nan(bad):
    assert np.isnan(exact.total([exact.partial_sum(np.array([[1.0], [bad]]))]))


@pytest.mark.parametrize("text", ["", "x", "nan", "0:2=1", "2:0", "1,2", "2:0=1,2:0=2", "2:1:0=1"])
def test_bad_margins(text):
    with pytest.raises(InputError, match="BETTER:WORSE"):
        Margins.parse(text)


@given(st.text("0123456789.,:=-e", max_size=14))
def test_any_margin_text_is_read_back_or_refused(text):
    try:
        margins = Margins.parse(text)
    except InputError:
        return
    assert Margins.parse(str(margins)) == margins


@pytest.mark.slow
@pytest.mark.parametrize("stay", [{}, {"stay": {"f2": 0.5}}])
def test_the_gradient_at_a_bound_sees_the_nodes_that_a_weight_would_reach(stay):
    tables = random_tables(degree=0.5)
    tables["nodes"].loc[tables["nodes"]["node"] != "n0", "f0"] = 0
    space = Space(Model(weights={"restart": {"f0": 1, "f1": 0}, **stay}))
    with oracle_on(tables, space, Loss()) as oracle:
        step = 1e-8 * np.eye(len(space.start))[1]
        before, after = oracle.losses(np.array([space.start, space.start + step]), 1e-13)
        assert oracle.gradient(space.start, 1e-13)[2] == pytest.approx(
            (after - before) / 1e-8, rel=1e-3
        )


def test_an_unknown_kind_of_loss_is_no_other_loss():
    starts, grades = np.array([0, 2]), np.array([1.0, 0.0])
    known = Loss("listwise").labels(Judged(starts, np.arange(2), grades, starts, grades))
    out = np.empty((1, 1))
    arguments = np.array([0]), np.array([[0.5, 0.5]]), out
    query_losses(known, *arguments)
    assert out.item() == pytest.approx(math.log(2))
    with pytest.raises(InputError, match="This loss has no branch"):
        query_losses(known._replace(kind=-1), *arguments)
