import pickle
import threading
import uuid
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse
from sklearn.metrics.pairwise import linear_kernel

from sprank import InputError, Recommender, SupervisedPageRank, from_interactions
from tests.shapes.test_networks import START

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::RuntimeWarning")]

QUICK = {"method": "lbfgs", "link": "exp", "loss": "listwise", "l2": 0.01, "steps": 8, "stay": True}


def synthetic():
    """Each user keeps to one of three genres, within which the low ids are popular."""
    rng = np.random.default_rng(0)
    user = rng.integers(0, 120, 1800)
    item = 3 * (rng.random(1800) ** 2 * 30).astype(int) + (user + (rng.random(1800) < 0.05)) % 3
    rows = pd.DataFrame({"user": user, "item": item, "time": START + np.arange(1800)})
    items = pd.DataFrame({"item": range(96), "price": rng.random(96)})
    users = pd.DataFrame({"user": range(123)})
    return (
        rows.assign(rating=rng.integers(1, 21, 1800)),
        items.assign(genres=[[f"g{n % 3}"] for n in range(96)]),
        users.assign(club=[f"c{n % 3}" for n in range(123)]),
    )


ROWS, ITEMS, USERS = synthetic()
OPTIONS = {"items": ITEMS, "users": USERS, "dislike": "rating=1"}


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    train, folder = from_interactions(ROWS, **OPTIONS)["train"], tmp_path_factory.mktemp("models")
    for name, own in {
        "floor": {"floor": True, "hops": 2, "pass_": True, "transforms": ["rank"]},
        "endless": {},
        "short": {"hops": 1},
    }.items():
        SupervisedPageRank(**QUICK, **own).fit(train).save(folder / f"{name}.json")
    return {file.stem: file for file in folder.iterdir()}


@pytest.fixture(scope="module")
def shop(models):
    return Recommender(ROWS, model=models["floor"], **OPTIONS)


def answers(shop):
    asked = {"user": 7}, {"user": 121}, {"user": 500}, {"items": [4, 1]}, {"user": 7, "items": [5]}
    return [*(shop.recommend(**own) for own in asked), shop.similar(4), shop.recommend_all()]


@pytest.mark.parametrize("name", ["floor", "endless"])
def test_it_equals_rank_on_the_whole_network(sprank, tmp_path, models, name):
    for file, table in {"rows": ROWS, "items": ITEMS, "users": USERS}.items():
        table.to_parquet(tmp_path / file)
    flags = "--items", tmp_path / "items", "--users", tmp_path / "users", "--dislike", "rating=1"
    sprank("build", tmp_path / "rows", "--shape=interactions", "--out", tmp_path / "data", *flags)
    sprank(
        "rank", tmp_path / "data/all", models[name], "--top=5", "--out", tmp_path / "top.parquet"
    )
    ranked = pd.read_parquet(tmp_path / "top.parquet").astype({"query": int, "node": int})
    shop = Recommender(tmp_path / "rows", model=models[name], **OPTIONS)
    assert ranked["query"].nunique() == 123
    for user, own in ranked.groupby("query"):
        assert shop.recommend(user, 5) == list(zip(own.node, own.score, strict=True))
    assert shop.recommend_all(k=5).to_pandas().to_numpy().tolist() == ranked.to_numpy().tolist()


@pytest.mark.parametrize("name", ["floor", "endless", "short"])
@pytest.mark.parametrize("lists", [{}, {"allow": [*range(0, 96, 7), "x"], "exclude": [7, 0]}])
def test_a_batch_equals_single_requests(models, name, lists):
    shop, users = Recommender(ROWS, model=models[name], **OPTIONS), [9, 500, 122, *range(9)]
    singly = [
        {"user": user, "item": item, "score": score, "rank": rank}
        for user in users
        for rank, (item, score) in enumerate(shop.recommend(user, 4, **lists), 1)
    ]
    for threads in 1, 3:
        assert shop.recommend_all(users, 4, threads=threads, **lists).to_pylist() == singly
    assert len(shop.recommend_all([])) == 0


def test_fit_learns_tastes_new_items_and_what_to_show_a_stranger():
    shop = Recommender(ROWS, **OPTIONS).fit()
    top = shop.recommend_all(range(120), 3).to_pandas()
    assert (top.user % 3 == top.item % 3).mean() > 0.9
    assert not set(zip(top.user, top.item, strict=True)) & {*zip(ROWS.user, ROWS.item, strict=True)}
    assert {item % 3 for item, _ in shop.recommend(items=[1, 4], k=3)} == {1}
    assert {item for item, _ in shop.recommend(2, 2, allow=range(90, 96))} == {92, 95}
    assert {item % 3 for item, _ in shop.recommend(121, 3)} == {1}
    assert max(item for item, _ in shop.recommend(k=3)) < 12
    assert shop.recommend("nobody") == shop.recommend()
    assert "stay" in shop.weights_


