"""Conditions on a file's rows, such as `rating>=4` or `event=cart,purchase`."""

import operator
import re
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sprank.arrays import Flags
from sprank.errors import InputError
from sprank.messages import option
from sprank.tables.lenient.columns import Columns
from sprank.tables.strict.categories import canonical_value
from sprank.tables.strict.cells import basic_type

_CONDITION = re.compile(r"\s*([^<>=!]+?)\s*(<=|>=|!=|==?|<|>)\s*([^<>=\s].*)")
_COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)\s*")


class Condition(NamedTuple):
    column: str
    sign: str
    values: tuple[str, ...]
    """The number to compare with; or for `=` and `!=`, any of these."""

    @classmethod
    def parse(cls, text: str, parameter: str) -> Self:
        found = _CONDITION.fullmatch(text)
        if not found or (found[2] in _COMPARISONS and not _NUMBER.fullmatch(found[3])):
            raise InputError(
                f"{option(parameter)} takes a condition such as 'rating>=4' or "
                f"'event=cart,purchase', not {text!r}."
            )
        values = (value.strip().strip("'\"") for value in found[3].split(","))
        return cls(found[1], found[2], tuple(_plain(value, None) for value in values))

    def evaluate(self, file: Columns, column: str) -> tuple[Flags, set[str]]:
        """The rows that meet it, and those of its values that the column has.

        An empty cell meets only `!=`.
        """
        if compare := _COMPARISONS.get(self.sign):
            cells = file.numbers(column, may_miss=True).to_numpy()
            return compare(cells, cells.dtype.type(self.values[0])), set(self.values)
        try:
            texts = basic_type(file.table[column]).cast(pa.large_string()).fill_null("")
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            raise InputError(f"{file.name}: column {column!r} is not text or numbers.") from None
        plain = {text: _plain(text, file.raw.delimiter) for text in texts.unique().to_pylist()}
        listed = [text for text, value in plain.items() if value in self.values]
        is_listed = np.asarray(pc.is_in(texts, pa.array(listed, texts.type)))
        return is_listed != (self.sign == "!="), {plain[text] for text in listed}


def _plain(text: str, delimiter: str | None) -> str:
    return canonical_value(text, delimiter).casefold()
