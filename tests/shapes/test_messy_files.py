"""Small files of the kinds that people have, each with the right result."""

import io
import re
import warnings

import networkx as nx
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from scipy import sparse

from sprank import InputError, from_interactions, from_links
from tests.shapes.test_networks import START, pairs_of

ADAPTERS = {"interactions": from_interactions, "links": from_links}


@pytest.fixture(params=["command", "frame"])
def networks(request, sprank, tmp_path_factory, caplog):
    """The networks of a CSV file whose lines are joined by ` / `, and the warnings."""

    def by_command(shape, text, options):
        folder = tmp_path_factory.mktemp("rows")
        (folder / "rows.csv").write_text(text)
        columns = [f"--column={role}={name}" for role, name in options.pop("columns", {}).items()]
        flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
        said = sprank(
            "build", folder / "rows.csv", "--shape", shape, "--out", folder, *flags, *columns
        )
        built = {
            part.name: {file.stem: pq.read_table(file) for file in part.iterdir()}
            for part in folder.glob("*/")
        }
        lines = said.err.splitlines()
        return built, "\n".join(s for s in lines if s.startswith("Warning") or "no feature" in s)

    def by_frame(shape, text, options):
        with warnings.catch_warnings(record=True, action="always") as caught:
            built = ADAPTERS[shape](pd.read_csv(io.StringIO(text)), **options)
        return built, "\n".join(str(warning.message) for warning in caught)

    def run(shape, text, **options):
        front = by_command if request.param == "command" else by_frame
        return front(shape, text.replace(" / ", "\n") + "\n", options)

    return run


def test_links_given_both_ways_are_hidden_together(networks):
    ring = "source,target / a,b / b,a / b,c / c,b / c,d / d,c / d,e / e,d / e,a / a,e"
    train = networks("links", ring)[0]["train"]
    (a, b), back = sorted(pairs_of(train["labels"]))
    assert back == (b, a)
    assert len(train["edges"]) == 8
    assert not pairs_of(train["labels"]) & pairs_of(train["edges"])


@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_no_label_is_an_edge_where_only_some_links_are_mutual(networks, seed, timed):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(rng.integers(0, 12, (90, 2)), columns=["source", "target"])
    rows = rows.assign(time=START + np.arange(90)) if timed else rows
    built, _ = networks("links", rows.to_csv(index=False))
    labels, edges = (pairs_of(built["train"][name]) for name in ("labels", "edges"))
    given = {(str(a), str(b)) for a, b in zip(rows.source, rows.target, strict=True) if a != b}
    assert 0 < sum((b, a) in given for a, b in given) < len(given)
    assert labels
    assert labels == given - edges


@pytest.mark.parametrize("ends", ["interactions user,item", "links source,target"])
@pytest.mark.parametrize(
    ("column", "yes", "no"),
    [
        *(("label", 1, 0), ("Label", 1.0, -1.0), ("relevance", 3, 0), ("clicked", 1, 0)),
        *(("is_click", True, False), ("clicked", "yes", "no"), ("clicks", 2, "")),
    ],
)
def test_a_row_that_says_no_is_no_pair(networks, ends, column, yes, no):
    shape, header = ends.split()
    rows = f"{header},{column} / u1,a,{yes} / u2,a,{yes} / u2,b,{yes} / u1,a,{no} / u1,b,{no}"
    built, said = networks(shape, rows, hide=0)
    seeds = {(query, node) for query, node in pairs_of(built["all"]["seeds"]) if query != node}
    assert seeds == {("u1", "a"), ("u2", "a"), ("u2", "b")}
    assert len(built["all"]["edges"]) == 6
    assert f"Dropped 2 rows whose '{column}'" in said


def test_a_late_row_that_says_no_is_no_label(networks):
    rows = ["u,a,1", "v,a,1", "v,b,1", "w,b,1", "u,b,0", "w,a,1"]
    timed = "".join(f" / {row},{START + at}" for at, row in enumerate(rows))
    built, _ = networks("interactions", "user,item,liked,time" + timed, columns={"label": "liked"})
    assert pairs_of(built["train"]["labels"]) == {("w", "a")}


@pytest.mark.parametrize(
    ("cells", "options"),
    [
        ("no,friend,boss", {}),
        (",,", {}),
        ("0,1,2", {"categorical": "label"}),
        ("0,1,1", {"exclude": "label"}),
    ],
)
def test_a_label_may_be_a_caption_or_a_kind(networks, cells, options):
    rows = "source,target,label / a,b,{} / b,c,{} / c,a,{}".format(*cells.split(","))
    built, said = networks("links", rows, hide=0, **options)
    assert len(built["all"]["edges"]) == 6
    assert "Dropped" not in said


