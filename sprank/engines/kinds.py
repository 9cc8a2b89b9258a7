"""The engine for a model with kinds: a plain engine walks each kind's queries with its own sums."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import fields
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from sprank import threads
from sprank.arrays import Floats, Ints, groups_of, starts_of, streak_starts
from sprank.datasets.batch import Batch
from sprank.datasets.kinds import kind_numbers
from sprank.engines.interface import Engine, Ranking, Scored
from sprank.engines.score_warnings import ScoreWarnings
from sprank.model import KindWeights
from sprank.model.blocks import Block
from sprank.model.space import Coordinate, Space
from sprank.threads import PerThread

_SHARE = 32
"""A thread takes so many of a kind's queries at a time."""


class _GivenHops(Space):
    """Its points hold the hop weights themselves. The derivatives stay those by the logarithms."""

    def hops(self, phis: Floats) -> Floats:
        return np.ascontiguousarray(phis[:, self.hop_places].T)

    @property
    def hop_places(self) -> slice:
        first = len(self.names) + self.learns_restart_prob
        return slice(first, first + len(self.model.hops))


class _Plain(NamedTuple):
    """For the kinds that add the same blocks, since a block matters even if its weights are 0."""

    space: _GivenHops
    places: dict[Coordinate, int]
    shared: Ints
    """The places of the shared coordinates."""


class KindsEngine:
    def __init__(
        self, batch: Batch, space: Space, engine_for: Callable[[Space], Engine], by_thread: bool
    ) -> None:
        """If kinds are shared out `by_thread`, each thread has plain engines of its own."""
        self.batch, self._space, self._engine_for = batch, space, engine_for
        self._by_thread, self._engines = by_thread, PerThread(dict[int, Engine])
        self._shared_engines: dict[int, Engine] = {}
        kinds = pa.nulls(len(batch.queries)) if batch.kinds is None else batch.kinds
        self._numbers = kind_numbers(kinds, space.model)
        self._kinds = [*space.model.kinds.values(), KindWeights()]
        self._plain: dict[frozenset[Block], _Plain] = {}
        self._own: dict[int, tuple[_Plain, Ints]] = {}

    @property
    def nbytes(self) -> int:
        copies = threads.count() if self._by_thread else 1
        return copies * self._engine_for(self._of(0)[0].space).nbytes

    def by_kind(self, queries: Ints) -> Iterator[tuple[int, Ints]]:
        """Each kind's number, or -1 for the shared model, and its rows of `queries`."""
        order = np.argsort(numbers := self._numbers[queries], kind="stable")
        for rows in np.split(order, streak_starts(numbers[order])[1:-1]) if len(order) else ():
            yield int(numbers[rows[0]]), rows

    def losses(self, queries: Ints, phis: Floats, tolerance: float) -> Floats:
        out = np.empty((len(queries), len(phis)))

        def solve(engine: Engine, _: int, rows: Ints, points: Floats) -> None:
            out[rows] = engine.losses(queries[rows], points, tolerance)

        self._each_kind(solve, queries, phis)
        return out

    def gradients(self, queries: Ints, phi: Floats, tolerance: float) -> Floats:
        """A derivative by a sum is that by each of its terms."""
        out = np.zeros((len(queries), 1 + len(self._space.shared) + max(map(len, self._space.own))))

        def solve(engine: Engine, kind: int, rows: Ints, points: Floats) -> None:
            plain, own = self._of(kind)
            columns = 1 + np.concatenate([[-1], plain.shared, own])
            found = engine.gradients(queries[rows], points[0], tolerance)
            out[rows, : len(columns)] = found[:, columns]

        self._each_kind(solve, queries, phi[None])
        return out

    def score(
        self,
        queries: Ints,
        phi: Floats,
        tolerance: float,
        judged_only: bool,
        top: int | None = None,
    ) -> Scored:
        losses, warnings = np.empty(len(queries)), list[ScoreWarnings]()
        pieces = [(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0), np.empty(0))]

        def solve(engine: Engine, _: int, rows: Ints, points: Floats) -> None:
            found = engine.score(queries[rows], points[0], tolerance, judged_only, top)
            losses[rows], own = found.losses, found.ranking
            warnings.append(found.warnings)
            pieces.append((groups_of(own.starts), own.nodes, own.scores, own.grades))

        self._each_kind(solve, queries, phi[None])
        query, *columns = map(np.concatenate, zip(*pieces, strict=True))
        order = np.argsort(query, kind="stable")
        starts = starts_of(np.bincount(query, minlength=len(self.batch.queries)))
        ranking = Ranking(starts, *(own[order] for own in columns))
        return Scored(ranking, losses, sum(warnings, ScoreWarnings()))

    def _each_kind(
        self, solve: Callable[[Engine, int, Ints, Floats], None], queries: Ints, phis: Floats
    ) -> None:
        """Give it a plain engine, a kind, some of its rows, and the points for that engine."""

        def work(task: tuple[int, Ints]) -> None:
            (kind, rows), space = task, self._of(task[0])[0].space
            engines = self._engines() if self._by_thread else self._shared_engines
            with threads.using(1) if self._by_thread else nullcontext():
                if id(space) not in engines:
                    engines[id(space)] = self._engine_for(space)
                solve(engines[id(space)], kind, rows, self._points(kind, phis))

        tasks, is_cut = [], self._by_thread and threads.count() > 1
        for kind, rows in self.by_kind(queries):
            self._of(kind)  # before the threads, which only read it
            tasks += [
                (kind, own) for own in np.split(rows, range(_SHARE, len(rows) * is_cut, _SHARE))
            ]
        if self._by_thread:
            threads.map_kernels(work, tasks, solve.__code__)
        else:
            list(map(work, tasks))

    def _points(self, kind: int, phis: Floats) -> Floats:
        (plain, places), space = self._of(kind), self._space
        points = np.zeros((len(phis), len(plain.places)))
        points[:, plain.shared], hops = phis[:, : len(plain.shared)], space.hops(phis).T
        if kind >= 0:
            own = phis[:, slice(*space.own_starts[kind : kind + 2])]
            points[:, places] += own
            hops = hops * space.own_hops(self._kinds[kind], own)
        points[:, plain.space.hop_places] = hops
        return points

    def _of(self, kind: int) -> tuple[_Plain, Ints]:
        """With the places of the kind's own coordinates."""
        if kind not in self._own:
            if (blocks := self._blocks(self._kinds[kind])) not in self._plain:
                self._plain[blocks] = self._plain_for(blocks)
            plain, own = self._plain[blocks], self._space.own[kind] if kind >= 0 else []
            self._own[kind] = plain, np.array([plain.places[name] for name in own], np.int64)
        return self._own[kind]

    def _blocks(self, own: KindWeights) -> frozenset[Block]:
        shared = self._space.model.weights
        return frozenset(b for b, weights in own.weights.items() if weights and not shared.get(b))

    def _plain_for(self, blocks: frozenset[Block]) -> _Plain:
        model = self._space.model
        weights = {block: dict(shared) for block, shared in model.weights.items()}
        for own in (own for own in self._kinds if self._blocks(own) == blocks):
            for block, added in own.weights.items():
                if added:
                    weights.setdefault(block, {}).update(added)
        given = {field.name: getattr(self._space, field.name) for field in fields(Space)}
        given |= {"model": model.but(weights=weights, kinds={}), "learns_hops": True}
        space = _GivenHops(**given)
        places = {name: place for place, name in enumerate(space.shared)}
        shared = np.array([places[name] for name in self._space.shared], np.int64)
        return _Plain(space, places, shared)
