"""Synthetic networks whose queries have kinds, and their scores from a dense solve."""

import numpy as np
import pandas as pd

from sprank.model import Model
from sprank.model.blocks import BLOCKS, side_of
from tests.data import dense_scores
from tests.networks import random_network, written_out

COLUMNS = {"nodes": "tags", "edges": "relation", "seeds": "origin"}
VALUES = "a", "b", "c", "d"
NUMBERS = {"node": ["f0", "f1", "s0"], "edge": ["e0"]}
CATEGORIES = {
    side: {column: {value: f"{column}={value}" for value in VALUES} for column in columns}
    for side, columns in {"node": ("tags", "origin"), "edge": ("relation",)}.items()
}


def network_with_kinds(seed=0, queries=6, **sizes):
    """Nodes have lists of tags. The models know neither the value `e` nor the kind `new`."""
    rng, tables = np.random.default_rng(seed), random_network(seed, queries=queries, **sizes)
    tables["nodes"]["candidate"] = tables["seeds"]["candidate"] = True
    values = [*VALUES, "e"]
    tables["nodes"]["tags"] = [
        rng.choice(values, rng.integers(4)).tolist() for _ in tables["nodes"].index
    ]
    for name in "edges", "seeds":
        tables[name][COLUMNS[name]] = rng.choice([*values, ""], len(tables[name]))
    kinds = [("x", "y", "z", "x", "new", None)[number % 6] for number in range(queries)]
    return tables | {
        "kinds": pd.DataFrame({"query": [f"q{n}" for n in range(queries)], "kind": kinds})
    }


def per_query(tables):
    whole = written_out(tables) | {"kinds": tables["kinds"]}
    whole["nodes"]["origin"] = whole["nodes"]["origin"].fillna("")
    return whole


def model_with_kinds(seed, share=0.7, least=-0.6, **given):
    """A kind may have blocks and features that the shared model lacks."""
    rng, hops = np.random.default_rng(seed), given.get("hops", ())

    def weights(blocks, features):
        def of(side):
            names = [
                *NUMBERS[side],
                *(n for own in CATEGORIES[side].values() for n in own.values()),
            ]
            return {n: rng.uniform(least, 1) for n in names if rng.random() < features}

        drawn = {block: of(side_of(block)) for block in BLOCKS if rng.random() < blocks}
        return {block: own for block, own in drawn.items() if own}

    kinds = {kind: {"weights": weights(0.6, 0.4)} for kind in "xyz"}
    for kind in "xy" if hops else ():
        kinds[kind]["hops"] = rng.uniform(0.2, 3, len(hops)).tolist()
    scaling = {"node": {"f1": {"offset": -0.5, "scale": 2}, "tags=a": {"scale": 0.5}}}
    scaling["edge"] = {"relation=b": {"offset": -0.25}}
    shared = weights(share, 0.8)
    return Model(weights=shared, kinds=kinds, categories=CATEGORIES, scaling=scaling, **given)


def expected_scores(tables, model):
    """By query and node. It shares no code with `Model.of_kind`, nor with the look-ups."""
    whole, found = per_query(tables), []
    for name, rows in whole.items():
        for column in set(COLUMNS.values()).intersection(rows):
            made = {
                f"{column}={v}": [1.0 * (v in list(cell)) for cell in rows[column]] for v in VALUES
            }
            whole[name] = whole[name].assign(**made)
    for query, kind in tables["kinds"].to_numpy():
        own, weights, hops = model.kinds.get(kind), dict(model.weights), model.hops
        for block, added in own.weights.items() if own else ():
            shared = pd.Series(weights.get(block, {}), dtype=float)
            weights[block] = shared.add(pd.Series(added), fill_value=0).to_dict()
        if own and own.hops:
            hops = tuple(np.multiply(hops, own.hops))
        rows = {name: table[table["query"] == query] for name, table in whole.items()}
        scores = dense_scores(rows, model.but(weights=weights, hops=hops, kinds={}))
        found.append(rows["nodes"][["query", "node"]].assign(score=np.asarray(scores)))
    return pd.concat(found).set_index(["query", "node"])["score"]
