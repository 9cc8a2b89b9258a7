"""Which pairs or sessions are hidden from the training graph, to serve as its labels."""

import logging
from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np

from sprank.arrays import Flags, streak_starts
from sprank.errors import InputError
from sprank.tools.build.pairs import Pairs
from sprank.tools.build.showings import NO_TIME, Showings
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

    def split(self, whole: Pairs) -> tuple[Pairs, np.ndarray]:
        """The training graph, and which pairs of `whole` it lacks."""
        if len(whole) < 2:
            raise InputError("There is only one pair, so none can be hidden to learn from.")
        shown = int(np.clip(round(len(whole) * (1 - self.share)), 1, len(whole) - 1))
        time = whole.rows.time
        if time is not None and (first := whole.least(time)).min() < first.max():
            end = min(np.partition(first, shown - 1)[shown - 1], first[first < first.max()].max())
            hidden, visible = first > end, time <= end
            how = f"those that first occur after {np.datetime64(int(end), 'ns').astype('M8[s]')}"
        else:
            hidden = np.random.default_rng(self.seed).permutation(len(whole)) >= shown
            visible = ~hidden[whole.of_row]
            why = "there is no time column" if time is None else "all first occur at one time"
            how = f"drawn at random, since {why}"
        log.info(f"Hid {counted(int(hidden.sum()), 'pair')} ({hidden.mean():.0%}): {how}.")
        if repeats := int((~visible & ~hidden[whole.of_row]).sum()):
            log.info(
                f"Also hid {counted(repeats, 'later row')} of pairs that had occurred by then."
            )
        return Pairs(whole.rows.where(visible)), hidden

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
        how = "the latest" if began.min() < began.max() else "drawn at random"
        log.info(f"Hid {counted(len(hidden), 'session')} ({len(hidden) / len(began):.0%}): {how}.")
        if untimed := int((began == NO_TIME).sum()) * (began.min() < NO_TIME):
            log.warning(f"Took {counted(untimed, 'session')} without a time for the latest.")
        return np.isin(turn, hidden)
