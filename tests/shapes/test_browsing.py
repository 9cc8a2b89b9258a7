from collections import Counter, defaultdict
from itertools import pairwise

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from sprank.errors import SprankError
from sprank.storage import Location
from tests.shapes.support import Built

EVENTS = """user,time,query,node
u1,2024-01-31T10:00:00,cats,
u1,2024-01-31T10:00:05,,A
u1,2024-01-31T10:00:15,,B
u1,2024-01-31T10:00:45,,A
u1,2024-01-31T10:01:15,dogs,C
u1,2024-01-31T10:01:20,,A
u2,2024-01-31T10:00:06,cats,A
u2,2024-01-31T10:00:26,,B
"""


def test_events_become_nodes_with_features_from_the_log_and_counted_edges(build):
    built = build(EVENTS)
    assert built.rows("nodes", "query", "node", "seed", "visits", "starts", "dwell_seconds") == [
        ("cats", "A", True, 2, 2, 20.0),
        ("cats", "B", False, 2, 0, 30.0),
        ("dogs", "A", False, 1, 0, 0.0),
        ("dogs", "C", True, 1, 1, 5.0),
    ]
    assert built.edges == [("cats", "A", "B", 2), ("cats", "B", "A", 1), ("dogs", "C", "A", 1)]
    assert "2 queries, 4 nodes, 2 seeds, 3 edges" in built.out


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 1, 0), (1, 0, 2)])
def test_position_orders_pages_seen_in_the_same_second(build, order):
    rows = ["q,s,C,9,3", "q,s,A,5,1", "q,s,B,9,2"]
    built = build("\n".join(["query,session,node,time,position", *(rows[i] for i in order)]))
    assert built.seeds == [("q", "A")]
    assert built.edges == [("q", "A", "B", 1), ("q", "B", "C", 1)]


MIDNIGHT = (
    "user,time,query,node\nu,2024-01-31 23:40,q,\nu,2024-01-31 23:50,,A\n",
    "user,time,query,node\nu,2024-02-01 00:20:00,,B\nu,2024-02-01 00:50:01,,C\n",
)


def test_a_visit_spans_files_and_a_pause_of_exactly_the_gap(build):
    built = build(*MIDNIGHT)
    assert built.edges == [("q", "A", "B", 1)]
    assert "Dropped 1 row before a user's first query, or after a pause" in built.err


def test_the_gap_is_an_option(build):
    assert len(build(*MIDNIGHT, options=["--gap", 31]).edges) == 2
    assert build(*MIDNIGHT, options=["--gap", 29.9]).edges == []
    assert "--gap must" in build(*MIDNIGHT, options=["--gap", "nan"], status=2).err


def test_a_search_comes_before_a_page_of_the_same_second(build):
    built = build("user,time,query,node\nu,1706700000,,A\nu,1706700000,q,\nu,1706700001,,B\n")
    assert built.edges == [("q", "A", "B", 1)]
    assert "Warning" not in built.err


def test_pages_in_no_known_order_are_reported(build):
    built = build("query,session,node,position\nq,s,B,1\nq,s,A,1\n")
    assert built.edges == [("q", "A", "B", 1)]
    assert "order is unknown" in built.err


def test_position_wins_over_time_with_a_warning(build):
    built = build("query,session,node,position,time\nq,s,A,1,1706700009\nq,s,B,2,1706700001\n")
    assert built.edges == [("q", "A", "B", 1)]
    assert "Time runs against position" in built.err


def test_session_numbers_may_restart_for_each_user_and_query(build):
    rows = "u,q,1,A,0\nu,q,1,B,1\nv,q,1,C,0\nv,q,1,B,1\nv,r,1,A,0\n"
    built = build("user,query,session,node,position\n" + rows)
    assert built.seeds == [("q", "A"), ("q", "C"), ("r", "A")]
    assert built.edges == [("q", "A", "B", 1), ("q", "C", "B", 1)]


@pytest.mark.parametrize("users", [("", "u9", "u9"), ("u9", "u9", ""), ("", "u9", "")])
@pytest.mark.parametrize("shape", ["visits", "events"])
def test_logging_in_or_out_does_not_end_a_visit(build, users, shape):
    queries = ["cats"] * 3 if shape == "visits" else ["cats", "", ""]
    rows = [f"{users[i]},s1,170000000{i},{queries[i]},{page}" for i, page in enumerate("ABC")]
    header = "user_id,session_id,time,query,node\n"
    built = build(header + rows[0], header + "\n".join(rows[1:]), options=["--shape", shape])
    assert built.seeds == [("cats", "A")]
    assert built.edges == [("cats", "A", "B", 1), ("cats", "B", "C", 1)]
    assert f"Gave {users.count('')} row" in built.err


