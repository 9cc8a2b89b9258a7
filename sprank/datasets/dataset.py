"""A data set, loaded by the workers and known to the driver by a few numbers for each query.

Each query has a graph of its own, or all share a network. Code above this package sees only
`Dataset` and `Batch`, and so never asks which.
"""

import json
import logging
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from operator import attrgetter, itemgetter, methodcaller
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from sprank import progress, threads
from sprank.arrays import Flags, Ints, groups_of, reduce_groups
from sprank.datasets.assemble import Counts, count_rows
from sprank.datasets.batch import Batch, FeatureTable, Graphs, Shard
from sprank.datasets.candidates import candidate_notices
from sprank.datasets.catalog import Catalog, survey
from sprank.datasets.categories import indicators_for
from sprank.datasets.inputs import cache_inputs, inputs_in, map_columns
from sprank.datasets.interactions import Interactions
from sprank.datasets.kinds import kinds_in, shared_model_notice
from sprank.datasets.loading import Assignment, Replica, load, load_network, shard_specs
from sprank.datasets.network import Network, NetworkQueries
from sprank.datasets.options import drop_unknown_edges
from sprank.datasets.reachability import unreachable_nodes, unreachable_relevant
from sprank.datasets.request import DataRequest, is_network
from sprank.errors import InputError
from sprank.kernels.layout import SEEDS
from sprank.messages import option, warn_in_python
from sprank.model import Model
from sprank.model.blocks import SIDES, Side
from sprank.options import Unjudged
from sprank.problems import Problem, notify, refuse
from sprank.tables.reading import read_part
from sprank.tables.source import Kind, Selection, Source
from sprank.tables.strict.categories import column_of_slot
from sprank.wording import counted
from sprank.workers import cluster
from sprank.workers.seam import InProcess, Shards, Workers, each

log = logging.getLogger("sprank")

TABLES: dict[Side, Kind] = {"node": "nodes", "edge": "edges"}
_WEIGHT = re.compile("(?i)(edge|node|seed)?.?weights?")


@dataclass(frozen=True)
class Placement:
    """Where the work runs. It never changes a result."""

    workers: int | None = 0
    """0 for this process, or a number of Ray actors. None is a cluster's nodes, if there is one."""
    address: str | None = None
    threads: int | None = None
    """In each worker."""

    @contextmanager
    def start(self) -> Iterator[Workers]:
        if self.workers == 0 and self.address:
            raise InputError(
                f"{option('workers', 0)} runs in this process, so it cannot go with "
                f"{option('address')}."
            )
        if self.workers == 0 or (self.workers is None and not (self.address or cluster.in_job())):
            with threads.using(self.threads):
                yield InProcess()
        else:
            count = threads.checked(self.threads)
            with cluster.connect(self.workers, self.address, count) as workers:
                yield workers


class Statistics(NamedTuple):
    """What `sprank check` prints of one kind of data, by title."""

    sizes: dict[str, str]
    counts: dict[str, Any]
    notices: list[str]
    """What the counts do not say."""


