"""The engine for a model with kinds: a plain engine walks each kind's queries with its own sums."""

from collections.abc import Callable, Iterator
from dataclasses import fields
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from sprank.arrays import Floats, Ints, groups_of, starts_of, streak_starts
from sprank.datasets.batch import Batch
from sprank.datasets.kinds import kind_numbers
from sprank.engines.interface import Engine, Ranking, Scored
from sprank.engines.score_warnings import ScoreWarnings
from sprank.model import KindWeights
from sprank.model.blocks import Block
from sprank.model.space import Coordinate, Space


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

    engine: Engine
    space: _GivenHops
    places: dict[Coordinate, int]
    shared: Ints
    """The places of the shared coordinates."""


class KindsEngine:
    def __init__(self, batch: Batch, space: Space, engine_for: Callable[[Space], Engine]) -> None:
        self.batch, self._space, self._engine_for = batch, space, engine_for
        kinds = pa.nulls(len(batch.queries)) if batch.kinds is None else batch.kinds
        self._numbers = kind_numbers(kinds, space.model)
        self._kinds = [*space.model.kinds.values(), KindWeights()]
        self._plain: dict[frozenset[Block], _Plain] = {}
        self._own: dict[int, tuple[_Plain, Ints]] = {}

    @property
    def nbytes(self) -> int:
        self._of(0)
        return sum(plain.engine.nbytes for plain in self._plain.values())

    def by_kind(self, queries: Ints) -> Iterator[tuple[int, Ints]]:
        """Each kind's number, or -1 for the shared model, and its rows of `queries`."""
        order = np.argsort(numbers := self._numbers[queries], kind="stable")
        for rows in np.split(order, streak_starts(numbers[order])[1:-1]) if len(order) else ():
            yield int(numbers[rows[0]]), rows

    def losses(self, queries: Ints, phis: Floats, tolerance: float) -> Floats:
        out = np.empty((len(queries), len(phis)))
        for kind, rows in self.by_kind(queries):
            engine, points = self._at(kind, phis)
            out[rows] = engine.losses(queries[rows], points, tolerance)
        return out

    def gradients(self, queries: Ints, phi: Floats, tolerance: float) -> Floats:
        """A derivative by a sum is that by each of its terms."""
        out = np.zeros((len(queries), 1 + len(self._space.shared) + max(map(len, self._space.own))))
        for kind, rows in self.by_kind(queries):
            (engine, points), (plain, own) = self._at(kind, phi[None]), self._of(kind)
            columns = 1 + np.concatenate([[-1], plain.shared, own])
            found = engine.gradients(queries[rows], points[0], tolerance)
            out[rows, : len(columns)] = found[:, columns]
        return out

    def score(
        self,
        queries: Ints,
        phi: Floats,
        tolerance: float,
        judged_only: bool,
        top: int | None = None,
    ) -> Scored:
        losses, warnings = np.empty(len(queries)), ScoreWarnings()
        pieces = [(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0), np.empty(0))]
        for kind, rows in self.by_kind(queries):
            engine, points = self._at(kind, phi[None])
            found = engine.score(queries[rows], points[0], tolerance, judged_only, top)
            losses[rows], warnings, own = found.losses, warnings + found.warnings, found.ranking
            pieces.append((groups_of(own.starts), own.nodes, own.scores, own.grades))
        query, *columns = map(np.concatenate, zip(*pieces, strict=True))
        order = np.argsort(query, kind="stable")
        starts = starts_of(np.bincount(query, minlength=len(self.batch.queries)))
        return Scored(Ranking(starts, *(own[order] for own in columns)), losses, warnings)

    def _at(self, kind: int, phis: Floats) -> tuple[Engine, Floats]:
        """A kind's engine, and these points as that engine takes them."""
        (plain, places), space = self._of(kind), self._space
        points = np.zeros((len(phis), len(plain.places)))
        points[:, plain.shared], hops = phis[:, : len(plain.shared)], space.hops(phis).T
        if kind >= 0:
            own = phis[:, slice(*space.own_starts[kind : kind + 2])]
            points[:, places] += own
            hops = hops * space.own_hops(self._kinds[kind], own)
        points[:, plain.space.hop_places] = hops
        return plain.engine, points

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
        return _Plain(self._engine_for(space), space, places, shared)
