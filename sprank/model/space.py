"""A model's weights as one vector, phi."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sprank.arrays import Floats, Ints, rows_in, starts_of
from sprank.model import FLOORS, LINKS, KindWeights, Link, Model, Weights
from sprank.model.blocks import BLOCKS, Block, side_of
from sprank.options import Solver

RANKING_TOLERANCE = 1e-8
FINEST_TOLERANCE = 1e-13

LEARNED_PROBS = 0.01, 0.99


Coordinate = tuple[str | int, ...]
Point = dict[Coordinate, float]
"""A vector phi by the names of its coordinates, which other spaces share."""


@dataclass(frozen=True)
class Space:
    """The models that share `model`'s features and scaling.

    phi holds the weights, block by block. Where they are learned, the logit of the restart
    probability and the logarithms of the hop weights, the floor and the power follow, each counted
    from `model`'s value. That is the shared part. Then each kind has its weights and hop weights.
    """

    model: Model
    learns_restart_prob: bool = False
    learns_power: bool = False
    solver: Solver = "auto"
    tolerance: float | None = None
    """The L1 error that the user allows in a query's scores. None leaves it to the engine."""
    learns_hops: bool = False
    extrapolates: bool = False
    """Training does. Ranking does not, so that a stored model's scores keep their last digits."""
    learns_floor: bool = False

    @cached_property
    def names(self) -> list[tuple[Block, str]]:
        return _names_in(self.model.weights)

    @cached_property
    def start(self) -> Floats:
        phi = [self.model.weights[block][name] for block, name in self.names]
        phi += [0.0] * len(self._others)
        for own in self.model.kinds.values():
            phi += [own.weights[block][name] for block, name in _names_in(own.weights)]
            phi += [0.0] * self._learned_hops
        return np.array(phi, float)

    @cached_property
    def shared(self) -> list[Coordinate]:
        return [*self.names, *self._others]

    @cached_property
    def own(self) -> list[list[Coordinate]]:
        """By the number of a kind, which is its place in the model."""
        hops = [("hop", place) for place in range(self._learned_hops)]
        return [[*_names_in(own.weights), *hops] for own in self.model.kinds.values()]

    @cached_property
    def own_starts(self) -> Ints:
        """Where each kind's coordinates begin in phi."""
        return len(self.shared) + starts_of(np.array([len(own) for own in self.own], np.int64))

    def places(self, kinds: Ints) -> Ints:
        """In phi, of the shared coordinates and then those of these kinds."""
        return np.append(np.arange(len(self.shared)), rows_in(self.own_starts, kinds)[0])

    @property
    def _learned_hops(self) -> int:
        return len(self.model.hops) * self.learns_hops

    @cached_property
    def _others(self) -> list[tuple[str, int]]:
        """The coordinates after the weights."""
        counts = {
            "restart_prob": self.learns_restart_prob,
            "hop": self._learned_hops,
            "floor": self.learns_floor,
            "power": self.learns_power,
        }
        return [(name, place) for name, count in counts.items() for place in range(count)]

    def named(self, phi: Floats) -> Point:
        kinds = zip(self.model.kinds, self.own, strict=True)
        own = ((kind, *name) for kind, names in kinds for name in names)
        return dict(zip([*self.shared, *own], phi.tolist(), strict=True))

    def nearest(self, point: Point) -> Floats:
        """Another space's point in this one. The coordinates that it lacks are at their start."""
        own = [point.get(name, value) for name, value in self.named(self.start).items()]
        return np.maximum(own, self.lower)

    @cached_property
    def lower(self) -> Floats:
        linked = [place for place, (block, _) in enumerate(self.names) if BLOCKS[block].link_of]
        lower = np.full(len(self.start), -np.inf)
        lower[linked] = self.link.least_weight
        return lower

    @property
    def least_restart_prob(self) -> float:
        return LEARNED_PROBS[0] if self.learns_restart_prob else self.model.restart_prob

    @property
    def link(self) -> Link:
        return LINKS[self.model.link]

    @property
    def stays(self) -> bool:
        """Whether the score is other than pi."""
        on_score = (own for block, own in self.model.weights.items() if BLOCKS[block].at == "node")
        return any(on_score) or self.learns_power or self.model.power != 1 or self.model.floor > 0

    def model_at(self, phi: Floats) -> Model:
        weights, kinds = _with_values(self.model.weights, phi.tolist()), {}
        for (kind, own), first, end in zip(
            self.model.kinds.items(), self.own_starts, self.own_starts[1:], strict=False
        ):
            hops = tuple(self.own_hops(own, phi[None, first:end])[0].tolist())
            kinds[kind] = KindWeights.model_construct(
                weights=_with_values(own.weights, phi[first:end].tolist()),
                hops=hops if self.learns_hops else own.hops,
            )
        numbers = {"restart_prob": self.restart_probs, "floor": self.floors, "power": self.powers}
        scalars = {name: values_at(phi[None]).item() for name, values_at in numbers.items()}
        hops = tuple(self.hops(phi[None])[:, 0].tolist())
        return self.model.but(weights=weights, hops=hops, kinds=kinds, **scalars)

    def gradients(
        self,
        phi: Floats,
        by_weight: Floats,
        by_prob: Floats,
        by_hop: Floats,
        by_floor: Floats,
        by_power: Floats,
    ) -> Floats:
        """From each query's derivatives by the model's numbers to [query, coordinate of phi]."""
        columns = [by_weight]
        if self.learns_restart_prob:
            (low, high), prob = LEARNED_PROBS, self.restart_probs(phi[None])
            columns.append(by_prob * (prob - low) * (high - prob) / (high - low))
        if self.learns_hops:
            columns.append(by_hop * self.hops(phi[None]).T)
        if self.learns_floor:
            columns.append(by_floor * self.floors(phi[None]))
        if self.learns_power:
            columns.append(by_power * self.powers(phi[None]))
        return np.column_stack(columns)

    def restart_probs(self, phis: Floats) -> Floats:
        if not self.learns_restart_prob:
            return np.full(len(phis), self.model.restart_prob)
        low, high = LEARNED_PROBS
        first = min(max((self.model.restart_prob - low) / (high - low), 1e-6), 1 - 1e-6)
        odds = first / (1 - first) * _exp(phis[:, len(self.names)])
        return low + (high - low) * odds / (1 + odds)

    def hops(self, phis: Floats) -> Floats:
        """[hop, point]."""
        first, own = len(self.names) + self.learns_restart_prob, np.array(self.model.hops, float)
        logs = phis[:, first : first + len(own)] if self.learns_hops else np.zeros((len(phis), 1))
        return np.ascontiguousarray((own * _exp(logs)).T)

    def own_hops(self, own: KindWeights, coordinates: Floats) -> Floats:
        """[point, hop]: a kind's factors, from its own coordinates."""
        factors = np.tile(own.hops or np.ones(len(self.model.hops)), (len(coordinates), 1))
        return factors * _exp(coordinates[:, -len(factors.T) :]) if self._learned_hops else factors

    def floors(self, phis: Floats) -> Floats:
        if not self.learns_floor:
            return np.full(len(phis), self.model.floor, float)
        logs = phis[:, len(self.shared) - 1 - self.learns_power]
        return np.clip(self.model.floor * _exp(logs), *FLOORS)

    def powers(self, phis: Floats) -> Floats:
        factors = _exp(phis[:, len(self.shared) - 1]) if self.learns_power else np.ones(len(phis))
        return self.model.power * factors

    @cached_property
    def scales(self) -> Floats:
        return np.array([self.model.scale_of(side_of(b), name).scale for b, name in self.names])


def _names_in(weights: Weights) -> list[tuple[Block, str]]:
    return [(b, name) for b in BLOCKS for name in sorted(weights.get(b, ()), key=str.casefold)]


def _with_values(weights: Weights, values: Iterable[float]) -> Weights:
    changed: Weights = {block: {} for block in weights}
    for (block, name), value in zip(_names_in(weights), values, strict=False):
        changed[block][name] = value
    return changed


def _exp(values: Floats) -> Floats:
    """Bounded, so that no step of an optimiser can overflow."""
    return np.exp(np.clip(values, -30, 30))
