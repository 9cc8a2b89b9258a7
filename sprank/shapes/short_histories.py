"""Training queries like the requests of visitors: with a few items, or with none."""

import numpy as np
import pyarrow as pa

from sprank.arrays import Ints
from sprank.shapes.edge_list import EdgeList
from sprank.shapes.hiding import Split
from sprank.shapes.ids import free_prefix, prefixed
from sprank.shapes.network_tables import Columns, NetworkTables, floats
from sprank.shapes.output import Tables
from sprank.shapes.request import RequestSeeds
from sprank.shapes.times import EARLIEST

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

    A user's latest items are the basket, and the earlier ones are no candidates. A user who is
    new in the hidden pairs shows some of those, without their times or numbers.
    """
    whole, train, ids = split.whole, split.train, split.whole.rows.ids
    is_label = split.hidden & train.is_node[whole.target]
    owners, hidden = whole.source[is_label], whole.target[is_label]
    random, requests = np.random.default_rng(seed), RequestSeeds(train)
    items = np.flatnonzero(train.is_node[whole.rows.users :]) + whole.rows.users
    most = max(2 * MOST_ALLOWED_ROWS // len(items), len(LENGTHS)) if among_copies else MOST_QUERIES
    users = _users(np.unique(owners), train.degrees, random)[: min(most, MOST_QUERIES)]
    queries = prefixed(ids.take(users), free_prefix("short", ids[: whole.rows.users]))
    parts = []
    for turn, (user, query) in enumerate(zip(users, queries, strict=True)):
        labels = hidden[slice(*owners.searchsorted([user, user + 1]))]
        earlier = _latest_first(requests.rows_of(user), random)
        basket = earlier if len(earlier) else random.permutation(labels)[1:]
        basket = basket[: LENGTHS[turn % len(LENGTHS)]]
        if len(basket):
            nodes, features = requests.seeds(user, basket[::-1], keeps_history=False)
        else:  # every second one is not even known by its categories
            nodes = network.categories.category[network.categories.member == user]
            nodes, features = nodes[: 0 if turn % 4 else None], {}
        seeds = network.seed_table(
            pa.repeat(query, len(nodes)), nodes, _like(seeds_like, features, len(nodes))
        )
        barred, labels = np.setdiff1d(earlier, basket), np.setdiff1d(labels, basket)
        listed = np.union1d(items, barred) if among_copies and not len(basket) else barred
        parts.append(
            {
                "seeds": seeds,
                "labels": _table(query, ids.take(labels), label=np.ones(len(labels), np.int8)),
                "candidates": _table(query, ids.take(listed), candidate=~np.isin(listed, barred)),
            }
        )
    return parts


def _users(labelled: Ints, degrees: Ints, random: np.random.Generator) -> Ints:
    users = random.permutation(labelled)
    new, returning = users[degrees[users] == 0], users[degrees[users] > 0]
    wanted = max(int(LEAST_SHARE * len(returning)), min(len(new), len(returning)))
    return np.concatenate([new, returning])[:wanted]


def _latest_first(rows: EdgeList, random: np.random.Generator) -> Ints:
    """The distinct items. Those of one moment are in random order."""
    items, of_row = np.unique(rows.target, return_inverse=True)
    latest = np.full(len(items), EARLIEST)
    np.maximum.at(latest, of_row, 0 if rows.time is None else rows.time)
    return items[np.lexsort((random.permutation(len(items)), latest))[::-1]]


def _like(seeds: pa.Schema, features: Columns, count: int) -> Columns:
    """A column that is empty in the other seeds stays so, and one that is not given is 0."""
    zeros = floats(np.zeros(count))
    return {
        own.name: pa.nulls(count) if own.type == pa.null() else features.get(own.name, zeros)
        for own in list(seeds)[3:]
    }


def _table(query: pa.Scalar, nodes: pa.Array, **columns: np.ndarray) -> pa.Table:
    return pa.table({"query": pa.repeat(query, len(nodes)), "node": nodes, **columns})
