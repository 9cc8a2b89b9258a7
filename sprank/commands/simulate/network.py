"""A synthetic network with labels from planted weights, and synthetic interactions."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sprank import progress
from sprank.arrays import Floats, Ints
from sprank.commands.simulate.communities import Communities, distinct
from sprank.commands.simulate.planting import draw_features, feature_names
from sprank.commands.simulate.walkers import Choices, visits
from sprank.errors import InputError
from sprank.model import Model
from sprank.model.blocks import Block
from sprank.shapes.output import NewData, Sizes
from sprank.storage import PathLike
from sprank.tables import limits

_NODE_FEATURES = "quality", "freshness", "length"
_EDGE_FEATURES = "similarity", "position"
_SEED_FEATURES = "match", "rarity"
_PLANTED: dict[Block, str] = {"restart": "match", "target": "quality", "edge": "similarity"}
_RANGES = {"nodes": (10, 2**31), "features": (1, limits.FEATURES - 3), "noise": (0, 10)}
_SEEDS = 2, 5
"""The fewest and the most that a query draws."""
_START, _SECONDS = np.datetime64("2024-01-01", "s"), 365 * 86_400


@dataclass(frozen=True)
class NetworkSimulation:
    """What to simulate. The same settings give the same data."""

    queries: int
    nodes: int
    degree: int
    """The links that a node draws on average, or the items that a user does."""
    features: int
    judged: int
    """Relevant nodes for each query."""
    noise: float
    """The standard deviation of the error in the logarithm of a score, before the best are kept."""
    seed: int

    def __post_init__(self) -> None:
        for name, (least, most) in (_RANGES | {"degree": (1, self.nodes - 1)}).items():
            if not least <= getattr(self, name) <= most:
                raise InputError(f"--{name} must be between {least} and {most:,}.")


def simulate_network(
    out: PathLike, settings: NetworkSimulation, file_type: Literal["parquet", "csv"]
) -> Sizes:
    """Write the four tables and planted.json."""
    rng = np.random.default_rng(settings.seed)
    weights = {block: {name: round(rng.uniform(0.5, 1.5), 3)} for block, name in _PLANTED.items()}
    planted = Model(weights=weights, meta="The planted weights of synthetic data.")
    names = "nodes", "edges", "seeds", "labels", "planted"
    with NewData(out, names) as data, progress.task("Drawing the network"):
        tables = _tables(settings, planted, rng)
        for name, table in tables.items():
            with progress.task(f"Writing the {name}"):
                data.write_table(f"{name}.{file_type}", table)
        data.add("planted.json").write(planted.to_json())
    return Sizes(settings.queries, *map(len, tables.values()))


def simulate_interactions(
    out: PathLike, settings: NetworkSimulation, file_type: Literal["parquet", "csv"]
) -> int:
    """Write one table in order of time, and count its rows. Each user keeps to one community."""
    rng = np.random.default_rng(settings.seed)
    with NewData(out, ["interactions"]) as data, progress.task("Drawing the interactions"):
        items, users = Communities.draw(settings.nodes, rng), settings.queries
        user = np.repeat(np.arange(users), rng.geometric(1 / settings.degree, users))
        item = items.pick(items.homes(users, rng)[user], rng)
        time = _START + rng.integers(_SECONDS, size=len(user))
        table = pa.table({"user": _ids("u", user), "item": _ids("i", item), "time": time})
        with progress.task("Writing the interactions"):
            data.write_table(f"interactions.{file_type}", table.sort_by("time"))
    return len(table)


def _tables(
    settings: NetworkSimulation, planted: Model, rng: np.random.Generator
) -> dict[str, pa.Table]:
    """A query's seeds are mostly of one community, and no candidates."""
    size, count = settings.nodes, settings.queries
    communities, ids = Communities.draw(size, rng), _ids("n", np.arange(size))
    names = [*_NODE_FEATURES, *feature_names(settings.features)[len(_NODE_FEATURES) :]]
    nodes = draw_features(names[: settings.features], size, rng)

    source, target = communities.links(settings.degree, rng)
    edges = draw_features(list(_EDGE_FEATURES), len(source), rng)

    query = np.repeat(np.arange(count), rng.integers(*_SEEDS, count, endpoint=True))
    query, seed = distinct(query, communities.pick(communities.homes(count, rng)[query], rng), size)
    seeds = draw_features(list(_SEED_FEATURES), len(seed), rng)

    def weigh(block: Block, features: dict[str, Floats]) -> Floats:
        return features[_PLANTED[block]] * planted.weights[block][_PLANTED[block]]

    restarts = Choices.of(query, seed, weigh("restart", seeds))
    moves = Choices.of(source, target, weigh("target", nodes)[target] + weigh("edge", edges))
    relevant = []
    with progress.task("Labelling") as task:
        for own in range(count):
            reached, often = visits(own, restarts, moves, planted.restart_prob, rng)
            new = ~np.isin(reached, seed[slice(*restarts.starts[own : own + 2])])
            merit = often[new] * rng.lognormal(0, settings.noise, new.sum())
            relevant.append(reached[new][np.argsort(-merit, kind="stable")[: settings.judged]])
            task.advance(own + 1, count, "queries")
    labelled = np.repeat(np.arange(count), list(map(len, relevant)))

    barred = {"candidate": np.zeros(len(seed), bool)}
    columns = {
        "nodes": {"node": ids, **nodes},
        "seeds": {"query": _ids("q", query), "node": ids.take(seed), **barred, **seeds},
        "edges": {"source": ids.take(source), "target": ids.take(target), **edges},
        "labels": {"query": _ids("q", labelled), "node": ids.take(np.concatenate(relevant))},
    }
    return {name: pa.table(own) for name, own in columns.items()}


def _ids(prefix: str, numbers: Ints) -> pa.Array:
    return pc.binary_join_element_wise(prefix, pa.array(numbers).cast(pa.string()), "")