@dataclass(frozen=True)
class Dataset(ABC):
    feature_tables: ClassVar[Mapping[Kind, Side]]
    """The tables that can have features, and what those are features of."""
    approximate: ClassVar[bool]
    """Whether every digit of a score has its cost, so that a walk ends at a loose tolerance."""
    limits_work: ClassVar[bool]
    """Whether one walk can be so long that training and its comparisons keep to a work budget."""
    sample_work: ClassVar[float]
    """The `work` that the passes over a sample of queries can do in seconds."""
    least_pool: ClassVar[int | None]
    """How many of a query's nodes a rival such as LightGBM reorders, at least. None for all."""
    same_sizes: ClassVar[float]
    """If this share of the queries has the sizes that a run recorded, it is the run's data."""

    catalog: Catalog
    shards: Shards[Shard]
    problems: list[Problem]
    _pairs: dict[Unjudged, NDArray[Any]] = field(default_factory=dict, init=False, repr=False)
    summaries: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)
    """What `summarise` has found: a few numbers for each input and set of queries."""

    @property
    @abstractmethod
    def sizes(self) -> Ints:
        """By query, the nodes of its graph."""

    @property
    def ranking_sizes(self) -> Ints:
        """By query, the most rows that its ranking can have."""
        return self.sizes

    @property
    @abstractmethod
    def work(self) -> Ints:
        """By query, the nodes and edges that one pass of its walk may touch."""

    @property
    @abstractmethod
    def node_count(self) -> int: ...

    @property
    @abstractmethod
    def labelled(self) -> Flags: ...

    @property
    @abstractmethod
    def implicit_negatives(self) -> bool:
        """Whether the labels name only what is relevant, so that unjudged nodes count as 0."""

    @abstractmethod
    def notices(self) -> Iterator[str]:
        """What is odd about the loaded data, besides the catalog's notices."""

    @abstractmethod
    def statistics(self) -> Statistics: ...

    @property
    def shared_bytes(self) -> int:
        """The memory that a machine's workers have in common."""
        return 0

    @cached_property
    def interactions(self) -> Interactions | None:
        """None unless `build` made the data from users and items."""
        return None

    def shared_features(self, side: Side) -> list[FeatureTable]:
        """Those that are the same for all queries, and so are in no batch."""
        return []

    def assignments(self, samples: bool) -> AbstractContextManager[Shards[Assignment]]:
        """How the workers divide a training step, on all queries or on `samples` of them."""
        return self.shards.derive(Assignment)

    @contextmanager
    def caching_inputs(self) -> Iterator[None]:
        """For many fits to the same data. It changes no result."""
        _shared = cache_inputs(table for side in SIDES for table in self.shared_features(side))
        with self.shards.derive(_cache_inputs) as _own:
            yield

    def keep_candidates(self, source: Source, ranking: pa.Table) -> tuple[Source, pa.Table]:
        """The source's labels and someone's ranking, without the nodes that the graph excludes.

        The source keeps its candidates table.
        """
        return source, ranking

    @cached_property
    def queries(self) -> list[str]:
        return list(self.catalog.queries.to_pylist())

    def among(self, queries: Iterable[str]) -> Flags:
        wanted = set(queries)
        return np.array([query in wanted for query in self.queries], bool)

    def pairs(self, unjudged: Unjudged) -> NDArray[Any]:
        """By query, the pairs of nodes with different grades."""
        if unjudged not in self._pairs:
            self._pairs[unjudged] = self.by_query(methodcaller("pairs", unjudged))
        return self._pairs[unjudged]

    def unjudged(self, choice: Unjudged | None) -> Unjudged:
        """The user's choice, or else the rule that suits these labels."""
        return choice or self._usual_unjudged

    @cached_property
    def _usual_unjudged(self) -> Unjudged:
        return "zero" if self.implicit_negatives else "skip"

    def features(self, side: Side) -> tuple[str, ...]:
        return tuple(sorted((*self.dense_features(side), *self.look_ups(side)), key=str.casefold))

    def dense_features(self, side: Side) -> list[str]:
        """Those that are held as columns."""
        names = (name for kind in self._tables(side) for name in self.catalog.features[kind])
        return sorted((name for name in names if not column_of_slot(name)), key=str.casefold)

    def look_ups(self, side: Side) -> set[str]:
        """The other indicators."""
        selections = (self.catalog.request.selections[kind] for kind in self._tables(side))
        columns = (own for s in selections for own in s.indicators.values() if s.looks_up(own))
        return {name for own in columns for name in own.values()}

    @cached_property
    def kinds(self) -> pa.Array:
        """By query, with null where it has none."""
        if not self.catalog.rows["kinds"].any():
            return pa.nulls(len(self.queries), pa.string())
        return pa.array(self.by_query(kinds_in), pa.string())

    def _tables(self, side: Side) -> list[Kind]:
        return [kind for kind, own in self.feature_tables.items() if own == side]

    def by_input(
        self,
        measure: Callable[..., Any],
        model: Model,
        side: Side,
        chosen: Flags,
        inputs: Iterable[str],
    ) -> dict[str, list[Any]]:
        """Gather `measure(input, values, starts, chosen)` from each table that has the input."""
        weights = {"edge" if side == "edge" else "stay": dict.fromkeys(inputs, 0.0)}
        model = model.but(weights=weights, kinds={})
        found = each(self.shards, _measure_batch, measure, model, side, chosen)
        for table in self.shared_features(side):
            found.append(_measure_table(table, measure, model, side, np.ones(1, bool)))
        return {name: [own[name] for own in found if name in own] for name in model.inputs(side)}

    def by_query(self, measure: Callable[..., NDArray[Any]], *arguments: Any) -> NDArray[Any]:
        """Gather `measure(batch, *arguments)`, which has a row for each query of its batch."""
        numbers, values = zip(*each(self.shards, _measure, measure, arguments), strict=True)
        return np.concatenate(values)[np.argsort(np.concatenate(numbers))]

    def require(self, model: Model, name: object = "The model") -> None:
        mention_weights(model, ((own.kind, own.columns) for own in self.catalog.readings))
        if model.kinds and (notice := shared_model_notice(self.kinds, model)):
            log.info(notice)
            warn_in_python(notice)
        for side in SIDES:
            present = {feature.casefold() for feature in self.features(side)}
            if lacking := sorted(f for f in model.features(side) if f.casefold() not in present):
                if columns := [at[0] for f, at in model.indicators(side).items() if f in lacking]:
                    raise InputError(
                        f"{name} uses the categorical column {columns[0]!r}, which is not among "
                        f"the data's {side} features."
                    )
                raise InputError(
                    f"{name} uses features that are not numeric columns of the "
                    f"{' or '.join(self._tables(side))} table: {', '.join(map(repr, lacking))}."
                )


