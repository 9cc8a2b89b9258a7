"""Recall of the Retriever, and of the searches that need no graph."""

from collections.abc import Iterable
from typing import Any

import bm25s
import numpy as np
import Stemmer

from jobs.passages.sets import Rows, Set
from sprank import Retriever
from sprank.arrays import Floats
from sprank.retriever.embedding import Embedder, embedded

K = 5
_FUSION = 60  # the usual constant of reciprocal rank fusion


def measure(own: Set, model: Any, embed: Embedder | None) -> dict[str, float]:
    """Recall@5 on the test questions, by ranker."""
    questions = [row["question"] for row in own.test]
    texts = [f"{p['title']}\n{p['text']}" if p["title"] else p["text"] for p in own.passages]
    scores: dict[str, Any] = {"BM25": _bm25(texts, questions)}
    if embed:
        scores["embedder"] = embedded(embed, questions, 0) @ embedded(embed, texts, 0).T
        ranks = ((-rival).argsort(axis=1).argsort(axis=1) + 1 for rival in scores.values())
        scores["both, fused"] = np.sum([1 / (_FUSION + rank) for rank in ranks], axis=0)
    ids, index = (
        np.array([p["id"] for p in own.passages]),
        Retriever(own.passages, embed, model=model),
    )
    found = {"Retriever": [[id for id, _ in index.search(text, K)] for text in questions]}
    for name, rival in scores.items():
        found[name] = ids[(-rival).argsort(axis=1, kind="stable")[:, :K]].tolist()
    return {name: _recall(lists, own.test) for name, lists in found.items()}


def _bm25(texts: list[str], questions: list[str]) -> Floats:
    """By bm25s, with its stop words and Snowball's stems."""
    options = {"stemmer": Stemmer.Stemmer("english"), "return_ids": False, "show_progress": False}
    index = bm25s.BM25()
    index.index(bm25s.tokenize(texts, **options), show_progress=False)
    return np.array([index.get_scores(terms) for terms in bm25s.tokenize(questions, **options)])


def _recall(found: Iterable[list[str]], questions: Rows) -> float:
    golds = (set(row["gold"]) for row in questions)
    return float(np.mean([len(g & {*own}) / len(g) for own, g in zip(found, golds, strict=True)]))
