"""Which pairs are hidden, in how many copies, and the short histories beside them."""

import logging

import numpy as np
import pandas as pd
import pytest

from sprank import InputError, from_interactions, from_links
from tests.shapes.test_networks import START, pairs_of

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::RuntimeWarning")]


def shop(users=100, each=15, returning=True):
    """Synthetic. Users arrive one after another, and come back for a long time or never."""
    rng = np.random.default_rng(0)
    user = np.repeat(np.arange(users), each)
    item = np.concatenate([rng.choice(60, each, replace=False) for _ in range(users)])
    moment = user + rng.random(len(user)) * (users - user + 5 if returning else 0.5)
    rows = pd.DataFrame({"user": [f"u{n}" for n in user], "item": [f"i{n}" for n in item]})
    return rows.assign(
        time=START + moment.argsort().argsort(), rating=rng.integers(1, 6, len(rows))
    )


def copies(table):
    """By the copy's number, the pairs of the first two columns, without short histories."""
    found = {}
    for first, second in pairs_of(table):
        prefix = first[:6] if first.startswith("draw") else ""
        assert second.startswith("draw") == bool(prefix)
        if "short:" not in first:
            own = first.removeprefix(prefix), second.removeprefix(prefix)
            found.setdefault(int(prefix[4:5] or 1), set()).add(own)
    return found


def as_pairs(rows):
    return set(zip(rows.user, rows.item, strict=True))


def test_each_users_latest_are_hidden_and_later_copies_go_back_in_time():
    rows = shop().sort_values("time")
    train, place = from_interactions(rows, hide_by="user", draws=3)["train"], rows.groupby("user")
    place = place.cumcount()
    for copy, (kept, end) in enumerate([(12, 15), (10, 12), (8, 10)], 1):
        assert copies(train["seeds"])[copy] == as_pairs(rows[place < kept])
        assert copies(train["labels"])[copy] == as_pairs(rows[(kept <= place) & (place < end)])


@pytest.mark.parametrize("hide_by", ["time", "user", "random"])
def test_a_copy_is_the_network_of_its_own_rows(hide_by):
    rows = shop()
    train = from_interactions(rows, hide_by=hide_by, draws=3)["train"]
    labels, seeds = copies(train["labels"]), copies(train["seeds"])
    assert sum(map(len, labels.values())) == len(set.union(*labels.values()))
    for copy, prefix in enumerate(["", "draw2:", "draw3:"], 1):
        assert not labels[copy] & seeds[copy]
        own = rows[[pair in seeds[copy] for pair in zip(rows.user, rows.item, strict=True)]]
        for name, alone in from_interactions(own, hide=0)["all"].items():
            alone, found = alone.to_pandas(), train[name].to_pandas()
            for column in alone.columns.intersection(["query", "node", "source", "target"]):
                alone[column] = prefix + alone[column]
            found = found[found.iloc[:, 0].isin(alone.iloc[:, 0])].reset_index(drop=True)
            pd.testing.assert_frame_equal(found, alone)


@pytest.mark.parametrize("hide_by", ["time", "user"])
def test_what_hidden_rows_hold_reaches_no_training_table(hide_by):
    rows = shop().sort_values("time")
    by_user = rows.groupby("user").cumcount() >= 12
    late = by_user if hide_by == "user" else rows.time >= START + 1200
    changed = rows.assign(rating=rows.rating.mask(late, 99))
    changed.loc[late, "time"] = START + 9000 + np.random.default_rng(1).permutation(late.sum())
    before, after = (from_interactions(own, hide_by=hide_by) for own in (rows, changed))
    assert any("short:" in query for query in before["train"]["seeds"]["query"].to_pylist())
    assert before["train"] == after["train"]
    assert before["all"] != after["all"]


@pytest.mark.parametrize("hide_by", ["time", "user", "random"])
def test_the_order_of_rows_does_not_matter_even_among_ties(hide_by):
    rows = shop().assign(time=lambda own: own.time // 300 * 300)
    built = from_interactions(rows, hide_by=hide_by)
    assert from_interactions(rows.sample(frac=1, random_state=0), hide_by=hide_by) == built


@pytest.mark.parametrize(
    ("rows", "hide_by", "why"),
    [
        (shop(), "time", "a cut in time leaves labels for"),
        (shop(returning=False), "user", "a cut in time leaves labels for 0 queries only"),
        (shop().drop(columns="time"), "random", "there are no times"),
    ],
)
def test_the_default_follows_from_the_log_and_is_explained(caplog, rows, hide_by, why):
    with caplog.at_level(logging.INFO, "sprank"):
        built = from_interactions(rows)
    assert f"Chose hide_by='{hide_by}', since {why}" in caplog.text
    assert built == from_interactions(rows, hide_by=hide_by, draws=5)


def test_short_histories_are_baskets_whose_labels_are_hidden_pairs():
    rows = shop()
    train = from_interactions(rows, hide_by="time", draws=2)["train"]
    seeds, labels, lists = (train[n].to_pandas() for n in ("seeds", "labels", "candidates"))
    early, lengths = rows[rows.time < START + 1200].sort_values("time"), set()
    for query, own in labels[labels["query"].str.startswith("short:")].groupby("query"):
        basket = seeds[seeds["query"] == query].sort_values("log_items_back", ascending=False)
        had, listed = list(early.item[early.user == query[6:]]), lists[lists["query"] == query]
        hidden = set(rows.item[rows.user == query[6:]]) - set(had)
        assert set(own.node) == hidden - set(basket.node)
        if had:
            assert list(basket.node) == had[len(had) - len(basket) :]
        else:
            assert set(basket.node) < hidden
        assert set(listed.node[~listed.candidate]) == set(had) - set(basket.node)
        assert set(listed.node[listed.candidate]) == (
            set() if len(basket) else {*early.item} - {*had}
        )
        lengths.add((len(basket), bool(had)))
    assert {length for length, _ in lengths} >= {0, 1, 2, 4}
    assert {known for _, known in lengths} == {True, False}


def test_one_draw_is_a_plain_split():
    rows = shop()
    train = from_interactions(rows, hide_by="time", draws=1)["train"]
    early, late = rows[rows.time < START + 1200], rows[rows.time >= START + 1200]
    assert list(train) == ["nodes", "edges", "seeds", "labels"]
    assert pairs_of(train["seeds"]) == as_pairs(early)
    assert pairs_of(train["labels"]) == as_pairs(late[late.user.isin(early.user)])


def test_links_have_draws_too_and_no_id_is_taken_for_a_copy():
    rows = shop().rename(columns={"user": "source", "item": "target"}).replace("i1", "draw2:i2")
    nodes = from_links(rows, draws=2)["train"]["nodes"]["node"].to_pylist()
    assert len(set(nodes)) == len(nodes)
    assert {"i2", "draw2:i2", "draw2::i2", "draw2::draw2:i2"} <= set(nodes)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (shop().drop(columns="time"), {"hide_by": "user"}, "there are no times"),
        (shop().assign(time=START), {"hide_by": "time"}, "all pairs first occur at one time"),
        (shop(each=1), {"hide_by": "user"}, "no user has two timed pairs"),
        (shop(each=3), {"hide_by": "user", "draws": 3}, "After 2 draws nothing is left"),
        (shop(), {"draws": 101}, "from 1 to 100"),
    ],
)
def test_a_split_that_cannot_be_made_is_refused(rows, options, message):
    with pytest.raises(InputError, match=message):
        from_interactions(rows, **options)
