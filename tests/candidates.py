"""A random candidates table, and what it means: the dense scores, filtered."""

import numpy as np
import pandas as pd
import pytest

from tests.data import dense_scores
from tests.networks import written_out


def with_candidates(network, seed=0):
    """Even queries have true rows, all but every third have false ones, and q8 allows nothing."""
    rng, ids, rows = np.random.default_rng(seed), network["nodes"]["node"], []
    for query, judged in network["labels"].groupby("query")["node"]:
        number, seeds = int(query[1:]), network["seeds"].query("query == @query")["node"]
        if number % 2 == 0:
            allowed = [*rng.choice(ids, 12), *judged[:-1], *seeds] if number != 8 else []
            rows += [(query, node, True) for node in [*allowed, "unknown"]]
        if number % 3:
            denied = [*rng.choice(ids, len(ids) // 4), *seeds[:1], "unknown"]
            rows += [(query, node, False) for node in denied]
    return network | {"candidates": pd.DataFrame(rows, columns=["query", "node", "candidate"])}


def candidate_rows(network):
    """The query, node and label, 0 if it has none, of each candidate."""
    rows, table = written_out(network)["labels"], network["candidates"]
    true, false = (
        set(table[table["candidate"] == flag][["query", "node"]].itertuples(False, None))
        for flag in (True, False)
    )
    limited, pairs = {query for query, _ in true}, rows[["query", "node"]].itertuples(False, None)
    return rows[[(pair in true or pair[0] not in limited) and pair not in false for pair in pairs]]


def per_query(network):
    """The same data as a graph for each query. False rows do what `nodes` and `seeds` did."""
    whole = written_out(network)
    pairs = whole["nodes"][["query", "node"]].merge(whole["labels"], "left")
    barred = pairs[pairs.pop("label").isna()].assign(candidate=False)
    candidates = pd.concat([network["candidates"], barred], ignore_index=True)
    return whole | {"labels": network["labels"], "candidates": candidates}


LAYOUTS = pytest.mark.parametrize("layout", [dict, per_query], ids=["network", "per query"])


def expected_ranking(network, model):
    """Of all candidates, whatever their scores."""
    whole = written_out(network)
    scored = whole["nodes"][["query", "node"]].assign(score=dense_scores(whole, model))
    rows = scored.merge(candidate_rows(network)[["query", "node"]])
    rows = rows.assign(score=rows["score"].round(13))
    rows = rows.sort_values(["query", "score", "node"], ascending=[True, False, False])
    return rows.assign(rank=rows.groupby("query").cumcount() + 1).reset_index(drop=True)
