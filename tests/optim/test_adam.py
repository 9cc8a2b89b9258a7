"""Adam, against a plain statement of it and on known minima."""

import math

import numpy as np
import pytest

from sprank import InputError
from sprank.optim import minimize

CURVATURES, CENTRE = np.array([5, 1, 0.1]), np.array([1.0, -2.0, 3.0])


def adam(scale=1.0, **options):
    return minimize(
        lambda x, _: scale * (CURVATURES @ (x - CENTRE) ** 2) / 2,
        np.zeros(3),
        gradient=lambda x: scale * (CURVATURES * (x - CENTRE)),
        method="adam",
        **options,
    )


def test_adam_equals_a_plain_one():
    expected = []
    for curvature, centre in zip(CURVATURES, CENTRE, strict=True):
        x = m = v = 0.0
        for t in range(1, 61):
            g = curvature * (x - centre)
            m, v = 0.9 * m + 0.1 * g, 0.999 * v + 0.001 * g**2
            rate = 0.1 * (5001 - t) / 5000
            x = max(x - rate * (m / (1 - 0.9**t)) / math.sqrt(v / (1 - 0.999**t)), -1.5)
        expected.append(x)
    assert adam(steps=60, step_size=0.1, lower=-1.5).point == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("options", "minimum"),
    [
        ({}, CENTRE),
        ({"lower": 0}, [1, 0, 3]),
        ({"l2": 1}, CURVATURES * CENTRE / (CURVATURES + 1)),
    ],
)
def test_adam_finds_known_minima(options, minimum):
    assert adam(**options).point == pytest.approx(minimum, abs=1e-5)


@pytest.mark.parametrize("scale", [2.0**-60, 2.0**60])
def test_the_scale_of_the_function_changes_no_step(scale):
    assert adam(scale, steps=50).point.tolist() == adam(steps=50).point.tolist()


def test_steps_only_cut_it_short():
    assert adam(steps=10).history.tolist() == adam(steps=30).history[:11].tolist()


def test_a_flat_function_leaves_it_at_the_start():
    assert not adam(0.0, steps=3).point.any()


def test_it_refuses_what_it_cannot_use():
    with pytest.raises(InputError, match="adam needs a `gradient`"):
        minimize(lambda x, _: 0.0, [1.0], method="adam")
    with pytest.raises(InputError, match="no use for radius"):
        adam(radius=1)
