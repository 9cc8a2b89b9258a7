"""Which queries train, how much each counts, and which of them a step or a comparison takes."""

import hashlib
import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sprank.arrays import Flags, Floats, Ints
from sprank.datasets.dataset import Dataset
from sprank.datasets.interactions import original_query
from sprank.errors import InputError
from sprank.messages import option
from sprank.model import Model
from sprank.optim.objective import Random, random_state
from sprank.training.settings import Settings

log = logging.getLogger("sprank")

_COMPARED_WORK, _LEAST_COMPARED, _LEAST_SHORT_WALKS = 1e9, 24, 200
_LEAST_SAMPLE = 30
CUT_HOPS = 4


def shuffled(queries: Sequence[str], purpose: str) -> Ints:
    """Each query's place in an order that looks random, but depends on the ids alone."""
    keys = [hashlib.sha256(f"{purpose}:{query}".encode()).digest() for query in queries]
    return np.argsort(sorted(range(len(keys)), key=keys.__getitem__))


def held_out(dataset: Dataset, settings: Settings) -> Flags:
    if settings.test_queries is not None:
        test = listed(dataset.queries, settings.test_queries)
        if (test & dataset.among(settings.validation_queries or ())).any():
            raise InputError("A query cannot be both a test query and a validation query.")
    return split_by(settings, dataset.queries)


def split_by(settings: Settings, queries: Sequence[str]) -> Flags:
    """The queries to hold out, unchecked. The user's validation queries are never among them.

    The copies of one query are neighbours in the order, so they stay on one side.
    """
    if settings.test_queries is not None:
        return _among(queries, settings.test_queries)
    count, originals = len(queries), [original_query(query) for query in queries]
    test = shuffled(originals, "test") < min(round(settings.test_share * count), count - 1)
    return test & ~_among(queries, settings.validation_queries or ())


def _among(queries: Sequence[str], wanted: Iterable[str]) -> Flags:
    names = set(wanted)
    return np.array([query in names for query in queries], bool)


def listed(queries: Sequence[str], wanted: Sequence[str]) -> Flags:
    found = _among(queries, wanted)
    if unknown := sorted(set(wanted).difference(queries)):
        message = f"{len(unknown):,} listed queries are not in the data, such as {unknown[0]!r}."
        if not found.any():
            raise InputError(f"{message} None is left.")
        log.warning(message)
    return found


def folds(count: int, parts: int) -> list[Flags]:
    """Fold k holds every `parts`-th query from the k-th, in order of the ids as text."""
    if not 2 <= parts <= count:
        raise InputError(f"{count:,} queries cannot make {parts} folds. Use from 2 to {count:,}.")
    return [np.arange(count) % parts == fold for fold in range(parts)]


def training_weights(dataset: Dataset, settings: Settings, training: Flags) -> Floats:
    """Each query's weight in the loss: 0 outside `training`."""
    rule, pairs = settings.query_weights, dataset.pairs(settings.training_loss.unjudged)
    if isinstance(rule, dict):
        listed(dataset.queries, list(rule))
        weights = np.array([rule.get(query, 1.0) for query in dataset.queries])
    elif rule == "balanced" and settings.training_loss.kind.is_sum:
        weights = 1 / np.maximum(pairs, 1)
    else:
        weights = np.ones(len(training))
    if not (weights * training * pairs).any():
        raise InputError(
            "No training query has nodes with two different grades, so there is nothing to learn "
            "from. Label some worse nodes too (often with 0), give unjudged nodes grade 0 with "
            f"{option('unjudged', 'zero')}, or hold out fewer queries."
        )
    return weights * training


def learned_from(dataset: Dataset, settings: Settings, training: Flags) -> Flags:
    """The training queries that count in the loss: they have pairs, and a weight above 0."""
    weights = settings.query_weights if isinstance(settings.query_weights, dict) else {}
    unweighted = dataset.among(query for query, weight in weights.items() if not weight)
    return training & ~unweighted & (dataset.pairs(dataset.unjudged(settings.unjudged)) > 0)


def affordable_pagerank(dataset: Dataset) -> Model:
    """What training compares with. On a huge network, one walk without an end takes seconds."""
    is_huge = dataset.limits_work and dataset.work[0] * _LEAST_COMPARED > _COMPARED_WORK
    return Model(hops=(1.0,) * (CUT_HOPS + 1)) if is_huge else Model()


def affordable(dataset: Dataset, chosen: Flags, models: Iterable[Model]) -> Flags:
    """The chosen queries; on a large network, as many as can be compared in seconds, or a few."""
    least = _LEAST_SHORT_WALKS if all(model.hops for model in models) else _LEAST_COMPARED
    most = max(int(_COMPARED_WORK / dataset.work[0]), least) if dataset.limits_work else len(chosen)
    if chosen.sum() <= most:
        return chosen
    labelled = chosen & dataset.labelled
    if labelled.sum() > most:
        log.info(
            f"Comparing on {most:,} of the {labelled.sum():,} queries that have labels; "
            "`evaluate` takes them all."
        )
    return sample(dataset, labelled if labelled.any() else chosen, most)


def labelled_sample(dataset: Dataset, queries: Flags, passes: int) -> Flags:
    """Of those that have labels, as many as can be passed over so many times in seconds."""
    queries = queries & dataset.labelled
    most = int(dataset.sample_work / passes / dataset.work[queries].mean())
    return sample(dataset, queries, max(most, _LEAST_SAMPLE))


def sample(dataset: Dataset, chosen: Flags, most: int) -> Flags:
    """At most so many of the chosen, by their ids alone. A smaller sample is part of a larger."""
    if chosen.sum() <= most:
        return chosen
    places = shuffled(dataset.queries, "compared")
    return chosen & (places < np.sort(places[chosen])[most])


@dataclass(frozen=True)
class Sampling:
    """Which queries a step sees. The driver draws them, so workers never matter."""

    pool: Ints
    """The numbers of the training queries that have pairs and weight."""
    size: int
    fixed_size: int
    seed: int
    run: int = 1
    """A step takes neighbours in `pool`, so many at a time. It divides both sizes."""

    @cached_property
    def fixed(self) -> Ints:
        """The sample on which values are compared."""
        return self._sample(random_state(self.seed, 3), self.fixed_size)

    def for_call(self, number: int) -> Ints:
        return self._sample(random_state(self.seed, 4, number), self.size)

    def _sample(self, random: Random, size: int) -> Ints:
        """Runs begin anywhere and wrap around, so that every query is as likely."""
        runs = _subset(random, len(self.pool) // self.run, size // self.run)
        shift = random.randint(len(self.pool)) if self.run > 1 else 0
        places = shift + runs[:, None] * self.run + np.arange(self.run)
        return np.sort(self.pool.take(places.ravel(), mode="wrap"))


def _subset(random: Random, count: int, size: int) -> Ints:
    """Floyd's algorithm: every subset is as likely, and the time does not follow the count."""
    tops, places = np.arange(count - size, count), set[int]()
    for top, place in zip(tops.tolist(), random.randint(tops + 1).tolist(), strict=True):
        places.add(top if place in places else place)
    return np.array(sorted(places))