def test_a_row_without_a_user_joins_neither_of_two_users_with_its_session_id(build):
    built = build("user,session,query,node,position\nu,1,q,A,1\nv,1,q,B,1\n,1,q,C,2\n")
    assert (len(built.seeds), built.edges) == (3, [])
    assert "Several users have the session id of 1 row" in built.err


@pytest.mark.parametrize("browser", ["user_pseudo_id", "anonymousId", "domain_userid"])
@pytest.mark.parametrize("before", ["", "guest"])
@pytest.mark.parametrize(("session", "query"), [("session_id", "cats"), ("other", "")])
def test_the_id_that_outlasts_a_login_is_the_user(build, browser, before, session, query):
    built = build(
        f"{browser},user_id,{session},event_timestamp,search_term,page_url\n"
        f"p1,{before},s1,1700000000000000,cats,A\np1,u9,s1,1700000010000000,{query},B\n"
    )
    assert (built.seeds, built.edges) == ([("cats", "A")], [("cats", "A", "B", 1)])
    assert f"told apart by {browser!r}" in built.err


def test_the_browsers_id_serves_alone_and_can_be_overruled(build):
    assert build(EVENTS.replace("user,", "user_pseudo_id,")).edges == build(EVENTS).edges
    log = "user_pseudo_id,user_id,time,query,node\nphone,u,1700000000,q,A\npc,u,1700000001,,B\n"
    assert build(log).edges == []
    assert build(log, options=["--column", "user=user_id"]).edges == [("q", "A", "B", 1)]


def test_a_query_log_with_a_row_for_each_click(build):
    built = build(
        "AnonID,Query,QueryTime,ItemRank,ClickURL\n"
        "1,cats,2006-03-01 07:00:00,,\n1,dogs,2006-03-01 07:01:00,1,A\n"
    )
    assert built.seeds == [("dogs", "A")]
    assert "Dropped 1 search that led to no page" in built.err


def test_the_time_of_the_query_yields_to_that_of_the_event(build):
    log = "user,timestamp,query_time,query,node\nu,1700000000,0,q,B\nu,1700000001,0,,A\n"
    assert build(log).edges == [("q", "B", "A", 1)]


def test_a_user_column_may_be_empty_throughout(build):
    log = "user,session,query,node,position\n,1,q,A,1\n,1,q,B,2\n"
    assert build(log).edges == [("q", "A", "B", 1)]


def test_ids_are_text_and_a_reload_is_a_self_loop(build):
    built = build("query,session,node,position\nq,1,007,9\nq,1,7,10\nq,1,7,11\nq,01,NA,1\n")
    assert built.seeds == [("q", "007"), ("q", "NA")]
    assert built.edges == [("q", "007", "7", 1), ("q", "7", "7", 1)]


def test_every_dropped_row_is_counted_with_its_reason(build):
    extra = [
        ",2024-01-31T10:00:00,,A",
        "u1,,,A",
        "u1,2024-01-31T10:00:05,,A",
        "u2,2024-01-31T11:00:00,,",
        "u3,2024-01-31T10:00:00,birds,",
    ]
    built = build(EVENTS + "\n".join(extra))
    assert built.edges == build(EVENTS).edges
    for reason in ("without a user", "without a time", "identical to", "without a page"):
        assert f"Dropped 1 row {reason}" in built.err
    assert "Dropped 1 search" in built.err


def test_null_written_for_no_query_is_pointed_out(build):
    assert "'NULL' is read as the name of a query" in build(EVENTS.replace(",,", ",NULL,")).err


def test_queries_that_look_alike_stay_apart_and_are_pointed_out(build):
    built = build(EVENTS.replace("06,cats", "06,Cats"))
    assert ("Cats", "A") in built.seeds
    assert "'Cats' and 'cats'" in built.err


def test_raw_events_with_a_session_column_need_their_shape_named(build):
    log = "session,user,time,query,node\ns,u,1706700000,q,A\ns,u,1706700001,,B\n"
    assert "--shape events" in build(log, status=2).err
    assert build(log, options=["--shape", "events"]).edges == [("q", "A", "B", 1)]


def test_other_column_names(build):
    log = EVENTS.replace("user,time,query,node", "Cookie,Timestamp,QID,URL")
    assert "--column user=NAME" in build(log, status=2).err
    assert build(log, options=["--column", "user=cookie"]).edges == build(EVENTS).edges
    assert "ROLE=NAME" in build(log, options=["--column", "cookie"], status=2).err


