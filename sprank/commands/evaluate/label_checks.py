"""What a comparison's figures do not show: that its labels cannot tell rankings apart."""

import logging
from itertools import combinations

import numpy as np

from sprank.arrays import Flags, Floats, Ints, groups_of
from sprank.datasets.batch import Batch
from sprank.datasets.dataset import Dataset
from sprank.evaluation.comparison import JUDGED, TIED, Comparison
from sprank.evaluation.metrics import HEADLINE, Grades
from sprank.wording import counted

FEW_JUDGED = 0.5
HIGH_BY_CHANCE = 0.9

log = logging.getLogger("sprank")


def has_answers(dataset: Dataset) -> bool:
    """Whether no query has more than one label, as when facts are asked for."""
    return bool((dataset.by_query(_label_counts) <= 1).all())


def _label_counts(batch: Batch) -> Ints:
    return np.diff(batch.judged.every_start)


def check_labels(comparison: Comparison, dataset: Dataset, chosen: Flags) -> None:
    """`comparison` is on the chosen queries, and has the judged share."""
    judged, skips = comparison.rules.columns.index(JUDGED), comparison.rules.unjudged == "skip"
    tables = {name: table[dataset.labelled[chosen]] for name, table in comparison.tables.items()}
    for name, table in tables.items():
        _check_judged_share(name, table[:, judged].mean(), skips)
        if comparison.rules.with_tied and not skips:
            _check_ties(name, table[:, comparison.rules.columns.index(TIED)])
    _check_grades(dataset, chosen & dataset.labelled & (dataset.catalog.own_rows > 0), skips)
    for first, second in combinations(tables, 2):
        if np.array_equal(tables[first][:, 1:judged], tables[second][:, 1:judged]):
            log.info(
                f"The labels cannot tell {first} and {second} apart: their metrics are equal on "
                "every query."
            )


def _check_judged_share(name: str, share: float, skips: bool) -> None:
    passed = " The metrics pass over unjudged nodes; --unjudged zero counts them as not relevant."
    if not share:
        none = f"No node in any top ten of {name} is judged. Do the labels use the same ids?"
        log.warning(none + passed if skips else none)
    elif skips and share < FEW_JUDGED:
        log.info(f"Only {100 * share:.2g}% of {name}'s top ten is judged.{passed}")


def _check_ties(name: str, tied: Floats) -> None:
    if count := int(tied.sum()):
        log.warning(
            f"{name} ties {count:,} of {counted(len(tied), 'answer')} with other nodes. As in "
            "trec_eval, the id that is last as text ranks first."
        )


def _check_grades(dataset: Dataset, queries: Flags, skips: bool) -> None:
    count = int(queries.sum())
    if flat := int((dataset.pairs("skip" if skips else "zero")[queries] == 0).sum()):
        say = log.warning if 2 * flat > count else log.info
        say(
            f"The labels cannot tell one order from another on {flat:,} of "
            f"{counted(count, 'query')}: no two of the nodes ranked have different grades."
        )
    chance = dataset.by_query(_by_chance)[queries].mean() if skips and flat < count else 0
    if chance >= HIGH_BY_CHANCE:
        log.info(
            f"The labels can hardly tell rankings apart: the judged nodes in a random order have "
            f"{str(HEADLINE).upper()} {chance:.4f}. More labels of bad nodes would help."
        )


def _by_chance(batch: Batch) -> Floats:
    """The mean over all orders of the judged nodes, which puts the mean gain at every rank."""
    judged = batch.judged
    gains = Grades(np.maximum(judged.grades, 0), judged.starts)
    means = gains.total(gains.values) / np.maximum(np.diff(judged.starts), 1)
    found = Grades(means[groups_of(judged.starts)], judged.starts)
    return HEADLINE(found, Grades(judged.every_grade, judged.every_start))
