"""Passages with their terms and entities, indexed.

A change costs what it touches, and leaves nothing by which the order of changes could be told.
"""

import math
from array import array
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import numpy.typing as npt

from sprank.arrays import Floats, Ints
from sprank.shapes.passages.text import Span, Text, entities_of_title

Vectors: TypeAlias = npt.NDArray[np.float32]

_K1, _B = 1.2, 0.75
TITLE, FIRST, WHOLE, REPEATED = 1, 2, 4, 8
"""The flags of a mention: it is the title, the text's first name, no guess, or not the only one."""
SUBJECT = TITLE | FIRST


class Passage(NamedTuple):
    id: Any
    """In the type that it came in."""
    title: str
    text: str
    triples: Sequence[Sequence[str]] = ()
    metadata: Mapping[str, Any] = {}

    @property
    def content(self) -> str:
        """What is embedded."""
        return f"{self.title}\n{self.text}" if self.title else self.text

    @property
    def titled_metadata(self) -> dict[str, Any]:
        """For a framework whose documents have no title of their own."""
        return ({"title": self.title} if self.title else {}) | dict(self.metadata)

    def spans(self) -> tuple[Text, list[Span]]:
        """Its text and where that names entities. Triples are read as further sentences."""
        text = Text("\n".join([self.text, *map(" ".join, self.triples)]))
        if not self.triples:
            return text, list(text.names())
        named = {
            Text(end).entity() for source, _, target in self.triples for end in (source, target)
        }
        return text, [span for span in text.phrases() if span.entity in named]


class Parsed(NamedTuple):
    terms: Counter[str]
    heading: dict[str, int]
    """The terms of its title, or without one of its first name, each with their number."""
    mentions: dict[str, int]

    @classmethod
    def of(cls, passage: Passage) -> "Parsed":
        (text, spans), titles = passage.spans(), list(entities_of_title(passage.title))
        mentions, first = dict[str, int](), spans[0].start if spans else 0
        for entity, start, _, whole in spans:
            flags = mentions[entity] | REPEATED if entity in mentions else 0
            mentions[entity] = flags | WHOLE * whole | FIRST * (start == first)
        for entity in titles:
            mentions[entity] = (
                mentions.get(entity, 0) | TITLE | WHOLE * (entity.startswith(titles[0]))
            )
        heading = Text(titles[0] if titles else spans[0].entity if spans else "").terms()
        terms = Counter(text.terms() + Text(passage.title).terms())
        return cls(terms, dict.fromkeys(heading, len(set(heading))), mentions)


class Hits(NamedTuple):
    """A row for each of some terms in each passage that has it."""

    term: Ints
    slot: Ints
    frequency: Floats
    """Saturated, and corrected for length, as in BM25."""


