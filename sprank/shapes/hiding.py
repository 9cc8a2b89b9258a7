"""Which pairs or sessions are hidden from the training graph, to serve as its labels."""

import logging
from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np

from sprank.arrays import Flags, Ints, streak_starts
from sprank.errors import InputError
from sprank.shapes.contacts import UNTIMED
from sprank.shapes.options import obeyed
from sprank.shapes.pairs import Pairs
from sprank.shapes.showings import NO_TIME, Showings
from sprank.wording import counted

log = logging.getLogger("sprank")


@dataclass(frozen=True)
class Hiding:
    share: float = 0.2
    seed: int = 0

    def __post_init__(self) -> None:
        if not (isinstance(self.share, Real) and 0 <= self.share < 1):
            raise InputError(f"--hide must be a share from 0 to below 1, not {self.share!r}.")
        if not (isinstance(self.seed, Integral) and self.seed >= 0):
            raise InputError(f"--seed must be a whole number, 0 or more, not {self.seed!r}.")

    def split(self, whole: Pairs) -> tuple[Pairs, Flags]:
        """The training graph, and the pairs of `whole` that it has in neither direction."""
        link = whole.links()
        if not link.any():
            raise InputError("There is only one pair, so none can be hidden to learn from.")
        given, first = whole.rows.time, np.full(link.max() + 1, NO_TIME)
        time = np.full(len(whole.of_row), NO_TIME) if given is None else given
        time = np.where(time == UNTIMED, NO_TIME, time)
        np.minimum.at(first, link[whole.of_row], time)
        firsts = first[first < NO_TIME]
        if len(firsts) and firsts.min() < firsts.max():
            last = self._kept(len(firsts)) - 1
            end = min(np.partition(firsts, last)[last], firsts[firsts < firsts.max()].max())
            return _cut(whole, time, first[link], int(end))
        obeyed("seed")
        draw = np.random.default_rng(self.seed).permutation(len(first))
        hidden = (draw >= self._kept(len(first)))[link]
        why = "all first occur at one time" if len(firsts) else "there are no times"
        _say_hidden(hidden, len(whole), f"drawn at random, since {why}")
        return Pairs(whole.rows.where(~hidden[whole.of_row])), hidden

    def _kept(self, count: int) -> int:
        return int(np.clip(round(count * (1 - self.share)), 1, count - 1))

    def sessions(self, shown: Showings) -> Flags:
        """The showings of the last sessions, but of none in which a query first occurs."""
        starts = streak_starts(shown.session)
        began = np.minimum.reduceat(shown.time, starts[:-1])
        draw = np.random.default_rng(self.seed).permutation(len(began))
        turn = np.repeat(np.argsort(np.lexsort((draw, began))), np.diff(starts))
        firsts = np.full(shown.query_of_node[-1] + 1, len(began))
        np.minimum.at(firsts, shown.query, turn)
        free = np.setdiff1d(np.arange(len(began)), firsts)
        if not len(free):
            raise InputError(
                "Each session is the first of some query, so none can be hidden to make labels "
                "from. Give --labels, or --hide 0 for data without labels."
            )
        hidden = free[-max(round(self.share * len(began)), 1) :]
        is_hidden = np.isin(turn[starts[:-1]], hidden)
        if np.isin(began[is_hidden], began[~is_hidden]).any():
            obeyed("seed")
        how = "the latest" if began.min() < began.max() else "drawn at random"
        log.info(f"Hid {counted(len(hidden), 'session')} ({len(hidden) / len(began):.0%}): {how}.")
        if untimed := int((began == NO_TIME).sum()) * (began.min() < NO_TIME):
            log.warning(f"Took {counted(untimed, 'session')} without a time for the latest.")
        return np.repeat(is_hidden, np.diff(starts))


def _cut(whole: Pairs, time: Ints, first: Ints, end: int) -> tuple[Pairs, Flags]:
    """`time` is each row's, and `first` is when each pair first occurs in either direction."""
    timed = whole.least(time) < NO_TIME
    hidden, moment = timed & (first > end), np.datetime64(end, "ns").astype("M8[s]")
    _say_hidden(hidden, int(timed.sum()), f"those that first occur after {moment}")
    if repeats := int(((end < time) & (time < NO_TIME) & ~hidden[whole.of_row]).sum()):
        way = ", in either direction" if whole.rows.directed else ""
        rows = counted(repeats, "later row")
        log.info(f"Also hid {rows} of pairs that had occurred by then{way}.")
    if untimed := int((time == NO_TIME).sum()):
        log.info(f"Left {counted(untimed, 'row')} without a time out of training and its labels.")
    return Pairs(whole.rows.where(time <= end)), hidden


def _say_hidden(hidden: Flags, pairs: int, how: str) -> None:
    log.info(f"Hid {counted(int(hidden.sum()), 'pair')} ({hidden.sum() / pairs:.0%}): {how}.")
