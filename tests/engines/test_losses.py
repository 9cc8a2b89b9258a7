"""Every loss that can be chosen works on both kinds of data, and one that cannot says so."""

from typing import get_args, get_type_hints

import numpy as np
import pytest

from sprank import InputError, SupervisedPageRank
from sprank.engines.losses import LOSSES, Loss, LossKind, LossName
from sprank.model.space import Space
from tests.engines.test_network_engine import engine_on
from tests.networks import network_model, random_network, written_out

NETWORK = random_network(1, degree=6, queries=3, grades=(2, 0, 1))
SPACE = Space(network_model(1, "exp", stay=True), tolerance=1e-12)


def gradients(tables, loss):
    engine, queries = engine_on(tables, SPACE, loss)
    found = engine.gradients(queries, SPACE.start, 1e-12)
    assert found[:, :1] == pytest.approx(engine.losses(queries, SPACE.start[None], 1e-12))
    return found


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


@pytest.mark.parametrize(
    ("tables", "file"),
    [(NETWORK, "kernels/network/losses.py"), (written_out(NETWORK), "kernels/losses.py")],
)
def test_a_loss_that_an_engine_lacks_is_an_error(tables, file, monkeypatch):
    monkeypatch.setitem(LOSSES, "listwise", LossKind(kernel=len(LOSSES)))
    with pytest.raises(InputError, match=f"This loss has no branch in {file}"):
        SupervisedPageRank(method="lbfgs", loss="listwise").fit(tables)
