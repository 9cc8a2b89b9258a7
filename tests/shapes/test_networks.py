import logging

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from sprank import InputError, SupervisedPageRank
from sprank.adapters import from_interactions, from_links
from sprank.errors import SprankError
from sprank.shapes.output import NewData

START = 1_700_000_000
SHAPES = ["interactions", "directed", "undirected"]
RATINGS = """userId,movieId,rating,timestamp
1,1,4.0,1700000001
1,2,3.0,1700000002
2,1,5.0,1700000003
2,3,1.5,1700000004
1,1,2.0,1700000005
3,2,1.0,1700000006
3,1,2.5,1700000007
"""


def synthetic(seed=0, size=300):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({end: rng.integers(0, 18, size).astype(str) for end in "ab"})
    rows["time"] = START + rng.integers(0, 200, size)
    rows["rating"] = rng.integers(1, 6, size).astype(float)
    rows["kind"] = pd.Categorical(rng.choice(["buy", "view", "like"], size))
    return rows[rows.a != rows.b].reset_index(drop=True)


def make(shape, rows, **options):
    if shape == "interactions":
        return from_interactions(rows, columns={"user": "a", "item": "b"}, **options)
    ends = {"source": "a", "target": "b"}
    return from_links(rows, columns=ends, undirected=shape == "undirected", **options)


def as_nodes(shape, rows):
    if shape == "undirected":
        return rows.assign(a=rows[["a", "b"]].min(axis=1), b=rows[["a", "b"]].max(axis=1))
    return rows.assign(a="user:" + rows.a) if shape == "interactions" else rows


def first_meetings(shape, rows):
    """For each row, and by its ends in order: when they first met, in either direction."""
    rows = as_nodes("undirected", rows) if shape == "directed" else rows
    return rows.set_index(["a", "b"]).groupby(level=[0, 1]).time.transform("min")


def turned(rows):
    return rows.rename(columns={"a": "b", "b": "a"})


def pairs_of(table):
    return set(zip(table[0].to_pylist(), table[1].to_pylist(), strict=True))


def overlap(has, user, item):
    """Over the paths from the user to another of its items, to another user, and to the item."""
    others = has.drop(index=user, columns=item)
    by_item, by_user = has.loc[user] / has.sum(), has[item] / has.sum(axis=1)
    return 0.001 + by_user[others.index] @ others @ by_item[others.columns]