@dataclass(frozen=True)
class PerQueryDataset(Dataset):
    """A graph for each query. Its batches are `Graphs`."""

    feature_tables: ClassVar = {"nodes": "node", "edges": "edge"}
    approximate = limits_work = False
    sample_work = 5e6
    least_pool = None
    same_sizes = 0.5

    @property
    def sizes(self) -> Ints:
        return self.catalog.rows["nodes"]

    @cached_property
    def work(self) -> Ints:
        return self.sizes + self.by_query(_edges)

    @property
    def node_count(self) -> int:
        return int(self.sizes.sum())

    @cached_property
    def labelled(self) -> Flags:
        return self.catalog.rows["labels"] > self._dropped[1]

    @cached_property
    def _dropped(self) -> Ints:
        return self.by_query(attrgetter("dropped")).T

    def _candidate_notices(self) -> Iterator[str]:
        return candidate_notices(*self._dropped)

    @cached_property
    def implicit_negatives(self) -> bool:
        least, most = self.by_query(_grade_range).T
        return bool(0 < least.min(initial=np.inf) < np.inf and (least >= most).all())

    @cached_property
    def _usual_unjudged(self) -> Unjudged:
        if self.implicit_negatives:
            rule = option("unjudged", "zero")
            log.info(f"Each query's labels have one grade, so unjudged nodes count as 0 ({rule}).")
        return super()._usual_unjudged

    def notices(self) -> Iterator[str]:
        shared = any(own is None for own in self.catalog.queries_by_part)
        if shared and not self.by_query(_edges).any():
            yield "No edge joins two nodes of one query. Do the edges use the same ids?"
        yield from self._candidate_notices()
        if absent := sum(each(self.shards, _absent_judged)):
            yield (
                f"{absent:,} judged nodes are not in their query's graph. They make no training "
                "pairs, and count in NDCG's ideal ranking."
            )

    def statistics(self) -> Statistics:
        nodes, edges, seeds, labels, dangling = self.by_query(_graph_counts).T
        sizes = {"nodes": nodes, "edges": edges, "seeds": seeds, "labels": labels}
        if self.catalog.request.has_candidates:
            sizes["candidates"] = self.by_query(_candidates)
        counts = {
            "dangling nodes": dangling.sum(),
            "unreachable nodes": self.by_query(unreachable_nodes).sum(),
            "judged nodes missing from their graphs": sum(each(self.shards, _absent_judged)),
            "queries without labels": (labels == 0).sum(),
        }
        spreads = {name: _spread(own.sum(), own) for name, own in sizes.items()}
        return Statistics(spreads, counts, list(self._candidate_notices()))


