"""Text tables with a header."""

import pyarrow as pa
from pyarrow import csv

from sprank.data.problems import Problem
from sprank.data.read.names import Naming
from sprank.data.read.sheet import Sheet, Unreadable


def read_delimited(name: str, text: bytes, naming: Naming) -> Sheet:
    first = text.partition(b"\n")[0].decode()
    delimiter = max(",;\t", key=lambda mark: naming.roles_in(first.split(mark)))
    types = {cell.strip('"'): pa.string() for cell in first.split(delimiter)}
    try:
        table = csv.read_csv(
            pa.BufferReader(text),
            parse_options=csv.ParseOptions(delimiter=delimiter),
            convert_options=csv.ConvertOptions(column_types=types),
        )
    except pa.ArrowInvalid as error:
        raise Unreadable(Problem(f"{name} is not a table", str(error))) from error
    return Sheet(name, table, lambda row: f"line {row + 2}", delimiter)
