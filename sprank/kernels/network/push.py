"""Solve x = pi0 + A x, A = (1 - a) P^T, by pushing each node's residual along its out-edges.

At every moment x = pushed + (I - A)^-1 residual. So `pushed + residual` is within
D = |residual| (1 - a) / a of x in L1, which proves the tolerance whatever the order of the pushes.
With `pass`, a is the least of any node. With `hops`, there are just so many pushes, and no error.

Nodes are swept in one fixed order, and a lane pushes only where its own residual is worth it. The
other lanes add exact zeros, so no query's result depends on those that walk with it.
"""

import numpy as np

from sprank.arrays import Indices, Ints
from sprank.kernels.compile import inline, kernel
from sprank.kernels.network.best import Shortlists, shortlist
from sprank.kernels.network.doubts import count_doubtful, record_lost
from sprank.kernels.network.frontier import (
    is_touched,
    list_reached,
    next_in_word,
    next_word,
    set_bit,
    touch,
    untouch_all,
)
from sprank.kernels.network.layout import (
    ALLOWED,
    EXPANDED,
    GO,
    HELD,
    LOOSE,
    LOST,
    SHIFTED,
    STEERED,
    TOP,
    UNPROVEN,
    UNWEIGHTED,
    Point,
    Seeds,
    Walks,
    Wiring,
    lanes,
    residual_of,
)
from sprank.kernels.network.rows import Row, cell_of, row_of
from sprank.kernels.network.scores import error_bound, floor_of, score
from sprank.kernels.network.weights import expand, plant, weight_of
from sprank.kernels.simd.elementary import fast_exp, fast_log
from sprank.kernels.simd.lanes import (
    Column,
    Lanes,
    any_positive,
    filled,
    if_positive,
    lane,
    maximum,
    multiply_add,
)
from sprank.kernels.simd.memory import fetch

_NEGLIGIBLE = 1e-3
"""The residuals that are too small to push may take up this part of the allowance."""
_WORTH_PUSHING = 0.5
"""Times the mean residual for each edge. Below 1, so that some node always has more."""
_PLAIN_SWEEPS = 3
_NODES_AHEAD = 4


@kernel
def walk(
    wiring: Wiring, point: Point, seeds: Seeds, queries: Ints, walks: Walks, best: Shortlists
) -> tuple[int, int, int]:
    """Walk a query in each lane, and fill `visits` and `scores` in place of those before.

    If `best` wants any, list them, and go on with more queries while it has room for all that they
    could reach. Returns how many have walked, how many of those have no restart weight, and
    how many have doubtful scores.
    """
    done, unweighted, doubtful, room = 0, 0, 0, len(best.nodes)
    while True:
        group = queries[done : done + len(walks.lanes)]
        steepest = _walk(wiring, point, seeds, group, walks)
        if point.ranks:
            doubtful += count_doubtful(wiring, point, walks, len(group), steepest)
        for at, query in enumerate(group):
            if len(best.heap):
                first = best.starts[done]
                best.starts[done + 1] = shortlist(wiring, seeds, query, walks, at, best, first)
            done, unweighted = done + 1, unweighted + (walks.by_lane[UNWEIGHTED, at] > 0)
        room -= len(group) * walks.used[0]
        if done == len(queries) or room < len(group) * len(wiring.candidate):
            return done, unweighted, doubtful


@inline
def _walk(wiring: Wiring, point: Point, seeds: Seeds, queries: Ints, walks: Walks) -> Lanes:
    """Returns the largest score per visit."""
    _clear(point, walks)
    plant(point, seeds, queries, walks)
    per_residual = (1 - point.least_prob) / point.least_prob
    # Normalising can double an error.
    lanes(walks.by_lane, walks)[ALLOWED] = point.tolerance / (2 * per_residual)
    while True:
        residual = (
            _hop(wiring, point, walks) if len(point.hops) else _converge(wiring, point, walks)
        )
        if point.explores and not len(point.hops):
            _explore(wiring, point, walks)
            list_reached(walks)
        steepest, unsettled = score(point, walks)
        done = True
        for at in range(len(queries)):
            error, is_open = lane(residual, at) * per_residual, lane(unsettled, at) > 0
            if walks.by_lane[ALLOWED, at] == np.inf:
                walks.by_lane[UNPROVEN, at] = error
            elif point.stays:
                bound = error_bound(point, walks, at, error, lane(steepest, at), is_open)
                walks.by_lane[UNPROVEN, at] = error if bound > point.tolerance else 0.0
                if bound > point.tolerance and error > floor_of(point):
                    shrink = max(point.tolerance / bound / 2, 1e-4)
                    walks.by_lane[ALLOWED, at], done = lane(residual, at) * shrink, False
        if done:
            return steepest


