"""Scores for the nodes that a walk does not reach, at a cost that follows those that it does.

A floor adds the same visits to every node. A lane lists only some nodes, those with `visits` above
0: its seeds, what it reached, and any that a loss asks for. Each other node scores its holding time
times one number, so a sum over those is a total for the model, less the listed nodes' part.
"""

import numpy as np

from sprank.arrays import Flags, Floats, Indices, Ints, streak_ends
from sprank.kernels.compile import inline
from sprank.kernels.network.frontier import is_touched, list_reached, place_of, touch
from sprank.kernels.network.layout import ADDED, UNLISTED, VISITS, Chain, Floor, Walks
from sprank.kernels.precision import floor_visits
from sprank.kernels.simd.elementary import fast_log
from sprank.kernels.simd.lanes import Lanes, any_positive, column, filled, if_positive, maximum

_MOST_ON_SEEDS = 0.9
"""Of all holding times. A seed's own features can shorten its time, which would leave the scores'
sum a small difference of large numbers. So beyond this, a lane lists every node."""


def floor_on(floor: float, stays: Floats, candidate: Flags, guess: Ints | None = None) -> Floor:
    """`stays` has each node's log holding time. A `guess` at the order spares most of the sort.

    Only a ranking and the loss `top` read the order, so for other uses the guess may be empty.
    """
    with np.errstate(invalid="ignore"):  # an overflow shows in the scores
        times = np.exp(stays - stays.max())
    nodes = np.flatnonzero(candidate) if guess is None else guess[::-1]
    pairs = times[nodes].astype(complex)  # which sort by their real part, and then by the other
    pairs.imag = nodes
    pairs.sort(kind="stable")
    totals = float(times.sum()), float(times[candidate].sum())
    order, ends = pairs.imag[::-1].astype(np.uint32), streak_ends(pairs.real[::-1])
    return Floor(floor / len(times), times, *totals, order, ends)


@inline
def add_floor(chain: Chain, walks: Walks) -> tuple[Lanes, Lanes]:
    """Add it to the listed nodes' `visits`.

    Returns the others' log score at a holding time of 1, and the sum of their holding times.
    """
    floor, visits, by_lane = chain.floor, column(walks.visits, walks), column(walks.by_lane, walks)
    is_seed = column(walks.is_seed, walks)
    total = on_seeds = listed = filled(visits, 0.0)
    for place in range(walks.used[0]):
        total += visits[place]
    added = floor_visits(floor.per_node, total)
    by_lane[VISITS], by_lane[ADDED] = total, added
    for slot in range(1, walks.used[1] + 1):
        on_seeds += is_seed[slot] * floor.times[walks.seeded[slot]]
    lists_all = on_seeds - _MOST_ON_SEEDS * floor.total
    if any_positive(lists_all):
        _reach_all(chain, walks)
    for place, node in enumerate(walks.reached[: walks.used[0]]):
        own = maximum(visits[place] + is_seed[walks.slots[node]], lists_all)
        visits[place] += if_positive(own, added, 0.0)
        listed += if_positive(own, floor.times[node], 0.0)
    log_score = chain.power * fast_log(added) + chain.top_stay
    return if_positive(lists_all, -np.inf, log_score), maximum(0.0, floor.total - listed)


@inline
def is_listed(walks: Walks, at: int, node: int) -> bool:
    return is_touched(walks, node) and walks.visits[place_of(walks, node), at] != 0


@inline
def list_nodes(chain: Chain, walks: Walks, at: int, nodes: Indices) -> None:
    """List these too, in a lane that has its scores."""
    is_new = False
    for node in nodes:
        is_new |= not is_touched(walks, node)
        touch(walks, node)
    if is_new:
        _make_room(walks)
    for node in nodes:
        _list(chain, walks, at, place_of(walks, node))


@inline
def list_all(chain: Chain, walks: Walks, at: int) -> None:
    _reach_all(chain, walks)
    for place in range(walks.used[0]):
        _list(chain, walks, at, place)
    walks.by_lane[UNLISTED, at] = 0.0


@inline
def _list(chain: Chain, walks: Walks, at: int, place: int) -> None:
    if not walks.visits[place, at]:
        score = walks.by_lane[UNLISTED, at] * chain.floor.times[walks.reached[place]]
        walks.visits[place, at], walks.scores[place, at] = walks.by_lane[ADDED, at], score


@inline
def _reach_all(chain: Chain, walks: Walks) -> None:
    if walks.used[0] < len(chain.floor.times):
        for node in range(len(chain.floor.times)):
            touch(walks, np.uint32(node))
        _make_room(walks)


@inline
def _make_room(walks: Walks) -> None:
    """Take the newly touched nodes into `reached`, with no visits and no scores."""
    visits, scores, old = column(walks.visits, walks), column(walks.scores, walks), walks.used[0]
    for place in range(old):
        walks.reached_before[place] = walks.reached[place]
    list_reached(walks)
    for place in range(walks.used[0] - 1, -1, -1):
        if old and walks.reached_before[old - 1] == walks.reached[place]:
            old -= 1
            visits[place], scores[place] = visits[old], scores[old]
        else:
            visits[place] = scores[place] = 0.0
