"""What indexing, a search and a change cost, without an embedder."""

import re
import statistics
import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

from jobs.benchmark.timing import held_megabytes, peak_megabytes
from jobs.passages.sets import Rows, Set
from sprank import Retriever

_NAME = re.compile(r"\b[A-Z][a-z]+")
_CHANGES, _CHANGED, _RARE = 5, 10, 50


def measure(own: Set, size: int) -> dict[str, str]:
    """Times are the processor's, after compiling. Memory is what the process gained."""
    Retriever(own.passages[:2]).search(own.passages[0]["text"])
    passages = _grown(own.passages, size + _CHANGES * _CHANGED)
    before, began = held_megabytes(), time.process_time()
    index = Retriever(passages[:size])
    indexing, held = time.process_time() - began, held_megabytes()
    more = [passages[at : at + _CHANGED] for at in range(size, len(passages), _CHANGED)]
    search = _median(index.search, [row["question"] for row in own.train])
    add = _median(index.add, more)
    remove = _median(index.remove, [[row["id"] for row in rows] for rows in more])
    return {
        "passages": f"{size:,}",
        "indexing, s": f"{indexing:.1f}",
        "search, ms": f"{1e3 * search:.1f}",
        "add 10, ms": f"{1e3 * add:.0f}",
        "indexing / add": f"{indexing / add:.0f}",
        "remove 10, ms": f"{1e3 * remove:.0f}",
        "held, MB": f"{held - before:.0f}",
        "peak, MB": f"{peak_megabytes() - before:.0f}",
    }


def _grown(passages: Rows, size: int) -> Rows:
    """The passages, and then synthetic copies of them, each with rare names of its own."""
    counts = Counter(name for row in passages for name in set(_NAME.findall(row["text"])))

    def renamed(copy: int, name: re.Match[str]) -> str:
        return f"{name[0]}{copy}" if copy and counts[name[0]] < _RARE else name[0]

    rows = []
    for number in range(size):
        copy, at = divmod(number, len(passages))
        texts = {f: _NAME.sub(partial(renamed, copy), passages[at][f]) for f in ("title", "text")}
        rows.append({"id": f"{passages[at]['id']}-{copy}", **texts})
    return rows


def _median(call: Callable[[Any], object], arguments: list[Any]) -> float:
    seconds = []
    for argument in arguments:
        began = time.process_time()
        call(argument)
        seconds.append(time.process_time() - began)
    return statistics.median(seconds)
