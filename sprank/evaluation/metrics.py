"""The metrics as trec_eval defines them, and the paired t-test."""

import math
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sprank.arrays import Floats, Ints, groups_of, heads, reduce_groups, starts_of
from sprank.errors import InputError


class Grades(NamedTuple):
    """Each query's grades, in the order of some ranking. A grade above 0 is relevant."""

    values: Floats
    starts: Ints
    given_ranks: Ints | None = None
    """Where rows of grade 0 are left out, the ranks of those that remain."""

    @property
    def ranks(self) -> Ints:
        if self.given_ranks is not None:
            return self.given_ranks
        return np.arange(len(self.values)) - self.starts[groups_of(self.starts)] + 1

    @property
    def relevant(self) -> Floats:
        return (self.values > 0).astype(np.float64)

    def first(self, count: int | None) -> "Grades":
        rows, starts = heads(self.starts, count)
        if self.given_ranks is None:
            return Grades(self.values[rows], starts)
        ranks = self.given_ranks[rows]
        return Grades(np.where(ranks <= (count or np.inf), self.values[rows], 0), starts, ranks)

    def total(self, terms: Floats) -> Floats:
        return reduce_groups(np.add, terms, self.starts, 0.0)


def _ndcg(found: Grades, ideal: Grades, cut: float) -> Floats:
    def dcg(grades: Grades) -> Floats:
        ranks = grades.ranks
        return grades.total(np.maximum(grades.values, 0) / np.log2(ranks + 1) * (ranks <= cut))

    return _share(dcg(found), dcg(ideal.first(None if cut == math.inf else _ndcg_depth(cut))))


def _recall(found: Grades, ideal: Grades, cut: float) -> Floats:
    return _share(found.total(found.relevant), ideal.total(ideal.relevant))


def _precision(found: Grades, ideal: Grades, cut: float) -> Floats:
    return found.total(found.relevant) / cut


def _hit(found: Grades, ideal: Grades, cut: float) -> Floats:
    return np.minimum(found.total(found.relevant), 1)


def _reciprocal_rank(found: Grades, ideal: Grades, cut: float) -> Floats:
    return reduce_groups(np.maximum, found.relevant / found.ranks, found.starts, 0.0)


def _average_precision(found: Grades, ideal: Grades, cut: float) -> Floats:
    relevant = found.values > 0
    hits = Grades(found.values[relevant], starts_of(found.total(found.relevant)))
    return _share(hits.total(hits.ranks / found.ranks[relevant]), ideal.total(ideal.relevant))


def _share(part: Floats, whole: Floats) -> Floats:
    return np.divide(part, whole, out=np.zeros_like(part), where=whole > 0)


def _ndcg_depth(cut: float) -> int:
    """NumPy groups the terms of a shorter sum differently, which would move a stored last bit."""
    return max(int(cut), 17)


class _Kind(NamedTuple):
    formula: Callable[[Grades, Grades, float], Floats]
    """From the ranking down to `depth`, all the labels from the best down, and the cut-off."""
    needs_cut: bool = False
    depth: Callable[[int], int] = int


_KINDS = {
    "ndcg": _Kind(_ndcg, depth=_ndcg_depth),
    "recall": _Kind(_recall, needs_cut=True),
    "precision": _Kind(_precision, needs_cut=True),
    "hit": _Kind(_hit, needs_cut=True),
    "mrr": _Kind(_reciprocal_rank),
    "map": _Kind(_average_precision),
}


@dataclass(frozen=True)
class Metric:
    kind: str
    cut: int | None = None

    @classmethod
    def parse(cls, name: str) -> "Metric":
        found = re.fullmatch(r"([a-z]+)(?:@([1-9][0-9]{0,17}))?", str(name).strip().lower())
        if not found or found[1] not in _KINDS or (_KINDS[found[1]].needs_cut and not found[2]):
            known = (f"{n}@K" if kind.needs_cut else f"{n}, {n}@K" for n, kind in _KINDS.items())
            raise InputError(
                f"There is no metric {name!r}. Choose from {', '.join(known)}, "
                "where K is a whole number from 1."
            )
        return cls(found[1], int(found[2]) if found[2] else None)

    def __str__(self) -> str:
        return f"{self.kind}@{self.cut}" if self.cut else self.kind

    @property
    def depth(self) -> int | None:
        """How many of a query's best rows it reads. None for all."""
        return _KINDS[self.kind].depth(self.cut) if self.cut else None

    def __call__(self, found: Grades, ideal: Grades) -> Floats:
        """By query. `ideal` has all the labels, from the best down."""
        return _KINDS[self.kind].formula(found.first(self.depth), ideal, self.cut or math.inf)


HEADLINE = Metric("ndcg", 10)
"""What decides, unless the user names another."""
MRR = Metric("mrr")
USUAL = Metric("ndcg", 3), Metric("ndcg", 5), HEADLINE


def with_usual(names: Iterable[str]) -> tuple[Metric, ...]:
    """The columns of a comparison: the metrics named, then the usual ones."""
    return tuple(dict.fromkeys([*map(Metric.parse, names), *USUAL]))


def family(names: Iterable[str]) -> str:
    """A word for these columns of a comparison, besides the loss."""
    return "NDCG" if all(n.startswith(("ndcg", "loss")) for n in names) else "each metric"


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
