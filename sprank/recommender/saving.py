"""A Recommender's rows, options and model as JSON and Parquet files.

The network is made again on loading, since it follows from them.
"""

import json
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import pyarrow as pa

from sprank.errors import DamagedError
from sprank.model import MODEL_FILE, Model
from sprank.serving.saving import location_of, parquet_of, table_of
from sprank.shapes.attributes import SIDES
from sprank.shapes.edge_list import EdgeList, IdType
from sprank.shapes.networks import Log
from sprank.shapes.options import BuildOptions, DateOrder, TimeUnit
from sprank.storage import PathLike
from sprank.storage.records import Versioned
from sprank.storage.versions import VersionedFolder

_OPTIONS, _ROWS = "options.json", "rows.parquet"
_ATTRIBUTES = {side: f"{side}s.parquet" for side in SIDES}
_FILES = MODEL_FILE, _OPTIONS, _ROWS, *_ATTRIBUTES.values()


class State(NamedTuple):
    """All that decides a Recommender's answers, and how it reads more rows."""

    log: Log
    options: BuildOptions
    model: Model | None


class Options(Versioned):
    id_types: tuple[IdType, IdType]
    where: tuple[str, ...]
    dislike: tuple[str, ...]
    exclude: tuple[str, ...]
    categorical: tuple[str, ...]
    time_unit: TimeUnit | None
    date_order: DateOrder | None
    timezone: str | None
    columns: dict[str, str]
    formats: dict[str, str]
    decimal: Literal[".", ","] | None


def save(state: State, path: PathLike) -> None:
    log, options, model = state
    known: dict[str, Any] = vars(options) | vars(options.source) | {"id_types": log.rows.id_types}
    stored = Options(**{name: known[name] for name in Options.model_fields if name != "format"})
    files = {
        _OPTIONS: json.dumps(stored.model_dump(), indent=2).encode() + b"\n",
        _ROWS: parquet_of(log.rows.as_table()),
        **{_ATTRIBUTES[side]: parquet_of(table) for side, table in log.attributes.items()},
        **({} if model is None else {MODEL_FILE: model.to_json()}),
    }
    VersionedFolder(location_of(path), "Recommender", _FILES).write(files)


def load(path: PathLike) -> State:
    folder = location_of(path)
    files = VersionedFolder(folder, "Recommender", _FILES).read()
    try:
        stored = Options.from_json(files[_OPTIONS], f"The {_OPTIONS} of {folder}")
        rows = replace(EdgeList.of(table_of(files[_ROWS])), id_types=stored.id_types)
        attributes = {s: table_of(files[name]) for s, name in _ATTRIBUTES.items() if name in files}
    except (pa.ArrowException, OSError, KeyError) as why:
        raise DamagedError(f"{folder} is damaged: {why}") from None
    options = BuildOptions.of("interactions", stored.model_dump(exclude={"format", "id_types"}))
    model = None
    if MODEL_FILE in files:
        model = Model.from_json(files[MODEL_FILE], f"The {MODEL_FILE} of {folder}")
    return State(Log(rows, attributes), options, model)
