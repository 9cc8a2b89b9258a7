"""Which queries an evaluation takes: by default, those whose labels no run has trained on."""

import logging
from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np

from sprank.arrays import Flags
from sprank.datasets.dataset import Dataset
from sprank.errors import InputError
from sprank.run_folder.training_set import TrainingSet
from sprank.training import splits

log = logging.getLogger("sprank")

WantedQueries = Sequence[str] | Literal["all"] | None


def choose_queries(
    dataset: Dataset, runs: Mapping[str, TrainingSet], wanted: WantedQueries
) -> tuple[Flags, list[str]]:
    """Those of the data, and those that only the labels name, whose metrics are 0."""
    own_labels = {name: run for name, run in runs.items() if run.has_these_labels(dataset)}
    for name, run in runs.items():
        if name not in own_labels and (dataset.among(run.queries) & dataset.labelled).any():
            log.info(_split_not_used(name, run))
    unranked = sorted(dataset.catalog.only_in_labels)
    if wanted == "all":
        chosen = np.ones(len(dataset.queries), bool)
    elif wanted is not None:
        chosen = splits.listed([*dataset.queries, *unranked], wanted)[: len(dataset.queries)]
        unranked = sorted(set(wanted).intersection(unranked))
    elif runs and not own_labels:
        of_runs = {query for run in runs.values() for query in run.sizes}
        chosen, unranked = dataset.labelled, [q for q in unranked if q not in of_runs]
    else:
        chosen, unranked = _not_trained_on(dataset, list(own_labels.values())), []
    for name, run in runs.items():
        seen = dataset.among(run.queries) if name in own_labels else run.seen_whole(dataset)
        if count := int((seen & chosen & dataset.labelled).sum()):
            log.warning(f"{count:,} of these are training queries of {name}, which flatters it.")
    return chosen, unranked


def _split_not_used(name: str, run: TrainingSet) -> str:
    notice = f"{name} was trained on other graphs or other labels, so its split is not used."
    if run.labels is None:
        notice += (
            " An earlier release trained it, and did not record its labels. If it has seen these, "
            "choose the queries that it held out with --queries."
        )
    return notice


def _not_trained_on(dataset: Dataset, runs: Sequence[TrainingSet]) -> Flags:
    """A run that has trained on every query has no say."""
    unseen = [flags for run in runs if (flags := ~dataset.among(run.queries)).any()]
    if not unseen:
        return np.ones(len(dataset.queries), bool)
    chosen: Flags = np.logical_and.reduce(unseen)
    if not chosen.any():
        raise InputError("These runs hold out no query in common. Choose with --queries.")
    if not (chosen & dataset.labelled).any():
        raise InputError(
            "All the labelled queries are training queries. Give --queries all to measure them."
        )
    log.info("Evaluating on the held-out queries; --queries all uses all.")
    return chosen
