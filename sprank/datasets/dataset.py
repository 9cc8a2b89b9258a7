"""A data set, loaded by the workers and known to the driver by a few numbers for each query."""

import json
import logging
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from operator import attrgetter, methodcaller
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sprank import progress
from sprank.alerts import alert
from sprank.arrays import Flags, Ints, reduce_groups
from sprank.datasets.batch import Graphs, Unjudged
from sprank.datasets.catalog import Catalog, survey
from sprank.datasets.categories import indicators_for
from sprank.datasets.inputs import Table, columns, inputs_in
from sprank.datasets.loading import deal, load, load_network, take_turn
from sprank.datasets.network import Batch, Network, Shard, Turn
from sprank.datasets.network_remarks import Counts, count_rows
from sprank.datasets.options import without_strays
from sprank.datasets.request import Request
from sprank.errors import InputError
from sprank.model import Model
from sprank.model.blocks import SIDES, Side
from sprank.problems import Problem, refuse, tell
from sprank.tables.source import Kind, Selection, Source
from sprank.workers import cluster
from sprank.workers.seam import InProcess, Shards, Workers, each

log = logging.getLogger("sprank")

TABLES: dict[Side, Kind] = {"node": "nodes", "edge": "edges"}
_WORTH_RAY_BYTES = 200 << 20
_WEIGHT = re.compile("(?i)(edge|node|seed)?.?weights?")


@dataclass(frozen=True)
class Placement:
    """Where the work runs. It never changes a result."""

    workers: int | None = 0
    """0 for this process, a number of Ray actors, or None to choose from the data's size."""
    address: str | None = None

    @contextmanager
    def start(self, request: Request) -> Iterator[Workers]:
        small = sum(part.size for part in request.parts) < _WORTH_RAY_BYTES
        if self.workers == 0 and self.address:
            raise InputError("--workers 0 runs in this process, so it cannot go with --address.")
        on_cluster = self.address or cluster.in_job()
        if self.workers == 0 or (self.workers is None and small and not on_cluster):
            yield InProcess()
        else:
            with cluster.connect(self.workers, self.address) as workers:
                yield workers


@dataclass(frozen=True)
class Dataset:
    catalog: Catalog
    shards: Shards[Shard]
    problems: list[Problem]
    network: Network | None = None
    turns: Shards[Turn] | None = None
    """On a network, what the shards come from."""
    _pairs: dict[Unjudged, NDArray[Any]] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def queries(self) -> list[str]:
        return list(self.catalog.queries.to_pylist())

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
        if self.is_network:
            return "zero"
        if not self.has_one_positive_grade:
            return "skip"
        log.info(
            "Each query's labels have one grade, so unjudged nodes count as 0 (--unjudged zero)."
        )
        return "zero"

    @cached_property
    def has_one_positive_grade(self) -> bool:
        """Whether the labels name only what is relevant, with one grade for each query."""
        least, most = self.by_query(_grade_range).T
        return bool(0 < least.min(initial=np.inf) < np.inf and (least >= most).all())

    @property
    def sizes(self) -> Ints:
        """By query, the most rows that its ranking can have."""
        if self.network:
            return np.full(len(self.queries), len(self.network.nodes))
        return self.catalog.rows["nodes"]

    @property
    def labelled(self) -> Flags:
        return (self.counts.labels if self.network else self.catalog.rows["labels"]) > 0

    @property
    def is_network(self) -> bool:
        return self.network is not None

    @cached_property
    def counts(self) -> Counts:
        """Of a network's seeds and labels."""
        return Counts(*self.by_query(count_rows).T)

    @cached_property
    def work(self) -> Ints:
        """By query, the nodes and edges that one pass of its walk may touch."""
        edges = len(self.network.wiring.targets) if self.network else self.by_query(_edges)
        return self.sizes + edges

    def features(self, side: Side) -> tuple[str, ...]:
        of_seeds = self.catalog.features["seeds"] if side == "node" else ()
        return tuple(sorted(self.catalog.features[TABLES[side]] + of_seeds, key=str.casefold))

    def by_input(
        self, measure: Callable[..., Any], model: Model, side: Side, chosen: Flags
    ) -> dict[str, list[Any]]:
        """Gather `measure(input, values, starts, chosen)` from each table that has the input."""
        found = each(self.shards, _measure_batch, measure, model, side, chosen)
        if self.network:
            whole = np.ones(1, bool)
            found.append(_measure_table(self.network.features(side), measure, model, side, whole))
        return {name: [own[name] for own in found if name in own] for name in model.inputs(side)}

    def by_query(self, measure: Callable[..., NDArray[Any]], *arguments: Any) -> NDArray[Any]:
        """Gather `measure(graphs, *arguments)`, which has a row for each query of its batch."""
        numbers, values = map(
            np.concatenate, zip(*each(self.shards, _measure, measure, arguments), strict=True)
        )
        return values[np.argsort(numbers)]

    def among(self, queries: Iterable[str]) -> Flags:
        wanted = set(queries)
        return np.array([query in wanted for query in self.queries], bool)

    def notices(self) -> Iterator[str]:
        yield from self.catalog.notices
        if self.network:
            yield from self.counts.notices(self.network)
            return
        shared = any(held is None for held in self.catalog.holders)
        if shared and not self.by_query(_edges).any():
            yield "No edge joins two nodes of one query. Do the edges use the same ids?"
        if absent := int(self.by_query(absent_judged).sum()):
            yield (
                f"{absent:,} judged nodes are not in their query's graph. They make no training "
                "pairs, and count in NDCG's ideal ranking."
            )

    def require(self, model: Model, name: object = "The model") -> None:
        mention_weights(model, ((own.kind, own.columns) for own in self.catalog.readings))
        for side in SIDES:
            present = {feature.casefold() for feature in self.features(side)}
            if lacking := sorted(f for f in model.features(side) if f.casefold() not in present):
                if columns := [at[0] for f, at in model.indicators(side).items() if f in lacking]:
                    raise InputError(
                        f"{name} uses the categorical column {columns[0]!r}, which is not among "
                        f"the data's {side} features."
                    )
                table = TABLES[side] + " or seeds" * (self.is_network and side == "node")
                raise InputError(
                    f"{name} uses features that are not numeric columns of the {table} "
                    f"table: {', '.join(map(repr, lacking))}."
                )


