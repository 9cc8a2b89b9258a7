"""Solve x = pi0 + A x, A = (1 - a) P^T, by pushing each node's residual along its out-edges.

At every moment x = pushed + (I - A)^-1 residual. So `pushed + residual` is within
D = |residual| (1 - a) / a of x in L1, which proves the tolerance whatever the order of the pushes.
With `pass`, a is the least of any node. With `hops`, the pushes are finitely many, with no error.

Nodes are swept in one fixed order, and a lane pushes only where its own residual is worth it. The
other lanes add exact zeros, so no query's result depends on those that walk with it.
"""

import numpy as np

from sprank.arrays import Floats, Indices, Ints
from sprank.kernels.compile import inline, kernel
from sprank.kernels.network import frontier, layout
from sprank.kernels.network.chain import Row, cell_of, row_of
from sprank.kernels.network.frontier import list_reached, next_word, touch
from sprank.kernels.network.layout import ALLOWED, EXPANDED, Chain, Seeds, Walks, residual_of
from sprank.kernels.network.pull import InEdges, pull, repays
from sprank.kernels.network.scores import (
    count_imprecise,
    error_bound,
    list_visits,
    negligible_visits,
    record_lost,
    score,
)
from sprank.kernels.network.seeds import expand, start_walks, weight_of
from sprank.kernels.network.top_k import TopK, list_top_k
from sprank.kernels.simd.elementary import fast_exp, fast_log
from sprank.kernels.simd.lanes import (
    Column,
    Lanes,
    any_positive,
    column,
    filled,
    if_positive,
    lane,
    maximum,
    multiply_add,
    no_unrolling,
    prefetch_row,
)

_NEGLIGIBLE = 1e-3
"""The residuals that are too small to push may take up this part of the allowance."""
_WORTH_PUSHING = 0.5
"""Times the mean residual for each edge. Below 1, so that some node always has more."""
_PLAIN_SWEEPS = 3
_NODES_AHEAD = 4


@kernel
def walk(
    queries: Ints,
    chain: Chain,
    seeds: Seeds,
    walks: Walks,
    best: TopK,
    one_group: bool,
    pulled: tuple[InEdges, Floats] | None = None,
) -> tuple[int, int, int]:
    """Walk a group of queries, one in each lane. Their `visits` and `scores` replace the last's.

    Unless `one_group` is set, go on while `best` has room for all that the next group could reach.
    Returns how many have walked, how many of those had no restart weight, and how many imprecise
    scores.

    Given in-edges and memory, it may `pull`. Then only `best` holds the result, and an imprecise
    query must walk again without them.
    """
    done, unweighted, imprecise, room = 0, 0, 0, len(best.nodes)
    while True:
        group = queries[done : done + len(walks.lanes)]
        _clear(chain, walks)
        start_walks(chain, seeds, group, walks)
        pushes = True
        if pulled is not None and repays(walks, pulled[0]):
            pushes, imprecise = False, imprecise + (not pull(chain, walks, pulled[0], pulled[1]))
        steepest = _walk(chain, walks, len(group), pushes, pulled)
        if chain.ranks:
            imprecise += count_imprecise(chain, walks, len(group), steepest)
        unreached = 0
        for at, query in enumerate(group):
            if best.k:
                unreached += list_top_k(chain, seeds, query, walks, at, best, np.int64(done))
            done, unweighted = done + 1, unweighted + (walks.by_lane[layout.UNWEIGHTED, at] > 0)
        walks.used[0] *= pushes  # pulling leaves nothing to clear
        room -= len(group) * walks.used[0] + unreached
        if one_group or done == len(queries) or room < len(group) * len(chain.graph.candidate):
            return done, unweighted, imprecise


@inline
def _walk(chain: Chain, walks: Walks, queries: int, pushes: bool, pulled: object) -> Lanes:
    """Returns the largest score per visit. Unless it `pushes`, the visits are listed already.

    What may be `pulled` has no gradient, so exploring is not compiled for it.
    """
    per_residual = (1 - chain.least_prob) / chain.least_prob
    # Normalising can double an error.
    column(walks.by_lane, walks)[ALLOWED] = chain.tolerance / (2 * per_residual)
    residual = unsettled = filled(residual_of(walks), 0.0)
    while True:
        if pushes:
            residual = _hop(chain, walks) if len(chain.hops) else _converge(chain, walks)
            if pulled is None and chain.explores and not len(chain.hops):
                _explore(chain, walks)
                list_reached(walks)
            unsettled = list_visits(chain, walks)
        steepest, done = score(chain, walks), True
        for at in range(queries):
            error, is_open = lane(residual, at) * per_residual, lane(unsettled, at) > 0
            if walks.by_lane[ALLOWED, at] == np.inf:
                walks.by_lane[layout.UNPROVEN, at] = error
            elif chain.stays:
                bound = error_bound(chain, walks, at, error, lane(steepest, at), is_open)
                walks.by_lane[layout.UNPROVEN, at] = error if bound > chain.tolerance else 0.0
                if bound > chain.tolerance and error > negligible_visits(chain):
                    shrink = max(chain.tolerance / bound / 2, 1e-4)
                    walks.by_lane[ALLOWED, at], done = lane(residual, at) * shrink, False
        if done:
            return steepest


