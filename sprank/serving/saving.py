"""A Ranker's state as JSON and Parquet files."""

import json
import os
from collections.abc import Mapping
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pydantic import Field

from sprank.arrays import groups_of, starts_of
from sprank.datasets.inputs import features_in
from sprank.datasets.network import Network, PlainTable
from sprank.errors import DamagedError, InputError
from sprank.kernels.network.layout import Adjacency
from sprank.model import MODEL_FILE, Model
from sprank.model.blocks import SIDES
from sprank.model.space import FINEST_TOLERANCE
from sprank.storage import Location, PathLike
from sprank.storage.records import Versioned
from sprank.storage.versions import VersionedFolder
from sprank.tables.source import Source
from sprank.tables.strict.categories import column_of_slot

_OPTIONS, _NODES, _EDGES = "options.json", "nodes.parquet", "edges.parquet"
FILES = MODEL_FILE, _OPTIONS, _NODES, _EDGES
_FEATURE = "feature:"
"""Before a feature's name, which may also be that of a key."""


class State(NamedTuple):
    """All that decides a Ranker's answers, and how it takes changes."""

    model: Model
    tolerance: float | None
    options: Source
    network: Network | None
    lists_nodes: bool


class Options(Versioned):
    """In format 2, some features of the tables are slots."""

    NEWEST = 2
    tolerance: Annotated[float, Field(ge=FINEST_TOLERANCE, le=0.5)] | None
    columns: dict[str, str]
    formats: dict[str, str]
    decimal: Literal[".", ","] | None
    network: bool
    nodes_table: bool


def save(state: State, path: PathLike) -> None:
    VersionedFolder(location_of(path), "Ranker", FILES).write(files_of(state))


def load(path: PathLike) -> State:
    location = location_of(path)
    return state_of(VersionedFolder(location, "Ranker", FILES).read(), location)


def files_of(state: State) -> dict[str, bytes]:
    model, tolerance, source, network, lists_nodes = state
    tables = (network.node_features, network.edge_features) if network else ()
    options = Options(
        format=2 if any(column_of_slot(name) for own in tables for name in own.names) else 1,
        tolerance=tolerance,
        columns=dict(source.columns),
        formats=dict(source.formats),
        decimal=source.decimal,
        network=network is not None,
        nodes_table=lists_nodes,
    )
    text = json.dumps(options.model_dump(), indent=2)
    files = {MODEL_FILE: model.to_json(), _OPTIONS: text.encode() + b"\n"}
    if network is not None:
        starts, targets, candidate = network.adjacency
        sources = groups_of(starts).astype(np.uint32)
        files[_NODES] = _parquet(network.node_features, node=network.nodes, candidate=candidate)
        files[_EDGES] = _parquet(network.edge_features, source=sources, target=targets)
    return files


def state_of(files: Mapping[str, bytes], folder: Location) -> State:
    def content(name: str) -> bytes:
        if name not in files:
            raise DamagedError(f"{folder} is damaged: its manifest lacks {name}.")
        return files[name]

    options = Options.from_json(content(_OPTIONS), f"The {_OPTIONS} of {folder}")
    model = Model.from_json(content(MODEL_FILE), f"The {MODEL_FILE} of {folder}")
    source = Source(reused=True).overruled(options.columns, options.formats, options.decimal)
    network = None
    if options.network:
        nodes, edges = content(_NODES), content(_EDGES)
        try:
            network = _network(table_of(nodes), table_of(edges), model)
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError, OSError, KeyError, ValueError) as why:
            raise DamagedError(f"The network in {folder} is damaged: {why}") from None
    return State(model, options.tolerance, source, network, options.nodes_table)


def location_of(path: Any) -> Location:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"The folder must be a path or a URI, not a {type(path).__name__}.")
    return Location.of(path)


def _parquet(features: PlainTable, **keys: Any) -> bytes:
    named = zip((_FEATURE + name for name in features.names), features.values, strict=True)
    return parquet_of(pa.table(keys | dict(named)))


def parquet_of(table: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink, compression="zstd", use_dictionary=False)
    return bytes(sink.getvalue())


def table_of(content: bytes) -> pa.Table:
    return pq.ParquetFile(pa.BufferReader(content)).read(use_threads=False)


def _network(nodes: pa.Table, edges: pa.Table, model: Model) -> Network:
    """Checked, since the kernels check no index, and another program may have written it."""
    ids = nodes["node"].cast(pa.string()).combine_chunks()
    source, target = (np.array(edges[end].cast(pa.uint32())) for end in ("source", "target"))
    node_features, edge_features = _features(nodes), _features(edges)
    if ids.null_count or pc.any(pc.greater_equal(ids[:-1], ids[1:])).as_py():
        raise ValueError("the nodes are not distinct and in order.")
    if not ((source < len(ids)) & (target < len(ids))).all():
        raise ValueError("an end of an edge is no row of the nodes.")
    if (source[:-1] > source[1:]).any():
        raise ValueError("the edges are not in order.")
    plain = {"node": node_features.names, "edge": edge_features.names}
    known = all(all(map(column_of_slot, set(plain[s]) - model.features(s))) for s in SIDES)
    of_edges = features_in(edge_features.names, model, "edge")
    if not known or not of_edges.issuperset(map(str.casefold, model.features("edge"))):
        raise ValueError("its features are not the model's.")
    starts = starts_of(np.bincount(source, minlength=len(ids)))
    adjacency = Adjacency(starts, target, np.array(nodes["candidate"], bool))
    return Network(ids, adjacency, node_features, edge_features)


def _features(table: pa.Table) -> PlainTable:
    columns = [name for name in table.column_names if name.startswith(_FEATURE)]
    features = pa.table({name.removeprefix(_FEATURE): table[name] for name in columns})
    return PlainTable.of(features, np.arange(len(table)))
