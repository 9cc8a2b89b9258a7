"""`evaluate` as people call it: run folders, model files, `pagerank` and others' rankings."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Literal

import numpy as np
import pyarrow as pa

from sprank.arrays import Flags
from sprank.errors import InputError
from sprank.graphs.dataset import Dataset, Placement, open_dataset, selections_for
from sprank.graphs.request import is_network
from sprank.model import Model
from sprank.ranking.comparison import (
    Comparison,
    Rules,
    comparison_of,
    measure,
    require_labels,
)
from sprank.storage import Location, without_secrets
from sprank.tables import is_run, read_run
from sprank.tables.lists import chosen_in
from sprank.tables.parts import has_table
from sprank.tables.source import Source
from sprank.tools.evaluate.rankings import measure_ranking, open_ranking
from sprank.tools.evaluate.remarks import remark_on
from sprank.training import splits
from sprank.training.folder import Split, load_model, split_behind
from sprank.wording import counted

log = logging.getLogger("sprank")

Queries = Sequence[str] | Literal["all"] | None


def evaluate(
    source: Source, names: Sequence[str], queries: Queries, rules: Rules, placement: Placement
) -> Comparison:
    """With `queries` None, the runs' held-out queries are used, if this data has them."""
    places = _by_title(names)
    rankings = {name: read_run(at, source) for name, at in places.items() if is_ranking(at)}
    source = replace(source, found_elsewhere=chosen_in(rankings.values(), source))
    models = {name: load_model(place) for name, place in places.items() if name not in rankings}
    with _open(source, models, rankings, placement) as dataset:
        chosen = _choose(dataset, {name: places[name] for name in models}, queries)
        require_labels(dataset.labelled[chosen])
        rules = replace(rules.on(dataset), with_judged=True)
        if not models and (left_out := dataset.catalog.strays):
            lacking = counted(len(left_out), "labelled query")
            log.warning(f"No ranking has {lacking}, such as {min(left_out)!r}: they are left out.")
        for name, model in models.items():
            dataset.require(model, name)
        tables = {
            name: measure(dataset, models[name], chosen, rules)
            if name in models
            else measure_ranking(dataset, source, rankings[name], chosen, rules)
            for name in places
        }
        comparison = comparison_of(dataset, tables, chosen, rules)
        remark_on(comparison, dataset, chosen)
        return comparison


def _by_title(places: Sequence[str]) -> dict[str, str]:
    """Each place under the name to print. Two URIs may differ only in what is left out of it."""
    titles: dict[str, str] = {}
    for number, place in enumerate(dict.fromkeys(places), 1):
        title = without_secrets(place)
        titles[f"{title} ({number})" if title in titles else title] = place
    return titles


def is_ranking(name: str) -> bool:
    location = Location.of(name)
    return name != "pagerank" and location.info().is_file and is_run(name)


def _open(
    source: Source, models: Mapping[str, Model], rankings: Mapping[str, pa.Table], where: Placement
) -> AbstractContextManager[Dataset]:
    """Rankings alone need no graphs, and their queries are then the data set.

    A network is read all the same, since it says which nodes are candidates.
    """
    has_edges = source.edges is not None or (source.folder and has_table(source.folder, "edges"))
    if models or source.seeds is not None or (has_edges and is_network(source)):
        return open_dataset(source, where, selections_for(list(models.values())))
    keys = pa.concat_tables(table.select(["query", "node"]) for table in rankings.values())
    return open_ranking(source, keys.group_by(["query", "node"]).aggregate([]))


def _choose(dataset: Dataset, places: Mapping[str, str], queries: Queries) -> Flags:
    found = ((name, split_behind(place)) for name, place in places.items())
    runs = {name: split for name, split in found if split and _is_of(dataset, split, name)}
    chosen = np.ones(len(dataset.queries), bool)
    if queries is None:
        held = [flags for run in runs.values() if (flags := dataset.among(run.held_out)).any()]
        if held:
            chosen = np.logical_and.reduce(held)
            if not chosen.any():
                raise InputError("These runs hold out no query in common. Choose with --queries.")
            log.info("Evaluating on the held-out queries; --queries all uses all.")
    elif queries != "all":
        chosen = splits.listed(dataset.queries, queries)
    for name, run in runs.items():
        if seen := int((dataset.among(run.trained) & chosen).sum()):
            log.warning(f"{seen:,} of these are training queries of {name}, which flatters it.")
    return chosen


def _is_of(dataset: Dataset, split: Split, name: str) -> bool:
    """Other data can have the same ids, such as 1 to N, but hardly the same sizes too."""
    sizes = zip(dataset.queries, dataset.catalog.own_rows, strict=True)
    alike = [split.sizes[query] == size for query, size in sizes if query in split.sizes]
    if alike and np.mean(alike) < 0.5:
        log.warning(
            f"{name} was trained on other graphs with some of the same query ids, so its split is "
            "not used. If they are the same queries, choose unseen ones with --queries."
        )
        return False
    return True