@inline
def _converge(chain: Chain, walks: Walks) -> Lanes:
    """Sweep until each lane's residual is within its allowance, and return it.

    A tight tolerance needs the whole graph. There, after a few sweeps have shown the rate, a lane
    over-relaxes by Young's factor, for as long as that keeps ahead of the rate. A walk that stays
    needs `pushed` below x, so it never does. A loose tolerance can be met near the seeds, so there
    a sweep leaves the nodes that hold little for the number of their edges.

    A plain sweep lowers the residual. If it does not, underflow is the cause, and the lane stops.
    """
    allowed = column(walks.by_lane, walks)[ALLOWED]
    list_reached(walks)
    residual, cost, visits, plain = _residual_sums(chain, walks)
    negligible = allowed * (_NEGLIGIBLE / (len(chain.graph.candidate) + chain.graph.starts[-1]))
    over = rate = promised = filled(column(walks.by_lane, walks), 1.0)
    sweeps, local = 0, chain.tolerance >= layout.LOOSE
    while any_positive(residual - allowed * visits):
        least = _WORTH_PUSHING * residual / cost if local else negligible
        excess = residual - allowed * visits
        if plain:
            _sweep_plain(chain, walks, if_positive(excess, least, np.inf), over, residual)
        else:
            _sweep(chain, walks, if_positive(excess, least, np.inf), over, residual)
            list_reached(walks)
        before, sweeps = residual, sweeps + 1
        residual, cost, visits, plain = _residual_sums(chain, walks)
        stalled = if_positive(maximum(before - residual, over - 1.0), 0.0, excess)
        allowed = column(walks.by_lane, walks)[ALLOWED] = if_positive(stalled, np.inf, allowed)
        if sweeps == _PLAIN_SWEEPS and not (chain.stays or local):
            most = (1 - chain.least_prob) ** 2
            rate = if_positive(before * most - residual, residual / before, most)
            over, promised = 2.0 / (1.0 + fast_exp(0.5 * fast_log(1.0 - rate))), 4.0 * residual
        promised *= rate
        over = if_positive(residual - promised, 1.0, over)
    return residual


@inline
def _sweep(chain: Chain, walks: Walks, least: Lanes, over: Lanes, most: Lanes) -> None:
    """Push the residuals above `least` times their cost: times `over`, unless beyond `most`."""
    residual, word = residual_of(walks), next_word(walks, 0)
    while word < len(walks.touched):
        passed = np.uint64(0)
        while walks.touched[word] & ~passed:
            node, passed = frontier.next_in_word(walks, word, passed)
            excess = abs(residual[node]) - least * _cost(chain.graph, node)
            if any_positive(excess):
                _push(chain, walks, node, _take(walks, node, excess, over, most), residual)
        word = next_word(walks, word + 1)


@inline
def _sweep_plain(chain: Chain, walks: Walks, least: Lanes, over: Lanes, most: Lanes) -> None:
    """The same, once all that is reached is expanded, and no seed changes a weight."""
    residual = residual_of(walks)
    for node in walks.reached[: walks.used[0]]:
        row, excess = row_of(chain, node), abs(residual[node]) - least * _cost(chain.graph, node)
        if any_positive(excess):
            amount = _take(walks, node, excess, over, most)
            _scatter(chain, walks, row, amount * column(walks.factor, walks)[node], residual, False)


@inline
def _take(walks: Walks, node: int, excess: Lanes, over: Lanes, most: Lanes) -> Lanes:
    """Move what a node is to push from its residual to `pushed`, and return it."""
    held = residual_of(walks)[node]
    amount = if_positive(excess, if_positive(abs(held) - most, held, held * over), 0.0)
    residual_of(walks)[node] = held - amount
    column(walks.pushed, walks)[node] += amount
    return amount


@inline
def _hop(chain: Chain, walks: Walks) -> Lanes:
    """Fill `hop_visits`, and return the residual, which is 0."""
    list_reached(walks)
    for k in range(len(chain.hops) - 1):
        current = column(walks.hop_visits[k], walks)
        following = column(walks.hop_visits[k + 1], walks)
        reached = walks.reached[: walks.used[0]]
        for place in range(len(reached)):
            _look_ahead(chain, walks, k, reached[place:])
            node = reached[place]
            walks.marks[node] |= layout.INNER
            if any_positive(current[node]) or chain.explores:
                _push(chain, walks, node, current[node], following)
                if chain.ranks:
                    record_lost(chain, walks, node, current[node])
        list_reached(walks)
    return filled(residual_of(walks), 0.0)


