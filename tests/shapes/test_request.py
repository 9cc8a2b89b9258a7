"""A request's seeds are the rows that `build` writes for that query, bit for bit."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

from sprank import InputError
from sprank.shapes.edge_list import read_edge_list
from sprank.shapes.options import BuildOptions
from sprank.shapes.pairs import Pairs
from sprank.shapes.request import RequestSeeds
from tests.shapes.test_networks import SHAPES, START, synthetic

ENDS = {"interactions": ["user", "item"], "links": ["source", "target"]}


class Log:
    """Synthetic, with repeats, gaps, an empty column and one whose name is taken."""

    def __init__(self, kind, timed=True):
        self.shape = "interactions" if kind == "interactions" else "links"
        self.undirected = kind == "undirected"
        rows = synthetic().assign(blank=np.nan, own=lambda some: some.rating / 3)
        rows["rating"] = rows.rating.mask((rows.a == "3") | (rows.b == "3") | (rows.index % 7 == 0))
        rows["time"] = rows.time.mask(rows.index % 50 == 0)
        self.rows = rows if timed else rows.drop(columns="time")
        self.requests = RequestSeeds(self.read(self.rows))

    def table(self, rows):
        names = dict(zip("ab", ENDS[self.shape], strict=True))
        return pa.Table.from_pandas(rows.rename(columns=names), preserve_index=False)

    def read(self, rows):
        options = BuildOptions(self.shape, undirected=self.undirected)
        return read_edge_list([self.table(rows)], options)

    def is_own(self, query):
        return (self.rows.a == query) | ((self.rows.b == query) & self.undirected)

    def request(self, query, rows):
        return self.requests.seeds(query, self.read(rows))


@pytest.fixture
def written(sprank, tmp_path_factory):
    def seeds(log, rows):
        folder = tmp_path_factory.mktemp("request")
        pq.write_table(log.table(rows), folder / "rows.parquet")
        flags = ["--shape", log.shape, "--hide=0", "--categorical=kind", "--out", folder]
        if log.undirected:
            flags.append("--undirected")
        sprank("build", folder / "rows.parquet", *flags)
        return pq.read_table(folder / "all/seeds.parquet")

    return seeds


@pytest.mark.slow
@pytest.mark.parametrize("timed", [True, False])
@pytest.mark.parametrize("kind", SHAPES)
def test_each_querys_own_rows_give_its_seeds(written, kind, timed):
    log = Log(kind, timed)
    seeds = written(log, log.rows)
    queries = seeds["query"].unique().to_pylist()
    assert len(queries) == 18
    assert pa.concat_tables(log.request(q, log.rows[log.is_own(q)]) for q in queries) == seeds


@pytest.mark.parametrize("case", ["one more row", "fewer rows", "new query", "only new ends"])
@pytest.mark.parametrize("kind", SHAPES)
def test_other_rows_give_the_seeds_of_a_log_that_has_them(written, kind, case):
    log = Log(kind)
    own, late = log.rows[log.is_own("5")], log.rows[1:2].assign(a="5", time=START + 500)
    query, rows = {
        "one more row": ("5", pd.concat([own, late.assign(b="new")])),
        "fewer rows": ("5", own[:3]),
        "new query": ("55", log.rows[:9].assign(a="55")),
        "only new ends": ("zz", late.assign(a="zz", b="new")),
    }[case]
    seeds = written(log, pd.concat([log.rows[~log.is_own(query)], rows]))
    assert log.request(query, rows) == seeds.filter(pc.field("query") == query)


def test_overlaps_agree_before_they_are_rounded(monkeypatch):
    log = Log("interactions")
    pairs = Pairs(log.read(log.rows))
    monkeypatch.setattr("sprank.shapes.networks._floats", pa.array)
    users = sorted(set(log.rows.a))
    found = [log.request(user, log.rows[log.is_own(user)])["log_overlap"] for user in users]
    assert np.concatenate(found).tolist() == pairs.overlap.tolist()


def test_a_column_that_a_request_lacks_is_empty():
    log = Log("interactions")
    rows = log.rows[log.is_own("5")]
    expected = log.request("5", rows.assign(rating=np.nan))
    assert log.request("5", rows.drop(columns=["rating", "kind"]).assign(extra=1)) == expected


@pytest.mark.parametrize("kind", SHAPES)
def test_rows_that_do_not_fit_are_refused(kind):
    log = Log(kind)
    with pytest.raises(InputError, match="not its own"):
        log.request("5", log.rows)
    with pytest.raises(InputError, match="needs times"):
        log.request("5", log.rows[log.is_own("5")].drop(columns="time"))
