"""From files as people have them to clean, checked Arrow tables.

A data set's tables are found with `find_parts` and read, part by part, with `read_part`, which
returns faults and guesses as values and never logs.

Any other table, such as a log, is read by the roles of its columns:

    for file in find_files(where):
        found = read_columns(file, {"query": ROLES["query"], "time": ("time", "ts")}, source)
        found.need("query", "time")               # InputError, unless both were found
        queries = found.ids(found.roles["query"])  # likewise `numbers` and `flags`
        times = found.table[found.roles["time"]]   # raw: text, or the type that Parquet stored
        found.report(found.roles["time"], "has values that are not times", mask, "Write ...")
        refuse(found.problems)

`found.roles` maps each role that was found to its column. A conversion keeps every row, with null
or NaN for a bad cell, and adds a Problem that names the row to `found.problems`.
`found.features(selection)` converts the columns that play no role.
"""

from sprank.tables.columns import Columns, read_columns
from sprank.tables.lists import read_query_list, read_query_weights
from sprank.tables.names import ROLES
from sprank.tables.parts import Part, find_files, find_parts
from sprank.tables.reading import Reading, read_part

__all__ = [
    "ROLES",
    "Columns",
    "Part",
    "Reading",
    "find_files",
    "find_parts",
    "read_columns",
    "read_part",
    "read_query_list",
    "read_query_weights",
]
