"""`sprank check`: what a data set holds, what is odd about it, and every error at once."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from sprank.arrays import Floats, Ints, groups_of, reduce_groups
from sprank.datasets.batch import Graphs
from sprank.datasets.catalog import Catalog, survey
from sprank.datasets.dataset import Dataset, Placement, absent_judged, load_dataset
from sprank.datasets.network import Network, NetworkQueries
from sprank.datasets.reach import reaches
from sprank.datasets.request import KINDS, Request
from sprank.kernels.layout import EDGES, SEEDS
from sprank.model import Model
from sprank.model.blocks import SIDES
from sprank.problems import Problem, merged
from sprank.tables import find_parts
from sprank.tables.source import Kind, Selection, Source
from sprank.training.diagnosis import badly_scaled
from sprank.training.scaling import summarise


@dataclass(frozen=True)
class Findings:
    facts: dict[str, str]
    notices: list[str]
    errors: list[Problem]


def check(source: Source, placement: Placement, selections: Mapping[Kind, Selection]) -> Findings:
    """Rows with errors are left out, so that the rest can still be checked."""
    labelled = bool(find_parts(source, "labels"))
    request = Request.of(source, selections, labelled)
    with placement.start(request) as workers:
        catalog = survey(request, workers)
        notices = [*_how_read(catalog), *map(str, catalog.guesses), *catalog.notices]
        if not labelled:
            notices.append("There are no labels: only `rank` can run.")
        if not catalog.loadable:
            return Findings({}, notices, merged(catalog.problems))
        with load_dataset(catalog, workers) as dataset:
            pairs, network = dataset.pairs(dataset.unjudged(None)), dataset.network
            notices += dataset.counts.notices(network) if network else ()
            if labelled and not pairs.any():
                notices.append("No query has two different grades: there is nothing to learn from.")
            constant, doubts = _scaled(dataset)
            facts = _network_facts(dataset, network, pairs) if network else _facts(dataset, pairs)
            facts["constant features"] = _listed(constant)
            return Findings(facts, notices + doubts, merged(catalog.problems + dataset.problems))


def _how_read(catalog: Catalog) -> Iterator[str]:
    """A line for each file, or for those of a table that were read alike."""
    files: dict[tuple[str, str], dict[str, None]] = {}
    for own in (own for own in catalog.readings if own.form):
        renamed = [f"{role} from {name!r}" for role, name in own.roles.items() if name != role]
        files.setdefault((own.kind, ", ".join([own.form, *renamed])), {})[own.part] = None
    for (kind, how), (first, *others) in files.items():
        yield f"Read {kind} from {first}{f' and {len(others):,} more' * bool(others)}: {how}."


def _facts(dataset: Dataset, pairs: Floats) -> dict[str, str]:
    nodes, edges, seeds, dangling, unreachable, labels = dataset.by_query(_counts).T.astype(int)
    spreads = {"nodes": nodes, "edges": edges, "seeds": seeds, "labels": labels}
    counts = {
        "training pairs": int(pairs.sum()),
        "dangling nodes": dangling.sum(),
        "unreachable nodes": unreachable.sum(),
        "judged nodes missing from their graphs": dataset.by_query(absent_judged).sum(),
        "queries without labels": (labels == 0).sum(),
        "queries without pairs": (pairs == 0).sum(),
    }
    return {
        "queries": f"{len(nodes):,}",
        **{k: _spread(v) for k, v in spreads.items()},
        **{name: f"{count:,}" for name, count in counts.items()},
        **{f"{side} features": _listed(dataset.features(side)) for side in SIDES},
    }


def _network_facts(dataset: Dataset, network: Network, pairs: Floats) -> dict[str, str]:
    own, wiring, features = dataset.counts, network.wiring, dataset.catalog.features
    candidates, out_of_reach = dataset.by_query(_network_counts).T
    counts = {
        "training pairs": int(pairs.sum()),
        "dangling nodes": (np.diff(wiring.starts) == 0).sum(),
        "dropped seeds": own.unknown_seeds.sum(),
        "relevant nodes that no seed leads to": out_of_reach.sum(),
        "queries without seeds": (own.seeds == 0).sum(),
        "queries without labels": (own.labels == 0).sum(),
        "queries without pairs": (pairs == 0).sum(),
    }
    return {
        "queries": f"{len(pairs):,}",
        "nodes": f"{len(network.nodes):,}",
        "edges": f"{len(wiring.targets):,}",
        "candidates": f"{wiring.candidate.sum():,} {_range(candidates)}",
        "seeds": _spread(own.seeds),
        "labels": _spread(own.labels),
        **{name: f"{count:,}" for name, count in counts.items()},
        **{f"{kind[:-1]} features": _listed(features[kind]) for kind in KINDS[:3]},
    }


def _spread(counts: Ints) -> str:
    return f"{counts.sum():,} {_range(counts)}"


def _range(counts: Ints) -> str:
    return f"({counts.min():,} to {counts.max():,} a query)"


def _listed(names: Iterable[str]) -> str:
    return ", ".join(names) or "none"


def _network_counts(batch: NetworkQueries) -> Ints:
    """By query: candidates, and relevant nodes that no seed leads to or that the graph lacks."""
    judged = batch.judged
    seeds = groups_of(batch.seed_starts), batch.seeds
    found = reaches(batch.network.wiring, seeds, (groups_of(judged.starts), judged.nodes))
    reached = reduce_groups(np.add, (found & (judged.grades > 0)) * 1, judged.starts, 0)
    relevant = reduce_groups(np.add, (judged.every_grade > 0) * 1, judged.every_start, 0)
    candidates = batch.unjudged_candidates() + np.diff(judged.starts)
    return np.column_stack([candidates, relevant - reached])


def _counts(graphs: Graphs) -> Floats:
    """By query: nodes, edges, seeds, dangling nodes, nodes that no seed leads to, and labels."""
    from scipy.sparse import csgraph, csr_array  # a slow import

    starts, topology = graphs.starts, graphs.topology
    size, query, seeds = starts[-1], groups_of(starts), topology.counts[:, SEEDS]
    source, target = graphs.edge_ends()
    seed_rows = np.flatnonzero(np.arange(size) - starts[query] < seeds[query])
    ends = np.append(source, np.full(len(seed_rows), size)), np.append(target, seed_rows)
    from_root = csr_array((np.ones(len(ends[0])), ends), (size + 1, size + 1))
    unreachable = np.ones(size + 1)
    unreachable[csgraph.breadth_first_order(from_root, size, return_predecessors=False)] = 0
    flags = (np.bincount(source, minlength=size) == 0) * 1.0, unreachable[:-1]
    sizes = np.diff(starts), np.diff(topology.starts[:, EDGES]), seeds
    totals = (reduce_groups(np.add, flag, starts, 0.0) for flag in flags)
    return np.column_stack([*sizes, *totals, np.diff(graphs.judged.every_start)])


def _scaled(dataset: Dataset) -> tuple[list[str], list[str]]:
    """The constant features, and the doubts that the default scaling raises."""
    node, edge = (dict.fromkeys(dataset.features(side), 1.0) for side in SIDES)
    model = Model(weights={"target": node, "edge": edge})
    every = np.ones(len(dataset.queries), bool)
    found = {side: summarise(dataset, model, side, every) for side in SIDES}
    scaling = {side: {n: s.scale(model.link) for n, s in found[side].items()} for side in SIDES}
    constant = [name for side in SIDES for name, s in found[side].items() if s.least == s.most]
    return constant, list(badly_scaled(dataset, model.but(scaling=scaling), every))