@inline
def _push(chain: Chain, walks: Walks, node: int, amount: Lanes, out: Column) -> None:
    fresh = not walks.marks[node] & EXPANDED
    if fresh:
        expand(chain, walks, node)
    marks, sent = walks.marks[node], amount * column(walks.factor, walks)[node]
    row = row_of(chain, node)
    if marks & layout.REWEIGHTED:
        for edge in range(row.first, row.end):
            target = chain.graph.targets[edge]
            weight = weight_of(chain, walks, marks, node, cell_of(row, edge), target)
            out[target] = multiply_add(weight, sent, out[target])
            if fresh:
                touch(walks, target)
    elif fresh:  # apart, so that neither loop has a branch
        _scatter(chain, walks, row, sent, out, True)
    else:
        _scatter(chain, walks, row, sent, out, False)


@inline
def _scatter(chain: Chain, walks: Walks, row: Row, sent: Lanes, out: Column, touches: bool) -> None:
    cell = row.place
    for edge in range(row.first, row.end):
        target = chain.graph.targets[edge]
        out[target] = multiply_add(chain.cache.weights[cell], sent, out[target])
        cell += row.step
        no_unrolling()
        if touches:
            frontier.set_bit(walks.touched, np.uint64(target))
    if touches and len(walks.touched_words):
        for edge in range(row.first, row.end):
            touch(walks, chain.graph.targets[edge])
            no_unrolling()


@inline
def _look_ahead(chain: Chain, walks: Walks, k: int, coming: Indices) -> None:
    """A hop's nodes lie scattered. Fetch what leads to a far one's row, and a near one's row."""
    if len(coming) > 2 * _NODES_AHEAD:
        far, near = coming[2 * _NODES_AHEAD], coming[_NODES_AHEAD]
        prefetch_row(chain.graph.starts, far)
        prefetch_row(chain.cache.places, far)
        prefetch_row(walks.hop_visits[k], far)
        prefetch_row(walks.factor, far)
        row = row_of(chain, near)
        for line in range(np.uint64(4)):
            prefetch_row(chain.graph.targets, row.first + np.uint64(16) * line)
            cell = row.place - np.uint64(layout.GO) + np.uint64(8) * line * row.step
            prefetch_row(chain.cache.weights, cell)


@inline
def _residual_sums(chain: Chain, walks: Walks) -> tuple[Lanes, Lanes, Lanes, bool]:
    """The residuals' sum, the cost of pushing them all, and what their allowance is a part of.

    That is the sum of the visits, by which an error is divided, unless the walk stays. Last
    comes whether `_sweep_plain` applies.
    """
    total = cost = visits = filled(residual_of(walks), 0.0)
    plain = True
    for node in walks.reached[: walks.used[0]]:
        held = residual_of(walks)[node]
        total += abs(held)
        cost += if_positive(abs(held), _cost(chain.graph, node), 0.0)
        visits += held + column(walks.pushed, walks)[node] if walks.marks[node] else held
        plain &= walks.marks[node] == EXPANDED
        no_unrolling()
    return total, cost, maximum(visits * (0.0 if chain.stays else 1.0), 1.0), plain


@inline
def _cost(graph: layout.Adjacency, node: int) -> float:
    return float(graph.starts[node + np.uint64(1)] - graph.starts[node] + 1)


@inline
def _explore(chain: Chain, walks: Walks) -> None:
    """Expand every node that a path leads to, with `reached` as the queue."""
    list_reached(walks)
    (starts, targets, _), head, count = chain.graph, 0, walks.used[0]
    while head < count:
        node, head = walks.reached[head], head + 1
        if not walks.marks[node] & EXPANDED:
            for target in targets[starts[node] : starts[node + 1]]:
                if not frontier.is_touched(walks, target):
                    walks.reached[count], count = target, count + 1
                    touch(walks, target)
            expand(chain, walks, node)


@inline
def _clear(chain: Chain, walks: Walks) -> None:
    frontier.untouch_all(walks)
    for place in range(np.uint64(walks.used[0])):
        node = walks.reached[place]
        residual_of(walks)[node] = 0.0
        if walks.marks[node]:
            column(walks.factor, walks)[node] = 0.0
            if not len(chain.hops):
                column(walks.pushed, walks)[node] = 0.0
            for k in range(len(walks.hop_visits) - 1):
                column(walks.hop_visits[k], walks)[node] = 0.0
            if walks.marks[node] & (layout.REWEIGHTED | layout.SHIFTED):
                column(walks.shift, walks)[node] = 0.0
            walks.marks[node] = 0
    for slot in range(1, walks.used[1] + 1):
        walks.slots[walks.seeded[slot]], column(walks.restart_grads, walks)[slot] = 0, 0.0
        column(walks.is_seed, walks)[slot] = 0.0
        for block in range(len(walks.seed_terms)):
            column(walks.seed_terms[block], walks)[slot] = 0.0
    for row in (layout.UNWEIGHTED, layout.TOP, layout.UNPROVEN, layout.LOST):
        column(walks.by_lane, walks)[row] = 0.0
