"""Where a run's data was, so that resuming need not repeat it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal, Self

import pyarrow as pa
from pydantic import SerializerFunctionWrapHandler, model_serializer

from sprank.errors import InputError
from sprank.messages import option, phrase
from sprank.storage import Location, PathLike
from sprank.storage.records import Record
from sprank.storage.uris import Uri, path_of
from sprank.tables.source import Source

_PLACES = "folder", "nodes", "edges", "seeds", "labels", "candidates", "kinds"


class DataPaths(Record):
    """Paths are absolute. A URI has no credentials, and ends in ? and the options of its server."""

    folder: str | None = None
    nodes: str | None = None
    edges: str | None = None
    seeds: str | None = None
    labels: str | None = None
    candidates: str | None = None
    kinds: str | None = None
    columns: dict[str, str] = {}
    decimal: Literal[".", ","] | None = None
    formats: dict[str, str] = {}

    @classmethod
    def of(cls, source: Source) -> Self:
        """A table in memory has no place, and must be given again."""
        given = ((name, getattr(source, name)) for name in _PLACES)
        places = {name: _stored(at) for name, at in given if at and not isinstance(at, pa.Table)}
        columns, formats = dict(source.columns), dict(source.formats)
        return cls(**places, columns=columns, decimal=source.decimal, formats=formats)

    @model_serializer(mode="wrap")
    def _as_stored(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """Earlier releases refuse the newer keys, so only a run that needs one has it."""
        return {k: v for k, v in dump(self).items() if v or k not in ("candidates", "kinds")}

    @property
    def is_before_formats(self) -> bool:
        """Whether a release stored these that had no --format, and other guesses."""
        return "formats" not in self.model_fields_set

    def inherited(self, given: Mapping[str, Any], run: Location) -> dict[str, Any]:
        """The arguments of a Source: those given now, and for the rest what was stored."""
        kept = {name: value for name, value in self if name not in given}
        places = {name: _found(name, kept[name], run) for name in _PLACES if kept.get(name)}
        return kept | places | dict(given)


def _stored(place: PathLike) -> str:
    uri = Uri.parse(path_of(str(place)))
    return f"{uri}?{uri.server_options}" if uri else str(Location.of(place))


def _found(name: str, stored: str, run: Location) -> str:
    """Data in the run's own bucket is reached as the run is, with its credentials."""
    data, own = Uri.parse(stored), Uri.parse(run.root)
    if not data:
        return stored
    server_is_known = "?" in stored  # the first release stored no options
    in_own_bucket = own and (own.scheme, own.host) == (data.scheme, data.host)
    if own and in_own_bucket and (own.server_options == data.options or not server_is_known):
        return replace(own, key=data.key).text
    if not server_is_known:
        table = phrase("DATA", "the data") if name == "folder" else option(name)
        raise InputError(f"{run} does not record which server holds {data}. Give {table} again.")
    return stored
