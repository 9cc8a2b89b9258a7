"""Find the files of a table, and split them into parts that a worker can hold."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace

import pyarrow as pa

from sprank.errors import InputError
from sprank.messages import option
from sprank.storage import Location, PathLike
from sprank.tables.lenient.encoding import peek
from sprank.tables.lenient.headerless import LETOR, first_lines, looks_like
from sprank.tables.source import Kind, Origin, Source
from sprank.tables.strict.parquet import RowGroups, is_parquet, split_row_groups

WHOLE_FILE_BYTES = 64 << 20
PART_ROWS = 1_000_000

_ENDING = r"(\.(parquet|pq|csv|tsv|tab|txt|dat|qrels|run|trec|svm|svmlight|letor|edges|edgelist))"
_COMPRESSED = r"(\.(gz|zst))?"
_RARE_NAMES = r"{}\.(jsonl?|ndjson|mtx)"
"""These, and the rarer compressions, count only where a folder has no other such table."""
_UNSUPPORTED = r"\.(xlsx?|ods|(csv\.)?zip)"
"""Found so that the message says how to save the table, and not that there is none."""
_OTHER_NAMES = {
    "nodes": rf"nodes{_UNSUPPORTED}|.+\.(svm|svmlight|letor){_COMPRESSED}",
    "edges": rf"edges{_UNSUPPORTED}|.+\.(edges|edgelist){_COMPRESSED}",
    "seeds": rf"seeds{_UNSUPPORTED}",
    "candidates": rf"candidates{_UNSUPPORTED}",
    "kinds": rf"kinds{_UNSUPPORTED}",
    "labels": rf"labels{_UNSUPPORTED}|(qrels{_ENDING}?|.+\.qrels){_COMPRESSED}",
}
_LAST_NAMES = {"edges": (r".+\.mtx(\.gz)?", r"edges\.(adjlist|graphml|gexf|gml|net)")}
_NOT_DATA = re.compile(r"(?i)(\.|~\$|readme).*|_[^=]*|[^=]*(\.crc|~)|.*\$folder\$|thumbs\.db")


@dataclass(frozen=True)
class Part:
    """A file, some row groups of a large Parquet file, or a table in memory."""

    kind: Kind
    name: str
    size: int
    """Bytes as stored."""
    content: Location | pa.Table
    folder: Location | None = None
    """Where the table starts, if it is in storage."""
    row_groups: RowGroups | None = None
    labelled: bool = False
    """These nodes also serve as the labels."""
    in_network: bool = False

    @property
    def in_memory(self) -> bool:
        return isinstance(self.content, pa.Table)


def find_parts(source: Source, kind: Kind) -> list[Part]:
    """The parts of one table, in a fixed order. A table that is absent has none."""
    origin = _origin(source, kind)
    if origin is None:
        return _letor_labels(source) if kind == "labels" else []
    labelled = kind == "nodes" and _is_same(origin, source.labels)
    if isinstance(origin, pa.Table):
        return [Part(kind, f"the {kind} table", origin.nbytes, origin, labelled=labelled)]
    sizes = _files(origin).items()
    files = (Part(kind, str(file), size, file, origin, None, labelled) for file, size in sizes)
    return [part for whole in files for part in _split(whole)]


def find_labels(source: Source) -> list[Part]:
    """For someone's ranking, where DATA may itself be the file of labels."""
    labels = find_parts(source, "labels")
    if not labels and source.folder and not Location.of(source.folder).is_folder():
        return find_parts(Source(labels=source.folder), "labels")
    return labels


def has_table(folder: PathLike, kind: Kind) -> bool:
    """Whether anything in a folder is named as such a table."""
    location = Location.of(folder)
    return location.is_folder() and bool(_table_names(location, kind))


def find_files(where: PathLike) -> list[Location]:
    """The file itself, or the data files at any depth of a folder, sorted."""
    return list(_files(Location.of(where)))


def _origin(source: Source, kind: Kind) -> Location | pa.Table | None:
    named = getattr(source, kind)
    if named is not None:
        return named if isinstance(named, pa.Table) else Location.of(named)
    return None if source.folder is None else _in_folder(Location.of(source.folder), kind)


def _is_same(origin: Location | pa.Table, named: Origin | None) -> bool:
    if named is None or isinstance(named, pa.Table):
        return named is origin
    return isinstance(origin, Location) and Location.of(named) == origin


def _letor_labels(source: Source) -> list[Part]:
    """LETOR files hold the labels beside the nodes."""
    parts = find_parts(source, "nodes")
    if parts and isinstance(first := parts[0].content, Location):
        with suppress(InputError):  # reading it as nodes reports the damage
            if looks_like(LETOR, first_lines(peek(first))):
                return [replace(part, kind="labels") for part in parts]
    return []


def _files(top: Location) -> dict[Location, int]:
    info = top.info()
    if info.is_file:
        return {top: info.size}
    if not top.is_folder():
        raise InputError(f"There is no file or folder {top}.")
    if (top / "_delta_log").exists():
        raise InputError(f"{top} is a Delta table, with files of old rows. Export it as Parquet.")
    files = {
        file: size
        for file, size in top.files(recursive=True).items()
        if not any(map(_NOT_DATA.fullmatch, file.path.removeprefix(top.path).split("/")))
        and (size or file.name.endswith(".parquet"))  # an empty Parquet file was cut short
    }
    if not files:
        raise InputError(f"The folder {top} has no data files.")
    return files


def _in_folder(folder: Location, kind: Kind) -> Location | None:
    if not folder.exists():
        raise InputError(f"There is no folder {folder}.")
    if not folder.is_folder():
        return folder if kind == "nodes" else None
    if len(found := _table_names(folder, kind)) > 1:
        raise InputError(
            f"{folder} has more than one {kind} table: {', '.join(found)}. "
            f"Keep one, or choose it with {option(kind)}."
        )
    return folder / found[0] if found else None


def _table_names(folder: Location, kind: Kind) -> list[str]:
    names = [name for name in folder.names() if not _NOT_DATA.fullmatch(name)]
    usual = rf"{kind}(\.snappy)?{_ENDING}?{_COMPRESSED}", _OTHER_NAMES[kind]
    rare = rf"({'|'.join(usual)}|{_RARE_NAMES.format(kind)}){_COMPRESSED}(\.bz2|\.xz)?"
    for pattern in (*usual, rare, *_LAST_NAMES.get(kind, ())):
        if found := [name for name in names if re.fullmatch(pattern, name, re.IGNORECASE)]:
            return found
    return []


def _split(part: Part) -> list[Part]:
    if part.size > WHOLE_FILE_BYTES:
        with suppress(InputError):  # reading the part reports the damage, with any other problems
            if is_parquet(part.content) and (runs := split_row_groups(part.content, PART_ROWS)):
                return [replace(part, row_groups=r, size=r.span.stop - r.span.start) for r in runs]
    return [part]
