"""From scores to a ranking's order, with ties broken as in trec_eval."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sprank import threads
from sprank.arrays import Floats, Indices, Ints, groups_of, sizes_of
from sprank.errors import InputError

ROUNDING = 1e-13


def finite(scores: Floats) -> Floats:
    if not np.isfinite(scores).all():
        raise InputError("The scores overflow. Scale the features, or use smaller weights.")
    return scores


def order_within(starts: Ints, *keys: NDArray[Any]) -> Ints:
    """The order of each query's rows, by the last key first."""

    def sort(queries: slice) -> Ints:
        own = starts[queries.start : queries.stop + 1]
        return own[0] + np.lexsort([*(key[own[0] : own[-1]] for key in keys), groups_of(own)])

    if len(starts) == 2:
        return np.lexsort(keys)
    return np.concatenate(threads.map(sort, threads.shares(100 * sizes_of(starts))))


def tied(scores: Floats, starts: Ints) -> Floats:
    """Make equal the scores that differ by rounding alone, as those of symmetric nodes do."""
    query = groups_of(starts)
    order = order_within(starts, -scores)
    ordered, apart = scores[order], np.ones(len(scores), bool)
    apart[1:] = ~(ordered[:-1] - ordered[1:] <= ROUNDING * ordered[1:])
    apart[1:] |= query[1:] != query[:-1]
    out = np.empty(len(scores))
    out[order] = ordered[apart][apart.cumsum() - 1]
    return out


def best_first(scores: Floats, text_order: NDArray[Any], starts: Ints) -> Ints:
    """Each query's rows by score; ties go to the node whose id is last as text."""
    return order_within(starts, -text_order, -scores)


def sorted_nodes(nodes: Indices, scores: Floats, starts: Ints) -> tuple[Ints, Floats]:
    """Each query's nodes of a network by falling score, and their scores with ties made equal."""
    places, scores = nodes.astype(np.int64), tied(finite(scores), starts)
    order = best_first(scores, places, starts)
    return places[order], scores[order]