@pytest.mark.parametrize(
    ("logs", "message"),
    [
        (["user,time,query,node\n"], "no visit"),
        (["query,session,node,position\n"], "no visit"),
        (["user,time,query,node\nu,1706700000,,A\n"], "no visit"),
        (["query,session,node\nq,s,A\n"], "no column 'time'"),
        (["query,session,node,position\nq,s,A,1\nq,s,B,second\n"], "line 3"),
        ([EVENTS, "query,session,node,position\nq,s,A,1\n"], "must have the same columns"),
    ],
)
def test_a_bad_log_is_refused_and_nothing_is_written(build, logs, message):
    built = build(*logs, status=2)
    assert message in built.err
    assert not built.folder.exists()


def test_features_for_each_page_serve_every_query(build):
    built = build(EVENTS, features="node,title,length\nC,Sea,3\nB,Bee,2\nA,Ay,1\nD,Dee,4\n")
    assert built.rows("nodes") == [
        ("cats", "A", True, 1),
        ("cats", "B", False, 2),
        ("dogs", "A", False, 1),
        ("dogs", "C", True, 3),
    ]
    assert "'title' is text" in built.err


def test_a_feature_can_be_left_out(build):
    built = build(EVENTS, features="node,x,y\nA,1,2\nB,3,4\nC,5,oops\n", options=["--exclude=y"])
    assert built.rows("nodes")[0] == ("cats", "A", True, 1)


def test_features_for_each_query_and_page_stay_empty_where_the_table_lacks_them(build):
    built = build(EVENTS, features="query,node,bm25\ndogs,A,7\ncats,A,1.5\ndogs,C,2\ndogs,B,9\n")
    assert built.rows("nodes", "bm25") == [(1.5,), (None,), (7,), (2,)]
    assert "lacks 1 of the 4 nodes, such as query 'cats', node 'B'" in built.err


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"features": "node,x\nA,1\nA,2\n"}, "several rows for one page (node 'A')"),
        ({"features": "node,x\n/a,1\n"}, "none of the log's pages"),
        ({"features": "node,title\nA,Ay\n"}, "has no features"),
        ({"features": "node,x\nA,1\nB,2\nC,oops\n"}, "line 4"),
        ({"labels": "query,node,label\ncats,A,1\ncats,A,2\n"}, "query 'cats', node 'A'"),
    ],
)
def test_bad_features_and_labels_are_refused(build, table, message):
    assert message in build(EVENTS, status=2, **table).err


def test_labels_may_be_trec_qrels(build):
    built = build(EVENTS, labels="cats 0 A 2\ncats 0 B 0\n")
    assert built.rows("labels") == [("cats", "A", 2), ("cats", "B", 0)]


def test_labels_are_all_kept_and_their_coverage_is_reported(build):
    built = build(EVENTS, labels="query,node,label\ndogs,B,3\ncats,B,1\ncats,A,2\ncats,A,2\n")
    assert built.rows("labels") == [("cats", "A", 2), ("cats", "B", 1), ("dogs", "B", 3)]
    assert "hold 2 of the 3 judged pages" in built.err


LABELS = "query,node,label\ncats,A,2\ncats,Z,1\ncats,Y,0\nbirds,A,1\n"
FEATURES = "query,node,x\ncats,A,1\ncats,B,2\ndogs,A,3\ndogs,C,4\ncats,Z,5\ndogs,Y,6\n"


def test_pages_that_the_graphs_lack_come_with_a_way_to_keep_them(build):
    built = build(EVENTS, labels=LABELS, features=FEATURES)
    assert len(built.rows("nodes")) == 4
    assert "--keep judged adds them" in built.err
    assert "lack 2 of the 6 featured pages, such as query 'cats', node 'Z'. --keep" in built.err


def test_kept_judged_pages_are_seeds_without_traffic(build, sprank):
    built, plain = build(EVENTS, labels=LABELS, options=["--keep", "judged"]), build(EVENTS)
    added = [(*ids, True, 0, 0, 0.0) for ids in [("birds", "A"), ("cats", "Y"), ("cats", "Z")]]
    assert built.rows("nodes") == sorted(plain.rows("nodes") + added)
    assert built.edges == plain.edges
    assert "Added 3 judged pages" in built.err
    assert "Warning" not in built.err
    assert "not in their query's graph" not in sprank("evaluate", built.folder, "pagerank").err


def test_keep_with_only_relevant_pages_is_pointed_out_as_a_leak(build):
    built = build(EVENTS, labels="query,node,label\ncats,Z,1\n", options=["--keep", "judged"])
    assert "Warning: All those pages are relevant" in built.err