class Postings(dict[str, "array[int]"]):
    """For each key, the slots of the passages that have it, each followed by a number."""

    def add(self, slot: int, numbers: Mapping[str, int]) -> None:
        for key, number in numbers.items():
            if key not in self:
                self[key] = array("i")
            self[key].extend((slot, number))

    def remove(self, keys_by_slot: Mapping[int, Iterable[str]]) -> None:
        slots = defaultdict(list)
        for slot, keys in keys_by_slot.items():
            for key in keys:
                slots[key].append(slot)
        for key, gone in slots.items():
            rows = np.reshape(self.pop(key), (-1, 2))
            if len(rows) > len(gone):
                self[key] = array("i", rows[~np.isin(rows[:, 0], gone)].tobytes())

    def count(self, key: str) -> int:
        return len(self.get(key, ())) // 2

    def rows(self, keys: Sequence[str]) -> tuple[Ints, Ints, Ints]:
        """For each posting of these keys: the key's index, the slot and the number."""
        own = [self.get(key, b"") for key in keys]
        slots, numbers = np.frombuffer(b"".join(own), np.intc).reshape(-1, 2).T.astype(np.int64)
        return np.arange(len(keys)).repeat([len(rows) // 2 for rows in own]), slots, numbers


class Corpus:
    """Each passage has a slot, which is its row in the arrays. A freed slot is used again."""

    def __init__(self) -> None:
        self.slots: dict[str, int] = {}
        self.ids: list[str] = []
        self.passages: dict[str, Passage] = {}
        self.terms, self.headings, self.mentions = Postings(), Postings(), Postings()
        self.lengths = np.zeros(0, np.int64)
        self.vectors: Vectors = np.zeros((0, 0), np.float32)
        """Of length 1, or 0. They have no columns without an embedder."""
        self._free: list[int] = []

    def add(self, passages: Mapping[str, Passage], vectors: Vectors) -> dict[str, int]:
        """Add passages whose ids are new. Returns their entities, with the counts these had."""
        self._make_room(*vectors.shape)
        before = dict[str, int]()
        for (id, passage), vector in zip(passages.items(), vectors, strict=True):
            parsed, slot = Parsed.of(passage), self._free.pop()
            before |= {e: self.mentions.count(e) for e in parsed.mentions if e not in before}
            self.slots[id], self.ids[slot], self.passages[id] = slot, id, passage
            self.lengths[slot], self.vectors[slot] = parsed.terms.total(), vector
            for postings, numbers in zip(self._postings, parsed, strict=True):
                postings.add(slot, numbers)
        return before

    def remove(self, ids: Iterable[str]) -> dict[str, int]:
        """Returns the same as `add`."""
        parsed = {self.slots.pop(id): Parsed.of(self.passages.pop(id)) for id in ids}
        before = {e: self.mentions.count(e) for own in parsed.values() for e in own.mentions}
        for field, postings in enumerate(self._postings):
            postings.remove({slot: own[field] for slot, own in parsed.items()})
        slots = list(parsed)
        self.lengths[slots] = 0
        self._free += slots
        return before

    def idf(self, term: str) -> float:
        """In Lucene's form, which is above 0 even for a term of every passage."""
        return math.log((len(self.slots) + 1) / (self.terms.count(term) + 0.5))

    def hits(self, terms: Sequence[str]) -> Hits:
        term, slots, counts = self.terms.rows(terms)
        lengths = self.lengths[slots] * len(self.slots) / (self.lengths.sum() or 1)
        return Hits(term, slots, counts / (counts + _K1 * (1 - _B + _B * lengths)))

    def bm25(self, hits: Hits, weights: Floats) -> Floats:
        """With these weights of the terms in place of their idf."""
        return self.sums(hits.slot, weights[hits.term] * hits.frequency)

    def heading_shares(self, terms: Sequence[str]) -> Floats:
        """The share of each passage's heading that is among these terms."""
        _, slots, lengths = self.headings.rows(terms)
        return self.sums(slots, 1 / lengths)

    def likeness(self, vector: Vectors, without: int | None = None) -> Floats:
        """Cosines, from 0 at their median to 1 at their best, whatever an embedder's own range."""
        # Unlike a matrix product, vecdot gives a row the same bits wherever it stands.
        cosines, counted = np.vecdot(self.vectors, vector).astype(float), self.lengths > 0
        if without is not None:
            counted[without] = False
        own = cosines[counted]
        middle = np.partition(own, at := (len(own) - 1) // 2)[at] if len(own) > 1 else 0
        above = (cosines - middle).clip(0) * counted
        return above / (above.max(initial=0) or 1)

    def best(self, scores: Floats, count: int) -> Ints:
        """The slots of the highest scores above 0, in order. Ties go by id, and never by slot."""
        slots = np.flatnonzero(scores > 0)
        if len(slots) > count:
            slots = slots[scores[slots] >= np.partition(scores[slots], -count)[-count]]
        ids = (self.ids[slot] for slot in slots.tolist())
        order = sorted(zip((-scores[slots]).tolist(), ids, slots.tolist(), strict=True))
        return np.array([slot for *_, slot in order[:count]], np.int64)

    def sums(self, slots: Ints, values: Floats) -> Floats:
        return np.bincount(slots, values, len(self.ids)).astype(float, copy=False)

    def most(self, slots: Ints, values: Floats) -> Floats:
        np.maximum.at(largest := np.zeros(len(self.ids)), slots, values)
        return largest

    @property
    def _postings(self) -> tuple[Postings, ...]:
        return self.terms, self.headings, self.mentions

    def _make_room(self, count: int, width: int) -> None:
        if width > self.vectors.shape[1]:  # the first embeddings
            self.vectors = np.zeros((len(self.ids), width), np.float32)
        if count > len(self._free):
            size, more = len(self.ids), max(count - len(self._free), len(self.ids) // 8)
            self.vectors = np.pad(self.vectors, [(0, more), (0, 0)])
            self.lengths = np.pad(self.lengths, (0, more))
            self.ids += [""] * more
            self._free += reversed(range(size, size + more))
