"""`build --shape impressions`. The larger logs are synthetic."""

import json
import math
import re
from collections import Counter
from itertools import pairwise, permutations

import numpy as np
import pandas as pd
import pytest

HEADER = "query,session,node,position,clicked\n"
LOG = HEADER + (
    "q,1,A,1,1\nq,1,B,2,0\nq,1,C,3,1\nq,2,A,1,0\nq,2,C,2,0\nq,2,D,4,0\nr,2,B,1,0\nr,2,A,2,1\n"
)
LABELS = "query,node,label\nq,A,2\nq,D,0\n"
WHOLE = "--hide", 0


@pytest.fixture
def build(build):
    def run(*logs, options=(), **more):
        texts = (log if isinstance(log, str) else log.to_csv(index=False) for log in logs)
        return build(*texts, options=["--shape", "impressions", *options], **more)

    return run


def simulated(queries=8, searches=25, decay=1.0, noise=0.3, seed=0):
    """An engine shows the best 5 of 7 pages by their appeal plus noise. Sessions are in time."""
    random, rows = np.random.default_rng(seed), []
    appeal = random.uniform(0.02, 0.9, (queries, 7))
    for session in range(queries * searches):
        query = session % queries
        pages = np.argsort(-appeal[query] + random.normal(0, noise, 7))[:5]
        for position, page in enumerate(pages, 1):
            clicked = random.random() < appeal[query, page] * position**-decay
            rows.append((f"q{query}", session, f"p{page}", position, clicked, 1.7e9 + session))
    return pd.DataFrame(rows, columns=[*HEADER.strip().split(","), "time"]), appeal


def frame(built, name):
    return pd.read_parquet(built.folder / f"{name}.parquet")


def decay_of(built):
    return float(re.search(r"position\^([\d.]+)\.$", built.err, re.M)[1])


def test_every_page_shown_is_a_seed_and_the_labels_are_the_users(build):
    built = build(LOG, labels=LABELS)
    assert built.seeds == [*(("q", page) for page in "ABCD"), ("r", "A"), ("r", "B")]
    assert built.edges == [("q", "A", "C", 1, 1), ("q", "C", "A", 0, 1)]
    assert built.rows("labels") == [("q", "A", 2), ("q", "D", 0)]
    assert built.rows("nodes") == build(LOG, options=WHOLE).rows("nodes")
    assert "Hid" not in built.err


def test_features_follow_their_definitions(build):
    log = simulated()[0]
    built = build(log, options=WHOLE)
    log = log.assign(look=log["position"] ** -decay_of(built), height=1 / log["position"])
    pages = log.groupby(["query", "node"])
    due = pages["look"].sum() * log["clicked"].sum() / log["look"].sum()
    expected = {
        "log_showings": np.log1p(pages.size()),
        "shown_share": pages.size() / 25,
        "mean_height": pages["height"].mean(),
        "best_height": pages["height"].max(),
        "log_clicks": np.log1p(pages["clicked"].sum()),
        "log_click_lift": np.log((pages["clicked"].sum() + 1) / (due + 1)),
    }
    found = frame(built, "nodes").set_index(["query", "node"]).drop(columns="seed")
    pd.testing.assert_frame_equal(found, pd.DataFrame(expected))
    assert list(frame(built, "shown")["score"]) == pytest.approx(list(-pages["position"].mean()))
    assert not (built.folder / "labels.parquet").exists()


@pytest.mark.parametrize("timed", [False, True])
def test_edges_follow_their_definition(build, timed):
    log = simulated(decay=0.3)[0]
    log["time"] += np.random.default_rng(0).permutation(len(log))
    log["session"] //= 2  # two queries in each
    follows, together = Counter(), Counter()
    clicks = log[log["clicked"]].sort_values("time" if timed else "position")
    for (query, _), pages in clicks.groupby(["query", "session"])["node"]:
        follows.update((query, *step) for step in pairwise(pages))
        together.update((query, *pair) for pair in permutations(pages, 2))
    built = build(log if timed else log.drop(columns="time"), options=WHOLE)
    assert built.edges == sorted((*edge, follows[edge], n) for edge, n in together.items())


def test_a_robots_clicks_make_edges_only_to_near_ones(build):
    built = build(HEADER + "".join(f"q,1,p{i},{i},1\n" for i in range(1, 201)), options=WHOLE)
    assert len(built.edges) == 2 * sum(200 - apart for apart in range(1, 11))


def test_a_page_clicked_in_two_places_has_no_edge_to_itself(build):
    built = build(HEADER + "q,1,A,1,1\nq,1,B,2,1\nq,1,A,3,1\n", options=WHOLE)
    assert built.edges == [("q", "A", "B", 1, 1), ("q", "B", "A", 0, 1)]