def test_kept_pages_have_their_features(build):
    both = ["--keep", "featured", "--keep", "judged"]
    featured = build(EVENTS, labels=LABELS, features=FEATURES, options=both[:2]).rows("nodes")
    assert {("cats", "Z", True, 5), ("dogs", "Y", True, 6), ("cats", "B", False, 2)} < {*featured}
    every = build(EVENTS, labels=LABELS, features=FEATURES, options=both).rows("nodes")
    assert {*every} - {*featured} == {("birds", "A", True, None), ("cats", "Y", True, None)}
    assert len(every) == len(featured) + 2 == 8


@pytest.mark.parametrize(
    ("kind", "tables", "message"),
    [
        ("judged", {}, "needs --labels"),
        ("featured", {}, "needs --features"),
        ("featured", {"features": "node,x\nA,1\n"}, "with a query column"),
    ],
)
def test_keep_needs_the_table_that_names_the_pages(build, kind, tables, message):
    assert message in build(EVENTS, options=["--keep", kind], status=2, **tables).err


@pytest.mark.parametrize("existing", ["nodes.parquet", "Edges.csv.gz", "nodes/part-0.parquet"])
def test_existing_data_is_never_replaced(sprank, tmp_path, existing):
    (tmp_path / "log.csv").write_text(EVENTS)
    (tmp_path / existing).parent.mkdir(exist_ok=True)
    (tmp_path / existing).write_text("mine")
    outcome = sprank("build", tmp_path / "log.csv", "--out", tmp_path, status=2)
    assert f"{existing} exists" in outcome.err
    assert (tmp_path / existing).read_text() == "mine"


def test_a_failed_write_leaves_no_half_of_the_data(build, monkeypatch):
    create = Location.create

    def full_at_the_nodes(location):
        if location.name == "nodes.parquet":
            raise SprankError("No space left on device")
        return create(location)

    monkeypatch.setattr(Location, "create", full_at_the_nodes)
    assert list(build(EVENTS, status=1).folder.iterdir()) == []


def test_a_folder_of_parquet_parts_with_integer_and_dictionary_ids(sprank, tmp_path):
    for day, (node, position) in enumerate([(20, 2), (10, 1)]):
        (tmp_path / f"log/day={day}").mkdir(parents=True)
        query = pa.array(["q"]).dictionary_encode()
        part = {"query": query, "session": [5], "node": [node], "position": [position]}
        pq.write_table(pa.table(part), tmp_path / f"log/day={day}/part.parquet")
    outcome = sprank("build", tmp_path / "log", "--out", tmp_path / "data")
    assert Built(tmp_path / "data", outcome).edges == [("q", "10", "20", 1)]


EVENT = st.tuples(
    st.sampled_from("uv"),
    st.integers(0, 9).map(lambda slot: 1_706_700_000 + 900 * slot),
    st.sampled_from(["", "", "q", "r"]),
    st.sampled_from(["", "A", "B", "C"]),
)
ONE_VISIT = [("w", 1_706_700_000, "q", "A")]
with_fixtures = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])


def as_log(events):
    return "user,time,query,node\n" + "".join(",".join(map(str, e)) + "\n" for e in events)


def plain_visits(events):
    """The definition in the paper, row by row."""
    visits, pages, last = [], defaultdict(list), {}
    for user, time, query, node in sorted(events):
        if query or time - last.get(user, time) > 1800:
            pages[user] = []
            visits += [(query, pages[user])] if query else []
        pages[user] += [node] if node else []
        last[user] = time
    return [(query, path) for query, path in visits if path]


@pytest.mark.slow
@with_fixtures
@given(st.lists(EVENT, min_size=4, unique_by=lambda event: event[:2]))
def test_graphs_follow_the_definition(build, events):
    built, visits = build(as_log(events + ONE_VISIT)), plain_visits(events + ONE_VISIT)
    steps = Counter((query, *step) for query, path in visits for step in pairwise(path))
    passed = Counter((query, node) for query, path in visits for node in set(path))
    assert built.seeds == sorted({(query, path[0]) for query, path in visits})
    assert built.edges == sorted((*step, count) for step, count in steps.items())
    assert built.rows("nodes", "query", "node", "visits") == sorted(
        (*node, count) for node, count in passed.items()
    )


@pytest.mark.slow
@with_fixtures
@given(st.lists(EVENT, min_size=10), st.randoms())
def test_row_order_and_files_play_no_part_even_with_ties(build, events, random):
    events = events + ONE_VISIT
    whole = build(as_log(events))
    random.shuffle(events)
    cut = random.randint(0, len(events))
    split = build(as_log(events[:cut]), as_log(events[cut:]))
    assert (split.rows("nodes"), split.edges) == (whole.rows("nodes"), whole.edges)
