"""A synthetic network with labels from planted weights, and synthetic interactions."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa

from sprank import progress
from sprank.arrays import Floats, Ints, groups_of, starts_of, streak_starts
from sprank.commands.simulate import PLANTED_NOTE, FileType, Simulation, draw_features
from sprank.commands.simulate.browsing import numbered
from sprank.model import Model
from sprank.model.blocks import Block
from sprank.shapes.output import NewData, Sizes, Tables
from sprank.storage import PathLike

_NODE_FEATURES = ["quality", "freshness", "length"]
_PLANTED: dict[Block, str] = {"restart": "match", "target": "quality", "edge": "similarity"}
_SEEDS = 2, 5
"""The fewest and the most that a query draws."""
_WALKS = 3000
"""For each query. A score of 0.02 is then about 400 visits."""
_COMMUNITY_SIZE = 50
_OUTSIDE = 0.1
"""The share of picks that are made among all the nodes, not in one's own community."""
_TAIL = 1.7
"""Of popularity's Pareto law, so that degrees have a power law with an exponent near 2.7."""
_START, _SECONDS = np.datetime64("2024-01-01", "s"), 365 * 86_400


@dataclass(frozen=True, kw_only=True)
class NetworkSimulation(Simulation):
    degree: int

    def _sizes(self) -> dict[str, tuple[int, int]]:
        return {"nodes": (10, 2**31), "degree": (1, self.nodes - 1)}


class _Sampler(NamedTuple):
    """Draws by weight from a row in CSR form: a node's targets, a query's seeds, a community."""

    starts: Ints
    nodes: Ints
    cumulative: Floats
    """The sum of the weights before each entry, and of all."""

    @classmethod
    def of(cls, rows: Ints, nodes: Ints, weights: Floats) -> Self:
        """The rows are in order, and none is empty."""
        return cls(starts_of(np.bincount(rows)), nodes, np.append(0, np.cumsum(weights)))

    def draw(self, rows: Ints, rng: np.random.Generator) -> Ints:
        return self.between(self.starts[rows], self.starts[rows + 1], rng)

    def between(self, first: Ints, last: Ints, rng: np.random.Generator) -> Ints:
        points = rng.uniform(self.cumulative[first], self.cumulative[last])
        return self.nodes[np.searchsorted(self.cumulative[1:-1], points, "right")]


