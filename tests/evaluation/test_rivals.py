"""A single feature's metrics, against ir_measures on a ranking of every candidate."""

import ir_measures
import numpy as np
import pytest

from sprank.evaluation.comparison import Rules
from sprank.evaluation.metrics import Metric
from sprank.evaluation.rivals import SingleFeature, best_feature, measure_feature
from tests.data import loaded
from tests.networks import open_pairs, random_network

MEASURES = {"ndcg@3": "nDCG@3", "ndcg": "nDCG", "recall@7": "R@7", "mrr": "RR", "map@9": "AP@9"}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("unjudged", ["zero", "skip"])
@pytest.mark.parametrize("name", ["f0", "s0", "seed"])
@pytest.mark.parametrize("lowest_first", [False, True])
def test_on_a_network(seed, unjudged, name, lowest_first):
    tables = random_network(seed, nodes=14, queries=9, grades=(2, 1, 0, 1, 0, 2))
    tables["nodes"]["f0"] = tables["nodes"]["f0"].round()  # for ties
    pairs = open_pairs(tables)
    labels = tables["labels"].merge(pairs[["query", "node"]])
    rows = pairs.merge(labels) if unjudged == "skip" else pairs
    rows = rows.assign(score=-rows[name] if lowest_first else rows[name]).dropna(subset="score")
    qrels = [ir_measures.Qrel(*row) for row in labels[["query", "node", "label"]].to_numpy()]
    run = [ir_measures.ScoredDoc(*row) for row in rows[["query", "node", "score"]].to_numpy()]
    rules = Rules(unjudged=unjudged, metrics=tuple(map(Metric.parse, MEASURES)))
    with loaded(tables) as dataset:
        chosen = np.arange(9) != 4
        found = measure_feature(dataset, SingleFeature(name, lowest_first), chosen, rules)
        queries = np.array(dataset.queries)[chosen]
    for column, measure in zip(found.T[1:], MEASURES.values(), strict=True):
        values = ir_measures.iter_calc([ir_measures.parse_measure(measure)], qrels, run)
        expected = {value.query_id: value.value for value in values}
        assert column == pytest.approx([expected[query] for query in queries])


def test_the_best_may_lie_where_no_walk_leads():
    tables = random_network(nodes=300, queries=6)
    tables["nodes"]["candidate"] = tables["seeds"]["candidate"] = True
    far = tables["nodes"].nsmallest(3, "f1")[["node"]].assign(label=1)
    tables["edges"] = tables["edges"][~tables["edges"]["target"].isin(far["node"])]
    tables["labels"] = tables["seeds"][["query"]].drop_duplicates().merge(far, "cross")
    with loaded(tables) as dataset:
        feature = best_feature(dataset, dataset.labelled, Rules(), Metric("ndcg", 10))
        assert str(feature) == "-f1"
        assert (measure_feature(dataset, feature, dataset.labelled, Rules())[:, 1:] == 1).all()
