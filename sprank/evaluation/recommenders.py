"""What a shop would otherwise use, popularity and RP3beta, and how much of its catalogue shows."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import chain, product
from typing import Any, NamedTuple, Self

import numpy as np

from sprank.arrays import Flags, Floats, Indices, Ints, rows_in, sizes_of
from sprank.datasets.dataset import Dataset
from sprank.datasets.interactions import Interactions
from sprank.datasets.network import NetworkQueries
from sprank.evaluation.comparison import Measured, Rules, top_nodes
from sprank.evaluation.metrics import Grades, Metric
from sprank.evaluation.rivals import SingleFeature, measure_feature
from sprank.kernels.network.layout import Adjacency
from sprank.workers.seam import each


class Rp3Beta(NamedTuple):
    """Paudel et al. (2016), unpruned. An item j scores the sum over the paths seed i, user u, j of
    (deg(i) deg(u)) ^ -alpha deg(j) ^ -beta.
    """

    alpha: float
    beta: float


GRID = tuple(Rp3Beta(*both) for both in product((1.0, 0.75, 0.5, 0.25), (0.0, 0.2, 0.4, 0.6)))
_SAMPLE_WORK, _SAMPLE_SIZES = 1e9, (30, 200)
_USUAL_TOP, _LONGEST_TOP = 10, 100


@dataclass(frozen=True)
class Shop:
    """Measures rankers that list only the items in a query's own copy of the graph."""

    dataset: Dataset
    interactions: Interactions
    rules: Rules
    """They keep the top by which coverage goes."""
    headline: Metric

    @classmethod
    def of(cls, dataset: Dataset, rules: Rules, headline: Metric) -> Self | None:
        """None for other data than interactions."""
        rules = replace(rules.on(dataset), top=min(headline.cut or _USUAL_TOP, _LONGEST_TOP))
        return cls(dataset, own, rules, headline) if (own := dataset.interactions) else None

    @property
    def sample_size(self) -> int:
        """How many queries `best_rp3beta` can take in seconds."""
        return int(np.clip(_SAMPLE_WORK / self.dataset.work[0], *_SAMPLE_SIZES))

    @property
    def popular_name(self) -> str:
        return "popular" if self.interactions.recent is None else "popular lately"

    def popular(self, chosen: Flags) -> Measured:
        return self._measure(self._popularity(), [None], chosen)[0]

    def rp3beta(self, walk: Rp3Beta, chosen: Flags) -> Measured:
        return self._measure(self._popularity(), [walk], chosen)[0]

    def best_rp3beta(self, training: Flags) -> Rp3Beta:
        alone = replace(self, rules=replace(self.rules, metrics=(self.headline,), top=0))
        found = alone._measure(self._popularity(), GRID, training)
        return GRID[np.argmax([np.nansum(own.table[:, 1]) for own in found])]

    def feature(self, feature: SingleFeature, chosen: Flags) -> Measured:
        (nodes,) = self.dataset.shared_features("node")
        if feature.name not in nodes.names:
            return Measured.without_top(measure_feature(self.dataset, feature, chosen, self.rules))
        return self._measure(_order(feature, *nodes.columns([feature.name])), [None], chosen)[0]

    def coverage(self, rankers: Mapping[str, Measured], chosen: Flags) -> dict[str, Any] | None:
        """Within the first copy that has any of these queries, so that an item counts once."""
        own, draws = self.interactions, self.interactions.query_draws()[chosen]
        first = draws[labelled := self.dataset.labelled[chosen]].min(initial=np.inf)
        queries, items = labelled & (draws == first), own.is_item & (own.draws == first)
        if not items.any():
            return None
        shares = {
            name: float(np.isin(np.flatnonzero(items), top[queries]).mean())
            for name, (_, top) in rankers.items()
            if top.size
        }
        counts = {"top": self.rules.top, "items": int(items.sum()), "queries": int(queries.sum())}
        return counts | {"shares": shares}

    def _popularity(self) -> Ints:
        own = self.interactions
        counts = own.degrees.astype(np.float64) if own.recent is None else own.recent
        return _order(SingleFeature("popularity"), counts)

    def _measure(
        self, order: Ints, walks: Sequence[Rp3Beta | None], chosen: Flags
    ) -> list[Measured]:
        """`order` breaks each walk's ties. Without a walk, it is the ranking."""
        numbers, rules = np.flatnonzero(chosen), self.rules
        table = np.full((len(walks), len(numbers), len(rules.columns)), np.nan)
        tops = np.full((len(walks), len(numbers), rules.top), -1)
        given = self.interactions, order, walks, chosen & self.dataset.labelled, rules
        for number, metrics, top in chain(*each(self.dataset.shards, _measure_batch, *given)):
            row = numbers.searchsorted(number)
            table[:, row, 1:], tops[:, row] = metrics, top
        return list(map(Measured, table, tops))