@inline
def _converge(wiring: Wiring, point: Point, walks: Walks) -> Lanes:
    """Sweep until each lane's residual is within its allowance, and return it.

    A tight tolerance needs the whole graph. There, after a few sweeps have shown the rate, a lane
    over-relaxes by Young's factor, for as long as that keeps ahead of the rate. A walk that stays
    needs `pushed` below x, so it never does. A loose tolerance can be met near the seeds, so there
    a sweep leaves the nodes that hold little for the number of their edges.

    A plain sweep lowers the residual. If it does not, underflow has the upper hand: the lane stops.
    """
    allowed = lanes(walks.by_lane, walks)[ALLOWED]
    residual, cost, visits = _survey(wiring, point, walks)
    negligible = allowed * (_NEGLIGIBLE / (len(wiring.candidate) + wiring.starts[-1]))
    over = rate = promised = filled(lanes(walks.by_lane, walks), 1.0)
    sweeps, local = 0, point.tolerance >= LOOSE
    while any_positive(residual - allowed * visits):
        least = _WORTH_PUSHING * residual / cost if local else negligible
        excess = residual - allowed * visits
        _sweep(wiring, point, walks, if_positive(excess, least, np.inf), over, residual)
        before, sweeps = residual, sweeps + 1
        residual, cost, visits = _survey(wiring, point, walks)
        stalled = if_positive(maximum(before - residual, over - 1.0), 0.0, excess)
        allowed = lanes(walks.by_lane, walks)[ALLOWED] = if_positive(stalled, np.inf, allowed)
        if sweeps == _PLAIN_SWEEPS and not (point.stays or local):
            most = (1 - point.least_prob) ** 2
            rate = if_positive(before * most - residual, residual / before, most)
            over, promised = 2.0 / (1.0 + fast_exp(0.5 * fast_log(1.0 - rate))), 4.0 * residual
        promised *= rate
        over = if_positive(residual - promised, 1.0, over)
    return residual


@inline
def _sweep(
    wiring: Wiring, point: Point, walks: Walks, least: Lanes, over: Lanes, most: Lanes
) -> None:
    """Push the residuals above `least` times their cost: times `over`, unless beyond `most`."""
    residual, word = residual_of(walks), next_word(walks, 0)
    while word < len(walks.touched):
        passed = np.uint64(0)
        while walks.touched[word] & ~passed:
            node, passed = next_in_word(walks, word, passed)
            held = residual[node]
            excess = abs(held) - least * _cost(wiring, node)
            if any_positive(excess):
                amount = if_positive(excess, if_positive(abs(held) - most, held, held * over), 0.0)
                residual[node] = held - amount
                lanes(walks.pushed, walks)[node] += amount
                _push(wiring, point, walks, node, amount, residual)
        word = next_word(walks, word + 1)


@inline
def _hop(wiring: Wiring, point: Point, walks: Walks) -> Lanes:
    """Fill `waves`. There is no error."""
    list_reached(walks)
    for k in range(len(point.hops) - 1):
        wave, following = lanes(walks.waves[k], walks), lanes(walks.waves[k + 1], walks)
        reached = walks.reached[: walks.used[0]]
        for place in range(len(reached)):
            _look_ahead(wiring, point, walks, k, reached[place:])
            node = reached[place]
            walks.marks[node] |= HELD
            if any_positive(wave[node]) or point.explores:
                _push(wiring, point, walks, node, wave[node], following)
                if point.ranks:
                    record_lost(point, walks, node, wave[node])
        list_reached(walks)
    return filled(residual_of(walks), 0.0)