def mention_weights(model: Model, headers: Iterable[tuple[Kind, Sequence[str]]]) -> None:
    """Whoever gives a column of weights may expect classical PageRank to follow it."""
    if model.weights:
        return
    found = {
        kind: name
        for kind, header in headers
        for name in reversed(header)
        if kind != "labels" and _WEIGHT.fullmatch(name)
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
        gappy = names - {name for name, fills in used if not fills}
        selections[kind] = replace(known, only=names, may_miss=gappy, for_model=True)
    return selections


def open_dataset(
    source: Source,
    placement: Placement,
    selections: Mapping[Kind, Selection],
    labels: bool = True,
) -> AbstractContextManager[Dataset]:
    """Load and check a data set. The workers end with the context."""
    return open_request(Request.of(source, selections, labels), placement)


@contextmanager
def open_request(
    request: Request, placement: Placement, quiet: bool = False, guesses: bool = True
) -> Iterator[Dataset]:
    with ExitStack() as stack:
        with progress.task("Reading the data"):
            workers = stack.enter_context(placement.start(request))
            catalog = survey(request, workers)
            if guesses:
                tell(catalog.guesses)
            refuse(catalog.problems)
            dataset = stack.enter_context(load_dataset(catalog, workers))
        refuse(dataset.problems)
        for notice in () if quiet else dataset.notices():
            log.info(notice)
        for notice in catalog.dropped:
            alert(notice)
        yield dataset


@contextmanager
def load_dataset(catalog: Catalog, workers: Workers) -> Iterator[Dataset]:
    if catalog.request.is_network:
        whole, problems = load_network(catalog)
        problems = without_strays(problems, catalog.request.options)
        count = min(workers.count, len(whole.queries)) or 1
        with (
            workers.hold(partial(take_turn, count), range(count), whole) as turns,
            turns.derive(Turn.own) as shards,
        ):
            dataset = Dataset(catalog, shards, problems, whole.network, turns)
            problems += dataset.counts.problems(whole.network)
            yield dataset
        return
    with workers.hold(load, deal(catalog, workers.count)) as loaded:
        problems = [problem for found in loaded.apply(attrgetter("problems")) for problem in found]
        with loaded.derive(attrgetter("shard")) as shards:
            yield Dataset(catalog, shards, without_strays(problems, catalog.request.options))


def absent_judged(graphs: Graphs) -> NDArray[Any]:
    return np.diff(graphs.judged.every_start) - np.diff(graphs.judged.starts)


def _edges(graphs: Graphs) -> NDArray[Any]:
    return np.diff(graphs.edge_features.starts)


def _grade_range(graphs: Graphs) -> NDArray[Any]:
    grades, starts = graphs.judged.every_grade, graphs.judged.every_start
    ends = (np.minimum, np.inf), (np.maximum, -np.inf)
    return np.column_stack([reduce_groups(end, grades, starts, empty) for end, empty in ends])


def _measure(graphs: Graphs, measure: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    return graphs.numbers, measure(graphs, *arguments)


def _measure_batch(
    batch: Batch, measure: Any, model: Model, side: Side, chosen: Flags
) -> dict[str, Any]:
    return _measure_table(batch.features(side), measure, model, side, chosen[batch.numbers])


def _measure_table(
    table: Table, measure: Any, model: Model, side: Side, chosen: Flags
) -> dict[str, Any]:
    inputs = zip(inputs_in(table, model, side), columns(table, model, side), strict=True)
    return {name: measure(name, values, table.starts, chosen) for name, values in inputs}
