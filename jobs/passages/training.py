"""How the shipped models are trained."""

import re
from collections.abc import Iterable
from random import Random
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jobs.passages.sets import Set
from sprank import SupervisedPageRank
from sprank.retriever.embedding import Embedder, embedded
from sprank.shapes.output import Tables
from sprank.shapes.passages import tables_of
from sprank.shapes.passages.corpus import Corpus, Passage, Vectors
from sprank.shapes.passages.reading import Asked, read_passages, read_questions
from sprank.shapes.passages.seeds import Question
from sprank.shapes.passages.text import Text

SETTINGS: dict[str, Any] = {
    "method": "adam",
    "loss": "top",
    "batch": 32,
    "steps": 120,
    "step_size": 0.15,
    "l2": 0.0005,
    "link": "exp",
    "scale": "none",
    "stay": True,
    "pass_": True,
    "hops": 3,
    "restart_prob": 0.4,
    "learn_restart_prob": True,
    "learn_power": True,
}
_VAGUE, _TOPICS, _TOPIC_WORDS = 0.4, 60, (3, 8)


def trained(sets: Iterable[Set], embed: Embedder | None) -> SupervisedPageRank:
    """On their training questions, in one network that has each set and two harder copies of it."""
    parts = [tables(own, share, embed) for own in sets for share in (0, 0.5, 1)]
    return SupervisedPageRank(**SETTINGS).fit(joined(parts))


def tables(own: Set, share: float, embed: Embedder | None) -> Tables:
    """That share of the passages become like chunks: no title, and the subject not first.

    They keep their embeddings, which are most of what training costs.
    """
    random, corpus, passages = Random(share), Corpus(), read_passages([own.passages])
    chunks = {id: _chunk(passage) for id, passage in passages.items() if random.random() < share}
    corpus.add(passages | chunks, _vectors([p.content for p in passages.values()], embed))
    questions = {
        query: _vaguer(asked, corpus) if random.random() < _VAGUE else asked
        for query, asked in read_questions(own.train, passages).items()
    } | _topics(corpus, random, embed)
    return tables_of(corpus, questions, _vectors([q.question for q in questions.values()], embed))


def joined(parts: list[Tables]) -> Tables:
    return {
        name: pa.concat_tables(_marked(part[name], str(at)) for at, part in enumerate(parts))
        for name in parts[0]
    }


def _chunk(passage: Passage) -> Passage:
    sentences = re.split(r"(?<=[a-z)\d]{2}\.) +(?=[A-Z])", passage.text)
    return passage._replace(title="", text=" ".join(reversed(sentences)))


def _vaguer(asked: Asked, corpus: Corpus) -> Asked:
    """Without the words that only its unnamed passages have, so that links must find those."""
    question, slots = Question(corpus, asked.question), [corpus.slots[id] for id in asked.gold]
    first = max(slots, key=question.match.__getitem__)
    kept, dropped = set[str](), set[str]()
    for slot in slots:
        is_start = slot == first or question.scores["heading_asked"][slot] > 0.6
        (kept if is_start else dropped).update(question.terms[at] for at in question.terms_in(slot))
    words = [w for w in asked.question.split() if (dropped - kept).isdisjoint(Text(w).terms())]
    return asked._replace(question=" ".join(words))


def _topics(corpus: Corpus, random: Random, embed: Embedder | None) -> dict[str, Asked]:
    """Synthetic questions of one hop, since the sets have none: a passage's words, without names.

    Their gold is the best five by the feature `broad`, which is a search without the graph.
    """
    found = {}
    for id in random.sample(sorted(corpus.slots), min(_TOPICS, len(corpus.slots))):
        words = re.findall(r"\b[a-z]{4,}\b", corpus.passages[id].text)
        text = " ".join(random.sample(words, min(random.randint(*_TOPIC_WORDS), len(words))))
        seeds = Question(corpus, text, _vectors([text], embed)[0]).seeds()
        if seeds["broad"].any():
            best = (-seeds["broad"]).argsort(kind="stable")[:5]
            found[f"topic {id}"] = Asked(text, [seeds["node"][at] for at in best])
    return found


def _vectors(texts: list[str], embed: Embedder | None) -> Vectors:
    return np.zeros((len(texts), 0), np.float32) if embed is None else embedded(embed, texts, 0)


def _marked(table: pa.Table, mark: str) -> pa.Table:
    """With ids that no other part has."""
    for at, name in enumerate(table.column_names):
        if name in ("query", "node", "source", "target"):
            table = table.set_column(at, name, pc.binary_join_element_wise(mark, table[name], " "))
    return table
