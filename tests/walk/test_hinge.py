import numpy as np
import pytest

from sprank.graphs.batch import Judged
from sprank.ranking.losses import Loss, Margins
from sprank.walk.compile import kernel
from sprank.walk.hinge import hinge


@kernel
def compiled(grading, first, end, scores, slopes):
    return hinge(grading, first, end, scores, slopes)


@pytest.mark.slow
@pytest.mark.parametrize("margin", [0.01, 0.0, -0.02])
@pytest.mark.parametrize("grades", [3, 16, 17, 300, 10**9])
def test_a_long_list_has_the_loss_and_slopes_of_its_pairs(grades, margin):
    random, first, end = np.random.default_rng(grades), 5, 1505
    labels = np.r_[np.zeros(first), np.sort(random.integers(grades, size=end - first))[::-1]]
    scores, slopes = 100 + random.integers(400, size=end) / 4000, np.zeros(end)
    starts = np.array([0, first, end])
    judged = Judged(starts, np.arange(end), labels, starts, labels)
    loss = compiled(Loss(margins=Margins(margin)).grading(judged), first, end, scores, slopes)

    own, labels = scores[first:], labels[first:]
    excess = np.maximum(own - own[:, None] + margin, 0) * (labels[:, None] > labels)
    assert loss == pytest.approx((excess**2).sum(), rel=1e-10)
    assert slopes[first:] == pytest.approx(2 * (excess.sum(0) - excess.sum(1)), abs=1e-9)
    assert not slopes[:first].any()
