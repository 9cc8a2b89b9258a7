"""`--items`, `--users`, `--where` and `--dislike`."""

import json

import pandas as pd
import polars as pl
import pyarrow.parquet as pq
import pytest
from scipy import sparse

from sprank import InputError, from_interactions
from tests.shapes.test_networks import pairs_of

ROWS = pd.DataFrame(
    [
        ("u1", "a", "view", 5),
        ("u1", "b", "Buy", 4),
        ("u2", "a", "buy", 3),
        ("u2", "b", "view", 4),
        ("u2", "b", "hate", 1),
        ("u2", "c", "cart", 5),
    ],
    columns=["user", "item", "event", "rating"],
)
ITEMS = pd.DataFrame(
    {
        "item": ["a", "b", "new"],
        "price": [1.0, None, 4.0],
        "brand_id": [7, 8, 7],
        "genres": [["Sci-Fi", "Children's"], [], ["Children's"]],
        "title": ["Up", "Lion King, The", "Heat"],
    }
)
USERS = pd.DataFrame({"user": ["u1", "u2", "u3"], "job": ["cook", "", "cook"]})

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def whole(rows=ROWS, **options):
    return from_interactions(rows, hide=0, **options)["all"]


def test_numbers_are_centred_and_categories_are_nodes():
    with pytest.warns(RuntimeWarning, match="'title' is no feature: it is text"):
        built = whole(items=ITEMS, users=USERS)
    nodes = built["nodes"].to_pandas().set_index("node")
    assert list(nodes.index[nodes.candidate]) == ["a", "b", "c", "new"]
    assert nodes.item_price[nodes.item_price != 0].to_dict() == {"a": -1.5, "new": 1.5}
    assert list(nodes.index[nodes.is_new_item == 1]) == ["new"]
    members = {
        "item_brand_id=7": ["a", "new"],
        "item_brand_id=8": ["b"],
        "item_genres=Children's": ["a", "new"],
        "item_genres=Sci-Fi": ["a"],
        "user_job=cook": ["user:u1"],
    }
    links = {(f"category:{name}", node) for name, own in members.items() for node in own}
    assert pairs_of(built["edges"]) - pairs_of(whole()["edges"]) == links | {p[::-1] for p in links}
    assert set(nodes.index[nodes.is_category == 1]) == {name for name, _ in links}
    assert nodes.item_genres_category.sum() == nodes.item_brand_id_category.sum() == 2
    assert pairs_of(built["seeds"]) - pairs_of(whole()["seeds"]) == {
        ("u3", "category:user_job=cook")
    }


@pytest.mark.parametrize("join", ["|".join, ", ".join, "; ".join, str, json.dumps])
def test_lists_as_people_write_them(sprank, tmp_path, join):
    ROWS.to_csv(tmp_path / "rows.csv", index=False)
    ITEMS.assign(genres=ITEMS.genres.map(join)).to_csv(tmp_path / "items.csv")
    flags = "--shape", "interactions", "--hide", 0, "--out", tmp_path
    sprank("build", tmp_path / "rows.csv", "--items", tmp_path / "items.csv", *flags)
    assert {f.stem: pq.read_table(f) for f in (tmp_path / "all").iterdir()} == whole(items=ITEMS)


def test_any_frame_order_or_name_of_the_id():
    built = whole(items=ITEMS)
    for same in pl.from_pandas(ITEMS), ITEMS[::-1], ITEMS.rename(columns={"item": "id"}):
        assert whole(items=same) == built
    renamed = ROWS.rename(columns={"item": "thing"})
    assert whole(renamed, items=ITEMS, columns={"item": "thing"}) == built
    code = ITEMS.rename(columns={"item": "code"})
    assert whole(items=code, columns={"items.item": "code"}) == built


def test_exclude_and_categorical_reach_the_items():
    names = whole(items=ITEMS, exclude="genres", categorical="price")["nodes"].column_names
    assert [n for n in names if n.startswith("item_")] == [
        *("item_brand_id_category", "item_price_category")
    ]
    with pytest.warns(RuntimeWarning, match="'prize' has no effect"):
        whole(items=ITEMS, exclude="prize")


@pytest.mark.parametrize(
    ("items", "message"),
    [
        (pd.concat([ITEMS, ITEMS[:1]]), "several rows with one id"),
        (ITEMS.assign(item=["x", "y", "z"]), "none of the log's ids"),
        (ITEMS[:0], "they have no rows"),
        (ITEMS.drop(columns="item"), "no column 'item'"),
        (ITEMS.assign(item=["a", None, "b"]), "empty ids"),
        (ITEMS.assign(price=[1e300, 1, 2]), "beyond 1e38"),
    ],
)
def test_bad_items_are_named(items, message):
    with pytest.raises(InputError, match=message):
        whole(items=items)


@pytest.mark.parametrize(
    ("where", "kept"),
    [
        ("event=buy, cart", [1, 2, 5]),
        ("EVENT != view", [1, 2, 4, 5]),
        ("rating>=4", [0, 1, 3, 5]),
        ("rating=5.0", [0, 5]),
        (["rating>3", "event=='view'"], [0, 3]),
    ],
)
def test_where_says_which_rows_count(where, kept):
    assert whole(where=where) == whole(ROWS.loc[kept])


@pytest.mark.parametrize("options", [{"dislike": "rating<2"}, {"dislike": "event=hate"}])
def test_a_disliked_pair_loses_all_its_rows_and_is_no_candidate(options):
    built = whole(where="event!=hate", **options)
    assert built.pop("candidates").to_pylist() == [{"query": "u2", "node": "b", "candidate": False}]
    assert built == whole(ROWS.drop([3, 4]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"where": "rating"}, "takes a condition"),
        ({"where": "rating>high"}, "takes a condition"),
        ({"where": "stars>3"}, "no column 'stars'"),
        ({"where": "event>3"}, "not numbers"),
        ({"where": "rating>9"}, "No row meets"),
        ({"dislike": "rating<9"}, "Every pair"),
    ],
)
def test_bad_conditions_are_named(options, message):
    with pytest.raises(InputError, match=message):
        whole(**options)


def test_a_misspelt_value_is_pointed_out():
    with pytest.warns(RuntimeWarning, match="'event=crat' has no effect: no row has that value"):
        whole(where="event=buy,crat")


def test_a_sparse_matrix_is_users_by_items():
    matrix = sparse.coo_array(([1, 2, 0, -1, 3], ([0, 0, 0, 1, 1], [2, 2, 1, 0, 2])), (3, 4))
    assert whole(matrix) == whole({"user": [0, 1], "item": [2, 2], "weight": [3, 3]})
    assert matrix.nnz == 5
