"""Which queries train, and how much each counts."""

import hashlib
import logging
from collections.abc import Iterable, Sequence

import numpy as np

from sprank.arrays import Flags, Floats, Ints
from sprank.errors import InputError
from sprank.graphs.dataset import Dataset
from sprank.model import Model
from sprank.training.settings import Settings

log = logging.getLogger("sprank")

_COMPARED_WORK, _LEAST_COMPARED, _LEAST_SHORT_WALKS = 1e9, 24, 200
VAST_HOPS = 4


def shuffled(queries: Sequence[str], purpose: str) -> Ints:
    """Each query's place in an order that looks random, but depends on the ids alone."""
    keys = [hashlib.sha256(f"{purpose}:{query}".encode()).digest() for query in queries]
    return np.argsort(sorted(range(len(keys)), key=keys.__getitem__))


def held_out(dataset: Dataset, settings: Settings) -> Flags:
    """The user's validation queries are never among them."""
    validation = dataset.among(settings.validation_queries or ())
    if settings.test_queries is not None:
        if ((test := listed(dataset.queries, settings.test_queries)) & validation).any():
            raise InputError("A query cannot be both a test query and a validation query.")
        return test
    count = len(dataset.queries)
    test = shuffled(dataset.queries, "test") < min(round(settings.test_share * count), count - 1)
    return test & ~validation


def listed(queries: Sequence[str], wanted: Sequence[str]) -> Flags:
    names = set(wanted)
    found = np.array([query in names for query in queries], bool)
    if unknown := sorted(names.difference(queries)):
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
            "--unjudged zero, or hold out fewer queries."
        )
    return weights * training


def affordable_pagerank(dataset: Dataset) -> Model:
    """What training compares with. On a vast network, one walk without an end takes seconds."""
    is_vast = dataset.network and dataset.network.size * _LEAST_COMPARED > _COMPARED_WORK
    return Model(hops=(1.0,) * (VAST_HOPS + 1)) if is_vast else Model()


def affordable(dataset: Dataset, chosen: Flags, models: Iterable[Model]) -> Flags:
    """The chosen queries; on a large network, as many as can be compared in seconds, or a few."""
    least = _LEAST_SHORT_WALKS if all(model.hops for model in models) else _LEAST_COMPARED
    most = max(int(_COMPARED_WORK / dataset.work[0]), least) if dataset.is_network else len(chosen)
    if chosen.sum() <= most:
        return chosen
    log.info(f"Comparing on {most:,} of the {chosen.sum():,} queries; `evaluate` takes them all.")
    return sample(dataset, chosen, most)


def sample(dataset: Dataset, chosen: Flags, most: int) -> Flags:
    """At most so many of the chosen, by their ids alone. A smaller sample is part of a larger."""
    if chosen.sum() <= most:
        return chosen
    places = shuffled(dataset.queries, "compared")
    return chosen & (places < np.sort(places[chosen])[most])
