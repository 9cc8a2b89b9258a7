"""Every option, on every shape, changes the result, is refused, or is warned of."""

import inspect
import re
import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

from sprank import InputError, from_interactions, from_links
from sprank.cli import main
from sprank.cli.build import command
from sprank.messages import flag

START = 1_700_000_000
ADAPTERS = {"interactions": from_interactions, "links": from_links}
IDLE = "has no effect|names another unit"
TRIALS = {
    "features": ["features.csv"],
    "labels": ["labels.csv"],
    "keep": ["judged", "featured"],
    "exclude": ["stars", "time", "absent"],
    "categorical": ["stars", "absent"],
    "gap": [0.1],
    "hide": [0.5],
    "hide_by": ["user"],
    "draws": [2],
    "seed": [1],
    "items": [{"item": ["1", "new"], "price": [2, 3]}],
    "users": [{"user": ["1", "2"], "age": [20, 30]}],
    "questions": ["labels.csv"],
    "triples": ["labels.csv"],
    "ask": ["labels.csv"],
    "known": ["labels.csv"],
    "where": ["stars>=1", "stars!=7", "absent=1"],
    "dislike": ["stars=0", "stars=7"],
    "undirected": [True],
    "time_unit": ["ms"],
    "date_order": ["dmy"],
    "timezone": ["Asia/Tokyo"],
    "decimal": [","],
    "threads": [0],
    "columns": [
        *({role: "absent"} for role in ("query", "node", "label", "time", "labels.node")),
        *({role: "stars"} for role in ("user", "label", "clicked", "edges.query")),
    ],
    "formats": [
        *({table: "undirected"} for table in ("log", "edges", "nodes")),
        *({table: "tsv"} for table in ("log", "features", "labels", "ranking")),
    ],
}
"""Values that differ from what would be assumed. An option without any fails the tests."""


def log_of(shape, timed):
    rng, at = np.random.default_rng(0), np.arange(60)
    one, other = (rng.integers(0, 9, 60).astype(str) for _ in range(2))
    searches = {"query": "q", "session": at // 4, "node": other, "position": at % 4 + 1}
    columns = {
        "events": {"user": at // 4, "query": "q", "node": other},
        "visits": searches,
        "impressions": searches | {"clicked": rng.integers(0, 2, 60)},
        "interactions": {"user": one, "item": other},
        "links": {"source": one, "target": other},
    }
    times = {"time": START + 10 * at} if timed else {}
    return pd.DataFrame(columns[shape] | times | {"stars": rng.integers(0, 3, 60)})


@pytest.fixture
def outcome(capsys, tmp_path, monkeypatch):
    """The tables that the command wrote, or None if it refused; and its warnings."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "features.csv").write_text("node,length\n1,5\n")
    (tmp_path / "labels.csv").write_text("query,node,label\nq,1,1\n")

    def run(*arguments):
        with pytest.raises(SystemExit) as exit:
            main(["build", *map(str, arguments), "--out", "out"])
        tables = {}
        for file in tmp_path.glob("out/**/*.parquet"):
            tables[file] = pq.read_table(file)
            file.unlink()
        assert exit.value.code == (0 if tables else 2)
        return tables or None, [
            s for s in capsys.readouterr().err.splitlines() if re.search(IDLE, s)
        ]

    return run


def as_flags(option, value):
    if option.name in ("items", "users"):
        pd.DataFrame(value).to_csv(value := f"{option.name}.csv", index=False)
    if isinstance(value, dict):
        return [f"{option.opts[0]}={key}={text}" for key, text in value.items()]
    return [option.opts[0]] if option.is_flag else [option.opts[0], value]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "timed"),
    [("events", True)]
    + [(s, t) for s in ("visits", "impressions", *ADAPTERS) for t in (True, False)],
)
def test_every_flag(outcome, shape, timed):
    log_of(shape, timed).to_csv("log.csv", index=False)
    usual, warned = outcome("log.csv", "--shape", shape)
    assert usual
    assert not warned
    for count in 1, 3:
        assert outcome("log.csv", "--shape", shape, "--threads", count) == (usual, [])
    for option in (o for o in command.params if o.name not in ("logs", "out", "shape")):
        for value in TRIALS[option.name]:
            tables, warned = outcome("log.csv", "--shape", shape, *as_flags(option, value))
            assert tables != usual or warned, (option.name, value)
            assert tables == usual or "no effect" not in str(warned), (option.name, value)
            assert all(option.opts[0] in warning for warning in warned)


@pytest.mark.parametrize("timed", [True, False])
@pytest.mark.parametrize("shape", ADAPTERS)
def test_every_parameter(shape, timed):
    adapter, frame = ADAPTERS[shape], log_of(shape, timed)

    def run(**options):
        tables = None
        with warnings.catch_warnings(record=True, action="always") as caught, suppress(InputError):
            tables = adapter(frame, **options)
        return tables, [str(w.message) for w in caught if re.search(IDLE, str(w.message))]

    usual, warned = run()
    assert usual
    assert not warned
    assert run(threads=1) == run(threads=3) == (usual, [])
    for name in list(inspect.signature(adapter).parameters)[1:]:
        for value in TRIALS[name]:
            tables, warned = run(**{name: value})
            assert tables != usual or warned, (name, value)
            assert tables == usual or "no effect" not in str(warned), (name, value)
            assert all(name in warning and flag(name) not in warning for warning in warned)
        for nonsense in ("bogus", -1.5, [3], {"log": 3}):
            assert run(**{name: nonsense})[0] is None, (name, nonsense)


@pytest.mark.parametrize("table", ["log", "edges"])
def test_the_direction_of_links_may_be_given_as_a_format(table):
    frame = log_of("links", True).query("source != target")
    assert from_links(frame, formats={table: "undirected"}) == from_links(frame, undirected=True)


@pytest.mark.parametrize(
    ("row", "options", "idle"),
    [
        ("u;01/02/2024;q;A", "--date-order dmy --timezone UTC --format log=semicolons", ""),
        ("u;2024/02/01;q;A", "--date-order dmy", "--date-order"),
        ("u;2024-02-01T10:00Z;q;A", "--timezone UTC", "--timezone"),
        ("u;2024-02-01;q;A", "--time-unit s", "--time-unit"),
        ("u;5;q;A", "--time-unit s --column node=4 --column log.user=USER --gap 5", ""),
        ("u;5;q;A", "--features f.csv --decimal , --exclude Y --column features.node=node", ""),
        ("u;5;q;A", "--features f.csv --decimal , --exclude y,z", "--exclude 'z'"),
        ("u;5;q;A", "--labels l.csv --column label=g --column node=doc --format labels=csv", ""),
        ("u;5;q;A", "--labels l.csv --column label=g --decimal ,", "--decimal"),
    ],
)
def test_only_options_that_had_no_say_are_warned_of(outcome, tmp_path, row, options, idle):
    (tmp_path / "log.csv").write_text(f"user;time;query;node\n{row}\n")
    (tmp_path / "f.csv").write_text("node;x;y\nA;1,234;2\n")
    (tmp_path / "l.csv").write_text("query,doc,g\nq,A,1\n")
    tables, warned = outcome("log.csv", *options.split())
    assert tables
    named = [line.removeprefix("Warning: ").partition(" has no effect")[0] for line in warned]
    assert named == ([idle] if idle else [])


def test_a_word_for_text_is_pointed_out_on_parquet(outcome):
    log_of("events", True).to_parquet("log.parquet")
    (warning,) = outcome("log.parquet", "--format", "log=parquet,tsv")[1]
    assert "--format log=tsv has no effect" in warning
