"""The public `Retriever`."""

import os
import threading
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from copy import deepcopy
from typing import Any, Self

import numpy as np

from sprank.errors import InputError
from sprank.estimator import SupervisedPageRank, estimator_of
from sprank.messages import python_api, warn
from sprank.model import Model
from sprank.model.blocks import SIDES
from sprank.retriever import saving
from sprank.retriever.embedding import check_width, embedded, embedders
from sprank.retriever.explaining import Explanation
from sprank.run_folder.folder import load_model
from sprank.serving import Ranker
from sprank.serving.requests import ids_of
from sprank.shapes.passages import shipped_model, tables_of
from sprank.shapes.passages.corpus import Corpus, Passage, Vectors
from sprank.shapes.passages.graph import lost_nodes, network_of, new_rows
from sprank.shapes.passages.reading import read_passages, read_questions
from sprank.shapes.passages.seeds import Question
from sprank.storage import PathLike
from sprank.wording import quote

_PROBE = "Which river runs through the oldest town?"


class Retriever:
    """Finds the passages that answer a question, by a walk over passages and their entities.

    `passages` is a frame, a list of dicts or a path, with `id`, `text` and an optional `title`.
    `embed` maps a list of texts to a matrix, or is an embedding model of LangChain or LlamaIndex.
    `triples` has a passage's `id`, `source`, `relation` and `target`; a passage without any gets
    its entities by rule. `model` is a run folder, a model file or a fitted estimator, in place of
    the one that ships.

    Threads may share it. They take turns, except in `embed`.
    """

    _corpus: Corpus
    _model: Model
    _lock: threading.Lock

    @python_api()
    def __init__(
        self, passages: Any, embed: Any = None, triples: Any = None, model: Any = None
    ) -> None:
        self._start(embed, _checked_model(model, embed is not None))
        found = read_passages([passages], triples)
        self._index(found, self._vectors([passage.content for passage in found.values()]))

    def __len__(self) -> int:
        return len(self._corpus.slots)

    def __contains__(self, id: Any) -> bool:
        with self._lock:
            return ids_of([id], "ids")[0] in self._corpus.slots

    def __getstate__(self) -> tuple[Any, ...]:
        return self._embed, self._state()

    def __setstate__(self, pickled: tuple[Any, saving.State]) -> None:
        embed, state = pickled
        self._start(embed, state.model)
        self._index(state.passages, state.vectors)

    def search(
        self, question: str, k: int = 5, *, allow: Iterable[Any] | None = None
    ) -> list[tuple[Any, float]]:
        """The best `k` passages as (id, score), best first. With `allow`, only those ids.

        Passages that match but that the walk does not reach come last, with score 0.
        """
        return [(passage.id, score) for passage, score in self._search(question, k, allow)]

    @python_api()
    def explain(self, question: str, id: Any) -> str:
        """Which of the question's terms, and which entities, lead to that passage."""
        vector = self._vector(question)
        with self._lock:
            (id,), asked = self._known([id]), Question(self._corpus, question, vector)
            walk = self._ranker.explain(seeds, id) if (seeds := asked.seeds())["node"] else None
            return Explanation(self._corpus, asked).of(id, walk)

    def passage(self, id: Any) -> dict[str, Any]:
        """Its `id`, `title` and `text`, and its other columns as `metadata`."""
        with self._lock:
            own = self._corpus.passages[self._known([id])[0]]
        metadata = deepcopy(own.metadata)
        return {"id": own.id, "title": own.title, "text": own.text, "metadata": metadata}

    @python_api()
    def add(self, passages: Any, triples: Any = None) -> None:
        """Add passages, all or none. One whose id is there replaces it, and its triples."""
        found, corpus = read_passages([passages], triples), self._corpus
        with self._lock:
            old = (id for id in found if id in corpus.slots)
            known = {
                corpus.passages[id].content: corpus.vectors[corpus.slots[id]].copy() for id in old
            }
        texts = [passage.content for passage in found.values()]
        new = [text for text in texts if text not in known]
        known.update(zip(new, self._vectors(new), strict=True))
        if found:
            with self._lock:
                replaced = [id for id in found if id in corpus.slots]
                self._change(replaced, found, np.array([known[text] for text in texts]))

    @python_api()
    def remove(self, ids: Iterable[Any]) -> None:
        """Remove passages by id, all or none."""
        with self._lock:
            self._change(self._known(ids), {}, self._corpus.vectors[:0])

    @python_api()
    def fit(self, questions: Any) -> Self:
        """Train on from the present model, and keep the result if it validates better by Recall@5.

        `questions` is a table like `passages`, with `question`, and `gold`: a list of ids.
        """
        asked = read_questions(questions, self._corpus.slots)
        if not (asked := {query: own for query, own in asked.items() if own.gold}):
            raise InputError("No question has `gold`, the ids of the passages that it needs.")
        texts = [own.question for own in asked.values()]
        vectors = None if self._embed is None else self._vectors(texts, questions=True)
        with self._lock:
            tables = tables_of(self._corpus, asked, vectors)
        start = estimator_of(self._model)
        fitted = SupervisedPageRank(preset="quality", init=start, metric="recall@5").fit(tables)
        with self._lock:
            self._ranker, self._model = Ranker(fitted, network_of(self._corpus)), fitted._fitted()
        return self

    @python_api()
    def save(self, path: PathLike) -> None:
        """Write the passages, their embeddings and the model to a folder or a URI.

        It replaces a Retriever that was saved there, atomically, and refuses any other files.
        """
        state = self._state()
        with suppress(InputError):  # an embedder that is down must not stop a save
            state = state._replace(
                header=state.header.but(probe=self._vectors([_PROBE])[0].tolist())
            )
        saving.save(state, path)

    @classmethod
    @python_api()
    def load(cls, path: PathLike, embed: Any = None) -> Self:
        """The Retriever that `save` wrote. It needs the same embedder, but embeds no passage."""
        state, index = saving.load(path), cls.__new__(cls)
        if state.header.embeds != (embed is not None):
            was, remedy = (
                ("with", "Give it as") if state.header.embeds else ("without", "Leave out")
            )
            raise InputError(f"{path} was saved {was} an embedder. {remedy} `embed`.")
        if embed is not None:
            saved = np.array(state.header.probe or [])
            width = state.vectors.shape[1] or len(saved)
            probe = embedded(embedders(embed)[0], [_PROBE], width)[0]
            if saved.any() and probe @ saved < 0.95:
                warn(f"{path} was saved with another embedder, so the answers will be poor.")
        index.__setstate__((embed, state))
        return index

    def _start(self, embed: Any, model: Model) -> None:
        self._embed, self._model = embed, model
        self._corpus, self._lock = Corpus(), threading.Lock()

    def _index(self, passages: Mapping[str, Passage], vectors: Vectors) -> None:
        self._corpus.add(passages, vectors)
        self._ranker = Ranker(estimator_of(self._model), network_of(self._corpus))

    def _change(self, gone: list[str], new: Mapping[str, Passage], vectors: Vectors) -> None:
        corpus = self._corpus
        check_width(vectors, corpus.vectors.shape[1])
        before = corpus.remove(gone)
        before = corpus.add(new, vectors) | before
        self._ranker.remove(nodes=gone + lost_nodes(corpus, before))
        self._ranker.add(**new_rows(corpus, new, before))

    def _search(self, question: str, k: int, allow: Any) -> list[tuple[Passage, float]]:
        allowed = None if allow is None else ids_of(allow, "allow")
        vector = self._vector(question)
        with self._lock:
            corpus, asked = self._corpus, Question(self._corpus, question, vector)
            listed = self._ranker.top(asked.seeds(), k, allow=allowed)
            found = {id: score for id, score in listed if score}
            if len(found) < k:
                match = asked.match
                if allowed is not None:
                    slots = [corpus.slots[id] for id in allowed if id in corpus.slots]
                    match = match * np.isin(np.arange(len(match)), slots)
                rest = [*(corpus.ids[slot] for slot in corpus.best(match, k)), *dict(listed)]
                found |= {id: 0.0 for id in rest if id not in found}
            return [(corpus.passages[id], score) for id, score in found.items()][:k]

    def _state(self) -> saving.State:
        with self._lock:
            corpus, header = self._corpus, saving.Header(embeds=self._embed is not None)
            vectors = corpus.vectors[[corpus.slots[id] for id in corpus.passages]]
            return saving.State(header, self._model, dict(corpus.passages), vectors)

    def _known(self, ids: Iterable[Any]) -> list[str]:
        texts = list(dict.fromkeys(ids_of(ids, "ids")))
        if unknown := [id for id in texts if id not in self._corpus.slots]:
            raise InputError(f"There is no passage {quote(unknown[0])}.")
        return texts

    def _vector(self, question: str) -> Vectors | None:
        if not isinstance(question, str):
            raise InputError(f"The question must be text, not a {type(question).__name__}.")
        if self._embed is None or not (self and any(map(str.isalnum, question))):
            return None
        return self._vectors([question], questions=True)[0]

    def _vectors(self, texts: Sequence[str], questions: bool = False) -> Vectors:
        if self._embed is None:
            return np.zeros((len(texts), 0), np.float32)
        return embedded(embedders(self._embed)[questions], texts, self._corpus.vectors.shape[1])


def _checked_model(given: Any, embeds: bool) -> Model:
    if given is None:
        return shipped_model(embeds)
    if not isinstance(given, str | os.PathLike | SupervisedPageRank):
        kind = type(given).__name__
        raise InputError(f"The model must be a path or a fitted estimator, not a {kind}.")
    model = given._fitted() if isinstance(given, SupervisedPageRank) else load_model(given)
    for side in SIDES:
        if lacking := model.features(side) - shipped_model(embeds).features(side):
            why = "needs an embedder" if "cosine" in lacking else "was not trained on passages"
            raise InputError(f"The model {why}: it weighs {min(lacking)!r}.")
    if embeds and "cosine" not in model.features("node"):
        warn("The model was trained without an embedder, so it makes little use of `embed`.")
    return model
