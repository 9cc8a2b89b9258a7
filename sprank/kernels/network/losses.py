"""Gather each query's scores from its lane for the loss, and scatter the derivatives back."""

from typing import NamedTuple

from sprank.arrays import Floats, Indices, Ints
from sprank.kernels.compile import inline, kernel
from sprank.kernels.layout import Labels, Negatives
from sprank.kernels.losses import negatives_needed, query_loss
from sprank.kernels.network.floor import list_all, list_nodes
from sprank.kernels.network.frontier import is_touched, mark, place_of
from sprank.kernels.network.layout import (
    D_REST,
    REST,
    SKIPPED,
    UNLISTED,
    Adjacency,
    Chain,
    Seeds,
    Walks,
)

_LEAST_REST = 1e-6
"""A smaller share of a total would keep too few digits as a difference."""


class NetworkLabels(NamedTuple):
    """A batch's labels, and the memory for their loss."""

    judged: Labels
    negatives: Ints
    """How many `Negatives` each query has."""
    margins: Floats
    """Between each judged node and grade 0."""
    scores: Floats
    """The judged nodes' scores. A query's negatives overwrite those of later queries."""
    grads: Floats


@kernel
def list_for_losses(
    queries: Ints, chain: Chain, seeds: Seeds, walks: Walks, labels: NetworkLabels
) -> None:
    """With a floor, list the nodes that each query's loss must see singly, and set its REST."""
    floor, starts, lists = chain.floor, labels.judged.starts, seeds.lists
    for at, query in enumerate(queries):
        judged, rest = labels.judged.nodes[starts[query] : starts[query + 1]], 0.0
        negatives = labels.negatives[query] if len(judged) else 0
        named = lists.nodes[lists.starts[query] : lists.starts[query + 1]]
        if negatives:
            list_nodes(chain, walks, at, named)
        if lists.allows[query]:
            negatives = 0  # all are listed now
        needed = negatives_needed(labels.judged, query, negatives) if negatives else 0
        if not needed or needed < negatives:
            others = len(judged) + len(named) + seeds.starts[query + 1] - seeds.starts[query]
            list_nodes(chain, walks, at, judged)
            list_nodes(chain, walks, at, floor.order[: needed + others if needed else 0])
        if needed < negatives:
            rest = floor.of_candidates - _listed_times(chain, walks, at)
        if negatives and not rest > _LEAST_REST * floor.of_candidates:
            list_all(chain, walks, at)
        walks.by_lane[REST, at] = rest * walks.by_lane[UNLISTED, at]


@inline
def _listed_times(chain: Chain, walks: Walks, at: int) -> float:
    """Of the candidates."""
    total = 0.0
    for place, node in enumerate(walks.reached[: walks.used[0]]):
        is_listed = chain.graph.candidate[node] & (walks.visits[place, at] > 0)
        total += chain.floor.times[node] * is_listed
    return total


@kernel
def group_losses(
    queries: Ints,
    graph: Adjacency,
    seeds: Seeds,
    walks: Walks,
    labels: NetworkLabels,
    out: Floats,
    d_score: Floats,
) -> None:
    """Fill out[lane] and, unless it is empty, d_score[place in `reached`, lane]."""
    scores, grads, reached = labels.scores, labels.grads, walks.reached[: walks.used[0]]
    starts, nodes = labels.judged.starts, labels.judged.nodes
    for at, query in enumerate(queries):
        first, end = starts[query], starts[query + 1]
        if first == end and not len(d_score):
            out[at] = 0.0
            continue
        allows = seeds.lists.allows[query]
        _mark(seeds, query, nodes[first:end], walks, SKIPPED)
        for row in range(first, end):
            scores[row] = grads[row] = 0.0
            if is_touched(walks, nodes[row]):
                scores[row] = walks.scores[place_of(walks, nodes[row]), at]
        last, size = end, labels.negatives[query]
        for place, node in enumerate(reached[: len(reached) if size else 0]):
            scores[last], grads[last] = walks.scores[place, at], 0.0
            last += _is_negative(graph, walks.marks, node, allows) & (walks.scores[place, at] > 0)
        unreached = size - (last - end)
        scores[last], grads[last] = walks.by_lane[REST, at] / max(unreached, 1), 0.0
        negatives = Negatives(size, unreached, last + 1, labels.margins[first:end])
        out[at] = query_loss(labels.judged, query, scores, grads, negatives)
        walks.by_lane[D_REST, at] = 0.0 if allows else grads[last]
        if len(d_score):
            row = end
            for place, node in enumerate(reached):
                negative = _is_negative(graph, walks.marks, node, allows) & (size > 0)
                listed = negative & (walks.scores[place, at] > 0)
                d_score[place, at], row = grads[row if listed else last] * negative, row + listed
            for row in range(first, end):
                if is_touched(walks, nodes[row]):
                    d_score[place_of(walks, nodes[row]), at] = grads[row]
        _mark(seeds, query, nodes[first:end], walks, 0)


@inline
def _mark(seeds: Seeds, query: int, judged: Indices, walks: Walks, skipped: int) -> None:
    """Mark, or with 0 unmark, the query's judged nodes and the others that it excludes.

    With an allow list, the marked ones are instead the unjudged nodes of that list.
    """
    lists = seeds.lists
    mark(walks, lists.nodes[lists.starts[query] : lists.starts[query + 1]], skipped)
    if lists.allows[query]:
        mark(walks, judged, 0)
        return
    mark(walks, judged, skipped)
    for row in range(seeds.starts[query], seeds.starts[query + 1]):
        if not seeds.candidate[row]:
            mark(walks, seeds.nodes[row : row + 1], skipped)


@inline
def _is_negative(graph: Adjacency, marks: Indices, node: int, allows: bool) -> bool:
    return bool(graph.candidate[node] & ((marks[node] & SKIPPED != 0) == allows))
