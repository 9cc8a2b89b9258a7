"""What a comparison's figures do not show: that its labels cannot tell rankings apart."""

import logging
from collections.abc import Iterator
from itertools import combinations

import numpy as np

from sprank.arrays import Flags, Floats, groups_of
from sprank.datasets.batch import Batch
from sprank.datasets.dataset import Dataset
from sprank.evaluation.comparison import JUDGED, Comparison
from sprank.evaluation.metrics import HEADLINE, Grades
from sprank.wording import counted

FEW_JUDGED = 0.5
HIGH_BY_CHANCE = 0.9

log = logging.getLogger("sprank")


def remark_on(comparison: Comparison, dataset: Dataset, chosen: Flags) -> None:
    """`comparison` is on the chosen queries, and has the judged share."""
    columns, labelled = comparison.rules.columns, dataset.labelled[chosen]
    tables = {name: table[labelled] for name, table in comparison.tables.items()}
    skips = dataset.unjudged(comparison.rules.unjudged) == "skip"
    shares = {name: float(table[:, columns.index(JUDGED)].mean()) for name, table in tables.items()}
    for level, remark in (
        *_of_shares(shares, skips),
        *_of_labels(dataset, chosen & dataset.labelled & (dataset.catalog.own_rows > 0), skips),
        *_of_twins({name: table[:, 1 : columns.index(JUDGED)] for name, table in tables.items()}),
    ):
        log.log(level, remark)


def _of_shares(shares: dict[str, float], skips: bool) -> Iterator[tuple[int, str]]:
    passed = " The metrics pass over unjudged nodes; --unjudged zero counts them as not relevant."
    for name, share in shares.items():
        if not share:
            none = f"No node in any top ten of {name} is judged. Do the labels use the same ids?"
            yield logging.WARNING, none + passed if skips else none
        elif skips and share < FEW_JUDGED:
            yield logging.INFO, f"Only {100 * share:.2g}% of {name}'s top ten is judged.{passed}"


def _of_labels(dataset: Dataset, queries: Flags, skips: bool) -> Iterator[tuple[int, str]]:
    count = int(queries.sum())
    if flat := int((dataset.pairs("skip" if skips else "zero")[queries] == 0).sum()):
        yield (
            logging.WARNING if 2 * flat > count else logging.INFO,
            f"The labels cannot tell one order from another on {flat:,} of "
            f"{counted(count, 'query')}: no two of the nodes ranked have different grades.",
        )
    chance = dataset.by_query(_by_chance)[queries].mean() if skips and flat < count else 0
    if chance >= HIGH_BY_CHANCE:
        yield (
            logging.INFO,
            f"The labels can hardly tell rankings apart: the judged nodes in a random order have "
            f"{str(HEADLINE).upper()} {chance:.4f}. More labels of bad nodes would help.",
        )


def _of_twins(metrics: dict[str, Floats]) -> Iterator[tuple[int, str]]:
    for first, second in combinations(metrics, 2):
        if np.array_equal(metrics[first], metrics[second]):
            yield (
                logging.INFO,
                f"The labels cannot tell {first} and {second} apart: their metrics are equal on "
                "every query.",
            )


def _by_chance(batch: Batch) -> Floats:
    """The mean over all orders of the judged nodes, which puts the mean gain at every rank."""
    judged = batch.judged
    gains = Grades(np.maximum(judged.grades, 0), judged.starts)
    means = gains.total(gains.values) / np.maximum(np.diff(judged.starts), 1)
    found = Grades(means[groups_of(judged.starts)], judged.starts)
    return HEADLINE(found, Grades(judged.every_grade, judged.every_start))
