"""The public `Ranker`."""

import logging
import os
import threading
from collections import deque
from collections.abc import Iterable, Mapping
from contextlib import suppress
from numbers import Integral, Real
from typing import Any, Literal, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sprank.arrays import Floats, Ints, starts_of
from sprank.errors import InputError
from sprank.graphs.network import Network
from sprank.graphs.network_assembly import assemble_network
from sprank.model import Model
from sprank.ranking.engines.network import (
    NETWORK_TOLERANCE,
    best_of,
    edge_memory,
    find,
    point_of,
    reached_candidates,
    read_only,
)
from sprank.ranking.metrics import finite, tied
from sprank.ranking.space import FINEST_TOLERANCE, RANKING_TOLERANCE, Space
from sprank.serving import changes
from sprank.serving.ahead import look_in_the_install
from sprank.serving.reading import bare_nodes, names_of, read_rows, source_of
from sprank.serving.requests import Reader, columns_of, ends_of, flags_of, header_of, ids_of
from sprank.serving.snapshot import Snapshot
from sprank.tables.names import ROLES, Naming
from sprank.tables.problems import refuse
from sprank.tables.source import Source
from sprank.training.folder import load_model
from sprank.walk.network.layout import Inputs, Seeds, Walks, Wiring, walks_for
from sprank.walk.network.push import walk
from sprank.walk.network.weights import project, weigh

log = logging.getLogger("sprank")

look_in_the_install(project, weigh, walk)

_ONE_QUERY, _NO_ROWS = np.zeros(1, np.int64), np.zeros(0, np.int64)
_NO_INPUTS = Inputs(read_only(np.empty((0, 0))), np.empty(0))
_SEED_ROLES = {role: ROLES[role] for role in ("query", "node", "candidate")}


