"""Tables as delimited text that a spreadsheet will not run."""

from collections.abc import Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

_FORMULA = r"^'*[=+\-@\t\r]"
_NUMBER = r"^'*[+-]\d+(\.\d+)?$"


def delimited(table: pa.Table, separator: str = ",", header: bool = True) -> bytes:
    """Numbers keep their full precision. Text is quoted only where it must be."""
    names = separator.join(table.column_names).encode() + b"\n" if header else b""
    return names + lines([_cells(column, separator) for column in table.columns], separator)


def lines(fields: Sequence[Any], separator: str) -> bytes:
    rows = pc.binary_join_element_wise(*fields, separator, null_handling="replace")
    return "".join(f"{row}\n" for row in rows.to_pylist()).encode()


def _cells(column: pa.ChunkedArray, separator: str) -> pa.ChunkedArray:
    if not pa.types.is_string(column.type):
        return column.cast(pa.string())
    risky = pc.and_not(*(pc.match_substring_regex(column, kind) for kind in (_FORMULA, _NUMBER)))
    column = pc.if_else(risky, pc.binary_join_element_wise("'", column, ""), column)
    quoted = pc.binary_join_element_wise('"', pc.replace_substring(column, '"', '""'), '"', "")
    return pc.if_else(
        pc.match_substring_regex(column, f'["\\r\\n;{separator}]|^ | $'), quoted, column
    )
