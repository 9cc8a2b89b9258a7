"""Which pairs a training graph lacks, so that they can be its labels."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, count, islice

import numpy as np

from sprank.arrays import Flags, Ints, starts_of
from sprank.errors import InputError
from sprank.messages import option
from sprank.shapes.options import BuildOptions, HideBy, mark_used
from sprank.shapes.pairs import Pairs
from sprank.shapes.times import EARLIEST, LATEST
from sprank.wording import counted

ENOUGH_USERS, ENOUGH_SHARE = 50, 0.2
"""A cut in time will do if so many users have pairs on both sides of it, or this share of all."""
WANTED_USERS, WANTED_NODES, USUAL_DRAWS = 1000, 300, 5
"""By default, the copies together have about so many queries, for interactions and for links."""
FEWEST_PAIRS, MOST_PAIRS = 1000, 1_000_000
"""By default, a smaller log has one copy, and further copies stay within the larger number."""

log = logging.getLogger("sprank")


class NothingToLearn(InputError):
    def __init__(self, cause: str, consequence: str) -> None:
        super().__init__(cause, consequence)
        self.cause = cause

    def __str__(self) -> str:
        return ", so ".join(self.args)


@dataclass(frozen=True)
class Split:
    whole: Pairs
    kept: Flags
    """The rows of `whole` that make the training graph."""
    hidden: Flags
    """The pairs of `whole` that it has in neither direction, and that may be labels."""
    notices: tuple[str, ...]

    @cached_property
    def train(self) -> Pairs:
        return Pairs(self.whole.rows[self.kept])

    @cached_property
    def usable(self) -> Flags:
        """The hidden pairs whose ends are both in the training graph: no walk finds the others."""
        has_pairs = self.train.degrees > 0
        return self.hidden & has_pairs[self.whole.source] & self.train.is_node[self.whole.target]

    @property
    def queries(self) -> int:
        """How many sources have such a pair."""
        return len(np.unique(self.whole.source[self.usable]))

    @property
    def has_enough(self) -> bool:
        """Whether the users with labels are enough to learn from. Links never have users."""
        users = np.count_nonzero(self.whole.degrees[: self.whole.rows.users])
        return 0 < min(ENOUGH_USERS, ENOUGH_SHARE * users) <= self.queries


def splits(whole: Pairs, options: BuildOptions) -> list[Split]:
    """One for each copy of the graph. The first hides the latest pairs, and the others earlier."""
    mark_used("hide_by")
    mark_used("draws")
    if not whole.links().any():
        raise NothingToLearn("There is only one pair", "none can be hidden to learn from.")
    first, others = _first_and_others(whole, options)
    for notice in first.notices:
        log.info(notice)
    wanted = options.draws or _default_draws(first)
    found = [first, *islice(others, wanted - 1)]
    if options.draws and len(found) < wanted:
        raise InputError(
            f"After {counted(len(found), 'draw')} nothing is left to hide. Give fewer "
            f"{option('draws')}, or more rows."
        )
    if len(found) > 1:
        log.info(f"The training network has {len(found)} copies, each with other pairs hidden.")
    return found


def _first_and_others(whole: Pairs, options: BuildOptions) -> tuple[Split, Iterator[Split]]:
    def drawn(how: HideBy) -> Iterator[Split]:
        return _at_random(whole, options) if how == "random" else _latest(whole, options, how)

    if options.hide_by:
        found = drawn(options.hide_by)
        if not (first := next(found, None)):
            raise InputError(
                f"{option('hide_by', options.hide_by)} has nothing to hide, since "
                f"{_why_no_latest(whole, options.hide_by)}. Give {option('hide_by', 'random')}."
            )
        return first, found
    how: HideBy = "time"
    if not (first := next(found := drawn(how), None)):
        how, why = "random", _why_no_latest(whole, how)
    else:
        why = f"a cut in time leaves labels for {counted(first.queries, 'query')}"
        if whole.rows.users and not first.has_enough:
            by_user = drawn("user")
            if (other := next(by_user, None)) and other.queries > first.queries:
                how, why, first, found = "user", f"{why} only", other, by_user
    log.info(f"Chose {option('hide_by', how)}, since {why}.")
    return first or next(found := drawn(how)), found


def _why_no_latest(whole: Pairs, how: HideBy) -> str:
    if whole.rows.time is None or (whole.rows.time == EARLIEST).all():
        return "there are no times"
    return "all pairs first occur at one time" if how == "time" else "no user has two timed pairs"


def _default_draws(first: Split) -> int:
    if len(first.whole) < FEWEST_PAIRS:
        return 1
    queries = WANTED_USERS if first.whole.rows.users else WANTED_NODES
    wanted = round(queries / max(first.queries, 1))
    return max(1, min(wanted, USUAL_DRAWS, MOST_PAIRS // len(first.whole)))


def random_draws(size: int, options: BuildOptions) -> Iterator[Flags]:
    """Draws hide different pairs until all have had their turn, and then are shuffled anew."""
    mark_used("seed")
    random = np.random.default_rng(options.seed)
    share = size - int(_kept(size, options))
    orders = (random.permutation(size) for _ in count())
    return chain.from_iterable(
        ((size - 1 - order) // share == turn for turn in range(size // share)) for order in orders
    )


def _at_random(whole: Pairs, options: BuildOptions) -> Iterator[Split]:
    link = whole.links()
    for place in random_draws(link.max() + 1, options):
        hidden = place[link]
        yield Split(whole, ~hidden[whole.of_row], hidden, (_hid(hidden, "drawn at random"),))


def _latest(whole: Pairs, options: BuildOptions, how: HideBy) -> Iterator[Split]:
    """Each draw splits the rows that the one before has kept."""
    split_of = _by_time if how == "time" else _by_user
    while whole.rows.time is not None and (split := split_of(whole, options)):
        yield split
        whole = split.train


def _by_time(whole: Pairs, options: BuildOptions) -> Split | None:
    time, link = _times(whole), whole.links()
    first = np.full(link.max() + 1, LATEST)
    np.minimum.at(first, link[whole.of_row], time)
    firsts = np.sort(first[first < LATEST])
    if not len(firsts) or firsts[0] == firsts[-1]:
        return None
    end = int(min(firsts[_kept(len(firsts), options) - 1], firsts[firsts < firsts[-1]][-1]))
    hidden = (whole.minimum(time) < LATEST) & (first[link] > end)
    how = f"those that first occur after {np.datetime64(end, 'ns').astype('M8[s]')}"
    return _split_at(whole, np.array(end), hidden, how)


def _by_user(whole: Pairs, options: BuildOptions) -> Split | None:
    """Pairs of one moment are in random order, since whole visits often share a time."""
    mark_used("seed")
    first = whole.minimum(_times(whole))
    timed = np.flatnonzero(first < LATEST)
    draw = np.random.default_rng(options.seed).permutation(len(timed))
    order = timed[np.lexsort((draw, first[timed], whole.source[timed]))]
    user = whole.source[order]
    sizes = np.bincount(user, minlength=whole.rows.users)
    firsts, kept = starts_of(sizes)[user], _kept(sizes, options)[user]
    hidden, end = np.zeros(len(whole), bool), np.full(whole.rows.users, LATEST - 1)
    is_late = np.arange(len(order)) - firsts >= kept
    hidden[order[is_late]] = True
    end[user[is_late]] = first[order[(firsts + kept - 1)[is_late]]]
    if not hidden.any():
        return None
    return _split_at(whole, end[whole.rows.source], hidden, "each user's latest")


def _split_at(whole: Pairs, end: Ints, hidden: Flags, how: str) -> Split:
    """Training keeps no row that is later than its `end`, not even of a pair that it has."""
    time, of_hidden = _times(whole), hidden[whole.of_row]
    notices = [_hid(hidden[whole.minimum(time) < LATEST], how)]
    if repeats := int(((end < time) & (time < LATEST) & ~of_hidden).sum()):
        way = ", in either direction" if whole.rows.directed else ""
        notices.append(
            f"Also hid {counted(repeats, 'later row')} of pairs that had occurred by then{way}."
        )
    if untimed := int((time == LATEST).sum()):
        notices.append(
            f"Left {counted(untimed, 'row')} without a time out of training and its labels."
        )
    return Split(whole, (time <= end) & ~of_hidden, hidden, tuple(notices))


def _times(whole: Pairs) -> Ints:
    """With LATEST for an empty cell, so that training keeps no such row."""
    time = np.asarray(whole.rows.time)
    return np.where(time == EARLIEST, LATEST, time)


def _kept(sizes: Ints | int, options: BuildOptions) -> Ints:
    """At least one stays, and of two or more at least one goes."""
    kept = np.minimum(np.round(sizes * (1 - options.hide)), np.subtract(sizes, 1))
    return np.maximum(kept, 1).astype(np.int64)


def _hid(hidden: Flags, how: str) -> str:
    return f"Hid {counted(int(hidden.sum()), 'pair')} ({hidden.mean():.0%}): {how}."