def timed_rows(header, times=1):
    pairs = ["u,a", "v,a", "v,b", "w,b", "w,a"]
    return header + "".join(f" / {p}" + f",{START + at}" * times for at, p in enumerate(pairs))


def test_amazons_reviews_are_split_by_their_time(networks):
    built, said = networks("interactions", timed_rows("reviewerID,asin,unixReviewTime"))
    assert pairs_of(built["train"]["labels"]) == {("w", "a")}
    assert built["all"]["edges"].column_names[2:] == ["log_pair_count", "log_pair_idle"]
    assert not said


@pytest.mark.parametrize("name", ["rated_at", "watchTime", "rating timestamp"])
def test_a_time_under_another_name_is_pointed_out(networks, name):
    _, said = networks("interactions", timed_rows(f"user,item,{name}"), hide=0)
    assert f"'{name}' looks like a time" in said
    assert "--column time=" in said or "columns={'time'" in said


def test_a_duration_is_a_feature(networks):
    built, said = networks("interactions", "user,item,watch_time / u,a,30.5 / v,a,1999", hide=0)
    assert built["all"]["seeds"]["watch_time"].to_pylist() == [30.5, 1999]
    assert not said


def test_spare_times_are_no_features(networks):
    spare = ["date", "timestamp", "updated_at", "orderTime"]
    built, said = networks("links", timed_rows(",".join(["source,target,time", *spare]), 5), hide=0)
    assert built == networks("links", timed_rows("source,target,time"), hide=0)[0]
    assert all(f"'{name}' is no feature: it is a time" in said for name in spare)


def test_a_pair_without_a_time_is_had_but_not_learned_from(networks):
    rows = "u1,a,2024-01-01 / u1,b, / u2,a,2024-01-02 / u2,b,2024-01-03 / u3,b,2024-01-03"
    built, said = networks("interactions", f"user,item,time / {rows} / u3,a,2024-01-04")
    seeds = built["all"]["seeds"].to_pandas().set_index(["query", "node"])
    assert seeds.log_pair_idle.idxmax() == ("u1", "b")
    assert ("u1", "b") not in pairs_of(built["train"]["seeds"])
    assert pairs_of(built["train"]["labels"]) == {("u3", "a")}
    assert "1 row without a time" in said


def test_an_id_needs_no_mark_before_its_ending(networks):
    header = "timestamp,visitorid,event,itemid,transactionid,paid,prepaid"
    rows = f"{header} / {START},1,view,7,,0,1 / {START + 1},2,buy,7,4000,1,0"
    built, said = networks("interactions", rows, hide=0)
    assert built["all"]["edges"].column_names[4:] == ["paid", "prepaid"]
    assert "'transactionid' is no feature: it is an id" in said


@pytest.mark.parametrize("early", [-1, -86_400_000_000, 0])
def test_an_early_time_has_the_unit_of_the_others(networks, early):
    rows = f"user,item,time / u,a,{START}000 / v,a,{early} / v,b,{START}001"
    built, said = networks("interactions", rows, hide=0)
    assert np.argsort(built["all"]["seeds"]["log_pair_idle"]).tolist() == [2, 0, 1]
    assert "read as milliseconds" in said


@pytest.mark.parametrize(("values", "warned"), [(10_000, False), (10_001, True)])
def test_too_many_categories_are_pointed_out(networks, values, warned):
    rows = "user,item,kind" + "".join(f" / u{at},a,k{at}" for at in range(values))
    _, said = networks("interactions", rows, hide=0, categorical="kind")
    assert ("'kind' has more than 10,000 values" in said) == warned


def test_losing_most_hidden_pairs_is_a_warning_whose_remedy_works(networks):
    pairs = [f"u{at // 6},i{at % 6}" for at in range(60) if at != 1] + ["u0,i1"]
    rows = "user,item,time" + "".join(f" / {p},{START + at}" for at, p in enumerate(pairs))
    built, said = networks("interactions", rows)
    assert len(built["train"]["labels"]) == 6
    assert not said
    built, said = networks("interactions", rows, hide=0.215, hide_by="time")
    assert len(built["train"]["labels"]) == 1
    assert "1 of the 13 hidden pairs gave 1 label, for 1 query. Left 12" in said
    assert re.search("For more labels, give (--hide-by user|hide_by='user')", said)
    built, said = networks("interactions", rows, hide=0.215, hide_by="user")
    assert len(built["train"]["labels"]) == 10
    assert networks("interactions", rows, hide=0.215)[0] == built