def reference(shape, rows):
    """The documented tables of one graph, by pandas."""
    rows = rows.assign(age=[(rows.time > time).mean() for time in rows.time])
    rows = rows.astype({"kind": str}).sort_values(["time", "kind"])
    by_pair = rows.groupby(["a", "b"])
    pairs = by_pair.agg(rating=("rating", "mean"), kind=("kind", "last"))
    pairs = pairs.assign(
        log_pair_count=np.log(by_pair.size()), log_pair_idle=np.log(0.01 + by_pair.age.min())
    )
    pairs = pairs.reset_index()
    both = pd.concat([pairs, turned(pairs)])
    ages = pd.concat([rows, turned(rows)]).groupby("a").age
    nodes = pd.DataFrame({"degree": np.log(both.groupby("a").size()), "count": np.log(ages.size())})
    nodes["idle"], nodes["age"] = np.log(0.01 + ages.min()), np.log(0.01 + ages.max())
    nodes["recent"] = np.log1p(ages.apply(lambda age: np.exp(-10 * age).sum()))
    edges, seeds = both, (both if shape == "undirected" else pairs).drop(columns="kind")
    if shape == "directed":
        for name, end in [("out_degree", "a"), ("in_degree", "b")]:
            nodes[name] = np.log1p(pairs.groupby(end).size().reindex(nodes.index, fill_value=0))
        nodes = nodes.drop(columns="degree")
        edges = both.assign(reversed=np.arange(len(both)) >= len(pairs))
        edges = edges.assign(mutual=edges.duplicated(["a", "b"], keep=False))
        edges = edges.drop_duplicates(["a", "b"]).astype({"reversed": float, "mutual": float})
    if shape == "interactions":
        user = nodes.index.str.startswith("user:")
        sides = [nodes[user].add_prefix("log_user_"), nodes[~user].add_prefix("log_item_")]
        nodes = pd.concat(sides).fillna(0).assign(candidate=lambda n: ~n.index.str.contains(":"))
        has = pd.crosstab(pairs.a, pairs.b)
        overlaps = [overlap(has, user, item) for user, item in zip(seeds.a, seeds.b, strict=True)]
        seeds = seeds.assign(log_overlap=np.log(overlaps))
        idle = seeds.groupby("a").log_pair_idle
        seeds["log_history"] = np.log(idle.transform("size"))
        seeds["log_items_back"] = np.log(idle.rank(method="min"))
        for kind, end in ("user", "a"), ("item", "b"):
            means = seeds.groupby(end).log_overlap.mean()
            nodes[f"log_{kind}_overlap"] = (means - means.mean()).reindex(nodes.index, fill_value=0)
        seeds = seeds.assign(a=seeds.a.str.removeprefix("user:"))
    else:
        nodes = nodes.add_prefix("log_")
        own = pd.DataFrame({"a": nodes.index, "b": nodes.index, "own": 1.0})
        seeds = pd.concat([seeds, own]).fillna(0)
    return {
        "nodes": nodes.rename_axis("node"),
        "edges": edges.set_index(["a", "b"]).rename_axis(["source", "target"]),
        "seeds": seeds.assign(candidate=False).set_index(["a", "b"]).rename_axis(["query", "node"]),
    }


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("shape", SHAPES)
def test_both_networks_equal_a_computation_by_pandas(shape, seed):
    built, rows = make(shape, synthetic(seed)), as_nodes(shape, synthetic(seed))
    first = first_meetings(shape, rows).groupby(level=[0, 1]).min().sort_values()
    end = first.iloc[round(0.8 * len(first)) - 1]
    for part, visible in [("all", rows), ("train", rows[rows.time <= end])]:
        for name, expected in reference(shape, visible).items():
            table = built[part][name]
            assert table.schema == built["all"][name].schema
            assert pa.float64() not in table.schema.types
            found = table.to_pandas().set_index(expected.index.names)
            found = found.astype({"kind": str} if name == "edges" else {})
            pd.testing.assert_frame_equal(
                found, expected, check_like=True, check_dtype=False, atol=1e-6
            )
    late = rows[first_meetings(shape, rows).to_numpy() > end]
    hidden = set(zip(late.a.str.removeprefix("user:"), late.b, strict=True))
    hidden |= {(b, a) for a, b in hidden if shape == "undirected"}
    assert pairs_of(built["train"]["labels"]) == hidden
    assert "labels" not in built["all"]
    nodes, seeds = (set(built["all"][name].column_names) for name in ("nodes", "seeds"))
    assert nodes & seeds <= {"node", "candidate"}


@pytest.mark.parametrize("shape", SHAPES)
def test_nothing_of_the_hidden_period_leaks_into_the_training_network(shape):
    rows, rng = synthetic(), np.random.default_rng(1)
    first = first_meetings(shape, as_nodes(shape, rows))
    first, firsts = first.to_numpy(), np.sort(first.groupby(level=[0, 1]).min())
    end = firsts[round(0.8 * len(firsts)) - 1]
    late = rows.time > end
    assert (late & (first <= end)).any(), "later repeats of visible pairs are among the changed"
    rows["flat"] = 1.0
    changed = rows.assign(kind=rows.kind.cat.add_categories("another"))
    changed.loc[late, "time"] = end + rng.integers(1, 10**6, late.sum())
    changed.loc[late, ["rating", "flat"]] = rng.normal(size=(late.sum(), 2))
    changed.loc[late, "kind"] = "another"
    before, after = make(shape, rows), make(shape, pd.concat([changed, changed[late]]))
    assert after["train"] == before["train"]
    assert all(after["all"][name] != table for name, table in before["all"].items())