@pytest.mark.parametrize("decay", [0.3, 1.5])
def test_the_pull_of_a_position_is_found_although_better_pages_are_shown_higher(build, decay):
    log = simulated(searches=400, decay=decay)[0]
    rates = log.groupby("position")["clicked"].mean()
    assert -np.polyfit(np.log(rates.index), np.log(rates), 1)[0] > decay + 0.2
    assert decay_of(build(log, options=WHOLE)) == pytest.approx(decay, abs=0.1)


def test_where_no_page_moves_the_usual_pull_is_assumed(build):
    assert decay_of(build(simulated(decay=0.2, noise=0)[0], options=WHOLE)) == 1


def test_as_many_clicks_count_for_more_further_down(build):
    rows = [
        f"q,{s},{page},{position},{int(page != 'never' and s % 10 == 9)}\n"
        for s in range(100)
        for page, position in {"high": 1, "never": 2, "low": 6}.items()
    ]
    built = build(HEADER + "".join(rows), options=["--hide", 0.5])
    grade, lift = (
        dict(built.rows("labels", "node", "label")),
        dict(built.rows("nodes", "node", "log_click_lift")),
    )
    assert grade["low"] > grade["high"] > grade["never"] == 0
    assert lift["low"] > lift["high"] > lift["never"]
    assert "Without --labels, the grades of 1 query come from the hidden sessions" in built.err


def test_the_sessions_that_make_labels_make_no_features_and_the_others_no_labels(build):
    log = simulated()[0]
    built, late = build(log), log["session"] >= 160
    assert "Hid 40 sessions (20%): the latest" in built.err
    changed = log.assign(clicked=~log["clicked"], position=9 - log["position"])

    other_labels = build(pd.concat([log[~late], changed[late]]))
    assert other_labels.rows("labels") != built.rows("labels")
    assert (other_labels.rows("nodes"), other_labels.edges) == (built.rows("nodes"), built.edges)

    other_graphs = build(pd.concat([changed[~late], log[late]]))
    assert other_graphs.rows("labels") == built.rows("labels")
    assert other_graphs.rows("nodes") != built.rows("nodes")

    early = build(log[~late], options=WHOLE)
    seen = [row for row in built.rows("nodes") if any(row[3:])]
    assert (early.rows("nodes"), early.edges) == (seen, built.edges)


def test_without_times_too_a_session_makes_either_labels_or_features(build):
    """Each session has pages of its own, under two queries."""
    rows = [f"{q},{s},{s}{p},{p},1\n" for s in range(20) for q in "qr" for p in (1, 2)]
    drawn = []
    for seed in (0, 1):
        built = build(HEADER + "".join(rows), options=["--seed", seed, "--hide", 0.25])
        labelled = {node[:-1] for _, node, _ in built.rows("labels")}
        featured = {node[:-1] for _, node, _, *values in built.rows("nodes") if any(values)}
        assert (len(labelled), len(featured), labelled & featured) == (5, 15, set())
        assert {source[:-1] for _, source, *_ in built.edges} == featured
        assert len(built.seeds) == len(rows)
        drawn.append(labelled)
    assert drawn[0] != drawn[1]


def test_a_querys_first_session_is_never_hidden(build):
    log = simulated(searches=5)[0]
    log.loc[log["session"] == 39, "query"] = "new"
    built = build(log, options=["--hide", 0.99])
    assert frame(built, "nodes").groupby("query")["log_showings"].max().min() == math.log(2)
    assert "new" not in set(frame(built, "labels")["query"])
    assert "Hid 31 sessions (78%)" in built.err


@pytest.mark.parametrize("without", [[], ["time"]])
def test_row_order_and_files_play_no_part(build, without):
    log = simulated()[0].drop(columns=without)
    mixed = pd.concat([log, log[:50]]).sample(frac=1, random_state=0)
    whole, split = build(log), build(mixed[:300], mixed[300:])
    for name in ("nodes", "edges", "labels", "shown"):
        assert split.rows(name) == whole.rows(name)
    assert "Merged 50 rows" in split.err


@pytest.mark.parametrize(
    ("log", "notice"),
    [
        (LOG.replace(",1\n", ",True\n").replace(",0\n", ",False\n"), "3 clicks"),
        (LOG.replace(",1\n", ",yes\n").replace(",0\n", ",no\n"), "3 clicks"),
        (LOG.replace(",0\n", ",\n"), "5 empty cells"),
        (LOG.replace(",1\n", ",2\n"), "3 values above 1"),
        (LOG + "q,1,A,1,0\n", "Merged 1 row"),
        (LOG + "q,1,,4,0\n", "Dropped 1 row without a node"),
        (LOG + "q,1,E,,0\n", "Dropped 1 row without a position"),
        (re.sub(r"\d(?=,\d\n)", lambda found: str(int(found[0]) - 1), LOG), "count from 0"),
        (LOG.replace(HEADER, "Search Term,search_id,URL,Rank,is_click\n"), "3 searches"),
    ],
)
def test_other_ways_to_write_the_same_log(build, log, notice):
    built, plain = build(log, options=WHOLE), build(LOG, options=WHOLE)
    assert (built.rows("nodes"), built.edges) == (plain.rows("nodes"), plain.edges)
    assert notice in built.err