def test_without_a_floor_a_stranger_gets_what_is_popular_lately(models):
    liked = ROWS[ROWS.groupby(["user", "item"]).rating.transform("min") > 1]
    counts = np.exp(10 * (liked.time.rank(pct=True) - 1)).groupby(liked.item).sum()
    expected = (counts / counts.sum()).drop(0).nlargest(5)
    found = Recommender(ROWS, model=models["endless"], **OPTIONS).recommend(k=5, exclude=[0])
    assert [item for item, _ in found] == list(expected.index)
    assert [score for _, score in found] == pytest.approx(list(expected))


def test_a_dislike_is_neither_recommended_nor_recommended_from(shop):
    user, item = ROWS[ROWS.rating == 1].iloc[0][["user", "item"]]
    assert item not in dict(shop.recommend(user, 96))
    assert shop.recommend(user, items=[item]) == shop.recommend(user)


def test_an_unknown_item_is_dropped_from_a_basket(shop):
    with pytest.warns(RuntimeWarning, match="Dropped 1 unknown item from the basket, such as 'x'"):
        assert shop.recommend(items=[4, "x", 1]) == shop.recommend(items=[4, 1])
    assert shop.recommend(items=[4, 1]) != shop.recommend(items=[1, 4])
    assert shop.recommend(items=["user:7"]) == shop.recommend(items=[]) == shop.recommend()


@pytest.mark.parametrize("fit", [True, False])
def test_three_rows(fit):
    shop = Recommender({"user": ["u1", "u2", "u2"], "item": ["a", "a", "b"]})
    with pytest.warns(RuntimeWarning, match="PageRank"):
        found = (shop.fit() if fit else shop).recommend(user="u1", allow=["a", "b", "zz"])
    assert [item for item, _ in found] == ["b"]
    assert shop.recommend(user="u1", allow=[]) == []


def test_similar_items_by_a_shrunk_cosine(models):
    has = pd.crosstab(ROWS.item, ROWS.user).clip(upper=1)
    shared = pd.DataFrame(linear_kernel(has), has.index, has.index)
    expected = shared[40] / (np.sqrt(np.diag(shared) * shared[40][40]) + 5)
    found = dict(Recommender(ROWS, model="pagerank").similar(40, 200))
    assert found == pytest.approx(expected[expected > 0].drop(40).to_dict())
    assert list(found.values()) == sorted(found.values(), reverse=True)


def test_a_new_item_is_similar_to_its_genre(shop):
    assert {item % 3 for item, _ in shop.similar(94, 5)} == {1}
    assert [item for item, _ in shop.similar(94, allow=[1, 2, 4], exclude=[4])] == [1]


@pytest.mark.parametrize("name", ["floor", "endless"])
def test_an_explanation_adds_up(models, name):
    shop = Recommender(ROWS, model=models[name], **OPTIONS)
    item, score = shop.recommend(7)[2]
    found = shop.explain(item, user=7, top=99)
    assert (found["item"], found["score"], found["rank"]) == (item, score, 3)
    assert {own for own, _ in found["because"]} <= set(ROWS.item[ROWS.user == 7])
    assert sum(share for _, share in found["because"]) + found["floor"] == pytest.approx(1)
    assert shop.explain(item, user=7)["because"] == found["because"][:3]
    assert shop.explain(item, user=121)["categories"][0][0] == "club=c1"
    assert shop.explain(item)["floor"] == 1
    assert shop.explain(found["because"][0][0], user=7)["rank"] is None


def test_an_explanation_equals_pagerank_from_each_item_alone():
    shop, basket = Recommender(ROWS, model="pagerank"), [1, 2, 40]
    alone = {item: dict(shop.recommend(items=[item], k=96))[4] for item in basket}
    expected = {item: score / sum(alone.values()) for item, score in alone.items()}
    assert dict(shop.explain(4, items=basket)["because"]) == pytest.approx(expected, rel=1e-3)