@pytest.mark.parametrize("shape", SHAPES)
def test_without_times_the_draw_depends_on_the_seed_and_leaks_nothing(shape):
    rows = synthetic().drop(columns="time")
    built = make(shape, rows)
    labels = pairs_of(built["train"]["labels"])
    assert len(labels) == pytest.approx(0.2 * len(built["all"]["seeds"]), rel=0.12)
    assert not labels & pairs_of(built["train"]["seeds"])
    assert labels | pairs_of(built["train"]["seeds"]) == pairs_of(built["all"]["seeds"])
    assert pairs_of(make(shape, rows, seed=1)["train"]["labels"]) != labels
    hidden = [pair in labels for pair in zip(rows.a, rows.b, strict=True)]
    changed = rows.assign(rating=rows.rating.mask(hidden, 99))
    assert make(shape, pd.concat([changed, changed[hidden]]))["train"] == built["train"]


@pytest.mark.parametrize("exclude", [(), "time"])
def test_neither_row_order_nor_the_kind_of_table_matters(tmp_path, exclude):
    rows = synthetic()
    built, shuffled = make("directed", rows, exclude=exclude), rows.sample(frac=1, random_state=0)
    shuffled.to_csv(tmp_path / "rows.csv", index=False)
    shuffled.to_parquet(tmp_path / "rows.parquet")
    for same in (shuffled, pl.from_pandas(shuffled), pa.table(shuffled), tmp_path / "rows.parquet"):
        assert make("directed", same, exclude=exclude) == built
    assert make("directed", tmp_path / "rows.csv", exclude=exclude, categorical=["Kind"]) == built
    assert ("log_pair_idle" in built["all"]["edges"].column_names) == (not exclude)


@pytest.fixture
def build(sprank, tmp_path):
    def run(text, *options, shape="interactions", status=0):
        (tmp_path / "rows.csv").write_text(text)
        arguments = [tmp_path / "rows.csv", "--shape", shape, "--out", tmp_path / "out", *options]
        return sprank("build", *arguments, status=status)

    return run


def test_the_command_writes_what_python_gives_and_counts_what_it_left_out(build, tmp_path):
    more = "4,1,1.0,1700000008\n1,2,1.0,1700000009\n,1,1.0,1700000001\n1,3,1.0,\n"
    outcome = build(RATINGS + more, "--hide", "0.3")
    built = from_interactions(tmp_path / "rows.csv", hide=0.3)
    files = (tmp_path / "out").glob("*/*")
    assert {(file.parent.name, file.stem): pq.read_table(file) for file in files} == {
        (part, name): table for part, tables in built.items() for name, table in tables.items()
    }
    assert pairs_of(built["train"]["labels"]) == {("3", "1")}
    assert built["train"]["seeds"]["rating"].to_pylist() == [3.0, 3.0, 5.0, 1.5, 1.0]
    assert "train: 3 queries, 6 nodes, 5 seeds, 10 edges, 1 label." in outcome.out
    for notice in (
        *("Dropped 1 row without a user", "Left 1 row without a time out", "2 repeated rows"),
        *("Hid 2 pairs (29%)", "Also hid 1 later row", "Left 1 hidden pair out"),
    ):
        assert notice in outcome.err
    assert "exists" in build(RATINGS, status=2).err


def test_a_failed_write_leaves_neither_network(build, tmp_path, monkeypatch):
    write = NewData.write_table

    def fail_late(self, name, table):
        if (self.folder.name, name) == ("all", "seeds.parquet"):
            raise SprankError("The disk is full.")
        write(self, name, table)

    monkeypatch.setattr(NewData, "write_table", fail_late)
    build(RATINGS, status=1)
    assert not list(tmp_path.rglob("*.parquet"))