def test_konects_bipartite_lists_are_interactions(sprank, tmp_path):
    (path := tmp_path / "out.sample").write_text("% bip unweighted\n1 2\n1 3\n2 3\n3 1\n")
    command = "build", path, "--out", tmp_path, "--hide", 0, "--shape"
    assert "--shape interactions" in sprank(*command, "links", status=2).err
    assert "6 nodes" in sprank(*command, "interactions").out
    with pytest.raises(InputError, match=r"bipartite.*Use from_interactions"):
        from_links(path, undirected=True)
    assert len(from_links(path, hide=0, formats={"log": "directed"})["all"]["nodes"]) == 3


@pytest.mark.parametrize(
    ("shape", "name"),
    [("links", "matrix"), *((s, n) for s in ADAPTERS for n in ("graph", "index"))],
)
def test_another_librarys_graph_comes_with_a_line_that_makes_rows_of_it(shape, name):
    index = np.array([[0, 0, 1], [1, 2, 2]])
    matrix = sparse.csr_array(([1, 1, 1], index), (3, 3))
    given = {"graph": nx.DiGraph(index.T.tolist()), "matrix": matrix, "index": index}
    with pytest.raises(InputError, match=f"Give the {shape} as a table") as refusal:
        ADAPTERS[shape](given[name])
    line = str(refusal.value).partition("such as ")[2].partition(", where")[0].rstrip(".")
    rows = eval(line, {"networkx": nx, "m": matrix.tocoo(), **given})
    seeds = pairs_of(ADAPTERS[shape](rows, hide=0)["all"]["seeds"])
    assert {(a, b) for a, b in seeds if a != b} == {("0", "1"), ("0", "2"), ("1", "2")}


def test_one_position_0_shifts_no_other(build):
    rows = "".join(f"q,{s},p{at},{at},{at % 2}\n" for s in range(10) for at in range(1, 5))
    log, options = (
        "query,session,node,position,clicked\n" + rows,
        ["--shape=impressions", "--hide=0"],
    )
    built = build(log + "q,0,ad,0,0\n", options=options)
    heights = dict(built.rows("nodes", "node", "best_height"))
    assert heights == {"ad": 1, "p1": 1, "p2": 1 / 2, "p3": 1 / 3, "p4": 1 / 4}
    assert "Warning: Position 0, in 1 row of 41" in built.err


def test_hidden_sessions_that_give_no_label_are_counted(build):
    rows = (f"q{s % 5},{s},A,1,{int(s % 5 == 0)},{START + s}\n" for s in range(25))
    log = "query,session,node,position,clicked,time\n" + "".join(rows)
    built = build(log, options=["--shape=impressions"])
    assert len(built.rows("labels")) == 1
    assert "Warning: 1 of the 5 hidden sessions gave 1 label." in built.err


def test_sessions_that_look_alike_are_pointed_out(build):
    log = "query,session,node,position\nq,1,A,1\nq,\N{FULLWIDTH DIGIT ONE},B,2\n"
    assert "Some session ids differ only in" in build(log).err


def test_numbers_that_were_saved_as_categories_are_pointed_out(sprank, tmp_path):
    rows = pd.DataFrame({"user": [1, 2], "item": [1, 1], "kind": pd.Categorical([3, 5])})
    rows.to_parquet(path := tmp_path / "rows.parquet")
    said = sprank("build", path, "--shape=interactions", "--hide=0", "--out", tmp_path).err
    assert "'kind' was saved as categories" in said


def test_ids_that_a_gap_made_floats_are_pointed_out(tmp_path):
    (path := tmp_path / "links.csv").write_text("source,target\n1,2.0\n2,3.0\n3,1.0\n")
    with pytest.warns(RuntimeWarning, match="'2.0' is not '2'"):
        from_links(path, hide=0)


def test_users_may_be_numbers_and_words():
    rows = pd.DataFrame({"user": [7, 8, "guest"], "item": [1, 1, 2]})
    seeds = from_interactions(rows, hide=0)["all"]["seeds"]
    assert seeds["query"].to_pylist() == ["7", "8", "guest"]
