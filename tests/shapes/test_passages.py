"""The rule for entities, BM25 against bm25s, and the reading of questions."""

import bm25s
import numpy as np
import pytest

from sprank.shapes.passages.corpus import Corpus, Parsed, Passage
from sprank.shapes.passages.reading import read_passages, read_questions
from sprank.shapes.passages.seeds import Question
from sprank.shapes.passages.text import Text, entities_of_title
from tests.retriever.support import PASSAGES, QUESTIONS, Hashing


@pytest.mark.parametrize(
    ("text", "whole", "guessed"),
    [
        ("it rains a lot", [], []),
        ("The Beatles met Évry's mayor. In 1960 he left.", ["beatles", "evry"], []),
        ("at the Bank of England", ["bank", "england"], ["bank england"]),
        ("by J. Verne. Apollo 11 flew", ["j verne", "apollo 11"], []),
        ("John Q. Adams", ["john q adams"], ["q adams", "john q", "john adams"]),
        ("в городе Великие Луки", ["великие луки"], []),
    ],
)
def test_names(text, whole, guessed):
    spans = list(Text(text).names())
    assert [span.entity for span in spans if span.whole] == whole
    assert [span.entity for span in spans if not span.whole] == guessed


def test_a_title_has_shorter_forms():
    assert list(entities_of_title("Paris, Texas (film)")) == [
        "paris texas",
        "paris texas film",
        "paris",
    ]


@pytest.fixture(scope="module")
def corpus():
    corpus, passages = Corpus(), read_passages([PASSAGES])
    vectors = Hashing()([own.content for own in passages.values()]).astype(np.float32)
    corpus.add(
        passages | {"gone": Passage("gone", "", "born " * 99)}, np.vstack([vectors, vectors[0]])
    )
    corpus.remove(["gone"])
    return corpus


def test_bm25_equals_that_of_bm25s(corpus):
    reference = bm25s.BM25(k1=1.2, b=0.75, method="lucene", dtype="float64")
    documents = [list(Parsed.of(own).terms.elements()) for own in corpus.passages.values()]
    reference.index(documents, show_progress=False)
    for own in QUESTIONS[:5]:
        question = Question(corpus, own["question"])
        expected = reference.get_scores(question.terms)
        assert question.scores["bm25"][:-1] == pytest.approx(expected / expected.max())


def test_the_features_are_from_0_to_1(corpus):
    for text in [own["question"] for own in QUESTIONS] + [PASSAGES[0]["text"] * 2, "born"]:
        seeds = Question(corpus, text, Hashing()([text])[0].astype(np.float32)).seeds()
        values = np.array([cells for name, cells in seeds.items() if name != "node"])
        assert values.min() == 0
        assert values.max() == pytest.approx(1)


@pytest.mark.parametrize(
    "cell", ['["a b", "7"]', "['a b', 7]", "['a b' '7']", "a b;7", "a b, 7, 7", ["a b", 7]]
)
def test_gold_as_people_write_it(cell):
    assert read_questions([{"question": "q", "gold": cell}], {"a b", "7"})["0"].gold == ["a b", "7"]
