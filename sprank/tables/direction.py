"""Which edges lead both ways: as the user says, or else as their file does."""

import re
from itertools import takewhile

import pyarrow as pa
import pyarrow.compute as pc

from sprank.tables.cells import is_text, ordinary
from sprank.tables.names import plain
from sprank.tables.sheet import Sheet

_COMMENT = re.compile(r"\s*(#|%|//|$)")
_DIRECTION = re.compile(
    r"(?im)(?<![\w/.-])(?P<no>not |non-?)?(?:is_)?(?P<un>un-?)?directed\b(?!\.\w)"
    r"""(?P<false>["']? *[:=] *(?:false|no|0) *(?:[,;)}]|$))?|(?<!\S)(?P<sym>% sym\b)"""
)
"""As in SNAP's `# Undirected graph`, `# directed: false` and KONECT's `% sym`, but not in a
file's name."""


def says_undirected(start: str, rows: list[str]) -> bool:
    """Whether the comments at the top of a file do. Rows of hashtags are no comments."""
    top = (line.strip(" ") for line in start.split("\n"))
    comments = takewhile(lambda line: _COMMENT.match(line) and line not in rows[:1], top)
    said = _DIRECTION.search("\n".join(comments))
    return bool(said and sum(map(bool, said.groups())) % 2)  # two denials cancel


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
