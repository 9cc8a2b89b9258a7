"""Calling the user's embedder, and checking what it returns."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from sprank.errors import InputError
from sprank.shapes.passages.corpus import Vectors
from sprank.wording import quote

Embedder: TypeAlias = Callable[[list[str]], Any]

_BATCH = 256


def embedders(given: Any) -> tuple[Embedder, Embedder]:
    """For passages and for questions, which a framework's model may embed in different ways."""
    if hasattr(given, "embed_documents"):  # LangChain
        return given.embed_documents, lambda texts: list(map(given.embed_query, texts))
    if hasattr(given, "get_text_embedding_batch"):  # LlamaIndex
        return given.get_text_embedding_batch, lambda texts: list(
            map(given.get_query_embedding, texts)
        )
    if not callable(given):
        raise InputError(f"`embed` must be a function of a list of texts, not {quote(given)}.")
    return given, given


def embedded(embed: Embedder, texts: Sequence[str], width: int) -> Vectors:
    """A row of length 1 for each text, or of zeros for an empty one. `width` is 0 if unknown."""
    distinct, batches = list(dict.fromkeys(texts)), list[Vectors]()
    for start in range(0, len(distinct), _BATCH):
        batches.append(_batch(embed, distinct[start : start + _BATCH]))
        check_width(batches[-1], width := width or batches[0].shape[1])
    rows = {text: row for row, text in enumerate(distinct)}
    return np.vstack([np.zeros((0, width), np.float32), *batches])[[rows[text] for text in texts]]


def check_width(vectors: Vectors, width: int) -> None:
    if width not in (0, vectors.shape[1]):
        raise InputError(
            f"The embedder returned vectors of size {vectors.shape[1]:,}, but the index has size "
            f"{width:,}. Give the embedder that the index was made with."
        )


def _batch(embed: Embedder, texts: list[str]) -> Vectors:
    try:
        given = embed([text or " " for text in texts])  # some services refuse an empty text
    except Exception as error:
        raise InputError(f"The embedder raised {type(error).__name__}: {error}") from error
    try:
        matrix = np.array(given.toarray() if hasattr(given, "toarray") else given, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"The embedder returned no matrix of numbers: {error}") from None
    if matrix.ndim != 2 or len(matrix) != len(texts) or not matrix.size:
        raise InputError(
            f"The embedder must return a matrix with a row for each text, but for {len(texts):,} "
            f"it returned the shape {matrix.shape}."
        )
    matrix[[not text for text in texts]] = 0
    if not (finite := np.isfinite(lengths := np.linalg.norm(matrix, axis=1))).all():
        raise InputError(
            f"The embedder returned NaN or infinity for {quote(texts[finite.argmin()])}."
        )
    return (matrix / np.where(lengths, lengths, 1)[:, None]).astype(np.float32)
