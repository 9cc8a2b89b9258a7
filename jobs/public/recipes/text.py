"""Terms, and a field's BM25 scores."""

import re
from collections.abc import Iterable

import bm25s
import numpy as np
from sklearn.feature_extraction.text import ENGLISH_STOP_WORDS

from sprank.arrays import Floats, Ints

_STEM = 6


def terms(text: str) -> list[str]:
    """The words that are no stop words, each cut to its first letters in place of stemming."""
    words = re.findall("[a-z]{2,}", text.lower())
    return [word[:_STEM] for word in words if word not in ENGLISH_STOP_WORDS]


class Field:
    """One text of each document, such as its title. A term that a query repeats counts once."""

    def __init__(self, texts: Iterable[str]) -> None:
        self.documents = [terms(text) for text in texts]
        self._index = bm25s.BM25(k1=1.2, method="atire", idf_method="lucene", dtype="float64")
        self._index.index(self.documents, show_progress=False)

    def known(self, query: str) -> list[str]:
        """The query's distinct terms that some document has."""
        return sorted(term for term in set(terms(query)) if term in self._index.vocab_dict)

    def bm25(self, query: str) -> Floats:
        known = self.known(query)
        return self._index.get_scores(known) if known else np.zeros(len(self.documents))

    def matches(self, query: str) -> Ints:
        """How many of those terms each document has."""
        counts = np.zeros(len(self.documents), np.int64)
        for term in self.known(query):
            counts += self._index.get_scores([term]) > 0
        return counts
