"""A question's seeds: the passages and entities that it leads to, with features from 0 to 1.

A question of several hops shares few words with its later passages. So the features also look from
the anchors, its best few passages: at the terms that those leave uncovered, and at their entities.
The shipped models weigh these features, so a change here means training them again.
"""

from collections import Counter, defaultdict
from heapq import nlargest
from typing import Any

import numpy as np

from sprank.arrays import Floats, Ints
from sprank.shapes.passages.corpus import SUBJECT, TITLE, Corpus, Vectors
from sprank.shapes.passages.graph import COMMON, ENTITY, is_node
from sprank.shapes.passages.text import Span, Text, entities_of_title

_ANCHORS, _ANCHOR_CHARACTERS, _FEEDBACK_TERMS = 4, 10_000, 15
_COSINE = 0.8
"""Its weight beside BM25 in the choice of anchors."""
_NEAR = 5
"""The tokens over which a term's bearing on an entity falls to 1 / e."""
_ROOT = 5
"""There a term is matched by so many letters, since "director" and "directed" differ in stem."""
_RANKED = dict.fromkeys(("bm25", "left", "link_left", "cosine", "cosine_left", "broad"), 50)
_SEEDS = _RANKED | dict.fromkeys(("named", "names", "link_subject", "link_near", "cited"), 20)
"""The features whose best passages are seeds, and how many."""
_OF_ANCHORS = "best", "anchor", "left", "left_covered", "cited"
_OF_LINKS = "link", "link_subject", "link_left", "link_near", "link_subject_near", "link_back"
_OF_ENTITIES = "asked", "asked_name", "asked_share", "in_anchor", "near", "in_sentence"
_OF_BROAD = "bm25", "heading_asked", "cosine"


