"""The Retriever's training and measurements, on the small synthetic corpus."""

import pandas as pd
import pytest

from jobs.passages import recall, speed, training
from jobs.passages.sets import Set, multi_hop
from tests.retriever.support import PASSAGES, QUESTIONS, Hashing

SET = Set(PASSAGES, QUESTIONS[:20], QUESTIONS[20:])


def test_the_published_paragraphs_are_pooled(tmp_path):
    def write(split, *paragraphs):
        own = ({"title": t, "paragraph_text": "x", "is_supporting": s} for t, s in paragraphs)
        context = "[" + "\n ".join(map(repr, own)) + "]"
        row = {"qid": split, "question_text": "Who?", "context": context}
        pd.DataFrame([row]).to_csv(tmp_path / f"{split}.csv")

    write("train", ("A", True), ("B", False))
    write("test", ("B", True), ("C", False))
    passages, (train,), (test,) = multi_hop(tmp_path)
    ids = {own["title"]: own["id"] for own in passages}
    assert (len(passages), train["gold"], test["gold"]) == (3, [ids["A"]], [ids["B"]])


@pytest.mark.slow
def test_a_model_made_again_finds_what_bm25_misses(monkeypatch):
    monkeypatch.setitem(training.SETTINGS, "steps", 20)
    found = recall.measure(SET, training.trained([SET], Hashing()), Hashing())
    assert found["Retriever"] > 0.9
    assert 0.5 <= found["BM25"] < 0.7


def test_synthetic_copies_have_rare_names_of_their_own():
    first, *_, copy = speed._grown(PASSAGES, len(PASSAGES) + 1)
    assert (first["title"], copy["title"]) == ("Kanitor", "Kanitor1")
    assert "directed by Torvenka1 Venkabo1" in copy["text"]