class Ranker:
    """A model, and optionally a network, kept in memory. Any number of threads may share it.

    `model` is a run folder, a model file, the word `pagerank` or a fitted estimator. `network` is
    a folder or a mapping with the tables `edges` and, optionally, `nodes`. The keywords are the
    estimator's, and default to those of an estimator given as `model`.
    """

    def __init__(
        self,
        model: Any,
        network: Any = None,
        *,
        tolerance: float | None = None,
        columns: Mapping[str, str] | None = None,
        decimal: Literal[".", ","] | None = None,
    ) -> None:
        if isinstance(model, str | os.PathLike):
            own = load_model(model)
        elif hasattr(model, "_fitted"):
            own, tolerance = model._fitted(), model.tolerance if tolerance is None else tolerance
            columns, decimal = columns or model.columns, decimal or model.decimal
        else:
            raise InputError(
                f"The model must be a path or a fitted estimator, not a {type(model).__name__}."
            )
        options = _options(columns or {}, decimal)
        loaded = (None, False) if network is None else _load(source_of(network, options), own)
        self.__setstate__((own, _tolerance(tolerance), options, *loaded))

    def __getstate__(self) -> tuple[Any, ...]:
        network = self._snapshot.network if self._snapshot else None
        return self._model, self._tolerance, self._options, network, self._lists_nodes

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        self._model: Model = state[0]
        self._tolerance, self._options, network, self._lists_nodes = state[1:]
        space, model = Space(self._model), self._model
        self._points = space.points(space.start[None], RANKING_TOLERANCE)
        self._of_nodes = Reader(model, "node", model.features("node"), "features")
        self._of_edges = Reader(model, "edge", model.features("edge"), "edge_features")
        self._naming = Naming(_SEED_ROLES, self._options.columns)
        self._writing, self._idle = threading.Lock(), deque[Walks]()
        self._snapshot: Snapshot | None = None
        if network is not None:
            self._snapshot = self._weighed(network, None)

    def top(
        self, seeds: Any, k: int = 10, *, exclude: Iterable[Any] = ()
    ) -> list[tuple[str, float]]:
        """The network's best `k` candidates as (id, score), best first, less those to `exclude`.

        `seeds` is a list of ids, or one query's rows of a seeds table, as columns by name.
        """
        if not isinstance(k, Integral) or isinstance(k, bool) or k < 1:
            raise InputError(f"k must be a whole number from 1, not {k!r}.")
        snapshot, excluded = self._current(), ids_of(exclude, "exclude")
        ids, candidate, columns = self._seed_columns(seeds)
        if not self._lists_nodes and (strangers := set(ids) - snapshot.places.keys()):
            alone = bare_nodes(pa.array(strangers, pa.string()))
            snapshot = self._weighed(changes.with_nodes(snapshot.network, alone), snapshot)
        places, rows = _seeds_in(snapshot, ids)
        inputs = snapshot.of_seeds.read(columns, len(ids), rows)
        if not len(rows):
            return []
        own = Seeds(np.array([0, len(rows)]), places.astype(np.uint32), candidate[rows], inputs)
        walks = self._borrow(len(snapshot.ids), len(rows))
        walk(snapshot.wiring, snapshot.point, own, _ONE_QUERY, walks)
        nodes = reached_candidates(snapshot.wiring, walks)
        scores = walks.scores[:, 0][nodes]
        self._idle.append(walks)
        barred = places[~own.candidate].tolist() + [snapshot.places.get(id, -1) for id in excluded]
        finite(scores)
        if barred:
            scores[find(nodes, np.array(barred))[0]] = 0
        best, scores = best_of(nodes, scores, np.flatnonzero(scores > 0), int(k))
        found = zip(nodes[best].tolist(), scores.tolist(), strict=True)
        return [(snapshot.ids[node], score) for node, score in found]

    def scores(
        self, features: Any, edges: Any, *, edge_features: Any = None, seeds: Any = None
    ) -> Floats:
        """A score for each row of one query's own graph.

        The features are columns by name, `edges` is (sources, targets) as row numbers, and `seeds`
        is a mask. Without it, every row is a seed.
        """
        columns = columns_of(features, "features")
        size = _size(columns, seeds)
        starting = np.arange(size) if seeds is None else flags_of(seeds, size, "seeds").nonzero()[0]
        if not len(starting):
            raise InputError("The query has no seed. Mark at least one row in seeds.")
        sources, targets = ends_of(edges, size)
        order = sources.astype(np.min_scalar_type(size)).argsort(kind="stable")  # by radix if small
        of_edges = {} if edge_features is None else columns_of(edge_features, "edge_features")
        tables = (
            self._of_nodes.read(columns, size),
            self._of_edges.read(of_edges, len(order), order),
        )
        starts, everyone = starts_of(np.bincount(sources, minlength=size)), np.ones(size, bool)
        wiring = Wiring(*map(read_only, (starts, targets[order].astype(np.uint32), everyone)))
        tolerance, rows = self._tolerance or RANKING_TOLERANCE, (self._of_nodes.rows, _NO_ROWS)
        point = point_of(self._points, wiring, *tables, *rows, tolerance, edge_memory(wiring))
        own = Seeds(np.array([0, len(starting)]), starting.astype(np.uint32), everyone, _NO_INPUTS)
        walks = self._borrow(size, len(starting))
        walk(wiring, point, own, _ONE_QUERY, walks)
        scores = walks.scores[:, 0].copy()
        self._idle.append(walks)
        return tied(finite(scores), np.array([0, size]))

    def add(self, *, nodes: Any = None, edges: Any = None) -> None:
        """Add rows of the network's tables, all or none. A node's row replaces its earlier one."""
        source = source_of({"nodes": nodes, "edges": edges}, self._options)
        if nodes is not None and self._snapshot and not self._lists_nodes:
            raise InputError("This network has no nodes table: its nodes come with their edges.")
        with self._writing:
            network = self._current().network
            if rows := read_rows(source, self._model, "node", network.node_features.names):
                network = changes.with_nodes(network, rows)
            if rows := read_rows(source, self._model, "edge", network.edge_features.names):
                ends = changes.ends_in(rows)
                if not self._lists_nodes and len(new := ends.filter(network.places(ends) < 0)):
                    network = changes.with_nodes(network, bare_nodes(pc.unique(new)))
                network = changes.with_edges(network, rows)
            self._snapshot = self._weighed(network, self._snapshot)

    def remove(self, *, nodes: Iterable[Any] = (), edges: Any = None) -> None:
        """Remove nodes, by id and with their edges, and edges, by source and target: all or none."""
        ids = ids_of(nodes, "nodes")
        rows = read_rows(source_of({"edges": edges}, self._options), self._model, "edge", ())
        with self._writing:
            snapshot = self._current()
            if unknown := [id for id in ids if id not in snapshot.places]:
                raise InputError(f"There is no node {unknown[0]!r} to remove.")
            network = changes.without_edges(snapshot.network, rows) if rows else snapshot.network
            gone = np.zeros(len(snapshot.ids), bool)
            gone[[snapshot.places[id] for id in ids]] = True
            network = changes.without_nodes(network, gone)
            if not self._lists_nodes:
                network = changes.without_nodes(network, changes.isolated(network))
            self._snapshot = self._weighed(network, snapshot)

    def compile(self) -> Self:
        """Compile and cache all that this Ranker can run, or load it from the cache."""
        Ranker("pagerank").scores({}, ([0], [1]), seeds=[True, False])  # one code for all models
        return self

    def _current(self) -> Snapshot:
        if self._snapshot is None:
            raise InputError("This Ranker has no network. Give it one: Ranker(model, network).")
        return self._snapshot

    def _weighed(self, network: Network, before: Snapshot | None) -> Snapshot:
        tolerance = self._tolerance or NETWORK_TOLERANCE
        return Snapshot.of(network, self._model, self._points, tolerance, before)

    def _borrow(self, nodes: int, seeds: int) -> Walks:
        """Memory for one walk. There are never more than there have been requests at once."""
        with suppress(IndexError):
            walks = self._idle.pop()
            if len(walks.marks) == nodes and len(walks.restart_slopes) > seeds:
                return walks
        return walks_for(nodes, seeds, len(self._model.hops))

    def _seed_columns(self, seeds: Any) -> tuple[list[str], Any, dict[str, Any]]:
        """The ids, which of them are candidates, and the other columns."""
        columns = {"node": seeds} if header_of(seeds) is None else columns_of(seeds, "seeds")
        header = list(columns)
        query, node, candidate = (self._naming.candidates(role, header) for role in _SEED_ROLES)
        if len(node) != 1 or len(candidate) > 1:
            raise InputError(
                f"seeds needs one column 'node', and at most one 'candidate': {header}."
            )
        if query and np.ndim(queries := columns[query[0]]) and len(set(queries)) > 1:
            raise InputError("seeds has the rows of several queries. Give one query's.")
        ids = ids_of(columns[node[0]], "seeds")
        if not candidate:
            return ids, np.ones(len(ids), bool), columns
        return ids, flags_of(columns[candidate[0]], len(ids), "seeds: column 'candidate'"), columns


