"""What a load reads must be what the survey read, or the command stops and names the file."""

import numpy as np
import pyarrow as pa
import pytest

from sprank import InputError, SprankError, SupervisedPageRank
from sprank.datasets import dataset
from sprank.datasets.dataset import Placement, open_request
from sprank.datasets.request import DataRequest
from sprank.datasets.survey import checksums_of
from sprank.tables import discovery
from sprank.tables.reading import ReadResult
from sprank.tables.source import Source
from tests.data import TABLES, random_tables, write_random, write_tables


@pytest.fixture
def between_the_passes(monkeypatch):
    """Have something happen to the files after the survey, and before the load."""
    assign = dataset.shard_specs

    def schedule(change):
        def assign_late(*arguments):
            monkeypatch.setattr(dataset, "shard_specs", assign)
            change()
            return assign(*arguments)

        monkeypatch.setattr(dataset, "shard_specs", assign_late)

    return schedule


COMMANDS = [
    "train DATA --out OUT --steps 2",
    "train DATA --dry-run",
    "rank DATA pagerank --out OUT",
    "evaluate DATA pagerank",
    "explain DATA pagerank --query q0 --node n0",
    "check DATA",
    "experiment DATA --out OUT",
]


@pytest.mark.parametrize("command", COMMANDS)
def test_a_table_that_vanishes_stops_every_command(sprank, tmp_path, between_the_passes, command):
    data = write_tables(tmp_path / "data", random_tables(), "csv")
    between_the_passes((data / "edges.csv").unlink)
    places = {"DATA": data, "OUT": tmp_path / "out.csv"}
    said = sprank(*(places.get(word, word) for word in command.split()), status=1)
    assert f"A second reading of {data}/edges.csv differs" in said.err
    assert "No such file" in said.err
    assert not places["OUT"].is_file()
    assert not list(tmp_path.rglob("*.ckpt"))


def one_cell(column, value):
    return lambda table: table.assign(**{column: table[column].mask(table.index == 1, value)})


CHANGES = {
    "a feature": ("nodes", one_cell("f2", np.float32(77))),
    "a gap": ("nodes", one_cell("f2", np.nan)),
    "the seeds": ("nodes", lambda table: table.assign(seed=True)),
    "a lost column": ("nodes", lambda table: table.drop(columns="f1")),
    "swapped columns": ("nodes", lambda table: table.rename(columns={"f0": "f1", "f1": "f0"})),
    "a new query": ("nodes", one_cell("query", "new")),
    "an edge's feature": ("edges", one_cell("e0", np.float32(77))),
    "reversed edges": ("edges", lambda t: t.assign(source=t["target"], target=t["source"])),
    "a shared graph": ("edges", lambda table: table.drop(columns="query")),
    "no rows": ("edges", lambda table: table[:0]),
    "a row less": ("labels", lambda table: table[:-1]),
    "a grade": ("labels", one_cell("label", 9)),
}


@pytest.mark.parametrize("ending", ["csv", "parquet"])
@pytest.mark.parametrize(("kind", "change"), CHANGES.values(), ids=CHANGES)
def test_any_change_is_refused(tmp_path, between_the_passes, kind, change, ending):
    tables = random_tables(queries=3)
    write_tables(tmp_path, tables, ending)
    between_the_passes(lambda: write_tables(tmp_path, {kind: change(tables[kind])}, ending))
    with pytest.raises(SprankError, match=f"{kind}.{ending} differs") as caught:
        SupervisedPageRank(steps=1).fit(tmp_path)
    assert not isinstance(caught.value, InputError)


@pytest.mark.parametrize("kind", TABLES)
def test_a_part_that_was_still_empty_is_read_again(sprank, tmp_path, between_the_passes, kind):
    tables = random_tables(queries=3)
    table = tables.pop(kind)
    write_tables(tmp_path, tables)
    write_tables(tmp_path / kind, {"a": table[:-5], "b": table[:0]}, "csv")
    between_the_passes(lambda: write_tables(tmp_path / kind, {"b": table[-5:]}, "csv"))
    assert f"{kind}/b.csv differs" in sprank("check", tmp_path, status=1).err


def test_a_sparse_part_that_gains_a_feature_is_refused(sprank, tmp_path, between_the_passes):
    write_tables(tmp_path, {"edges": "source,target|a,b"})
    (nodes := tmp_path / "nodes").mkdir()
    lines = "1 qid:{0} 1:0.5{1} # docid = a\n0 qid:{0} 1:0.25 # docid = b\n"
    (nodes / "1.svm").write_text(lines.format(1, " 2:3"))
    (nodes / "2.svm").write_text(lines.format(2, ""))
    sprank("check", tmp_path)
    between_the_passes(lambda: (nodes / "2.svm").write_text(lines.format(2, " 2:3")))
    assert "2.svm differs" in sprank("check", tmp_path, status=1).err


@pytest.mark.parametrize("rows", [20, 60])
def test_a_file_that_changes_once_it_is_cut_into_pieces(tmp_path, monkeypatch, rows):
    monkeypatch.setattr(discovery, "WHOLE_FILE_BYTES", 0)
    monkeypatch.setattr(discovery, "PART_ROWS", 10)
    edges, file = random_tables()["edges"], write_random(tmp_path) / "edges.parquet"
    edges[:40].to_parquet(file, row_group_size=10)
    request = DataRequest.of(Source(tmp_path), {}, labels=True)
    edges[:rows].to_parquet(file, row_group_size=10)
    with (
        pytest.raises(SprankError, match=f"{file} has changed"),
        open_request(request, Placement()),
    ):
        pass


def test_the_same_rows_written_anew_are_accepted(sprank, tmp_path, between_the_passes):
    before = sprank("check", write_random(tmp_path))
    nodes = random_tables()["nodes"].assign(title="new")
    between_the_passes(lambda: nodes.to_parquet(tmp_path / "nodes.parquet", row_group_size=7))
    assert sprank("check", tmp_path) == before


def test_checksums_see_where_ids_end_but_not_where_chunks_do():
    def checksums(*chunks):
        keys = pa.table({"node": pa.chunked_array(chunks, pa.string())})
        return checksums_of(ReadResult(keys, keys.select([])))

    whole = checksums(["ab", "c", "d"])
    assert whole == checksums(pa.array(["x", "ab", "y"])[1:2], [], ["c", "d"])
    assert whole != checksums(["a", "bc", "d"])
