"""`sprank rank`: stream a model's ranking to a file, as Parquet, CSV, TSV or a TREC run."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from urllib.parse import quote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from sprank import progress
from sprank.arrays import Flags
from sprank.datasets.dataset import Placement
from sprank.datasets.request import KINDS
from sprank.engines.scores import SCHEMA, open_for, ranked
from sprank.errors import InputError
from sprank.model.space import Space
from sprank.run_folder.folder import belongs_to_run
from sprank.storage.delimited import delimited, lines
from sprank.storage.location import Location, PathLike
from sprank.tables.discovery import find_parts
from sprank.tables.source import Source
from sprank.workers.cluster import refuse_temporary

Writer = Callable[[pa.NativeFile, Iterable[pa.Table]], None]


def rank_to_file(
    source: Source, space: Space, out: PathLike, placement: Placement, top: int | None = None
) -> int:
    """In the format that the file's name ends in. Returns the rows."""
    location = Location.of(out)
    refuse_temporary(location)
    write = _writer_for(location)
    inputs = []
    for kind in KINDS:
        with suppress(InputError):  # reading reports it, if ranking needs that table
            inputs += [part.content for part in find_parts(source, kind)]
    if belongs_to_run(location) or location in inputs:
        raise InputError(f"{location} is part of the data or of a run. Choose another --out.")
    sizes: list[int] = []

    def counting(piece: pa.Table) -> pa.Table:
        sizes.append(len(piece))
        return piece

    with (
        open_for(source, space.model, placement) as dataset,
        progress.task("Ranking"),
        location.create() as stream,
    ):
        write(stream, map(counting, ranked(dataset, space, top)))
    return sum(sizes)


def _writer_for(out: Location) -> Writer:
    writers: dict[str, Writer] = {
        "parquet": _parquet,
        "csv": partial(_delimited, ","),
        "tsv": partial(_delimited, "\t"),
        "run": _trec,
    }
    if (ending := out.name.rpartition(".")[2].lower()) not in writers or out.is_folder():
        raise InputError(f"Cannot write {out}: name a .parquet, .csv, .tsv or .run file.")
    return writers[ending]


def _parquet(stream: pa.NativeFile, pieces: Iterable[pa.Table]) -> None:
    with pq.ParquetWriter(stream, SCHEMA) as writer:
        for piece in pieces:
            writer.write_table(piece)


def _delimited(separator: str, stream: pa.NativeFile, pieces: Iterable[pa.Table]) -> None:
    for index, piece in enumerate(pieces):
        stream.write(delimited(piece, separator, header=not index))


def _trec(stream: pa.NativeFile, pieces: Iterable[pa.Table]) -> None:
    for piece in pieces:
        query, node = _encoded(piece["query"]), _encoded(piece["node"])
        scores = _ordered_in_single_precision(piece, piece["node"].to_numpy() != node.to_numpy())
        fields = query, "Q0", node, piece["rank"].cast(pa.string()), scores.cast(pa.string())
        stream.write(lines([*fields, "sprank"], " "))


def _encoded(ids: pa.ChunkedArray) -> pa.ChunkedArray:
    """Percent-encode white space, which would split a field, and the percent sign itself."""
    if not pc.any(pc.match_substring_regex(ids, r"[%\s\p{Z}\p{Cc}]")).as_py():
        return ids
    unsafe = {c for text in pc.unique(ids).to_pylist() for c in text if c.isspace() or c == "%"}
    table = {ord(character): quote(character) for character in unsafe}
    return pa.chunked_array([[text.translate(table) for text in ids.to_pylist()]], pa.string())


def _ordered_in_single_precision(piece: pa.Table, renamed: Flags) -> pa.Array:
    """trec_eval reads scores as float32, so raise any that would then tie with the next.

    True ties stay, since the reader breaks them as sprank does, unless it sees an encoded id.
    """
    scores, ranks = piece["score"].to_numpy()[::-1], piece["rank"].to_numpy()[::-1]
    renamed = renamed[::-1]
    bits = scores.astype(np.float32).view(np.int32).astype(np.int64)
    rises = np.append(False, (scores[1:] != scores[:-1]) | renamed[1:] | renamed[:-1])
    base = np.cumsum(rises) - (np.cumsum(np.append(False, ranks[:-1] == 1)) << 32)
    raised = np.maximum.accumulate(bits - base) + base
    scores = np.where(raised == bits, scores, raised.astype(np.int32).view(np.float32))
    return pa.array(scores[::-1])
