"""The public `Ranker`."""

import logging
import os
import threading
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cache
from itertools import compress, islice
from numbers import Real
from typing import Any, Literal, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sprank.arrays import Floats
from sprank.commands.explain import explain_graph
from sprank.datasets.assemble import no_match
from sprank.datasets.dataset import mention_weights
from sprank.datasets.network import Network, PlainTable
from sprank.datasets.request import refuse_unknown_roles
from sprank.engines.network_inputs import NETWORK_TOLERANCE
from sprank.errors import InputError
from sprank.kernels.forks import between_forks
from sprank.kernels.network.layout import Adjacency, at_targets
from sprank.kernels.transforms import LOG_RANKS, transform
from sprank.messages import python_api, warn, warn_in_python
from sprank.model import Model
from sprank.model.space import FINEST_TOLERANCE, RANKING_TOLERANCE
from sprank.run_folder.folder import load_model
from sprank.serving import changes, saving
from sprank.serving.own_graph import GraphScorer
from sprank.serving.query_graph import graph_of
from sprank.serving.reading import bare_nodes, changes_of, load, read_rows, source_of
from sprank.serving.requests import SeedRows, allowed_ids, both_ways, count_of, ids_of
from sprank.serving.snapshot import Snapshot
from sprank.serving.tables import Tables
from sprank.serving.walker import Walker
from sprank.storage import PathLike
from sprank.tables.source import Source
from sprank.tables.strict.categories import canonical_value
from sprank.wording import quote

log = logging.getLogger("sprank")