class Question:
    """A share of the question is the share of its terms' idf. Arrays of scores go by slot."""

    def __init__(self, corpus: Corpus, question: str, vector: Vectors | None = None) -> None:
        self._corpus, self.text = corpus, Text(question)
        self.terms = sorted({term for term in self.text.terms() if term in corpus.terms})
        idf = np.array([corpus.idf(term) for term in self.terms])
        self._shares, self._hits = idf / (idf.sum() or 1), corpus.hits(self.terms)
        self._of_entities = defaultdict[str, dict[str, float]](dict)
        self.entities, self._is_broad = self._find_entities()
        self.scores = scores = self._direct_scores()
        """By feature."""
        self.match = scores["bm25"] + 0.5 * scores["named"]
        """How well each passage matches the question by itself."""
        scores |= {name: np.zeros(len(self.match)) for name in _OF_ANCHORS + _OF_LINKS}
        if corpus.vectors.shape[1]:
            scores["cosine_left"] = np.zeros(len(self.match))
            scores["cosine"] = 0 * self.match if vector is None else corpus.likeness(vector)
            self.match += _COSINE * scores["cosine"]
        self.anchors: list[int] = []
        self._follow_anchors()

    def seeds(self) -> dict[str, Any]:
        """Its rows of the table `seeds`, as columns."""
        corpus, scores = self._corpus, self._features()
        best = {name: corpus.best(scores[name], n) for name, n in _SEEDS.items() if name in scores}
        slots = np.unique(np.concatenate([*best.values(), np.array(self.anchors, np.int64)]))
        features = {name: values[slots] for name, values in scores.items()}
        for name in (name for name in _RANKED if name in scores):
            ranks = 1 + np.searchsorted(-scores[name][best[name]], -features[name])
            features[f"{name}_rank"] = (features[name] > 0) / np.sqrt(ranks)
        features.pop("cosine_left", None)  # only its rank carries over to another corpus
        noted = () if self._is_broad else self._of_entities.items()
        entities = {name: own for name, own in noted if is_node(corpus.mentions.count(name))}
        nodes = [corpus.ids[slot] for slot in slots.tolist()] + [ENTITY + e for e in entities]
        table = np.zeros((len(features) + len(_OF_ENTITIES), len(nodes)), np.float32)
        table[: len(features), : len(slots)] = list(features.values())
        table[len(features) :, len(slots) :] = [
            [own.get(name, 0) for own in entities.values()] for name in _OF_ENTITIES
        ]
        return {"node": nodes, **dict(zip([*features, *_OF_ENTITIES], table, strict=True))}

    def terms_in(self, slot: int) -> Ints:
        """The indices of the terms that this passage has."""
        return self._hits.term[self._hits.slot == slot]

    def _features(self) -> dict[str, Floats]:
        """A broad question has features, and so weights, of its own: links would only distract."""
        scores, zeros = self.scores, np.zeros(len(self.match))
        broad = {f"broad_{name}": scores[name] for name in _OF_BROAD if name in scores}
        broad["broad"] = _relative(self.match + 0.3 * scores["feedback"])
        return scores | broad | dict.fromkeys(scores if self._is_broad else broad, zeros)

    def _find_entities(self) -> tuple[list[str], bool]:
        """The known ones that it names, less those within a longer name, and whether it is broad.

        A broad question has no name, or only those that are all over the corpus.
        """
        text, corpus, reached = self.text, self._corpus, 0
        shares = dict(zip(self.terms, self._shares.tolist(), strict=True))
        named = {stem for at, stem in enumerate(text.stems) if at and text.is_capitalised(at)}
        known = (span for span in text.phrases() if span.entity in corpus.mentions)
        for entity, start, end, _ in sorted(known, key=lambda span: (span.start, -span.end)):
            if end > reached:
                stems, reached = sorted({*text.stems[start:end]} & shares.keys()), end
                is_usual = 2 * corpus.mentions.count(entity) > corpus.terms.count(text.stems[start])
                is_name = is_usual or " " in entity or text.stems[start] in named
                share = sum(shares[stem] for stem in stems)
                self._note(entity, asked=1, asked_name=is_name, asked_share=share)
                named.update(stems if is_name else ())
        counts = [corpus.terms.count(term) for term in self.terms if term in named]
        return list(self._of_entities), all(n > max(20, len(corpus.slots) / 20) for n in counts)

    def _direct_scores(self) -> dict[str, Floats]:
        corpus, hits = self._corpus, self._hits
        entity, slots, flags = corpus.mentions.rows(self.entities)
        share, is_name = (
            np.array([self._of_entities[name][feature] for name in self.entities])[entity]
            for feature in ("asked_share", "asked_name")
        )
        return {
            "bm25": _relative(corpus.bm25(hits, self._shares)),
            "covered": corpus.sums(hits.slot, self._shares[hits.term]),
            "heading_asked": corpus.heading_shares(self.terms),
            "names": corpus.sums(slots, share * is_name),
            "named": corpus.most(slots, is_name * (flags & SUBJECT > 0) * np.minimum(6 * share, 1)),
            "named_title": corpus.most(slots, (flags & TITLE > 0) * np.sqrt(share)),
        }

    def _follow_anchors(self) -> None:
        """Each next anchor gains by the terms that the others lack, and by being tied to them."""
        corpus, scores, shares = self._corpus, self.scores, self._shares.copy()
        unit, prospects = corpus.bm25(self._hits, shares).max(initial=0) or 1, self.match
        feedback, unmet = defaultdict[str, float](float), np.ones(len(shares))
        named, (term, slots, _) = scores["named"], corpus.headings.rows(self.terms)
        while len(self.anchors) < _ANCHORS and len(best := corpus.best(prospects, 1)):
            self.anchors.append(anchor := int(best[0]))
            weight = min(prospects[anchor] / self.match.max() * 1.2, 1) ** 2
            weight = max(weight, 0.9 * named[anchor])
            terms = self._look_from(anchor, weight)
            for own, count in Counter(terms).items():
                feedback[own] += weight * count / len(terms)
            shares[self.terms_in(anchor)] *= 0.5
            unmet[term[slots == anchor]] *= 1 - weight
            named = scores["named"] * corpus.most(slots, unmet[term])
            prospects = self.match - scores["bm25"] + corpus.bm25(self._hits, shares) / unit
            prospects += 0.4 * scores["link_left"] + 0.5 * (named - scores["named"])
            prospects[self.anchors] = 0
        weights = {t: w * corpus.idf(t) for t, w in feedback.items() if corpus.terms.count(t) > 1}
        terms = nlargest(_FEEDBACK_TERMS, weights, weights.__getitem__)
        likeness = corpus.bm25(corpus.hits(terms), np.array([weights[term] for term in terms]))
        scores["feedback"] = _relative(likeness)
        scores["rest"] = corpus.bm25(self._hits, self._shares * unmet) / unit

    def _look_from(self, anchor: int, weight: float) -> list[str]:
        """Raise the features that depend on an anchor, and return its terms."""
        corpus, scores, left = self._corpus, self.scores, self._shares.copy()
        passage = corpus.passages[corpus.ids[anchor]]
        text, spans = passage._replace(text=passage.text[:_ANCHOR_CHARACTERS]).spans()
        left[self.terms_in(anchor)] = 0
        covered, terms = corpus.sums(self._hits.slot, left[self._hits.term]), text.terms()
        subjects = [*entities_of_title(passage.title)] or [span.entity for span in spans[:1]]
        near = dict.fromkeys(subjects, 0.0) | self._nearness(text, spans, subjects, weight)
        self._link(anchor, weight, near, subjects, covered / (left.sum() or 1))
        cited = weight * corpus.heading_shares(sorted(set(terms))) ** 2
        cited[anchor], scores["anchor"][anchor] = 0, weight
        np.maximum(scores["cited"], cited, out=scores["cited"])
        if anchor == self.anchors[0]:
            scores["best"][anchor] = 1
            scores["left"], scores["left_covered"] = (
                _relative(corpus.bm25(self._hits, left)),
                covered,
            )
            if "cosine" in scores:
                like_best = corpus.likeness(corpus.vectors[anchor], without=anchor)
                beyond = np.maximum(scores["cosine"] - 0.5 * like_best, 0)
                scores["cosine_left"] = _relative((1 - scores["best"]) * beyond)
        return terms

    def _link(
        self,
        anchor: int,
        weight: float,
        near: dict[str, float],
        subjects: list[str],
        covered: Floats,
    ) -> None:
        """A rare entity ties passages to an anchor, and so does one that is their subject."""
        entity, slots, flags = self._corpus.mentions.rows(list(near))
        asked, own = (
            np.array([e in them for e in near])[entity] for them in (self.entities, subjects)
        )
        weights = weight * (1 - 0.7 * asked) * (slots != anchor)
        rarity = 1 - np.log(np.clip(np.bincount(entity) - 1, 1, COMMON)) / np.log(COMMON)
        is_subject = flags & SUBJECT > 0
        tie = weights * rarity[entity]
        subject = weights * is_subject / np.sqrt(np.bincount(entity, is_subject).clip(1))[entity]
        either, nearness = np.maximum(0.7 * tie, subject), np.array(list(near.values()))[entity]
        links = (
            tie,
            subject,
            either * np.sqrt(covered[slots]),
            either * nearness,
            subject * nearness,
            weight * own * rarity[entity] * (slots != anchor),
        )
        for name, values in zip(_OF_LINKS, links, strict=True):
            np.maximum.at(self.scores[name], slots, values)

    def _nearness(
        self, text: Text, spans: list[Span], subjects: list[str], weight: float
    ) -> dict[str, float]:
        """Make seeds of an anchor's entities, by how much of the question stands around them."""
        spans = [span for span in spans if self._corpus.mentions.count(span.entity) > 1]
        index = {term[:_ROOT]: at for at, term in enumerate(self.terms)}
        found = [(index[s[:_ROOT]], at) for at, s in enumerate(text.stems) if s[:_ROOT] in index]
        terms, places = np.array(found, np.int64).reshape(-1, 2).T
        starts, ends = np.array([span[1:3] for span in spans]).reshape(-1, 2).T
        gaps = np.maximum(starts - places[:, None], places[:, None] + 1 - ends).clip(0)
        sentence_of = np.array(text.sentence_starts()).searchsorted
        together = sentence_of(places, "right")[:, None] == sentence_of(starts, "right")
        bearings = np.zeros((len(self.terms), 2, len(spans)))
        np.maximum.at(
            bearings, terms, np.stack([np.exp(-gaps / _NEAR), together], 1) * (gaps > 0)[:, None]
        )
        own = set(Text(" ".join(subjects)).stems)  # these say nothing of where to go next
        shares = np.where([term in own for term in self.terms], 0, self._shares)
        sums = (shares[:, None, None] * bearings).sum(axis=0)
        close, beside = (sums / (sums.max(axis=1, initial=0, keepdims=True) + 0.02)).tolist()
        nearness = dict[str, float]()
        for (entity, *_), one, other in zip(spans, close, beside, strict=True):
            near = nearness[entity] = max(nearness.get(entity, 0), one)
            self._note(entity, in_anchor=weight, near=weight * near, in_sentence=weight * other)
        return nearness

    def _note(self, entity: str, **features: float) -> None:
        own = self._of_entities[entity]
        for name, value in features.items():
            own[name] = max(own.get(name, 0.0), value)


def _relative(scores: Floats) -> Floats:
    return scores / (scores.max(initial=0) or 1)
