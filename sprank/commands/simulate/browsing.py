"""Synthetic browsing: visits that retrace earlier ones for a while, then wander off.

Every page view either finds a new page or repeats the page of an earlier view, so all the visits
can be drawn at once. Early visits are retraced most, which makes popular pages and paths.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sprank.shapes.browsing import Visits
from sprank.shapes.ids import Ids

_FEWEST_SEEDS = 3
_NEW_SEED = 0.2
"""The share of visits that start at a new page."""
_MEAN_LENGTH = 4
_MEAN_RETRACED = 2
_BACK, _JUMP = 0.15, 0.25
"""The shares of free steps that go back a page, or to any known page. The rest find a new one."""
_NEW_PAGES_PER_VISIT = 1.9
"""What the settings above come to."""
_SIZE_SPREAD = 0.6
_VISITS_PER_USER = 4
_START, _DAYS = np.datetime64("2024-01-01", "ms"), 30


def browse(queries: range, mean_nodes: int, rng: np.random.Generator) -> Visits:
    """Visits for the numbered queries, whose graphs have about `mean_nodes` pages on average."""
    sizes = mean_nodes * rng.lognormal(-(_SIZE_SPREAD**2) / 2, _SIZE_SPREAD, len(queries))
    visit_counts = np.maximum(np.rint(sizes / _NEW_PAGES_PER_VISIT).astype(int), _FEWEST_SEEDS)
    lengths = rng.geometric(1 / _MEAN_LENGTH, visit_counts.sum())
    query = np.repeat(np.repeat(np.arange(len(queries)), visit_counts), lengths)
    earlier_views = places(np.bincount(query))
    retraced = _retrace(visit_counts, lengths, rng)
    repeats = np.where(retraced >= 0, retraced, _wander(places(lengths), earlier_views, rng))
    page = _number_pages(repeats, earlier_views)
    pages = Ids(numbered("p", np.arange(page.max() + 1)), page)
    return Visits(Ids(numbered("q", np.asarray(queries)), query), pages, places(lengths) == 0)


def event_log(visits: Visits, user_prefix: str, rng: np.random.Generator) -> pa.Table:
    """The visits as raw events in order of time. Each user makes a few, one after another."""
    visit = np.cumsum(visits.first) - 1
    views = np.argsort(rng.permutation(visit[-1] + 1)[visit], kind="stable")
    searches = np.flatnonzero(visits.first[views])
    query = np.insert(np.full(len(views), -1), searches, visits.query.codes[views[searches]])
    page = np.insert(visits.page.codes[views], searches, -1)
    user = np.cumsum((query >= 0) & (rng.random(len(query)) < 1 / _VISITS_PER_USER))
    events = {
        "user": numbered(user_prefix, user),
        "time": pa.array(_times(user, rng), pa.timestamp("ms", "UTC")),
        "query": Ids(visits.query.names, query).decoded(),
        "node": Ids(visits.page.names, page).decoded(),
    }
    return pa.table(events).sort_by("time")


def places(sizes: np.ndarray) -> np.ndarray:
    """Count from 0 within each of consecutive groups: sizes (2, 3) give (0, 1, 0, 1, 2)."""
    return np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)


def _retrace(visit_counts: np.ndarray, lengths: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For each view, the view of an earlier visit that it retraces, or -1."""
    earlier_visits = places(visit_counts)
    leader = _earlier(earlier_visits, rng)
    steps = np.minimum(rng.geometric(1 / _MEAN_RETRACED, len(lengths)), lengths[leader])
    steps[(earlier_visits < _FEWEST_SEEDS) | (rng.random(len(lengths)) < _NEW_SEED)] = 0
    step, leader_start = places(lengths), (np.cumsum(lengths) - lengths)[leader]
    return np.where(step < np.repeat(steps, lengths), np.repeat(leader_start, lengths) + step, -1)


def _wander(step: np.ndarray, earlier_views: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For each view, the view whose page a free step repeats: itself for a new page."""
    view, roll = np.arange(len(step)), rng.random(len(step))
    back, jump = (step >= 2) & (roll < _BACK), (step >= 1) & (roll > 1 - _JUMP)
    return np.select([back, jump], [view - 2, _earlier(earlier_views, rng)], view)


def _earlier(place: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For each item, one of the `place` before it in its group, the first ones most often."""
    return np.asarray(np.arange(len(place)) - place + place * rng.random(len(place)) ** 2, int)


def _number_pages(repeats: np.ndarray, earlier_views: np.ndarray) -> np.ndarray:
    """Follow each view back to its page's first view. A query's pages are numbered as found."""
    view = np.arange(len(repeats))
    while (repeats[repeats] != repeats).any():
        repeats = repeats[repeats]
    found = np.cumsum(repeats == view)
    return found[repeats] - found[view - earlier_views]


def _times(user: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each user starts on some day of a month, and acts every second to every 20 minutes."""
    elapsed = np.cumsum(np.clip(rng.lognormal(10, 1, len(user)), 1000, 1_200_000).astype(int))
    first_event = np.arange(len(user)) - places(np.bincount(user))
    start = rng.integers(_DAYS * 86_400_000, size=user[-1] + 1)
    return _START + start[user] + elapsed - elapsed[first_event]


def numbered(prefix: str, numbers: np.ndarray) -> pa.Array:
    return pc.binary_join_element_wise(prefix, pa.array(numbers).cast(pa.string()), "")