def _seeds_in(snapshot: Snapshot, ids: list[str]) -> tuple[Ints, Ints]:
    """The places of those that are nodes, in order, and their rows in `ids`."""
    places = np.array([snapshot.places.get(id, -1) for id in ids], np.int64)
    rows = places.argsort()
    if dropped := np.count_nonzero(places < 0):
        log.info("Dropped %d seeds that are no nodes, such as %r.", dropped, ids[rows[0]])
    places, rows = places[rows[dropped:]], rows[dropped:]
    if (twice := places[1:] == places[:-1]).any():
        raise InputError(f"seeds has the node {ids[rows[twice.argmax()]]!r} twice.")
    return places, rows


def _size(columns: Mapping[str, Any], seeds: Any) -> int:
    try:
        return len(next(iter(columns.values()), seeds))
    except TypeError:
        raise InputError(
            "The rows cannot be counted. Give features, or seeds, as arrays."
        ) from None


def _load(source: Source, model: Model) -> tuple[Network, bool]:
    """Also whether a table lists its nodes."""
    edges = read_rows(source, model, "edge", names_of(model, "edge"))
    if edges is None:
        raise InputError("The network has no edges table.")
    nodes = read_rows(source, model, "node")
    network, problems = assemble_network(nodes, edges, [])
    refuse(problems)
    return network, nodes is not None


def _tolerance(bound: Any) -> float | None:
    if bound is None:
        return None
    if not isinstance(bound, Real) or not FINEST_TOLERANCE <= float(bound) <= 0.5:
        raise InputError(f"tolerance must be from {FINEST_TOLERANCE} to 0.5, not {bound!r}.")
    return float(bound)


def _options(columns: Mapping[str, str], decimal: Literal[".", ","] | None) -> Source:
    if unknown := columns.keys() - ROLES.keys():
        raise InputError(f"There is no role {min(unknown)!r}. The roles: {', '.join(ROLES)}.")
    if decimal not in (None, ".", ","):
        raise InputError(f"The decimal mark is '.' or ',', not {decimal!r}.")
    return Source(columns=dict(columns), decimal=decimal)
