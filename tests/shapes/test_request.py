"""A request's seeds are the rows that `build` writes for that user, bit for bit."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pytest

from sprank import from_interactions
from sprank.shapes.networks import Log
from sprank.shapes.options import BuildOptions
from sprank.shapes.request import RequestSeeds
from tests.shapes.test_networks import START, synthetic

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::RuntimeWarning")]


def log_of(timed):
    """Synthetic, with repeats, gaps, and a column whose name is taken."""
    rows = synthetic().rename(columns={"a": "user", "b": "item"})
    rows = rows.assign(own=rows.rating / 3, time=rows.time.mask(rows.index % 50 == 0))
    rows["rating"] = rows.rating.mask((rows.item == "3") | (rows.index % 7 == 0))
    return rows if timed else rows.drop(columns="time")


@pytest.mark.parametrize("timed", [True, False])
@pytest.mark.parametrize(("user", "keeps_history"), [("5", True), ("5", False), ("!new", True)])
def test_a_basket_gives_the_seeds_of_a_log_that_ends_with_it(user, keeps_history, timed):
    rows, basket = log_of(timed), ["7", "3", "11", "7", "2", "12"]
    kept = rows if keeps_history else rows[rows.user != user]
    clicks = pd.DataFrame({"user": user, "item": basket, "time": START + 500 + np.arange(6)})
    is_old = clicks.item.isin(kept.item[kept.user == user])
    for name in "rating", "own":
        clicks[name] = np.where(is_old, np.nan, rows[name].mean())
    later = pd.concat([kept, clicks if timed else clicks.drop(columns="time")], ignore_index=True)
    seeds = from_interactions(later, hide=0)["all"]["seeds"].filter(pc.field("query") == user)

    pairs = Log.read([pa.table(rows)], BuildOptions("interactions")).pairs
    ids, users = pairs.rows.ids.to_pylist(), pairs.rows.users
    items, features = RequestSeeds(pairs).seeds(
        ids.index(user) if user in ids else -1,
        np.array([ids.index(item, users) for item in basket]),
        keeps_history,
    )
    assert [ids[item] for item in items] == seeds["node"].to_pylist()
    assert list(features) == seeds.column_names[3:]
    for name, cells in features.items():
        assert cells.to_pylist() == seeds[name].to_pylist(), name