def test_after_add_it_equals_a_new_one(shop, models, tmp_path):
    early = {"items": ITEMS[:50].assign(price=9.0), "users": USERS[:9], "dislike": "rating=1"}
    grown = Recommender(ROWS[:900], model=models["floor"], **early)
    ROWS[900:1700].to_csv(tmp_path / "more.csv", index=False)
    grown.add(tmp_path / "more.csv", items=ITEMS)
    grown.add(ROWS[:0])
    grown.add(pl.from_pandas(ROWS[1700:].iloc[:, ::-1]), users=USERS[9:])
    assert answers(grown) == answers(shop)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"rows": ROWS[:5].drop(columns="time")}, "'time' is in only one table"),
        ({"rows": ROWS[:5].assign(extra=1)}, "'extra' is in only one table"),
        ({"rows": ROWS[:5].assign(time="soon")}, "as times"),
        ({"rows": ROWS[:1].assign(user=999, rating=np.nan)}, "missing"),
        ({"rows": ROWS[:5], "items": ITEMS.drop(columns="price")}, "lacks the column 'price'"),
        ({"rows": 5}, "no table"),
    ],
)
def test_a_refused_add_changes_nothing(shop, tables, message):
    before = answers(shop), pickle.dumps(shop.__getstate__().log.rows.source)
    with pytest.raises(InputError, match=message):
        shop.add(**tables)
    assert (answers(shop), pickle.dumps(shop.__getstate__().log.rows.source)) == before


def test_requests_during_an_add_see_the_state_before_or_after(shop, models):
    grown = Recommender(ROWS[:900], model=models["floor"], **OPTIONS)
    both, seen = [grown.recommend(7, items=[5]), shop.recommend(7, items=[5])], []
    (adding := threading.Thread(target=grown.add, args=(ROWS[900:],))).start()
    while adding.is_alive():
        seen.append(grown.recommend(7, items=[5]))
    assert all(answer in both for answer in seen)
    assert grown.recommend(7, items=[5]) == both[1]


def test_saved_or_pickled_it_answers_and_grows_alike(shop, models, tmp_path):
    early = Recommender(ROWS[:900], model=models["floor"], **OPTIONS)
    shop.save(tmp_path / "shop")
    early.save(tmp_path / "shop")
    for copy in Recommender.load(tmp_path / "shop"), pickle.loads(pickle.dumps(early)):
        assert answers(copy) == answers(early)
        copy.add(ROWS[900:])
        assert answers(copy) == answers(shop)
    next((tmp_path / "shop").glob("*.rows.parquet")).write_bytes(b"PAR1")
    with pytest.raises(InputError, match="damaged"):
        Recommender.load(tmp_path / "shop")


def test_the_first_format_opens():
    shop = Recommender.load(Path(__file__).parents[1] / "formats/3/recommender")
    assert [item for item, _ in shop.recommend(1)] == [30, 40]
    shop.add({"who": [1], "item": [30], "time": [START + 9], "event": ["hate"], "stars": [1]})
    assert [item for item, _ in shop.recommend(1)] == [40]


@pytest.mark.parametrize(
    "ids", [["1", "2", "007"], [1, 2, 2**62], [uuid.UUID(int=n) for n in range(3)]]
)
def test_ids_come_back_as_they_came(ids):
    a, b, c = ids
    rows = pd.DataFrame({"user": [a, b, b], "item": [a, a, c]})
    shop = Recommender(rows, model="pagerank")
    assert shop.recommend(a)[0][0] == shop.similar(a)[0][0] == c
    assert shop.explain(c, user=a)["because"] == [(a, 1)]
    (row,) = shop.recommend_all([a]).to_pylist()
    assert (row["user"], row["item"]) == (a, c)


def test_a_sparse_matrix():
    shop = Recommender(sparse.csr_matrix([[1, 0, 0], [1, 0, 2]]), model="pagerank")
    assert [item for item, _ in shop.recommend(np.int64(0))] == [2]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda shop: shop.recommend([1, 2]), "call recommend_all"),
        (lambda shop: shop.recommend(1, k=0), "k must be"),
        (lambda shop: shop.recommend(items="abc"), "list of ids"),
        (lambda shop: shop.similar("x"), "no item 'x'"),
        (lambda shop: shop.explain(None, user=1), "no item"),
        (lambda shop: shop.fit(stpes=3), "no parameter 'stpes'"),
        (lambda shop: shop.fit(hide_by="item"), "must be one of time, user, random"),
        (lambda shop: Recommender(ROWS, model=3), "a path or a fitted estimator"),
    ],
)
def test_bad_calls_are_named(shop, call, message):
    with pytest.raises(InputError, match=message):
        call(shop)


def test_a_model_that_needs_other_tables_says_so(models):
    with pytest.raises(InputError, match=r"do not give: .*item_price"):
        Recommender(ROWS, model=models["floor"])
