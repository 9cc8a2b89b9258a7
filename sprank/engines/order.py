"""From scores to a ranking's order, with ties broken as in trec_eval."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sprank.arrays import Floats, Indices, Ints, groups_of
from sprank.errors import InputError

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
    apart[1:] |= query[1:] != query[:-1]
    out = np.empty(len(scores))
    out[order] = ordered[apart][apart.cumsum() - 1]
    return out


def best_first(scores: Floats, text_order: NDArray[Any], starts: Ints) -> Ints:
    """Each query's rows by score; ties go to the node whose id is last as text."""
    return np.lexsort([-text_order, -scores, groups_of(starts)])


def sorted_nodes(nodes: Indices, scores: Floats, starts: Ints) -> tuple[Ints, Floats]:
    """Each query's nodes of a network by falling score, and their scores with ties made equal."""
    places, scores = nodes.astype(np.int64), tied(finite(scores), starts)
    order = best_first(scores, places, starts)
    return places[order], scores[order]
