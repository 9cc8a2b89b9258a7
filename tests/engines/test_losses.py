"""Every loss in the table equals its definition on both engines."""

from typing import get_args, get_type_hints

import numpy as np
import pytest
from scipy.special import expit

from sprank import InputError, SupervisedPageRank
from sprank.engines.losses import Loss
from sprank.losses import LOSSES, LossKind, LossName
from sprank.model.space import Space
from tests.data import dense_scores
from tests.engines.test_network_engine import engine_on
from tests.networks import network_model, random_network, written_out

NETWORK = random_network(1, degree=6, queries=3, grades=(2, 0, 1))
SPACE = Space(network_model(1, "exp", stay=True), tolerance=1e-12)


def hinge(grades, scores):
    return (np.maximum(scores - scores[:, None] + 0.01, 0) ** 2)[grades[:, None] > grades].sum()


def pairwise(grades, scores):
    gaps, raised = np.maximum(grades[:, None] - grades, 0), scores + 1e-9 * scores.sum()
    return np.average(np.log1p(raised / raised[:, None]), weights=gaps)


def listwise(grades, scores):
    raised = scores + 1e-9 * scores.sum()
    lower = (grades[:, None] > grades) @ raised
    return np.average(-np.log(raised / (raised + lower)), weights=grades - grades.min())


def top(grades, scores, depth=10):
    def discount(rank):
        return expit((1.25 * depth - rank) / (0.4 * depth)) / np.log2(1 + rank)

    gains, found = grades.clip(0), scores > 1e-14
    z = np.log(scores[found] + 1e-9 * scores.sum())
    ranks = 0.5 + expit((z - z[:, None]) / 0.1).sum(axis=1)
    ideal = np.sort(gains)[::-1] @ discount(1.0 + np.arange(len(gains)))
    return 1 - gains[found] @ discount(ranks) / ideal


DEFINITIONS = {"hinge": hinge, "pairwise": pairwise, "listwise": listwise, "top": top}
"""One query's loss, from the grades and the scores of its judged nodes. The grades differ."""


def by_definition(name, tables, phi):
    """Each query's loss, from a dense solve."""
    scored = tables["nodes"].assign(score=dense_scores(tables, SPACE.model_at(phi)))
    queries = scored.merge(tables["labels"]).groupby("query")
    lists = (rows[["label", "score"]].to_numpy(float).T for _, rows in queries)
    return np.array([DEFINITIONS[name](*own) if np.ptp(own[0]) else 0.0 for own in lists])


def gradients(tables, loss):
    engine, queries = engine_on(tables, SPACE, loss)
    found = engine.gradients(queries, SPACE.start, 1e-12)
    assert found[:, :1] == pytest.approx(engine.losses(queries, SPACE.start[None], 1e-12))
    return found


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["network", "per query"])
@pytest.mark.parametrize("unjudged", ["zero", "skip"])
@pytest.mark.parametrize("name", LOSSES)
def test_a_loss_and_its_gradient_equal_the_definition(name, unjudged, engine):
    network = random_network(3, degree=6, queries=4, grades=(2, 0, 1, -1, -1))
    tables = written_out(network, zeros=unjudged == "zero")
    if engine == "network":
        found = gradients(network, Loss(name, unjudged=unjudged))
    else:
        found = gradients(tables, Loss(name))
    assert found[:, 0] == pytest.approx(by_definition(name, tables, SPACE.start), rel=1e-6)
    direction = np.random.default_rng(0).normal(size=len(SPACE.start))
    ahead, behind = (
        by_definition(name, tables, SPACE.start + h * direction) for h in (1e-5, -1e-5)
    )
    assert np.abs(ahead - behind).max() > 1e-9
    assert found[:, 1:] @ direction == pytest.approx((ahead - behind) / 2e-5, rel=1e-4, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("unjudged", ["zero", "skip"])
@pytest.mark.parametrize("name", LOSSES)
def test_both_engines_give_the_same_loss_and_gradient(name, unjudged):
    expected = gradients(written_out(NETWORK, zeros=unjudged == "zero"), Loss(name))
    assert np.isfinite(expected).all()
    assert expected[:, 1:].any()
    found = gradients(NETWORK, Loss(name, unjudged=unjudged))
    assert found == pytest.approx(expected, rel=1e-6, abs=1e-9)


def test_both_front_ends_offer_every_loss(sprank):
    parameter = get_type_hints(SupervisedPageRank)["loss"]
    assert get_args(parameter) == get_args(LossName) == tuple(LOSSES)
    assert f"[{'|'.join(LOSSES)}]" in sprank("train", "--help").out


@pytest.mark.slow
@pytest.mark.parametrize("tables", [NETWORK, written_out(NETWORK)])
def test_a_loss_without_a_kernel_is_an_error(tables, monkeypatch):
    monkeypatch.setitem(LOSSES, "listwise", LossKind(kernel=len(LOSSES)))
    with pytest.raises(InputError, match=r"This loss has no branch in kernels/losses\.py"):
        SupervisedPageRank(method="lbfgs", loss="listwise").fit(tables)