@dataclass(frozen=True)
class NetworkDataset(Dataset):
    """One graph for all queries. Its batches are `NetworkQueries`."""

    feature_tables: ClassVar = {"nodes": "node", "edges": "edge", "seeds": "node"}
    approximate = limits_work = implicit_negatives = True
    sample_work = 4e8  # a walk touches little of what it may
    least_pool = 100
    same_sizes = 1.0  # a later build keeps most queries' seeds, and has other labels

    network: Network
    replicas: Shards[Replica]

    @property
    def sizes(self) -> Ints:
        return np.full(len(self.queries), self.node_count)

    @cached_property
    def ranking_sizes(self) -> Ints:
        return self.by_query(_most_rows)

    @cached_property
    def work(self) -> Ints:
        return self.sizes + len(self.network.adjacency.targets)

    @property
    def node_count(self) -> int:
        return len(self.network.nodes)

    @property
    def labelled(self) -> Flags:
        return self.counts.labels > 0

    @property
    def shared_bytes(self) -> int:
        return self.network.nbytes

    @cached_property
    def counts(self) -> Counts:
        return Counts(*self.by_query(count_rows).T)

    @cached_property
    def interactions(self) -> Interactions | None:
        return Interactions.read(self.catalog, self.network)

    def shared_features(self, side: Side) -> list[FeatureTable]:
        return [self.network.features(side)]

    def assignments(self, samples: bool) -> AbstractContextManager[Shards[Assignment]]:
        return nullcontext(self.replicas) if samples else super().assignments(samples)

    def notices(self) -> Iterator[str]:
        return self.counts.notices(self.network, self.catalog.request.needs_seeds)

    def statistics(self) -> Statistics:
        own, adjacency = self.counts, self.network.adjacency
        candidates = self.by_query(NetworkQueries.candidate_counts)
        sizes = {
            "nodes": f"{self.node_count:,}",
            "edges": f"{len(adjacency.targets):,}",
            "candidates": _spread(adjacency.candidate.sum(), candidates),
            "seeds": _spread(own.seeds.sum(), own.seeds),
            "labels": _spread(own.labels.sum(), own.labels),
        }
        counts = {
            "dangling nodes": (np.diff(adjacency.starts) == 0).sum(),
            "dropped seeds": own.unknown_seeds.sum(),
            "relevant nodes that no seed leads to": self.by_query(unreachable_relevant).sum(),
            "queries without seeds": (own.seeds == 0).sum(),
            "queries without labels": (own.labels == 0).sum(),
        }
        return Statistics(sizes, counts, list(self.notices()))

    def keep_candidates(self, source: Source, ranking: pa.Table) -> tuple[Source, pa.Table]:
        for_all = self.network.nodes.filter(~self.network.adjacency.candidate)
        for_one = pa.concat_tables(each(self.shards, _excluded_seeds))

        def allowed(rows: pa.Table) -> pa.Table:
            rows = rows.filter(pc.invert(pc.is_in(rows["node"], for_all)))
            return rows.join(for_one, ["query", "node"], join_type="left anti")

        request, kept = self.catalog.request, allowed(ranking)
        if not (self.network.places(kept["node"]) >= 0).any():
            raise InputError(
                f"A ranking has no candidate of this network: its ids are like "
                f"{ranking['node'][0].as_py()!r}. Was it made from other data?"
            )
        if lost := len(ranking) - len(kept):
            log.info(f"Left out {counted(lost, 'row')} of a ranking whose nodes are no candidates.")

        def read(kind: Kind) -> pa.Table:
            parts = (part for part in request.parts if part.kind == kind)
            return pa.concat_tables(read_part(p, request.options, Selection()).keys for p in parts)

        candidates = read("candidates") if request.has_candidates else None
        return Source(labels=allowed(read("labels")), candidates=candidates), kept


def mention_weights(model: Model, headers: Iterable[tuple[Kind, Sequence[str]]]) -> None:
    """Whoever gives a column of weights may expect classical PageRank to follow it."""
    if model.weights or model.kinds:
        return
    found = {
        kind: name
        for kind, header in headers
        for name in reversed(header)
        if kind not in ("labels", "candidates", "kinds") and _WEIGHT.fullmatch(name)
    }
    for kind, weight in found.items():
        block = "edge" if kind == "edges" else "restart"
        recipe = json.dumps({"format": 1, "weights": {block: {weight: 1}}})
        log.info(
            f"Classical PageRank ignores the {kind}' column {weight!r}. To follow it, train a "
            f"model, or give a model file that holds {recipe}"
        )


def selections_for(models: Sequence[Model]) -> dict[Kind, Selection]:
    """Read what the models use, with gaps only in features that all their users can fill."""
    selections = {}
    for side, kind in TABLES.items():
        used = [(f.casefold(), f in m.fill.get(side, {})) for m in models for f in m.features(side)]
        known = Selection(indicators=indicators_for(models, side))
        names = frozenset(name for name, _ in used) - set(map(str.casefold, known.indicator_names))
        may_miss = names - {name for name, fills in used if not fills}
        has_kinds = any(model.kinds for model in models)
        selections[kind] = replace(
            known, only=names, may_miss=may_miss, for_model=True, has_kinds=has_kinds
        )
    selections["nodes"] = replace(selections["nodes"], needs_seeds=not any(m.floor for m in models))
    return selections


def reads_labels(source: Source, model: Model) -> bool:
    """Whether even a ranking does, for the queries that they name."""
    return model.floor > 0 and is_network(source)


def open_dataset(
    source: Source,
    placement: Placement,
    selections: Mapping[Kind, Selection],
    labels: bool = True,
) -> AbstractContextManager[Dataset]:
    """Load and check a data set. The workers end with the context."""
    nodes = selections.get("nodes", Selection())
    if source.kinds is not None and nodes.for_model and not nodes.has_kinds:
        log.warning(f"{option('kinds')} has no effect on a model without kinds.")
    return open_request(DataRequest.of(source, selections, labels), placement)


