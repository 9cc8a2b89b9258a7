"""Write a ranking, piece by piece, as Parquet, CSV, TSV or a TREC run."""

from collections.abc import Callable, Iterable
from functools import partial
from urllib.parse import quote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from sprank.engines.scores import SCHEMA
from sprank.errors import InputError
from sprank.storage import Location
from sprank.storage.delimited import delimited, lines

Writer = Callable[[pa.NativeFile, Iterable[pa.Table]], None]


def writer_for(out: Location) -> Writer:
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


def _ordered_in_single_precision(piece: pa.Table, renamed: np.typing.NDArray[np.bool_]) -> pa.Array:
    """trec_eval reads scores as float32, so raise any that would then tie with the next.

    True ties stay, since the reader breaks them as sprank does, unless it sees an encoded id.
    """
    scores, ranks, renamed = (
        piece["score"].to_numpy()[::-1],
        piece["rank"].to_numpy()[::-1],
        renamed[::-1],
    )
    bits = scores.astype(np.float32).view(np.int32).astype(np.int64)
    rises = np.append(False, (scores[1:] != scores[:-1]) | renamed[1:] | renamed[:-1])
    base = np.cumsum(rises) - (np.cumsum(np.append(False, ranks[:-1] == 1)) << 32)
    raised = np.maximum.accumulate(bits - base) + base
    return pa.array(
        np.where(raised == bits, scores, raised.astype(np.int32).view(np.float32))[::-1]
    )
