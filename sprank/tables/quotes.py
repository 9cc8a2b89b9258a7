"""What the quotes of a text table mean."""

import re

import pyarrow as pa
import pyarrow.compute as pc

from sprank.problems import Problem
from sprank.tables.names import Naming
from sprank.tables.sheet import Unreadable
from sprank.tables.text import as_array, line_at

CLOSE_QUOTE = 'Close the quote, and write a quote inside a quoted cell as "".'

_DOUBLED = r'"(?:[^"]|"")*"'
_ON_ONE_LINE = r'"(?:[^"\n]|"")*"'
_ESCAPED = r'"(?:[^"\\]|\\[\s\S])*"'
"""Spark writes a quote inside a cell as \\", and a backslash as two."""


class Quoting:
    """The text from `start` on, in which a quote inside a quoted cell is doubled."""

    def __init__(self, name: str, text: bytes, start: int, delimiter: str, naming: Naming) -> None:
        self.text: bytes | memoryview = memoryview(text)[start:]
        self.notices: list[Problem] = []
        self.encloses = False
        """Whether quotes can hold delimiters and line ends."""
        self.is_loose = False
        """They cannot, since some are stray. Those around a whole cell are still removed."""
        self.is_in_doubt = False
        """Some hold line ends, and the user has not said that they do."""
        self.is_padded = False
        """Some follow spaces."""
        self._ends = r"\n \t" if delimiter == " " else rf"\n{re.escape(delimiter)}"
        self._naming, said = naming, naming.format.quotes
        if said == "unquoted" or text.find(b'"', start) < 0:
            return
        if said == "escaped" or (not said and text.find(b"\\", start) >= 0 and self._is_escaped()):
            self.text = re.sub(_ESCAPED.encode(), _doubled, self.text)
        on_one_line = self._consists_of(_ON_ONE_LINE)
        if on_one_line or self._consists_of(_DOUBLED):
            self.encloses, self.is_in_doubt = True, not (on_one_line or said)
            self.is_padded = matches(self.text, rf'(^|[{self._ends}]) +"')
            if delimiter == "\t" and not said and matches(self.text, r'(^|[\n\t])"'):
                self.notices.append(removed_quotes(naming))
        elif delimiter == "\t" and not said:  # many writers of TSV do not quote at all
            self.is_loose = True
            self._note("quotes are kept, except around a whole cell", "unquoted")
        else:
            sound = rf"^(?:{self._cell(_DOUBLED)}[{self._ends}])*"
            rest = pc.replace_substring_regex(as_array(self.text), sound, "", max_replacements=1)
            line = line_at(text, len(text)) - rest[0].as_py().count("\n")
            what = f"{name} has a quote that does not close at the end of its cell"
            remedy = f"{CLOSE_QUOTE} Or give {naming.option('unquoted')}."
            raise Unreadable(what, f"line {line}", remedy)

    def _is_escaped(self) -> bool:
        """Only where the usual dialect does not fit."""
        if not self._consists_of(_ESCAPED, strays=False):
            return False
        if not self._consists_of(_DOUBLED, strays=False):
            self._note("a backslash is taken to escape a quote, as in Spark", "quoted")
            return True
        if matches(self.text, r'^[^"]*("[^"]*"[^"]*)*"[^"]*\\[\\"]'):
            self._note("backslashes within quotes are kept, though Spark doubles them", "escaped")
        return False

    def _cell(self, quoted: str, strays: bool = True) -> str:
        """With `strays`, a cell that does not start with a quote may hold some."""
        barred = self._ends + '"' * (not strays)
        return rf' *(?:{quoted} *|[^" {self._ends}][^{barred}]*)?'

    def _consists_of(self, quoted: str, strays: bool = True) -> bool:
        cell = self._cell(quoted, strays)
        return matches(self.text, rf"^(?:{cell}[{self._ends}])*{cell}$")

    def _note(self, what: str, word: str) -> None:
        self.notices.append(Problem(what, "", f"If not, give {self._naming.option(word)}."))


def removed_quotes(naming: Naming) -> Problem:
    remedy = f"{naming.option('unquoted')} keeps them."
    return Problem("quotes around a cell are removed", "", remedy)


def matches(text: bytes | memoryview, pattern: str) -> bool:
    return bool(pc.match_substring_regex(as_array(text), pattern)[0].as_py())


def unquoted(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Without the quotes around a whole cell, so that an id is the same in any file."""
    inner = pc.utf8_slice_codeunits(pc.utf8_trim(cells, " "), 1, -1)
    enclosed = pc.match_substring_regex(cells, rf"^ *{_DOUBLED} *$")
    return pc.if_else(enclosed, pc.replace_substring(inner, '""', '"'), cells)


def _doubled(cell: re.Match[bytes]) -> bytes:
    return re.sub(rb'\\([\\"])', lambda found: found[1].replace(b'"', b'""'), cell[0])