@inline
def _push(
    wiring: Wiring, point: Point, walks: Walks, node: int, amount: Lanes, out: Column
) -> None:
    fresh = not walks.marks[node] & EXPANDED
    if fresh:
        expand(wiring, point, walks, node)
    marks, sent = walks.marks[node], amount * lanes(walks.factor, walks)[node]
    row = row_of(wiring, point, node)
    if marks & STEERED:
        for edge in range(row.first, row.end):
            target = wiring.targets[edge]
            weight = weight_of(point, walks, marks, node, cell_of(row, edge), target)
            out[target] = multiply_add(weight, sent, out[target])
            if fresh:
                touch(walks, target)
    elif fresh:  # apart, so that neither loop has a branch
        _scatter(wiring, point, walks, row, sent, out, True)
    else:
        _scatter(wiring, point, walks, row, sent, out, False)


@inline
def _scatter(
    wiring: Wiring, point: Point, walks: Walks, row: Row, sent: Lanes, out: Column, touches: bool
) -> None:
    cell = row.place
    for edge in range(row.first, row.end):
        target = wiring.targets[edge]
        out[target] = multiply_add(point.rows.weights[cell], sent, out[target])
        cell += row.step
        if touches:
            set_bit(walks.touched, np.uint64(target))
    if touches and len(walks.touched_words):
        for edge in range(row.first, row.end):
            touch(walks, wiring.targets[edge])


@inline
def _look_ahead(wiring: Wiring, point: Point, walks: Walks, k: int, coming: Indices) -> None:
    """A hop's nodes lie scattered. Fetch what leads to a far one's row, and a near one's row."""
    if len(coming) > 2 * _NODES_AHEAD:
        far, near = coming[2 * _NODES_AHEAD], coming[_NODES_AHEAD]
        fetch(wiring.starts, far)
        fetch(point.rows.places, far)
        fetch(walks.waves[k], far)
        fetch(walks.factor, far)
        row = row_of(wiring, point, near)
        for line in range(np.uint64(4)):
            fetch(wiring.targets, row.first + np.uint64(16) * line)
            fetch(point.rows.weights, row.place - np.uint64(GO) + np.uint64(8) * line * row.step)


@inline
def _survey(wiring: Wiring, point: Point, walks: Walks) -> tuple[Lanes, Lanes, Lanes]:
    """The residuals' sum, the cost of pushing them all, and what their allowance is a part of.

    That is the sum of the visits, by which an error is divided, unless the walk stays.
    """
    total = cost = visits = filled(residual_of(walks), 0.0)
    list_reached(walks)
    for node in walks.reached[: walks.used[0]]:
        held = residual_of(walks)[node]
        total, cost = total + abs(held), cost + if_positive(abs(held), _cost(wiring, node), 0.0)
        visits += held + lanes(walks.pushed, walks)[node] if walks.marks[node] else held
    return total, cost, maximum(visits * (0.0 if point.stays else 1.0), 1.0)


@inline
def _cost(wiring: Wiring, node: int) -> float:
    return float(wiring.starts[node + np.uint64(1)] - wiring.starts[node] + 1)


@inline
def _explore(wiring: Wiring, point: Point, walks: Walks) -> None:
    """Expand every node that a path leads to, with `reached` as the queue."""
    list_reached(walks)
    head, count = 0, walks.used[0]
    while head < count:
        node, head = walks.reached[head], head + 1
        if not walks.marks[node] & EXPANDED:
            for target in wiring.targets[wiring.starts[node] : wiring.starts[node + 1]]:
                if not is_touched(walks, target):
                    walks.reached[count], count = target, count + 1
                    touch(walks, target)
            expand(wiring, point, walks, node)


@inline
def _clear(point: Point, walks: Walks) -> None:
    untouch_all(walks)
    for place in range(np.uint64(walks.used[0])):
        node = walks.reached[place]
        residual_of(walks)[node] = 0.0
        if walks.marks[node]:
            lanes(walks.factor, walks)[node] = 0.0
            if not len(point.hops):
                lanes(walks.pushed, walks)[node] = 0.0
            for k in range(len(walks.waves) - 1):
                lanes(walks.waves[k], walks)[node] = 0.0
            if walks.marks[node] & (STEERED | SHIFTED):
                lanes(walks.shift, walks)[node] = 0.0
            walks.marks[node] = 0
    for slot in range(1, walks.used[1] + 1):
        walks.slots[walks.seeded[slot]], lanes(walks.restart_slopes, walks)[slot] = 0, 0.0
        for block in range(len(walks.seed_terms)):
            lanes(walks.seed_terms[block], walks)[slot] = 0.0
    for row in (UNWEIGHTED, TOP, UNPROVEN, LOST):
        lanes(walks.by_lane, walks)[row] = 0.0