def _order(feature: SingleFeature, values: Floats) -> Ints:
    return feature.order(values, np.arange(len(values)), np.array([0, len(values)]))


def _measure_batch(
    batch: NetworkQueries,
    own: Interactions,
    order: Ints,
    walks: Sequence[Rp3Beta | None],
    chosen: Flags,
    rules: Rules,
) -> list[tuple[int, Floats, Ints]]:
    """For each of its chosen queries, the number, and by walk the metrics and the top."""
    batch, skips = batch.only(np.flatnonzero(chosen[batch.numbers])), rules.unjudged == "skip"
    labels, draws = own.labels.only(batch.numbers), own.query_draws()[batch.numbers]
    copies = {draw: order[(own.is_item & (own.draws == draw))[order]] for draw in set(draws)}
    discounts, found = cache(lambda power: np.maximum(own.degrees, 1.0) ** -power), []
    for query, draw in enumerate(draws):
        items = copies[draw][batch.candidates_of(query)[copies[draw]]]
        seeds = batch.seeds[slice(*batch.seed_starts[query : query + 2])]
        scores = _scores(batch.network.adjacency, own, seeds, items, walks, discounts)
        ranked = items[np.array([_best_first(s, None if skips else rules.depth) for s in scores])]
        nodes, starts = ranked.ravel(), np.arange(len(walks) + 1) * ranked.shape[1]
        judged, by_node = slice(*labels.starts[query : query + 2]), np.full(len(order), np.nan)
        by_node[labels.nodes[judged]] = labels.grades[judged]
        rows = np.flatnonzero(~np.isnan(by_node[nodes]) | (not skips))
        grades = Grades(np.nan_to_num(by_node[nodes[rows]]), rows.searchsorted(starts))
        every = batch.judged.only(np.full(len(walks), query))
        ideal = Grades(every.every_grade, every.every_start)
        metrics = np.column_stack([metric(grades, ideal) for metric in rules.metrics])
        found.append((batch.numbers[query], metrics, top_nodes(nodes, starts, rules.top)))
    return found


def _scores(
    graph: Adjacency,
    own: Interactions,
    seeds: Indices,
    items: Ints,
    walks: Sequence[Rp3Beta | None],
    discounts: Callable[[float], Floats],
) -> Iterator[Floats]:
    """Of these items, for each walk. In single precision, so that rounding breaks no tie."""
    if not any(walks):
        yield np.zeros(len(items))
        return
    seeds = seeds[own.is_item[seeds]].astype(np.int64)
    rows, starts = rows_in(graph.starts, seeds)
    is_kept = own.is_user[graph.targets[rows]]
    users, of_rows = np.unique(graph.targets[rows[is_kept]], return_inverse=True)
    sources = seeds.repeat(sizes_of(starts))[is_kept]
    rows, starts = rows_in(graph.starts, users := users.astype(np.int64))
    ends = graph.targets[rows].astype(np.int64)

    @cache
    def visits(alpha: float) -> Floats:
        of_users = np.bincount(of_rows, discounts(alpha)[sources]) * discounts(alpha)[users]
        by_node = np.bincount(ends, of_users.repeat(sizes_of(starts)), len(own.degrees))
        return by_node[items].astype(np.float64)

    for alpha, beta in filter(None, walks):
        yield (visits(alpha) * discounts(beta)[items]).astype(np.float32)


def _best_first(scores: Floats, depth: int | None) -> Ints:
    """The places of the `depth` best, or of all. Ties keep their order."""
    best = np.flatnonzero(scores > 0)
    if depth and len(best) > depth:
        best = best[scores[best] >= np.partition(scores[best], -depth)[-depth]]
    ordered = best[np.argsort(-scores[best], kind="stable")]
    return np.append(ordered, np.flatnonzero(scores == 0)[:depth])[:depth]
