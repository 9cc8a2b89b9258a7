"""The words of --format. Each settles something that is otherwise guessed from the file."""

from contextlib import suppress
from typing import NamedTuple

from sprank.errors import InputError

TABLES = "nodes", "edges", "seeds", "labels", "ranking", "queries", "log", "features"
DELIMITERS = {"csv": ",", "semicolons": ";", "tsv": "\t", "bars": "|", "spaces": " "}
"""In order of preference. The space stands for any run of spaces and tabs."""

_LAYOUTS = "qrels", "run", "letor", "jsonl", "mtx", "parquet", "adjacency"
_WORDS = {
    "layout": ("header", "headerless", *_LAYOUTS),
    "cells": (*DELIMITERS, "colons"),
    "quotes": ("quoted", "escaped", "unquoted"),
    "comments": ("comments", "no-comments"),
    "direction": ("directed", "undirected"),
    "strays": ("drop-unknown",),
}


class Format(NamedTuple):
    layout: str | None = None
    cells: str | None = None
    quotes: str | None = None
    comments: str | None = None
    direction: str | None = None
    strays: str | None = None
    """For edges with an end that the nodes table lacks."""
    encoding: str | None = None

    @classmethod
    def parse(cls, text: str) -> "Format":
        words, every = set(text.lower().replace(",", " ").split()), sum(_WORDS.values(), ())
        encodings = sorted(filter(_is_encoding, words.difference(every)))
        if unknown := words.difference(every, encodings):
            known = f"{', '.join(every)}, or an encoding such as cp1251"
            raise InputError(f"{min(unknown)!r} is no word of a format: {known}.")
        chosen = [[w for w in own if w in words] for own in (*_WORDS.values(), encodings)]
        if rivals := next((own for own in chosen if len(own) > 1), None):
            raise InputError(f"A format cannot be both {rivals[0]} and {rivals[1]}.")
        return cls(*(own[0] if own else None for own in chosen))

    @property
    def delimiters(self) -> str:
        """Those to try. `::` has become a tab by then."""
        return DELIMITERS.get(self.cells, "\t") if self.cells else "".join(DELIMITERS.values())

    def word_for(self, delimiter: str) -> str:
        return self.cells or next(word for word, own in DELIMITERS.items() if own == delimiter)


def _is_encoding(word: str) -> bool:
    with suppress(LookupError, ValueError):
        return bool("a".encode(word))
    return False
