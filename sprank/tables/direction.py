"""Which edges lead both ways: as the user says, or else as their file does."""

import re

import pyarrow as pa
import pyarrow.compute as pc

from sprank.tables.cells import is_text, ordinary
from sprank.tables.names import plain
from sprank.tables.sheet import Sheet

_COMMENTS = re.compile(r"(\s*(#|%|//).*)*")
_DIRECTION = re.compile(r"(?i)(?<![\w/.-])((not )?(un)?directed\b(?!\.\w)|% sym\b)")
"""As in SNAP's `# Undirected graph` and KONECT's `% sym`, but not in a file's name."""


def says_undirected(start: str) -> bool:
    """Whether the comments at the top of a file do."""
    comments = _COMMENTS.match(start)
    said = _DIRECTION.search(comments[0] if comments else "")
    return bool(said and said[0].lower() in ("undirected", "not directed", "% sym"))


def declared_undirected(sheet: Sheet) -> pa.ChunkedArray:
    """By row. Gephi's column `Type` counts where it holds directions."""
    for name, column in zip(sheet.table.column_names, sheet.table.columns, strict=True):
        if plain(name) == "type" and is_text((cells := ordinary(column)).type):
            words = pc.utf8_lower(pc.utf8_trim_whitespace(cells.fill_null("")))
            if {"directed", "undirected"}.intersection(words.unique().to_pylist()):
                both = ["undirected", "mutual", *[""] * sheet.undirected]
                return pc.is_in(words, pa.array(both))
    return pa.chunked_array([pa.repeat(sheet.undirected, len(sheet.table))])


def both_ways(edges: pa.Table, undirected: pa.ChunkedArray) -> pa.Table:
    """With the reverse of these rows. The first two columns are the ends; a loop stays one edge."""
    back = edges.filter(pc.and_(undirected, pc.not_equal(edges[0], edges[1])))
    turned = pa.table([back[1], back[0], *back.columns[2:]], schema=edges.schema)
    return pa.concat_tables([edges, turned])
