"""A Retriever's passages, embeddings and model as files. The rest is made again from those."""

import io
import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from sprank.errors import DamagedError, InputError
from sprank.model import MODEL_FILE, Model
from sprank.serving.saving import location_of
from sprank.shapes.passages.corpus import Passage, Vectors
from sprank.storage import PathLike
from sprank.storage.records import Versioned
from sprank.storage.versions import VersionedFolder

_HEADER, _PASSAGES, _VECTORS = "header.json", "passages.json", "vectors.npy"


class Header(Versioned):
    embeds: bool
    probe: list[float] | None = None
    """The embedding of a fixed text, by which another embedder of the same size is noticed."""


class State(NamedTuple):
    header: Header
    model: Model
    passages: Mapping[str, Passage]
    vectors: Vectors


def save(state: State, path: PathLike) -> None:
    try:
        passages = json.dumps(state.passages, default=_plain)
    except (TypeError, ValueError) as error:
        raise InputError(f"The passages' metadata cannot be saved as JSON: {error}") from None
    np.save(vectors := io.BytesIO(), state.vectors, allow_pickle=False)
    files = {_HEADER: state.header.model_dump_json().encode(), MODEL_FILE: state.model.to_json()}
    _folder(path).write(files | {_PASSAGES: passages.encode(), _VECTORS: vectors.getvalue()})


def load(path: PathLike) -> State:
    files = _folder(path).read()
    try:
        header = Header.from_json(files[_HEADER], f"The {_HEADER} of {path}")
        model = Model.from_json(files[MODEL_FILE], f"The {MODEL_FILE} of {path}")
        passages = {id: Passage(*own) for id, own in json.loads(files[_PASSAGES]).items()}
        return State(header, model, passages, np.load(io.BytesIO(files[_VECTORS])))
    except KeyError as name:
        raise DamagedError(f"{path} is damaged: its manifest lacks {name}.") from None


def _folder(path: PathLike) -> VersionedFolder:
    return VersionedFolder(
        location_of(path), "Retriever", (_HEADER, MODEL_FILE, _PASSAGES, _VECTORS)
    )


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else str(value)
