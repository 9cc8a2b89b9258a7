"""Training queries like the requests of visitors: with a few items, or with none."""

import numpy as np
import pyarrow as pa

from sprank.arrays import Flags, Ints
from sprank.shapes.hiding import Split
from sprank.shapes.ids import free_prefix, prefixed
from sprank.shapes.network_tables import NetworkTables, floats
from sprank.shapes.output import Tables
from sprank.shapes.request import RequestSeeds

LENGTHS = 0, 1, 0, 2, 0, 4, 0, 8
"""How many items they have, in turn."""
LEAST_SHARE, MOST_QUERIES = 0.25, 2000
"""The share is of the users who have labels. New users, as many as those again, may raise it."""
MOST_ALLOWED_ROWS = 500_000
"""In one copy's lists of its own items."""


def short_histories(
    split: Split, network: NetworkTables, seeds_like: pa.Schema, seed: int, among_copies: bool
) -> list[Tables]:
    """Seeds, labels and candidates, in parts. No such query is a node, as a visitor is none.

    A user who is new in the hidden pairs shows the first of them, and the rest are the labels.
    Another shows the latest items that the graph has, and the earlier ones are no candidates.
    """
    whole, train = split.whole, split.train
    is_label = split.hidden & train.is_node[whole.target]
    random, requests = np.random.default_rng(seed), RequestSeeds(train)
    items = np.flatnonzero(train.is_node[whole.rows.users :]) + whole.rows.users
    most = max(2 * MOST_ALLOWED_ROWS // len(items), len(LENGTHS)) if among_copies else MOST_QUERIES
    users = _users(split, is_label, random)[: min(most, MOST_QUERIES)]
    ids, of_users = whole.rows.ids, whole.rows.ids[: whole.rows.users]
    queries = prefixed(ids.take(users), free_prefix("short", of_users))
    rows = whole.rows[np.isin(whole.rows.source, users) & is_label[whole.of_row]]
    parts = []
    for turn, (user, query) in enumerate(zip(users, queries, strict=True)):
        later, earlier = rows[rows.source == user], requests.rows_of(user)
        length, labels = LENGTHS[turn % len(LENGTHS)], np.unique(later.target)
        if len(earlier.target):
            own, shown = earlier, _in_order(earlier.target, earlier.time, random)[::-1][:length]
        else:
            own = later
            shown = _in_order(later.target, later.time, random)[: min(length, len(labels) - 1)]
        if len(shown):
            nodes, features = requests.seeds(user, own[np.isin(own.target, shown)])
        else:  # every second one is not even known by its categories
            nodes = network.categories.category[network.categories.member == user]
            nodes = nodes[: 0 if turn % 4 else None]
            features = dict.fromkeys(seeds_like.names[3:], floats(np.zeros(len(nodes))))
        allowed = items if among_copies and not len(shown) else items[:0]
        barred, labels = np.setdiff1d(earlier.target, shown), np.setdiff1d(labels, shown)
        listed = np.concatenate([np.setdiff1d(allowed, barred), barred])
        parts.append(
            {
                "seeds": network.seed_table(pa.repeat(query, len(nodes)), nodes, features),
                "labels": _table(query, ids.take(labels), label=np.ones(len(labels), np.int8)),
                "candidates": _table(query, ids.take(listed), candidate=~np.isin(listed, barred)),
            }
        )
    return parts


def _users(split: Split, is_label: Flags, random: np.random.Generator) -> Ints:
    users = random.permutation(np.unique(split.whole.source[is_label]))
    is_new = split.train.degrees[users] == 0
    new, returning = users[is_new], users[~is_new]
    wanted = max(int(LEAST_SHARE * len(returning)), min(len(new), len(returning)))
    return np.concatenate([new, returning])[:wanted]


def _in_order(items: Ints, time: Ints | None, random: np.random.Generator) -> Ints:
    """The distinct items by their first time. Those of one moment are in random order."""
    distinct, of_row = np.unique(items, return_inverse=True)
    first = np.zeros(len(distinct), np.int64)
    if time is not None:
        first += time.max()
        np.minimum.at(first, of_row, time)
    return distinct[np.lexsort((random.permutation(len(distinct)), first))]


def _table(query: pa.Scalar, nodes: pa.Array, **columns: np.ndarray) -> pa.Table:
    return pa.table({"query": pa.repeat(query, len(nodes)), "node": nodes, **columns})