@contextmanager
def open_request(
    request: DataRequest, placement: Placement, quiet: bool = False, guesses: bool = True
) -> Iterator[Dataset]:
    with ExitStack() as stack:
        with progress.task("Reading the data"):
            workers = stack.enter_context(placement.start())
            catalog = survey(request, workers)
            if guesses:
                notify(catalog.guesses)
            refuse(catalog.problems)
            dataset = stack.enter_context(load_dataset(catalog, workers))
        refuse(dataset.problems)
        if not quiet:
            for notice in (*catalog.notices, *dataset.notices()):
                log.info(notice)
        for notice in catalog.python_warnings:
            warn_in_python(notice)
        yield dataset


@contextmanager
def load_dataset(catalog: Catalog, workers: Workers) -> Iterator[Dataset]:
    options = catalog.request.options
    if catalog.request.is_network:
        whole, problems = load_network(catalog)
        problems = drop_unknown_edges(problems, options)
        count = min(workers.count, len(whole.queries)) or 1
        with (
            workers.hold(partial(Replica, count), range(count), whole) as replicas,
            replicas.derive(Replica.shard) as shards,
        ):
            dataset = NetworkDataset(catalog, shards, problems, whole.network, replicas)
            problems += dataset.counts.problems(whole.network, catalog.request.needs_seeds)
            yield dataset
        return
    with workers.hold(load, shard_specs(catalog, workers.count)) as loaded:
        problems = [problem for found in loaded.apply(itemgetter(1)) for problem in found]
        with loaded.derive(itemgetter(0)) as shards:
            yield PerQueryDataset(catalog, shards, drop_unknown_edges(problems, options))


def _spread(total: int, by_query: Ints) -> str:
    return f"{total:,} ({by_query.min():,} to {by_query.max():,} a query)"


def _graph_counts(graphs: Graphs) -> Ints:
    """[query, (nodes, edges, seeds, labels, dangling nodes)]."""
    degrees = np.bincount(graphs.edge_ends()[0], minlength=len(graphs.nodes))
    dangling = np.bincount(groups_of(graphs.starts)[degrees == 0], minlength=len(graphs.queries))
    sizes = np.diff(graphs.starts), _edges(graphs), graphs.topology.counts[:, SEEDS]
    return np.column_stack([*sizes, np.diff(graphs.judged.every_start), dangling]).astype(np.int64)


def _excluded_seeds(batch: NetworkQueries) -> pa.Table:
    excluded = ~batch.seed_is_candidate
    queries = batch.queries.take(groups_of(batch.seed_starts)[excluded])
    return pa.table({"query": queries, "node": batch.nodes.take(batch.seeds[excluded])})


def _absent_judged(graphs: Graphs) -> int:
    return len(graphs.judged.every_grade) - len(graphs.judged.grades)


def _candidates(graphs: Graphs) -> Ints:
    return np.diff(graphs.candidate_rows()[1])


def _most_rows(batch: NetworkQueries) -> Ints:
    return np.where(batch.lists.allows, np.diff(batch.lists.starts), len(batch.nodes))


def _edges(graphs: Graphs) -> NDArray[Any]:
    return np.diff(graphs.edge_features.starts)


def _grade_range(graphs: Graphs) -> NDArray[Any]:
    grades, starts = graphs.judged.every_grade, graphs.judged.every_start
    ends = (np.minimum, np.inf), (np.maximum, -np.inf)
    return np.column_stack([reduce_groups(end, grades, starts, empty) for end, empty in ends])


def _measure(batch: Batch, measure: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    return batch.numbers, measure(batch, *arguments)


def _measure_batch(
    batch: Batch, measure: Any, model: Model, side: Side, chosen: Flags
) -> dict[str, Any]:
    return _measure_table(batch.features(side), measure, model, side, chosen[batch.numbers])


def _measure_table(
    table: FeatureTable, measure: Any, model: Model, side: Side, chosen: Flags
) -> dict[str, Any]:
    names = inputs_in(table, model, side)
    return map_columns(lambda *own: measure(*own, table.starts, chosen), table, model, side, names)


def _cache_inputs(shard: Shard) -> object:
    tables = [batch.features(side) for batch in shard for side in SIDES]
    networks = [batch.network for batch in shard if isinstance(batch, NetworkQueries)]
    return cache_inputs([*tables, *(own.features(side) for own in networks for side in SIDES)])
