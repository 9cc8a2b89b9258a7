"""Gather each query's scores from its lane for the loss, and scatter the derivatives back."""

from typing import NamedTuple

from sprank.arrays import Floats, Indices, Ints
from sprank.kernels.compile import inline, kernel
from sprank.kernels.layout import Labels, Negatives
from sprank.kernels.losses import query_loss
from sprank.kernels.network.frontier import is_touched, place_of
from sprank.kernels.network.layout import NO_NEGATIVE, Adjacency, Seeds, Walks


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
        _mark(seeds, query, nodes[first:end], walks.marks, NO_NEGATIVE)
        for row in range(first, end):
            scores[row] = grads[row] = 0.0
            if is_touched(walks, nodes[row]):
                scores[row] = walks.scores[place_of(walks, nodes[row]), at]
        last, size = end, labels.negatives[query]
        for place, node in enumerate(reached[: len(reached) if size else 0]):
            scores[last], grads[last] = walks.scores[place, at], 0.0
            last += _is_negative(graph, walks.marks, node) & (walks.scores[place, at] > 0)
        scores[last] = grads[last] = 0.0
        negatives = Negatives(size, size - (last - end), last + 1, labels.margins[first:end])
        out[at] = query_loss(labels.judged, query, scores, grads, negatives)
        if len(d_score):
            row = end
            for place, node in enumerate(reached):
                negative = _is_negative(graph, walks.marks, node) & (size > 0)
                listed = negative & (walks.scores[place, at] > 0)
                d_score[place, at], row = grads[row if listed else last] * negative, row + listed
            for row in range(first, end):
                if is_touched(walks, nodes[row]):
                    d_score[place_of(walks, nodes[row]), at] = grads[row]
        _mark(seeds, query, nodes[first:end], walks.marks, 0)


@inline
def _mark(seeds: Seeds, query: int, judged: Indices, marks: Indices, mark: int) -> None:
    """Mark, or with 0 unmark, the query's judged nodes and its seeds that are no candidates."""
    for node in judged:
        marks[node] = marks[node] & ~NO_NEGATIVE | mark
    for row in range(seeds.starts[query], seeds.starts[query + 1]):
        if not seeds.candidate[row]:
            marks[seeds.nodes[row]] = marks[seeds.nodes[row]] & ~NO_NEGATIVE | mark


@inline
def _is_negative(graph: Adjacency, marks: Indices, node: int) -> bool:
    return bool(graph.candidate[node] & (marks[node] & NO_NEGATIVE == 0))
