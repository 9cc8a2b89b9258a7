"""What is wrong or odd about a loaded network, from a few counts for each query."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from sprank.arrays import Ints, reduce_groups
from sprank.datasets.network import Network, NetworkQueries
from sprank.problems import Problem
from sprank.wording import counted

_SAME_IDS = "Ids are text, so 7, 007 and 7.0 differ. Use the same ones in every table."
NO_EDGES = "The graph has no edges, so only seeds get a score."
NO_CANDIDATE = Problem("nodes: none is a candidate", remedy="Set `candidate` for those to rank.")


class Counts(NamedTuple):
    """By query."""

    seeds: Ints
    unknown_seeds: Ints
    excluded_labels: Ints
    labels: Ints
    """Those of candidates, and of ids that are no node."""
    placed_labels: Ints
    """Those of candidates, where the query has seeds."""
    relevant: Ints
    """The ones of these above grade 0."""

    def problems(self, network: Network) -> Iterator[Problem]:
        if not self.seeds.any():
            yield no_match("seeds: none is a node of the graph", network.nodes)
        elif not network.wiring.candidate.any():
            yield NO_CANDIDATE
        elif not (self.labels + self.excluded_labels).any() or self.relevant.any():
            return
        elif not (self.labels + self.excluded_labels)[self.seeds > 0].any():
            yield Problem("labels: none is of a query that has seeds", remedy=_SAME_IDS)
        elif self.excluded_labels.any():
            remedy = "Label what is to be found, and not what a query already has."
            yield Problem("labels: no relevant node is a candidate", remedy=remedy)
        elif not self.placed_labels.any():
            yield no_match("labels: none is a node of the graph", network.nodes)

    def notices(self, network: Network) -> Iterator[str]:
        if not len(network.wiring.targets):
            yield NO_EDGES
        if count := self.unknown_seeds.sum():
            yield f"Dropped {counted(count, 'seed')} that the nodes table lacks."
        if count := (self.seeds == 0).sum():
            yield f"Queries without seeds, which get no rows and have metrics of 0: {count:,}."
        if count := self.excluded_labels.sum():
            yield f"Labels of nodes that are no candidates, which are ignored: {count:,}."
        if count := (self.labels - self.placed_labels)[self.seeds > 0].sum():
            yield f"Judged nodes that are not in the graph, and count as missed: {count:,}."


def count_rows(batch: NetworkQueries) -> Ints:
    """[query, field of `Counts`]."""
    judged = batch.judged
    relevant = reduce_groups(np.add, (judged.grades > 0) * 1, judged.starts, 0)
    labels = np.diff(judged.every_start), np.diff(judged.starts), relevant
    return np.column_stack([np.diff(batch.seed_starts), batch.dropped, *labels])


def no_match(what: str, ids: pa.Array) -> Problem:
    examples = ", ".join(map(repr, ids[:3].to_pylist()))
    return Problem(what, f"the graph's ids are like {examples}" if examples else "", _SAME_IDS)