def test_an_item_cannot_be_taken_for_a_user():
    rows = {"user": ["1", "1", "1", ":1"], "item": ["1", "user:1", "user::1", "1"]}
    built = from_interactions(pa.table(rows), hide=0)
    assert list(built) == ["all"]
    nodes = built["all"]["nodes"].to_pandas()
    assert list(nodes.node[nodes.candidate]) == ["1", "user:1", "user::1"]
    assert list(nodes.node[~nodes.candidate]) == ["user:::1", "user::::1"]
    assert pairs_of(built["all"]["seeds"]) == set(zip(*rows.values(), strict=True))


def test_text_and_ids_are_left_out_but_constants_stay(caplog):
    rows = synthetic()[["a", "b"]].drop_duplicates().assign(rating=1, title="Up", order_id=7)
    with caplog.at_level(logging.INFO, "sprank"):
        built = make("interactions", rows)["all"]
    assert {name: table.column_names for name, table in built.items()} == {
        "nodes": [
            "node",
            "candidate",
            *(f"log_{k}_{n}" for k in ("user", "item") for n in ("degree", "count")),
            *("log_user_overlap", "log_item_overlap"),
        ],
        "edges": ["source", "target", "log_pair_count", "rating"],
        "seeds": [
            *("query", "node", "candidate", "log_overlap", "log_pair_count", "rating"),
            "log_history",
        ],
    }
    assert all(f"'{name}' is no feature" in caplog.text for name in ("title", "order_id"))


def test_a_column_gives_way_to_a_role_or_a_computed_feature():
    rows = synthetic().rename(columns={"kind": "source", "rating": "log_item_age"})
    rows = rows.assign(candidate=rows.log_item_age, pair_candidate=-rows.log_item_age)
    assert make("interactions", rows)["train"]["edges"].column_names == [
        *("source", "target", "log_pair_count", "log_pair_idle"),
        *("pair_candidate", "pair_log_item_age", "pair_pair_candidate", "pair_source"),
    ]


def test_empty_cells_count_for_nothing(caplog):
    rows = {"user": list("uuuv"), "item": list("iiii"), "stars": [1, None, 4, None]}
    rows |= {"kind": ["a", None, None, None]}
    edges = from_interactions(pa.table(rows), hide=0, categorical="kind")["all"]["edges"]
    assert edges["stars"].to_pylist()[:2] == [2.5, None]
    assert edges["kind"].to_pylist()[:2] == ["a", None]
    assert "needs `fill`" in caplog.text


@pytest.mark.parametrize(
    ("days", "hidden"), [([1, 1, 1, 2, 2, 2], 3), ([1, 1, 2, 2, 2, 3], 1), ([1] * 6, 2)]
)
def test_pairs_of_one_moment_stay_together_unless_there_is_no_other(days, hidden):
    rows = {"source": list("abcdab"), "target": list("bcdacd")}
    rows["date"] = [f"2024-01-0{day}" for day in days]
    assert len(from_links(pa.table(rows), hide=0.3)["train"]["labels"]) == hidden


def test_a_plain_edge_list_with_a_loop(build):
    outcome = build("1 2\n2 1\n2 2\n2 3\n3 1\n", "--undirected", shape="links")
    assert "Dropped 1 row from a node to itself" in outcome.err
    assert "all: 3 queries, 3 nodes, 9 seeds, 6 edges" in outcome.out


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("user,thing\n1,2\n", "", "--column item=NAME"),
        ("user,item\n", "", "has no rows"),
        ("user,item\n1,2\n1,2\n", "", "only one pair"),
        ("user,item\n1,1\n2,2\n3,3\n", "", "nothing to learn"),
        ("user,item,label\n1,1,0\n", "", "unless you --exclude that column"),
        ("user,item,x\n1,1,1e39\n1,2,1\n", "--hide 0", "'x' has numbers beyond"),
        (RATINGS + "1,1,4.o,1700000001\n", "", "not numbers (line 9"),
        (RATINGS + "1,1,4,soon\n", "", "as times (line 9"),
        (RATINGS, "--hide 20", "--hide must be"),
        (RATINGS, "--hide nan", "--hide must be"),
        (RATINGS, "--seed -1", "--seed must be"),
        (RATINGS, "--undirected", "only for --shape links"),
        (RATINGS, "--gap 5", "only for --shape events or visits"),
        (RATINGS, "--shape events --hide 0.1", "only for --shape interactions or links"),
        (RATINGS, "--column node=movieId", "Their roles are user, item, time"),
        (RATINGS, "--exclude stars", "no column 'stars' for --exclude"),
        (RATINGS, "--categorical userId", "is the user column"),
        ("q a b\nq b c\n", "--shape links", "has no header"),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(build, tmp_path, text, options, message):
    assert message in build(text, *options.split(), status=2).err
    assert not list(tmp_path.rglob("*.parquet"))