def test_sessions_belong_to_users_and_outlast_a_login(build):
    rows = "u,q,1,A,1,1\nv,q,1,B,2,1\n,q,2,C,1,1\nu,q,2,D,2,1\n"
    built = build("user," + HEADER + rows, options=WHOLE)
    assert built.edges == [("q", "C", "D", 1, 1), ("q", "D", "C", 0, 1)]


def test_the_users_features_and_kept_pages_join_those_of_the_log(build):
    features = "node,length\nA,1\nB,2\nC,3\nD,4\nE,5\n"
    built = build(LOG, features=features, labels=LABELS + "q,E,0\n", options=["--keep=judged"])
    plain = build(LOG, options=WHOLE).rows("nodes")
    expected = [(*row, "ABCD".index(row[1]) + 1) for row in plain] + [("q", "E", True, *[0] * 6, 5)]
    assert built.rows("nodes") == sorted(expected)


@pytest.mark.parametrize(
    ("log", "more", "message"),
    [
        (HEADER, {}, "The log has no row"),
        (LOG.replace("clicked", "hit"), {}, "--column clicked=NAME"),
        (LOG + "q,3,A,1,maybe\n", {}, "line 10"),
        (LOG + "q,3,A,1,-1\n", {}, "line 10"),
        (LOG + "q,3,A,1,0.25\n", {}, "Write 1 or 0"),
        (LOG + "q,3,A,-1,0\n", {}, "line 10"),
        (LOG + "q,3,A,2.5,0\n", {}, "negative or not whole"),
        (HEADER + "q,1,A,1,1\nr,2,A,1,1\n", {}, "none can be hidden"),
        (HEADER + "q,1,A,1,0\nq,2,A,1,0\n", {}, "No hidden session has a click"),
        (LOG, {"options": ["--gap", 5]}, "--gap is only for"),
        (LOG, {"options": ["--hide", 1]}, "--hide must be a share"),
        (LOG, {"options": ["--hide", 0.5], "labels": LABELS}, "leave out --hide"),
        (LOG, {"options": WHOLE, "features": "node,Log_Clicks\nA,1\n"}, "also made from the log"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_written(build, log, more, message):
    built = build(log, status=2, **more)
    assert message in built.err
    assert not built.folder.exists()


def test_a_log_without_clicks_serves_with_labels(build):
    built = build(LOG.replace(",1\n", ",0\n"), labels=LABELS)
    assert np.isfinite([row[3:] for row in built.rows("nodes")]).all()
    assert "the graphs have no edges" in built.err


def test_impressions_read_as_visits_are_pointed_out(sprank, tmp_path):
    (tmp_path / "log.csv").write_text(LOG)
    assert "--shape impressions" in sprank("build", tmp_path / "log.csv", "--out", tmp_path).err


@pytest.mark.slow
def test_clicks_alone_teach_a_better_order_than_a_poor_engines(build, sprank, tmp_path):
    log, appeal = simulated(queries=40, searches=60, noise=10)  # its order is nearly random
    true = appeal[log["query"].str[1:].astype(int), log["node"].str[1:].astype(int)]
    truth, run = tmp_path / "truth.csv", tmp_path / "run"
    log.assign(label=true)[["query", "node", "label"]].drop_duplicates().to_csv(truth, index=False)
    data = build(log).folder
    sprank("train", data, "--out", run, "--method=lbfgs", "--link=exp", "--loss=listwise")
    out = sprank("evaluate", data, data / "shown.parquet", run, "--labels", truth, "--json").out
    shown, learned = (means["ndcg@3"] for means in json.loads(out)["models"].values())
    assert learned > shown + 0.1


def test_a_click_without_a_position_has_that_of_its_impression(build):
    apart = LOG.replace("q,1,C,3,1", "q,1,C,3,0") + "q,1,C,,1\nq,1,D,,1\n"
    built = build(apart, options=WHOLE)
    assert "Gave 1 row without a position" in built.err
    assert "Dropped 1 row without a position" in built.err
    assert built.rows("nodes") == build(LOG, options=WHOLE).rows("nodes")


def test_a_page_of_results_is_no_node(build):
    log = simulated(2, 3)[0].assign(page=1)
    built = build(log, options=WHOLE)
    assert "Warning: Of" not in built.err
    seeds = built.seeds
    assert build(log.rename(columns={"node": "product_id"}), options=WHOLE).seeds == seeds
    said = build(log.rename(columns={"node": "listing"}), options=WHOLE).err
    assert "Of 30 impressions, 24 repeat a page of their search" in said


def test_positions_that_start_again_are_pointed_out(build):
    log = simulated(2, 3)[0]
    said = build(log.assign(position=(log["position"] - 1) % 3 + 1), options=WHOLE).err
    assert "Of 30 impressions, 12 share their position" in said
