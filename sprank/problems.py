"""Problems in the data, as values: workers find them, and the driver reports them all at once."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import pyarrow as pa
import pyarrow.compute as pc

from sprank.errors import InputError, SprankError
from sprank.messages import warn


@dataclass(frozen=True, order=True)
class Problem:
    """One kind of error or notice in one place, with how often it occurs and its first case."""

    what: str
    """Names the file or table, and the column: `nodes.csv: column 'bm25' has missing values`."""
    example: str = ""
    """One case: `row 17`."""
    remedy: str = ""
    """A sentence that says what to do."""
    count: int = 1
    warns: bool = False
    """As a notice it is a warning, which a caller in Python gets too."""

    def __str__(self) -> str:
        cases = self.example if self.count == 1 else f"{self.count:,} times; first: {self.example}"
        return f"{self.what}{f' ({cases})' if self.example else ''}. {self.remedy}".rstrip()


def merged(problems: Iterable[Problem]) -> list[Problem]:
    """Join problems of one kind, so that the report does not depend on who found them."""
    kinds: dict[str, Problem] = {}
    for problem in sorted(problems):
        first = kinds.get(problem.what)
        kinds[problem.what] = (
            replace(first, count=first.count + problem.count) if first else problem
        )
    return list(kinds.values())


def merge_notices(notices: Iterable[tuple[str, Problem]]) -> list[Problem]:
    """Files' notices under their names, with one for all the files that have the same."""
    kinds: dict[str, list[tuple[str, Problem]]] = {}
    for name, notice in dict.fromkeys(notices):
        kinds.setdefault(notice.what, []).append((name, notice))
    named = []
    for (name, first), *others in kinds.values():
        if more := len({other for other, _ in others} - {name}):
            name += f" and {more:,} more"
        total = first.count + sum(notice.count for _, notice in others if notice != first)
        named.append(replace(first, what=f"{name}: {first.what}", count=total))
    return named


def notify(notices: Iterable[Problem]) -> None:
    for notice in notices:
        say = warn if notice.warns else logging.getLogger("sprank").info
        say(str(notice))


def refuse(problems: Iterable[Problem], shown: int = 5) -> None:
    """Raise one error for all the problems, if there are any."""
    lines = [str(problem) for problem in merged(problems)]
    if len(lines) > shown:
        lines[shown:] = [f"And {len(lines) - shown} more; `sprank check` lists them all."]
    if lines:
        raise InputError("\n".join(lines))


def changed(what: str, problems: Sequence[Problem] = ()) -> SprankError:
    """The error for data that is not as it was earlier in this command. It is no bad input."""
    now = f" Now: {problems[0]}" if problems else ""
    return SprankError(
        f"{what}. Put back the data that this command began with, and leave it as it is until the "
        f"command ends.{now}"
    )


def problems_of(what: str, remedy: str, **ids: pa.Array) -> list[Problem]:
    """One for all these cases, if there are any, with the least as its example."""
    if not len(cases := pa.table(ids)):
        return []
    order = [(name, "ascending") for name in ids]
    first = cases.take(pc.select_k_unstable(cases, 1, order)).to_pylist()[0]
    example = ", ".join(f"{name} {value!r}" for name, value in first.items())
    return [Problem(what, example, remedy, len(cases))]
