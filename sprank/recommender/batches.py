"""Many users' recommendations at once, by the engine that `sprank rank` uses."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from sprank.arrays import Flags, Ints, groups_of, rows_in
from sprank.engines import engine_for
from sprank.engines.interface import Ranking
from sprank.kernels.network.layout import CandidateLists
from sprank.model.space import RANKING_TOLERANCE, Space
from sprank.recommender.index import Index
from sprank.serving.query_graph import batch_of, features_of


def top_of_users(
    index: Index, names: list[str] | None, k: int, allowed: list[str] | None, excluded: list[str]
) -> pa.Table:
    """In the order of `names`, and each user's best first."""
    names = list(index.users) if names is None else names
    users = np.array([index.users.get(name, -1) for name in names], np.int64)
    walking = np.flatnonzero((users >= 0) & (np.diff(index.seed_starts)[users] > 0))
    ranking, items = _ranked(index, users[walking], k, index.open_items(allowed, excluded))
    owners, scores, counts = (
        walking[groups_of(ranking.starts)],
        ranking.scores,
        np.zeros(len(names)),
    )
    counts[walking] = np.diff(ranking.starts)
    # Only a single request ranks without seeds, and fills an allow list up with scores of 0.
    is_single = ~np.isin(np.arange(len(names)), walking)
    if allowed is not None and not index.model.floor:
        is_single |= counts < k
    kept = ~is_single[owners]
    parts = [(owners[kept], items[kept], scores[kept])]
    for at in np.flatnonzero(is_single):
        best = index.top(index.request(names[at], []), k, allowed, excluded)
        numbers = np.array([index.item_number(item) for item, _ in best], np.int64)
        parts.append((np.full(len(best), at), numbers, np.array([score for _, score in best])))
    owners, items, scores = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(owners, kind="stable")
    owners, (distinct, of_row) = owners[order], np.unique(items[order], return_inverse=True)
    return pa.table(
        {
            "user": _column(names, list(map(index.user_id, names))).take(owners),
            "item": _column(own := index.names_of(distinct), [*map(index.item_id, own)]).take(
                of_row
            ),
            "score": scores[order],
            "rank": np.arange(len(owners)) - owners.searchsorted(owners) + 1,
        }
    )


def _ranked(index: Index, users: Ints, k: int, is_open: Flags) -> tuple[Ranking, Ints]:
    """With each row's item, by the index's numbers."""
    snapshot = index.ranker._current()
    network = snapshot.network
    places = network.places(pa.chunked_array([index.names], pa.string()))
    numbers = np.empty(len(network.nodes), np.int64)
    numbers[places[places >= 0]] = np.flatnonzero(places >= 0)
    network = replace(network, adjacency=network.adjacency._replace(candidate=is_open[numbers]))
    rows, starts = rows_in(index.seed_starts, users)
    rows = rows[np.lexsort((places[index.seed_nodes[rows]], groups_of(starts)))]
    columns = {name.casefold(): cells[rows] for name, cells in index.seed_features.items()}
    features = replace(features_of(snapshot, columns, len(rows)), starts=starts)
    disliked, firsts = rows_in(index.dislike_starts, users)
    barred = places[index.disliked[disliked]].astype(np.uint32)
    lists = CandidateLists(firsts, barred, np.zeros(len(users), bool))
    seeds = places[index.seed_nodes[rows]]
    batch = batch_of(network, seeds, np.zeros(len(rows), bool), features, lists)
    space = Space(index.model)
    scored = engine_for(batch, space).score(
        batch.numbers, space.start, RANKING_TOLERANCE, judged_only=False, top=min(k, len(numbers))
    )
    scored.warnings.emit(index.model)
    return scored.ranking, numbers[scored.ranking.nodes]


def _column(names: list[str], ids: list[object]) -> pa.Array:
    """Text, where the ids are not of one type that Arrow has."""
    try:
        return pa.array(ids) if ids else pa.array([], pa.string())
    except (pa.ArrowException, OverflowError):
        return pa.array(names, pa.string())