class Ranker:
    """A model, and optionally a network, kept in memory. Any number of threads may share it.

    `model` is a run folder, a model file, the word `pagerank` or a fitted estimator. `network` is
    a folder or a mapping with the tables `edges` and, optionally, `nodes`. The keywords are the
    estimator's, and default to those of an estimator given as `model`.

    Making one compiles, or loads from the cache, all that any Ranker runs, except in `explain`.
    """

    @python_api()
    @between_forks()
    def __init__(
        self,
        model: Any,
        network: Any = None,
        *,
        tolerance: float | None = None,
        columns: Mapping[str, str] | None = None,
        formats: Mapping[str, str] | None = None,
        decimal: Literal[".", ","] | None = None,
    ) -> None:
        if isinstance(model, str | os.PathLike):
            own = load_model(model)
        elif hasattr(model, "_fitted"):
            own, tolerance = model._fitted(), model.tolerance if tolerance is None else tolerance
            columns, decimal = columns or model.columns, decimal or model.decimal
            formats = formats or model.formats
        else:
            raise InputError(
                f"The model must be a path or a fitted estimator, not a {type(model).__name__}."
            )
        tolerance = _tolerance(tolerance)
        reused = hasattr(model, "_fitted") and (columns, formats) == (model.columns, model.formats)
        refuse_unknown_roles(options := Source(reused=reused).overruled(columns, formats, decimal))
        if network is None:
            self._start(own, tolerance, options, None, False)
        else:
            self._start(own, tolerance, *load(source_of(network, options), own))

    def __getstate__(self) -> tuple[Any, ...]:
        network = self._snapshot.network if self._snapshot else None
        return self._model, self._tolerance, self._options, network, self._lists_nodes

    @between_forks()
    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self._start(*state)

    def _start(
        self,
        model: Model,
        tolerance: float | None,
        options: Source,
        network: Network | None,
        lists_nodes: bool,
    ) -> None:
        _compile()
        self._model, self._tolerance, self._options = model, tolerance, options
        self._lists_nodes, self._locks = lists_nodes, dict[int, threading.Lock]()
        self._graph_scorers = dict[str | None, GraphScorer]()
        self._graph_scorer(None)
        self._undirected = options.direction == "undirected"
        walker = Walker(model.of_kind(None), tolerance or NETWORK_TOLERANCE)
        self._snapshot = None if network is None else Snapshot.of(Tables.of(network), walker)

    def top(
        self,
        seeds: Any,
        k: int = 10,
        *,
        allow: Iterable[Any] | None = None,
        exclude: Iterable[Any] = (),
        kind: Any = None,
    ) -> list[tuple[str, float]]:
        """The network's best `k` candidates as (id, score), best first, less those to `exclude`.

        `seeds` is a list of ids, or one query's rows of a seeds table, as columns by name. With
        `allow`, only those ids are ranked, also at score 0. `kind` is the query's.
        """
        k, (snapshot, rows) = count_of(k, "k"), self._request(seeds, self._known(kind))
        lists = snapshot.candidates(rows, allowed_ids(allow), ids_of(exclude, "exclude"))
        return snapshot.top(rows, k, lists)

    @python_api()
    @between_forks()
    def explain(
        self,
        seeds: Any,
        node: Any,
        *,
        allow: Iterable[Any] | None = None,
        top: int = 3,
        kind: Any = None,
    ) -> dict[str, Any]:
        """Why a node has its score: what `sprank explain --json` prints, without `query`.

        `seeds`, `allow` and `kind` are as for `Ranker.top`. `top` bounds the in-edges, paths and
        features listed.
        """
        top, kind = count_of(top, "top"), self._known(kind)
        snapshot, rows = self._request(seeds, kind)
        if (id := ids_of([node], "node")[0]) not in snapshot.nodes.places:
            raise InputError(f"The network has no node {id!r}.")
        snapshot.checked(rows)
        graph = graph_of(snapshot, rows, snapshot.candidates(rows, allowed_ids(allow), []))
        graph = graph._replace(batch=replace(graph.batch, kinds=pa.array([kind], pa.string())))
        found, warnings = explain_graph(graph, self._model, id, top, self._tolerance)
        warnings.emit(self._model)
        return found

    def scores(
        self,
        features: Any,
        edges: Any,
        *,
        edge_features: Any = None,
        seeds: Any = None,
        kind: Any = None,
    ) -> Floats:
        """A score for each row of one query's own graph.

        The features are columns by name, `edges` is (sources, targets) as row numbers, and `seeds`
        is a mask. Without it, every row is a seed.
        """
        if self._undirected:
            edges, edge_features = both_ways(edges, edge_features)
        return self._graph_scorer(self._known(kind)).scores(features, edges, edge_features, seeds)

    @python_api()
    @between_forks()
    def add(self, *, nodes: Any = None, edges: Any = None) -> None:
        """Add rows of the network's tables, all or none. A node's row replaces its earlier one."""
        source = changes_of({"nodes": nodes, "edges": edges}, self._options)
        with self._writing:
            tables = self._current().tables
            if nodes is not None and not self._lists_nodes:
                raise InputError("This network has no nodes table: its nodes come with its edges.")
            if rows := read_rows(source, self._model, "node", tables.nodes.names):
                tables = changes.with_nodes(tables, rows)
            if rows := read_rows(source, self._model, "edge", tables.edges.names):
                if not self._lists_nodes:
                    ends = pc.unique(changes.ends_in(rows))
                    if len(new := ends.filter(tables.places.find(ends.to_pylist()) < 0)):
                        tables = changes.with_nodes(tables, bare_nodes(new))
                tables = changes.with_edges(tables, rows)
            self._snapshot = self._current().changed_to(tables).compacted()

    @python_api()
    @between_forks()
    def remove(self, *, nodes: Iterable[Any] = (), edges: Any = None) -> None:
        """Remove nodes by id, with their edges, and edges by source and target: all or none."""
        ids = ids_of(nodes, "nodes")
        rows = read_rows(changes_of({"edges": edges}, self._options), self._model, "edge", ())
        with self._writing:
            tables = self._current().tables
            if ((places := tables.places.find(ids)) < 0).any():
                raise InputError(f"There is no node {ids[places.argmin()]!r} to remove.")
            tables = changes.without_edges(tables, rows) if rows else tables
            tables = changes.without_nodes(tables, places)
            if not self._lists_nodes:
                tables = changes.without_nodes(tables, changes.isolated(tables))
            self._snapshot = self._current().changed_to(tables).compacted()

    @python_api()
    @between_forks()
    def save(self, path: PathLike) -> None:
        """Write the model, the options and the network as it stands to a folder or a URI.

        It replaces a Ranker that was saved there, atomically, and refuses a folder of other files.
        """
        saving.save(saving.State(*self.__getstate__()), path)

    @classmethod
    @python_api()
    @between_forks()
    def load(cls, path: PathLike) -> Self:
        """The Ranker that `save` wrote, which gives the same answers and takes the same changes."""
        ranker = cls.__new__(cls)
        ranker._start(*saving.load(path))
        return ranker

    @property
    def _writing(self) -> threading.Lock:
        """Each process has its own. A change that a fork cut short never happens in the child."""
        return self._locks.setdefault(os.getpid(), threading.Lock())

    def _known(self, kind: Any) -> str | None:
        """None for the shared model."""
        if kind is not None:
            text = str(kind) if isinstance(kind, bool | np.bool_) else ids_of([kind], "kind")[0]
            kind = canonical_value(text, None)
        if kind in self._model.kinds:
            return kind
        if kind is not None or self._model.kinds:
            query = "without a kind" if kind is None else f"of the kind {quote(kind)}"
            log.info(notice := f"The model has only its shared weights for a query {query}.")
            with python_api():
                warn_in_python(notice)
        return None

    def _graph_scorer(self, kind: str | None) -> GraphScorer:
        if kind not in self._graph_scorers:
            model, tolerance = self._model.of_kind(kind), self._tolerance or RANKING_TOLERANCE
            self._graph_scorers[kind] = GraphScorer(model, tolerance)
        return self._graph_scorers[kind]

    def _request(self, seeds: Any, kind: str | None = None) -> tuple[Snapshot, SeedRows]:
        snapshot, rows = self._current(), SeedRows.of(seeds, self._options.columns)
        if kind is not None:
            snapshot = snapshot.of_kind(kind, self._model)
        mention_weights(self._model, [("seeds", list(rows.columns))])
        if not self._lists_nodes and -1 in (found := snapshot.nodes.places.find(rows.ids)).data:
            snapshot = self._with_new_seeds(snapshot, set(compress(rows.ids, found < 0)), rows.ids)
        return snapshot, rows

    @python_api()
    @between_forks()
    def _with_new_seeds(self, snapshot: Snapshot, ids: set[str], seeds: list[str]) -> Snapshot:
        """Without a nodes table, the seeds that are no end of an edge are nodes of their own."""
        try:
            alone = bare_nodes(pa.array(ids, pa.string()))
        except UnicodeEncodeError as error:
            raise InputError(f"seeds has {quote(error.object)}, which is no valid text.") from None
        if ids.issuperset(seeds) and (examples := list(islice(snapshot.nodes.places, 3))):
            warn(str(no_match("seeds: none is an end of an edge", pa.array(examples))))
        return snapshot.changed_to(changes.with_nodes(snapshot.tables, alone))

    def _current(self) -> Snapshot:
        if self._snapshot is None:
            raise InputError("This Ranker has no network. Give it one: Ranker(model, network).")
        return self._snapshot


@cache
def _compile() -> None:
    """Query a network of one node. Every model and request gives the kernels the same types."""
    model, one = Model(weights={"restart": {"x": 1}}), np.array([0, 1])
    transform(np.ones((1, 1)), np.zeros(1, np.int64), LOG_RANKS, np.ones(1))
    tables = PlainTable(("x",), one, np.ones((1, 1))), PlainTable((), one, np.empty((0, 1)))
    loop = Adjacency(one, np.zeros(1, np.uint32), np.ones(1, bool))
    network = Network(pa.array(["a"]), loop, *tables)
    Snapshot.of(Tables.of(network), Walker(model, NETWORK_TOLERANCE)).top(SeedRows.of(["a"], {}), 1)
    for by_node in loop.candidate, loop.targets:
        at_targets(loop, by_node)


def _tolerance(bound: Any) -> float | None:
    if bound is None:
        return None
    if not isinstance(bound, Real) or not FINEST_TOLERANCE <= float(bound) <= 0.5:
        raise InputError(f"tolerance must be from {FINEST_TOLERANCE} to 0.5, not {bound!r}.")
    return float(bound)
