"""`evaluate` as people call it: run folders, model files, `pagerank` and others' rankings."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace

import pyarrow as pa

from sprank import progress
from sprank.commands.evaluate.label_checks import check_labels, has_answers
from sprank.commands.evaluate.queries import WantedQueries, choose_queries
from sprank.commands.evaluate.rankings import is_run, measure_ranking, open_ranking, read_run
from sprank.datasets.dataset import Dataset, Placement, open_dataset, selections_for
from sprank.datasets.options import beside_rankings
from sprank.datasets.request import defines_candidates
from sprank.evaluation.comparison import (
    Comparison,
    Rules,
    absent_grades,
    comparison_of,
    measure,
    require_labels,
)
from sprank.evaluation.metrics import family
from sprank.messages import flag
from sprank.model import Model
from sprank.run_folder.folder import load_model
from sprank.run_folder.training_set import TrainingSet
from sprank.storage import Location, without_secrets
from sprank.tables.source import Source
from sprank.wording import counted

log = logging.getLogger("sprank")


def evaluate(
    source: Source, names: Sequence[str], queries: WantedQueries, rules: Rules, placement: Placement
) -> Comparison:
    """With `queries` None, those are used whose labels the runs have not trained on."""
    places = _by_title(names)
    with progress.task("Reading the rankings"):
        rankings = {name: read_run(at, source) for name, at in places.items() if is_ranking(at)}
    source = beside_rankings(source, rankings.values())
    models = {name: load_model(place) for name, place in places.items() if name not in rankings}
    runs = {name: run for name in models if (run := TrainingSet.of_model(places[name]))}
    with _open(source, models, rankings, placement) as dataset, progress.task("Evaluating"):
        chosen, without_nodes = choose_queries(dataset, runs, queries)
        require_labels(dataset.labelled[chosen])
        rules = replace(rules.on(dataset), with_judged=True, with_tied=has_answers(dataset))
        for warning in absent_grades(dataset, rules.margins):
            log.warning(warning)
        if without_nodes:
            lacking = counted(len(without_nodes), "labelled query")
            log.warning(
                f"Nothing is ranked for {lacking}, such as {without_nodes[0]!r}: "
                f"they count with {family(rules.columns)} 0."
            )
        elif not models and queries is None and (unranked := dataset.catalog.only_in_labels):
            log.warning(
                f"No ranking has {counted(len(unranked), 'labelled query')}, such as "
                f"{min(unranked)!r}: they are left out. With --queries all they count as 0."
            )
        for name, model in models.items():
            dataset.require(model, name)
        tables = {
            name: measure(dataset, models[name], chosen, rules, name)
            if name in models
            else measure_ranking(dataset, source, rankings[name], chosen, rules)
            for name in places
        }
        comparison = comparison_of(dataset, tables, chosen, rules)
        check_labels(comparison, dataset, chosen)
        return comparison.with_unanswered(without_nodes)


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
    if models or defines_candidates(source):
        return open_dataset(source, where, selections_for(list(models.values())))
    graph = {"nodes": source.nodes, "edges": source.edges, "undirected": source.direction}
    placement = {"workers": where.workers, "address": where.address, "threads": where.threads}
    for name, value in (graph | {"kinds": source.kinds} | placement).items():
        if value:
            log.warning(f"{flag(name)} has no effect: rankings alone need no graphs.")
    keys = pa.concat_tables(table.select(["query", "node"]) for table in rankings.values())
    return open_ranking(source, keys.group_by(["query", "node"]).aggregate([]))
