"""Categorical columns across parts and models: which indicators there are, and their names.

The survey only counts each part's values. Once they are settled here, the second reading makes a
feature for each, so no memory is spent on a column that turns out to have too many.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, count

from sprank.datasets.survey import PartSurvey
from sprank.errors import InputError
from sprank.messages import option
from sprank.model import Model
from sprank.model.blocks import Side
from sprank.problems import Problem
from sprank.tables import limits
from sprank.tables.source import Indicators, Kind, Selection
from sprank.tables.strict.categories import TOO_MANY, slot_name
from sprank.wording import counted, quote


@dataclass
class Settled:
    selections: dict[Kind, Selection] = field(default_factory=dict)
    """For every later reading."""
    problems: list[Problem] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)
    made: dict[Kind, list[str]] = field(default_factory=dict)
    """Each table's indicators and slots."""

    def among(self, kind: Kind, features: Iterable[str]) -> tuple[str, ...]:
        """A table's other features with those, in canonical order."""
        return tuple(sorted({*features, *self.made[kind]}, key=str.casefold))


def settle(
    selections: Mapping[Kind, Selection], found: Sequence[PartSurvey], sound: bool
) -> Settled:
    """Unless the parts are `sound`, a column may be missing only because a part was unreadable."""
    settled = Settled()
    for kind, selection in selections.items():
        parts = [part for part in found if part.kind == kind]
        names = {name.casefold(): name for name in sorted(n for p in parts for n in p.categories)}
        known = {column.casefold(): own for column, own in selection.indicators.items()}
        taken = {name.casefold() for part in parts for name in part.columns}
        taken |= {name.casefold() for name in selection.indicator_names}
        indicators, growing = {}, []
        for key, column in names.items():
            indicators[column] = own = dict(known.get(key, {}))
            rows, lacking = _rows_by_value(parts, key)
            new = sorted(rows.keys() - own.keys() - {""})
            if key not in known or key in map(str.casefold, selection.categorical):
                growing.append(column)
                if len(own) + len(new) > limits.CATEGORIES:
                    what = f"{kind}: column {quote(column)} {TOO_MANY}"
                    settled.problems.append(Problem(what, remedy="Group them, or leave it out."))
                    continue
                own |= {value: _name(column, value, taken) for value in new}
            for part in lacking:
                what = f"{kind}: the categorical column {column!r} is in only some parts"
                settled.problems.append(Problem(what, f"not in {part}", "Correct those parts."))
            settled.notices += without_indicator(kind, column, rows, own)
        settled.made[kind] = made = [
            name
            for column, own in indicators.items()
            for name in (_slots(parts, column) if own and selection.looks_up(own) else own.values())
        ]
        if oversized := list(_oversized(parts, len(made))):
            settled.problems += oversized
            indicators, settled.made[kind] = {column: {} for column in indicators}, []
        elif named := [n for n in growing if indicators[n] or (sound and not settled.problems)]:
            listed = (f"{name!r} ({counted(len(indicators[name]), 'value')})" for name in named)
            settled.notices.append(f"Categorical in {kind}: {'; '.join(listed)}.")
        settled.selections[kind] = replace(
            selection, categorical=frozenset(growing), indicators=indicators, frames=False
        )
    settled.problems += _in_two_tables(settled.selections)
    read = {name.casefold() for part in found for name in part.categories}
    for name in sorted({name for each in selections.values() for name in each.categorical}):
        if sound and name.casefold() not in read:
            what = f"No table has the categorical column {name!r} among its features"
            remedy = (
                f"Check {option('categorical')}, or the init model. An id or a label cannot be one."
            )
            settled.problems.append(Problem(what, remedy=remedy))
    return settled


def indicators_in(selections: Mapping[Kind, Selection], side: Side) -> dict[str, dict[str, str]]:
    """Those of all the tables whose features are of this side."""
    own = (each for kind, each in selections.items() if (kind == "edges") == (side == "edge"))
    return _joined(selection.indicators for selection in own)


def indicators_for(models: Sequence[Model], side: Side) -> Indicators:
    """What one reading must make for all these models, which must mean the same by each name."""
    meanings: dict[str, tuple[str, str] | None] = {}
    names: dict[tuple[str, str], str] = {}
    for model in models:
        own = model.indicators(side)
        for name in sorted(model.features(side) | own.keys()):
            key = name.casefold()
            meaning = (own[name][0].casefold(), own[name][1]) if name in own else None
            if meanings.setdefault(key, meaning) != meaning or (
                meaning and names.setdefault(meaning, key) != key
            ):
                raise InputError(
                    f"These models disagree on the {side} feature {name!r}, which is an indicator "
                    "of a category. Evaluate them one by one."
                )
    return _joined(model.categories.get(side, {}) for model in models)


def _joined(several: Iterable[Indicators]) -> dict[str, dict[str, str]]:
    joined: dict[str, dict[str, str]] = {}
    spellings: dict[str, str] = {}
    for column, own in chain.from_iterable(each.items() for each in several):
        joined.setdefault(spellings.setdefault(column.casefold(), column), {}).update(own)
    return joined


def _rows_by_value(parts: Sequence[PartSurvey], key: str) -> tuple[Counter[str], list[str]]:
    """Also the parts that have rows but lack the column."""
    rows, lacking = Counter[str](), []
    for part in parts:
        tallies = [tally for name, tally in part.categories.items() if name.casefold() == key]
        if tallies:
            rows.update(tallies[0].counts)
        elif part.rows:
            lacking.append(part.part)
    return rows, lacking


def _slots(parts: Sequence[PartSurvey], column: str) -> list[str]:
    tallies = (own for part in parts for own in part.categories.items())
    count = max(tally.slots for name, tally in tallies if name.casefold() == column.casefold())
    return [slot_name(column, place) for place in range(count)]


def _name(column: str, value: str, taken: set[str]) -> str:
    """Names match whatever their case, so beside `type=A`, the value `a` is `type=a#2`."""
    names = chain([f"{column}={value}"], (f"{column}={value}#{n}" for n in count(2)))
    name = next(name for name in names if name.casefold() not in taken)
    taken.add(name.casefold())
    return name


def without_indicator(
    kind: str, column: str, rows: Counter[str], own: Mapping[str, str]
) -> Iterator[str]:
    cases = [counted(rows[""], "empty cell")] if rows[""] else []
    if unseen := rows.keys() - own.keys() - {""}:
        cells = counted(sum(rows[value] for value in unseen), "cell")
        cases.append(f"{cells} with a value new to the model, such as {quote(min(unseen))}")
    if cases:
        yield f"In {kind}, {column!r} has {' and '.join(cases)}. All indicators are 0 there."


def _oversized(parts: Sequence[PartSurvey], indicators: int) -> Iterator[Problem]:
    for part in parts:
        if part.rows * indicators > limits.PART_CELLS:
            what = f"{part.part} would have {part.rows * indicators:,} cells of indicators"
            remedy = (
                f"The limit is {limits.PART_CELLS:,}: group the values, or split it into parts."
            )
            yield Problem(what, remedy=remedy)


def _in_two_tables(selections: Mapping[Kind, Selection]) -> Iterator[Problem]:
    of_nodes = (each for kind, each in selections.items() if kind != "edges")
    for name, tables in Counter(c.casefold() for each in of_nodes for c in each.indicators).items():
        if tables > 1:
            what = f"The categorical column {name!r} is in both nodes and seeds"
            yield Problem(what, remedy="Rename one.")