def test_files_are_joined_if_their_columns_agree(tmp_path):
    rows = synthetic()
    rows[:100].to_csv(tmp_path / "a.csv", index=False)
    rows[100:].to_parquet(tmp_path / "b.parquet")
    rows[:0].to_csv(tmp_path / "c.csv", index=False)
    assert make("directed", tmp_path, categorical="kind") == make("directed", rows)
    with pytest.raises(InputError, match=r"same columns.*b.parquet has .*kind \(categories\)"):
        make("directed", tmp_path)


def two_circles():
    """Synthetic rows in which even ids meet even ones, and odd ids odd ones."""
    rng = np.random.default_rng(0)
    a = rng.integers(0, 60, 400)
    rows = pd.DataFrame({"a": a, "b": (a + 2 * rng.integers(1, 30, 400)) % 60})
    rows = rows.assign(time=START + np.arange(400), rating=rng.integers(1, 6, 400))
    bridges = rows[:6].assign(b=lambda some: (some.a + 1) % 60)
    rows = pd.concat([bridges, rows], ignore_index=True).astype({"a": str, "b": str})
    return rows.assign(kind=pd.Categorical(rng.choice(["buy", "view"], len(rows))))


def check_recommendations(shape, rows, top):
    assert top.groupby("query").size().to_dict() == dict.fromkeys(rows.a, 3)
    known = set(zip(rows.a, rows.b, strict=True))
    known |= {(b, a) for a, b in known if shape == "undirected"}
    known |= {(a, a) for a in rows.a if shape != "interactions"}
    assert not known & set(zip(top["query"], top.node, strict=True))
    assert (top["query"].astype(int) % 2 == top.node.astype(int) % 2).mean() > 0.8


@pytest.mark.slow
@pytest.mark.parametrize("shape", SHAPES)
def test_build_train_and_rank_recommend_what_is_new_and_near(sprank, build, tmp_path, shape):
    rows, run, top = two_circles(), tmp_path / "run", tmp_path / "top.parquet"
    kind = "interactions" if shape == "interactions" else "links"
    header = ["user", "item"] if kind == "interactions" else ["source", "target"]
    text = rows.to_csv(index=False, header=[*header, *rows.columns[2:]])
    build(
        text, "--categorical=kind", *(["--undirected"] if shape == "undirected" else []), shape=kind
    )
    options = "--method lbfgs --link exp --loss listwise --l2 0.1 --steps 5 --categorical kind"
    sprank("train", tmp_path / "out/train", "--out", run, *options.split())
    sprank("rank", tmp_path / "out/all", run, "--top", 3, "--out", top)
    check_recommendations(shape, rows, pd.read_parquet(top))
    model = (run / "model.json").read_text()
    assert all(f'"{name}"' in model for name in ("rating", "kind=buy", "log_pair_idle"))


@pytest.mark.slow
def test_the_estimator_takes_the_networks_of_a_frame():
    rows = two_circles()
    built = make("interactions", rows)
    model = SupervisedPageRank(method="lbfgs", link="exp", loss="listwise", l2=0.1, steps=5)
    top = model.fit(built["train"]).predict(built["all"], top=3)
    check_recommendations("interactions", rows, top.to_pandas())
