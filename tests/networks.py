"""Small synthetic networks, and the same data written out as a graph for each query."""

import numpy as np
import pandas as pd

from sprank.model import Model


def random_network(seed=0, nodes=40, degree=2.5, queries=11, grades=(1,), symmetric=False):
    """Dangling nodes, self-loops, parallel edges, and nodes and seeds that are no candidates."""
    rng = np.random.default_rng(seed)
    ids, count = np.array([f"n{i}" for i in range(nodes)]), int(nodes * degree)
    features = {f"f{i}": rng.gamma(1, 1, nodes) for i in range(2)}
    own = pd.DataFrame({"node": ids, "candidate": rng.random(nodes) < 0.85, **features})
    own.loc[:1, "candidate"] = True
    ends = rng.integers(0, max(1, nodes * 4 // 5), count), rng.integers(0, nodes, count)
    edges = pd.DataFrame({"source": ids[ends[0]], "target": ids[ends[1]], "e0": rng.random(count)})
    if symmetric:
        edges = pd.concat([edges, edges.assign(source=edges["target"], target=edges["source"])])
    seeds, labels = [], []
    for query in (f"q{number}" for number in range(queries)):
        chosen = 1 + rng.permutation(nodes - 1)[: rng.integers(1, 6)]
        values = {"s0": rng.random(len(chosen)) + 0.1, "candidate": rng.random(len(chosen)) < 0.5}
        seeds.append(pd.DataFrame({"query": query, "node": ids[chosen], **values}))
        near = edges[edges["source"].isin(ids[chosen])].nlargest(2, "e0")["target"]
        judged = list(dict.fromkeys([*near, "n0", *rng.choice(ids, len(grades) - 1)]))
        marks = [grades[0], *rng.choice(grades, len(judged) - 1)]
        labels.append(pd.DataFrame({"query": query, "node": judged, "label": marks}))
    tables = {"nodes": [own], "edges": [edges], "seeds": seeds, "labels": labels}
    return {name: pd.concat(rows, ignore_index=True) for name, rows in tables.items()}


def without_seeds(network, query="q1"):
    """Only the labels then name that query."""
    return network | {"seeds": network["seeds"][network["seeds"]["query"] != query]}


def rounded(network):
    """float32 holds these features, so written out they need no kernel for float64."""
    floats = {name: table.select_dtypes(float) for name, table in network.items()}
    return {n: t.assign(**floats[n].astype("f4").astype(float)) for n, t in network.items()}


def open_pairs(network):
    """A row for each query and each of its candidates, with the node's and the seed's features."""
    seeds = network["seeds"].rename(columns={"candidate": "open"}).assign(seed=1.0)
    rows = seeds[["query"]].drop_duplicates().merge(network["nodes"].query("candidate"), "cross")
    rows = rows.merge(seeds, "left")
    return rows[rows["open"].ne(False)]


def written_out(network, zeros=True):
    """Every node and edge for each query. `candidate` is no column: only candidates have labels."""
    queries = pd.concat([network["seeds"], network["labels"]])[["query"]].drop_duplicates()
    seeds = network["seeds"].rename(columns={"candidate": "own"}).assign(seed=True)
    nodes = queries.merge(network["nodes"], how="cross").merge(seeds, how="left")
    nodes = nodes.fillna({"seed": False, "own": True, "s0": 0.0}).astype(
        {"seed": bool, "own": bool}
    )
    candidates = nodes[nodes.pop("candidate") & nodes.pop("own")][["query", "node"]]
    labels = candidates.merge(network["labels"], how="left" if zeros else "inner").fillna(0)
    return {"nodes": nodes, "edges": queries.merge(network["edges"], how="cross"), "labels": labels}


def network_model(seed, link="linear", stay=False, least=0.2, power=1.0, restart_prob=0.15):
    rng = np.random.default_rng(seed)
    blocks = ["restart", "source", "target", "edge"] + (["stay"] if stay else [])
    names = dict.fromkeys(blocks, ("f0", "f1", "s0")) | {"edge": ("e0",)}
    weights = {block: {name: rng.uniform(least, 1) for name in names[block]} for block in blocks}
    scaling = {"node": {"f1": {"offset": -0.5, "scale": 2.0}, "s0": {"scale": 0.25}}}
    given = {"link": link, "power": power, "restart_prob": restart_prob}
    return Model(weights=weights, scaling=scaling, **given)
