"""`sprank check`: what a data set holds, what is odd about it, and every error at once."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from sprank.datasets.catalog import Catalog, survey
from sprank.datasets.dataset import Dataset, Placement, load_dataset
from sprank.datasets.request import DataRequest
from sprank.model import Model
from sprank.model.blocks import SIDES
from sprank.problems import Problem, merged
from sprank.tables.discovery import find_parts
from sprank.tables.source import Kind, Selection, Source
from sprank.tables.strict.categories import column_of_slot
from sprank.training.diagnosis import badly_scaled
from sprank.training.scaling import summarise


@dataclass(frozen=True)
class Report:
    facts: dict[str, str]
    notices: list[str]
    errors: list[Problem]


def check(source: Source, placement: Placement, selections: Mapping[Kind, Selection]) -> Report:
    """Rows with errors are left out, so that the rest can still be checked."""
    labelled = bool(find_parts(source, "labels"))
    request = DataRequest.of(source, selections, labelled)
    with placement.start() as workers:
        catalog = survey(request, workers)
        notices = [*_how_read(catalog), *map(str, catalog.guesses), *catalog.notices]
        if not labelled:
            notices.append("There are no labels: only `rank` can run.")
        if not catalog.loadable:
            return Report({}, notices, merged(catalog.problems))
        with load_dataset(catalog, workers) as dataset:
            pairs, own = dataset.pairs(dataset.unjudged(None)), dataset.statistics()
            notices += own.notices
            if labelled and not pairs.any():
                notices.append("No query has two different grades: there is nothing to learn from.")
            constant, warnings = _scaled(dataset)
            counts = {"training pairs": int(pairs.sum()), **own.counts}
            counts["queries without pairs"] = (pairs == 0).sum()
            features = {
                kind[:-1]: _shown(catalog.features[kind]) for kind in dataset.feature_tables
            }
            names = {**features, "constant": tuple(constant)}
            facts = {"queries": f"{len(pairs):,}", **own.sizes}
            if kinds := len(dataset.kinds.drop_null().unique()):
                counts |= {"kinds": kinds, "queries without a kind": dataset.kinds.null_count}
            facts |= {title: f"{count:,}" for title, count in counts.items()}
            facts |= {f"{title} features": ", ".join(of) or "none" for title, of in names.items()}
            return Report(facts, notices + warnings, merged(catalog.problems + dataset.problems))


def _shown(features: Iterable[str]) -> tuple[str, ...]:
    """A categorical column that is looked up stands once."""
    return tuple(dict.fromkeys(column_of_slot(name) or name for name in features))


def _how_read(catalog: Catalog) -> Iterator[str]:
    """A line for each file, or for those of a table that were read alike."""
    files: dict[tuple[str, str], dict[str, None]] = {}
    for own in (own for own in catalog.readings if own.form):
        renamed = [f"{role} from {name!r}" for role, name in own.roles.items() if name != role]
        files.setdefault((own.kind, ", ".join([own.form, *renamed])), {})[own.part] = None
    for (kind, how), (first, *others) in files.items():
        more = f" and {len(others):,} more" if others else ""
        yield f"Read {kind} from {first}{more}: {how}."


def _scaled(dataset: Dataset) -> tuple[list[str], list[str]]:
    """The constant features, and the warnings that the default scaling raises."""
    node, edge = (dict.fromkeys(dataset.features(side), 1.0) for side in SIDES)
    model = Model(weights={"target": node, "edge": edge})
    every = np.ones(len(dataset.queries), bool)
    found = {side: summarise(dataset, model, side, every) for side in SIDES}
    scaling = {side: {n: s.scale(model.link) for n, s in found[side].items()} for side in SIDES}
    constant = [name for side in SIDES for name, s in found[side].items() if s.least == s.most]
    return constant, list(badly_scaled(dataset, model.but(scaling=scaling), every))
