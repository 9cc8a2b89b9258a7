"""`Ranker.add` and `remove` against making the Ranker: python -m jobs.benchmark.changes

The network is synthetic. A seventh of its nodes are passages, each linked both ways with 20
entities. Ten passages come and go, and their entities get new rows. Times are means over a run of
changes, so they include compaction.
"""

from functools import partial
from typing import Any

import click
import numpy as np
import pyarrow as pa

from jobs.benchmark.serving import in_turns, ranker_of
from sprank.arrays import Ints
from sprank.cli.output import table
from sprank.model import Model

_FEATURES = "f0", "f1", "f2", "f3"
_OWN = dict.fromkeys(_FEATURES, 0.5)
_WEIGHTS: Any = {"target": _OWN | {"s": 1}, "stay": _OWN, "pass": _OWN, "edge": {"v": 1, "w": 1}}
_MODEL = Model(link="exp", weights=_WEIGHTS, hops=(1, 1, 1, 1), floor=0.01)
_RUN = 12


def changes(nodes: int, hubs: bool, rounds: int) -> dict[str, str]:
    """Among `hubs`, one entity is in about half of the passages."""
    rng, count = np.random.default_rng(0), nodes // 7

    def tables(passages: Ints, listed: Ints | None = None) -> dict[str, pa.Table]:
        near = passages.repeat(20)
        far = count + ((nodes - count) * rng.random(len(near)) ** (4 if hubs else 1)).astype(int)
        ids = np.union1d(near, far) if listed is None else listed
        ends = {"source": np.append(near, far), "target": np.append(far, near)}
        return {
            "nodes": pa.table({"node": ids} | {f: rng.random(len(ids)) for f in _FEATURES}),
            "edges": pa.table(ends | {f: rng.random(2 * len(near)) for f in ("v", "w")}),
        }

    network = tables(np.arange(count), np.arange(nodes))
    make, new = partial(ranker_of, _MODEL, network), nodes + np.arange(10 * _RUN).reshape(-1, 10)
    ranker, edges = make(), rng.integers(0, len(network["edges"]), (_RUN, 100))
    tasks = {
        "Adding 100 edges": [partial(ranker.add, edges=network["edges"].take(e)) for e in edges],
        "Adding 10 passages": [partial(ranker.add, **tables(passages)) for passages in new],
        "Removing them": [partial(ranker.remove, nodes=passages) for passages in new],
    }
    load, *others = (own.mean(1) for own in in_turns([make], *tasks.values(), rounds=rounds))
    return {
        name: f"{np.median(own):.0f} ms, {np.median(own / load):.2g}"
        for name, own in zip(["Loading", *tasks], [load, *others], strict=True)
    }


@click.command()
@click.argument("nodes", type=int, nargs=-1)
@click.option("--rounds", default=3, help="How many turns each timing gets.")
def main(nodes: tuple[int, ...], rounds: int) -> None:
    """Time changes at 100,000 and 1,000,000 NODES, or at those given."""
    pa.set_cpu_count(1)
    columns = {
        f"{size:,} nodes{', hubs' * hubs}": changes(size, hubs, rounds)
        for size in nodes or (100_000, 1_000_000)
        for hubs in (False, True)
    }
    names = next(iter(columns.values()))
    table(["time, / loading", *columns], [[n, *(c[n] for c in columns.values())] for n in names])


if __name__ == "__main__":
    main()