class Communities(_Sampler):
    """Each row is a community, weighted by popularity. The nodes' numbers reveal nothing."""

    @classmethod
    def random(cls, size: int, rng: np.random.Generator) -> Self:
        shares = rng.lognormal(0, 0.5, -(-size // _COMMUNITY_SIZE))
        starts = np.unique(starts_of(rng.multinomial(size, shares / shares.sum())))
        popularity = np.minimum(1 + rng.pareto(_TAIL, size), size / 10 + 1)
        return cls(starts, rng.permutation(size), np.append(0, np.cumsum(popularity)))

    def homes(self, count: int, rng: np.random.Generator) -> Ints:
        """Some communities, each as likely as it is large."""
        return groups_of(self.starts)[rng.integers(len(self.nodes), size=count)]

    def pick(self, homes: Ints, rng: np.random.Generator) -> Ints:
        """A node for each of these communities, mostly of its own."""
        outside = rng.random(len(homes)) < _OUTSIDE
        last = np.where(outside, len(self.nodes), self.starts[homes + 1])
        return self.between(np.where(outside, 0, self.starts[homes]), last, rng)

    def links(self, degree: int, rng: np.random.Generator) -> tuple[Ints, Ints]:
        """Sources and targets, without loops or repeats. A popular node also makes more links."""
        size, popularity = len(self.nodes), np.diff(self.cumulative)
        counts = 1 + rng.poisson((degree - 1) * popularity / popularity.mean())
        targets = self.pick(np.repeat(groups_of(self.starts), counts), rng)
        sources = np.repeat(self.nodes, counts)
        targets = np.where(sources == targets, (targets + 1) % size, targets)
        return _distinct(sources, targets, size)


def simulate_network(out: PathLike, settings: NetworkSimulation, file_type: FileType) -> Sizes:
    """Write the four tables and planted.json."""
    rng = np.random.default_rng(settings.seed)
    weights = {block: {name: round(rng.uniform(0.5, 1.5), 3)} for block, name in _PLANTED.items()}
    planted = Model(weights=weights, meta=PLANTED_NOTE)
    names = "nodes", "edges", "seeds", "labels", "planted"
    with NewData(out, names) as data, progress.task("Drawing the network"):
        tables = _tables(settings, planted, rng)
        for name, table in tables.items():
            with progress.task(f"Writing the {name}"):
                data.write_table(f"{name}.{file_type}", table)
        data.add("planted.json").write(planted.to_json())
    return Sizes.of(tables)


def simulate_interactions(out: PathLike, settings: NetworkSimulation, file_type: FileType) -> int:
    """Write one table in order of time, and count its rows. Each user keeps to one community."""
    rng = np.random.default_rng(settings.seed)
    with NewData(out, ["interactions"]) as data, progress.task("Drawing the interactions"):
        items, users = Communities.random(settings.nodes, rng), settings.queries
        user = np.repeat(np.arange(users), rng.geometric(1 / settings.degree, users))
        item = items.pick(items.homes(users, rng)[user], rng)
        time = _START + rng.integers(_SECONDS, size=len(user))
        table = pa.table({"user": numbered("u", user), "item": numbered("i", item), "time": time})
        with progress.task("Writing the interactions"):
            data.write_table(f"interactions.{file_type}", table.sort_by("time"))
    return len(table)


def _tables(settings: NetworkSimulation, planted: Model, rng: np.random.Generator) -> Tables:
    """A query's seeds are mostly of one community, and no candidates."""
    size, count = settings.nodes, settings.queries
    communities, ids = Communities.random(size, rng), numbered("n", np.arange(size))
    names = [*_NODE_FEATURES, *settings.feature_names[len(_NODE_FEATURES) :]]
    nodes = draw_features(names[: settings.features], size, rng)

    source, target = communities.links(settings.degree, rng)
    edges = draw_features(["similarity", "position"], len(source), rng)

    query = np.repeat(np.arange(count), rng.integers(*_SEEDS, count, endpoint=True))
    seed = communities.pick(communities.homes(count, rng)[query], rng)
    query, seed = _distinct(query, seed, size)
    seeds = draw_features(["match", "rarity"], len(seed), rng)

    def weigh(block: Block, features: dict[str, Floats]) -> Floats:
        return features[_PLANTED[block]] * planted.weights[block][_PLANTED[block]]

    restarts = _Sampler.of(query, seed, weigh("restart", seeds))
    moves = _Sampler.of(source, target, weigh("target", nodes)[target] + weigh("edge", edges))
    relevant = []
    with progress.task("Labelling") as task:
        for own in range(count):
            reached, visits = _monte_carlo_visits(own, restarts, moves, planted.restart_prob, rng)
            new = ~np.isin(reached, seed[slice(*restarts.starts[own : own + 2])])
            merit = visits[new] * rng.lognormal(0, settings.noise, new.sum())
            relevant.append(reached[new][np.argsort(-merit, kind="stable")[: settings.judged]])
            task.advance(own + 1, count, "queries")
    labelled = np.repeat(np.arange(count), list(map(len, relevant)))

    barred = {"candidate": np.zeros(len(seed), bool)}
    columns = {
        "nodes": {"node": ids, **nodes},
        "seeds": {"query": numbered("q", query), "node": ids.take(seed), **barred, **seeds},
        "edges": {"source": ids.take(source), "target": ids.take(target), **edges},
        "labels": {"query": numbered("q", labelled), "node": ids.take(np.concatenate(relevant))},
    }
    return {name: pa.table(own) for name, own in columns.items()}


def _monte_carlo_visits(
    query: int, restarts: _Sampler, moves: _Sampler, restart_prob: float, rng: np.random.Generator
) -> tuple[Ints, Ints]:
    """The nodes that random walks visit, and how often. Its cost does not grow with the graph."""
    steps = [restarts.draw(np.full(_WALKS, query), rng)]
    while going := int(len(steps[-1]) * (1 - restart_prob)):
        steps.append(moves.draw(steps[-1][:going], rng))
    return np.unique(np.concatenate(steps), return_counts=True)


def _distinct(firsts: Ints, seconds: Ints, size: int) -> tuple[Ints, Ints]:
    """Each pair once, in order. The seconds are below `size`."""
    keys = np.sort(firsts * size + seconds)
    return np.divmod(keys[streak_starts(keys)[:-1]], size)
