"""Filtered MRR and hits, against a dense solve and ranks that are counted one by one."""

import json
import re

import numpy as np
import pytest

from sprank.evaluation import comparison
from sprank.evaluation.metrics import Metric
from tests.shapes.test_triples import frame, random_facts, with_inverses

pytestmark = pytest.mark.slow


@pytest.fixture
def evaluate(sprank, tmp_path):
    def run(graph, asked, metrics, as_ranking=False):
        files, data = [tmp_path / "graph.csv", tmp_path / "ask.csv"], tmp_path / "all"
        for facts, file in zip((graph, asked), files, strict=True):
            frame(facts).to_csv(file, index=False)
        sprank(
            "build", files[0], "--shape=triples", "--hide=0", "--ask", files[1], "--out", tmp_path
        )
        ranker = tmp_path / "scores.csv" if as_ranking else "pagerank"
        if as_ranking:
            sprank("rank", data, "pagerank", "--out", ranker)
        outcome = sprank("evaluate", data, ranker, "--metrics", metrics, "--json")
        summary, tied = json.loads(outcome.out), re.search(r"ties (\d+) of", outcome.err)
        assert summary["queries_with_labels"] == 2 * len(asked)
        return summary["models"][str(ranker)], int(tied[1]) if tied else 0

    return run


def filtered_ranks(graph, asked):
    """For each end of each fact: its rank, and the best and the worst among those that it ties."""
    edges, true = with_inverses(graph), with_inverses(graph + asked)
    ids = sorted({h for h, _, _ in edges})
    counts = np.zeros((len(ids), len(ids)))
    for h, _, t in edges:
        counts[ids.index(h), ids.index(t)] += 1
    visits = np.linalg.inv(np.eye(len(ids)) - 0.85 * counts / counts.sum(axis=1, keepdims=True))
    for seed, kind, answer in (own for fact in asked for own in [fact, inverse(fact)]):
        scores = (
            dict(zip(ids, visits[ids.index(seed)].round(10), strict=True)) if seed in ids else {}
        )
        if not scores.get(answer):
            yield np.inf, np.inf, np.inf
            continue
        rivals = [n for n in ids if n not in (seed, answer) and (seed, kind, n) not in true]
        best = 1 + sum(scores[n] > scores[answer] for n in rivals)
        ties = [n for n in rivals if scores[n] == scores[answer]]
        yield best + sum(n > answer for n in ties), best, best + len(ties)


def inverse(fact):
    return fact[2], f"^{fact[1]}", fact[0]


@pytest.mark.parametrize(
    ("metrics", "as_ranking"), [("mrr,hit@1,hit@10", False), ("hit@10", False), ("mrr", True)]
)
def test_every_asked_fact_counts(evaluate, monkeypatch, metrics, as_ranking):
    monkeypatch.setattr(comparison, "_LIKELY_MRR", Metric("mrr", 2))  # so most are ranked twice
    leaves = [("e0", "has", f"leaf{number}") for number in range(25)]
    graph = [*random_facts(0, 60), *leaves, ("far", "p", "away")]
    asked = [*random_facts(1, 40), *(("e0", f"q{n}", f"leaf{n}") for n in range(25))]
    asked += [("e1", "p", "nobody"), ("e1", "p", "far"), ("e1", "p", "e1"), ("e2", "unseen", "e3")]
    ranks, best, worst = np.array(list(filtered_ranks(graph, asked))).T
    expected = {"mrr": 1 / ranks, "hit@1": ranks <= 1, "hit@10": ranks <= 10}
    found, tied = evaluate(graph, asked, metrics, as_ranking)
    for name in metrics.split(","):
        assert found[name] == pytest.approx(expected[name].mean())
    rows_read = np.inf if "mrr" in metrics else 17 + 1  # NDCG@10 reads 17, and one shows a tie
    assert tied == ((best < worst) & (best < rows_read)).sum() >= 15


@pytest.mark.parametrize(("answer", "rank"), [("a", 3), ("c", 1)])
def test_tied_answers_are_counted_and_ordered_as_by_trec_eval(evaluate, answer, rank):
    found, tied = evaluate([("h", "p", end) for end in "abc"], [("h", "q", answer)], "mrr")
    assert found["mrr"] == pytest.approx((1 / rank + 1) / 2)
    assert tied == 1


def test_no_tie_gives_no_warning(evaluate):
    found, tied = evaluate([("a", "p", "b"), ("b", "p", "c")], [("a", "q", "c")], "mrr")
    assert (found["mrr"], tied) == (0.5, 0)
