"""Orders, NDCG as trec_eval's `ndcg_cut` defines it, and the paired t-test."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sprank.arrays import Floats, Ints, groups_of, reduce_groups, streak_starts
from sprank.errors import InputError

CUTS = (3, 5, 10)
METRICS = ("loss", *(f"ndcg@{cut}" for cut in CUTS))

_ROUNDING = 1e-13


def finite(scores: Floats) -> Floats:
    if not np.isfinite(scores).all():
        raise InputError("The scores overflow. Scale the features, or use smaller weights.")
    return scores


def tied(scores: Floats, starts: Ints) -> Floats:
    """Make equal the scores that differ by rounding alone, as those of symmetric nodes do."""
    query = groups_of(starts)
    order = np.lexsort([-scores, query])
    ordered, apart = scores[order], np.ones(len(scores), bool)
    apart[1:] = ~(ordered[:-1] - ordered[1:] <= _ROUNDING * ordered[1:])
    ties = streak_starts(query, np.cumsum(apart))
    out = np.empty(len(scores))
    out[order] = np.repeat(ordered[ties[:-1]], np.diff(ties))
    return out


def best_first(scores: Floats, text_order: NDArray[Any], starts: Ints) -> Ints:
    """Each query's rows by score; ties go to the node whose id is last as text."""
    return np.lexsort([-text_order, -scores, groups_of(starts)])


def ndcg(grades: Floats, starts: Ints, ideal_grades: Floats, ideal_starts: Ints) -> Floats:
    """[query, cut], from grades in rank order and all of each query's grades, best first."""
    found, ideal = _dcg(grades, starts), _dcg(ideal_grades, ideal_starts)
    return np.divide(found, ideal, out=np.zeros_like(found), where=ideal > 0)


def _dcg(grades: Floats, starts: Ints) -> Floats:
    places = np.arange(len(grades)) - starts[groups_of(starts)]
    gains = np.maximum(grades, 0) / np.log2(places + 2)
    return np.column_stack([reduce_groups(np.add, gains * (places < k), starts, 0.0) for k in CUTS])


def paired_test(values: Floats, baseline: Floats) -> dict[str, float | None]:
    """The mean difference, the half-width of its 95% interval, and the two-sided p-value."""
    from scipy.special import stdtr, stdtrit  # a slow import, and only needed here

    differences = values - baseline
    count, mean = len(differences), float(differences.mean())
    if count < 2:
        return {"difference": mean, "interval": None, "p": None}
    error = float(differences.std(ddof=1)) / math.sqrt(count)
    p = 2 * float(stdtr(count - 1, -abs(mean) / error)) if error else float(mean == 0)
    return {"difference": mean, "interval": error * float(stdtrit(count - 1, 0.975)), "p": p}
