"""Models of every kind, and the answers of `predict` and of a Ranker in one form."""

import tempfile

import numpy as np
from hypothesis import strategies as st

from sprank import SupervisedPageRank
from sprank.model import Model
from tests.engines.test_longer_walk import HOPS, longer
from tests.networks import network_model, random_network

KINDS = ["pagerank", "linear", "exp", "stay", "transforms", "gaps", "floor"]
_FEATURES = ("node", "nodes", "f0"), ("node", "seeds", "s0"), ("edge", "edges", "e0")
CASES = {
    "seed": st.integers(0, 10**6),
    "kind": st.sampled_from(KINDS),
    "hops": st.sampled_from(HOPS),
}


def estimator(model, **parameters):
    with tempfile.TemporaryDirectory() as folder:
        model.save(f"{folder}/model.json")
        return SupervisedPageRank.load(folder).set_params(**parameters)


def case(seed, kind, hops=(), **sizes):
    """A network without labels, and a model for it."""
    tables, rng = random_network(seed, **{"queries": 4} | sizes), np.random.default_rng(seed)
    del tables["labels"]
    rich = kind not in ("linear", "exp")
    model = network_model(seed, "linear" if kind == "linear" else "exp", rich, -0.5, 1 + rich / 3)
    model = longer(Model() if kind == "pagerank" else model, seed, kind == "stay", hops)
    content = model.model_dump() | {"floor": 0.3 * (kind == "floor")}
    for side, table, feature in _FEATURES:
        weights = content["weights"].get("edge" if side == "edge" else "target")
        if kind == "transforms":
            rules = {
                f"{feature}:{t}": {"feature": feature, "kind": t} for t in ("log", "query", "rank")
            }
            content["transforms"].setdefault(side, {}).update(rules)
            weights |= {name: rng.uniform(-1, 1) for name in rules}
        if kind == "gaps":
            rows, column = tables[table], f"{table}_type"
            rows.loc[rng.random(len(rows)) < 0.3, feature] = np.nan
            rows[column] = rng.choice(np.array(["a", " b", "7", "other", None]), len(rows))
            names = {value: f"{column}={value}" for value in ("a", "b", "7")}
            content["fill"].setdefault(side, {})[feature] = 0.4
            content.setdefault("categories", {}).setdefault(side, {})[column] = names
            weights |= {name: rng.uniform(-1, 1) for name in names.values()}
    return tables, estimator(Model(**content))


def predicted(model, tables, k=None):
    found = {query: [] for query in tables["seeds"]["query"]}
    for row in model.predict(tables, top=k).to_pylist():
        found[row["query"]].append((row["node"], row["score"]))
    return found


def asked(ranker, seeds, k=10**6):
    return {query: ranker.top(rows, k) for query, rows in seeds.groupby("query")}
