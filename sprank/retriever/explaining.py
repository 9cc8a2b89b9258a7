"""Why a passage was found, in words."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from sprank.shapes.passages.corpus import Corpus, Parsed
from sprank.shapes.passages.graph import ENTITY, is_node
from sprank.shapes.passages.seeds import Question
from sprank.wording import printable

_MOST_ENTITIES = 3


class Explanation:
    def __init__(self, corpus: Corpus, question: Question) -> None:
        self._corpus, self._question = corpus, question

    def of(self, id: str, walk: Mapping[str, Any] | None) -> str:
        """`walk` is what `Ranker.explain` says, or None for a question without seeds."""
        if walk and walk["rank"]:
            first = f"{self._name(id)} is at rank {walk['rank']}, with score {walk['score']:.3g}."
        else:
            first = f"{self._name(id)} is not reached by the walk, so its score is 0."
        paths = (
            (self._path(path) for path in walk["paths"] if path["share"] >= 0.01) if walk else ()
        )
        return "\n".join(map(printable, [first, *self._matches(id), *paths]))

    def _matches(self, id: str) -> Iterator[str]:
        corpus, question, slot = self._corpus, self._question, self._corpus.slots[id]
        mentions = Parsed.of(corpus.passages[id]).mentions
        yield f"It has {self._terms(id)}."
        if named := [name for name in question.entities if name in mentions]:
            yield f"Like the question, it names {self._spelled(named, id)}."
        if (cosines := question.scores.get("cosine")) is not None and cosines[slot]:
            yield f"By its embedding alone, it is at rank {1 + (cosines > cosines[slot]).sum()}."
        for anchor in (corpus.ids[own] for own in question.anchors if own != slot):
            shared = mentions.keys() & Parsed.of(corpus.passages[anchor]).mentions.keys()
            counts = sorted((corpus.mentions.count(name), name) for name in shared)
            if rare := [name for count, name in counts if is_node(count)][:_MOST_ENTITIES]:
                other = f"{self._name(anchor)}, which has {self._terms(anchor)}"
                yield f"It shares {self._spelled(rare, id)} with {other}."

    def _path(self, path: Mapping[str, Any]) -> str:
        nodes = path["nodes"]
        steps = [
            self._spelled([node.removeprefix(ENTITY)], nodes[at + 1])
            if node.startswith(ENTITY)
            else self._name(node)
            for at, node in enumerate(nodes)
        ]
        way = f"come by {' > '.join(steps)}" if len(steps) > 1 else "start at it"
        return f"{path['share']:.0%} of its visits {way}."

    def _name(self, id: str) -> str:
        title = self._corpus.passages[id].title
        return f"{id} ({title})" if title else id

    def _terms(self, id: str) -> str:
        question, text = self._question, self._question.text
        terms = {question.terms[at] for at in question.terms_in(self._corpus.slots[id])}
        words = [
            token for token, stem in zip(text.tokens, text.stems, strict=False) if stem in terms
        ]
        return f"the question's {_quoted(words)}" if words else "no term of the question"

    def _spelled(self, entities: Iterable[str], id: str) -> str:
        """As that passage has them."""
        passage = self._corpus.passages[id]
        text, spans = passage.spans()
        first = {span.entity: span for span in reversed(spans)}
        return _quoted(text.spelled(first[e]) if e in first else passage.title for e in entities)


def _quoted(words: Iterable[str]) -> str:
    return ", ".join(f'"{word}"' for word in dict.fromkeys(words))
