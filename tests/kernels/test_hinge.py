import numpy as np
import pytest

from sprank.datasets.batch import Judged
from sprank.engines.losses import Loss, Margins
from sprank.kernels.compile import kernel
from sprank.kernels.hinge import hinge
from sprank.kernels.losses import query_losses


@kernel
def compiled(kernel_labels, first, end, scores, grads):
    return hinge(kernel_labels, first, end, scores, grads)


@pytest.mark.slow
@pytest.mark.parametrize("margin", [0.01, 0.0, -0.02])
@pytest.mark.parametrize("grades", [3, 16, 17, 300, 10**9])
def test_a_long_list_has_the_loss_and_derivatives_of_its_pairs(grades, margin):
    random, first, end = np.random.default_rng(grades), 5, 1505
    labels = np.r_[np.zeros(first), np.sort(random.integers(grades, size=end - first))[::-1]]
    scores, grads = 100 + random.integers(400, size=end) / 4000, np.zeros(end)
    starts = np.array([0, first, end])
    judged = Judged(starts, np.arange(end), labels, starts, labels)
    loss = compiled(Loss(margins=Margins(margin)).labels(judged), first, end, scores, grads)

    own, labels = scores[first:], labels[first:]
    excess = np.maximum(own - own[:, None] + margin, 0) * (labels[:, None] > labels)
    assert loss == pytest.approx((excess**2).sum(), rel=1e-10)
    assert grads[first:] == pytest.approx(2 * (excess.sum(0) - excess.sum(1)), abs=1e-9)
    assert not grads[:first].any()


def test_short_and_long_lists_are_graded_side_by_side():
    """They take different kernels."""
    random, sizes = np.random.default_rng(0), [4, 0, 257, 258, 1, 600]
    starts = np.cumsum([0, *sizes])
    labels = np.concatenate([np.arange(size) < size / 2 for size in sizes]) * 1.0
    scores, found = random.random((2, starts[-1])), np.full((len(sizes), 2), np.nan)
    kernel_labels = Loss().labels(Judged(starts, np.arange(starts[-1]), labels, starts, labels))
    query_losses(kernel_labels, np.arange(len(sizes)), scores, found)
    for losses, own, grades in zip(
        found, *(np.split(a, starts[1:-1], axis=-1) for a in (scores, labels)), strict=True
    ):
        excess = own[:, None, grades == 0] - own[:, grades == 1, None] + 0.01
        assert losses == pytest.approx((np.maximum(excess, 0) ** 2).sum(axis=(1, 2)))
