"""Finding the files of a table."""

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from sprank.errors import InputError
from sprank.tables import discovery
from sprank.tables.discovery import find_parts
from sprank.tables.reading import read_part
from sprank.tables.source import Selection, Source
from tests.tables.support import data, message


def readings(source, kind):
    return [read_part(part, source, Selection()) for part in find_parts(source, kind)]


def write(folder, *names, text="query,node\nq,a\n"):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        ("nodes", "nodes.parquet"),
        ("nodes", "Nodes.CSV"),
        ("nodes", "nodes.tsv.gz"),
        ("nodes", "nodes.run"),
        ("nodes", "train.svm"),
        ("nodes", "nodes/2024/part-0.csv"),
        ("edges", "edges.txt"),
        ("edges", "edges.xlsx"),
        ("labels", "qrels"),
        ("labels", "qrels.txt"),
        ("labels", "robust04.qrels"),
    ],
)
def test_a_table_is_found_by_its_name(tmp_path, kind, name):
    write(tmp_path, name, "README.md", "nodes.csv.bak", "old_edges.csv", "scores.run")
    for table in ("nodes", "edges", "labels"):
        found = [(p.name, p.size) for p in find_parts(Source(f"file://{tmp_path}"), table)]
        assert found == ([(str(tmp_path / name), 15)] if table == kind else [])


def test_two_candidates_need_a_choice(tmp_path):
    write(tmp_path, "nodes.csv", "nodes/part.csv")
    with pytest.raises(InputError, match=r"more than one nodes table: nodes, nodes\.csv.*--nodes"):
        find_parts(Source(tmp_path), "nodes")
    assert len(find_parts(Source(tmp_path, nodes=tmp_path / "nodes"), "nodes")) == 1


def test_what_was_named_must_be_there(tmp_path):
    write(tmp_path, "edges/_SUCCESS", "labels/_delta_log/0.json", "labels/part.parquet")
    with pytest.raises(InputError, match=r"no folder .*absent"):
        find_parts(Source(tmp_path / "absent"), "nodes")
    with pytest.raises(InputError, match=r"no file or folder .*absent\.csv"):
        find_parts(Source(tmp_path, nodes=tmp_path / "absent.csv"), "nodes")
    with pytest.raises(InputError, match="no data files"):
        find_parts(Source(tmp_path), "edges")
    with pytest.raises(InputError, match="Delta table"):
        find_parts(Source(tmp_path), "labels")


def test_hive_partitions(tmp_path):
    folder = tmp_path / "seed=0" / "nodes"
    queries = ["007", "a/b c=d~", "readme"]
    table = pa.table({"query": queries, "bucket": [1, 2, 3], "node": [1, 2, 3]})
    pq.write_to_dataset(table, folder, partition_cols=["query", "bucket"])
    write(folder, "_SUCCESS", ".part.crc", "query=007/part.crc", "_temporary/0/part.csv")
    write(folder, "empty.csv", text="")
    found = readings(Source(folder.parent), "nodes")
    assert [data(reading) for reading in found] == [
        {"query": [query], "node": [node], "seed": [True]}
        for query, node in zip(queries, "123", strict=True)
    ]
    assert found[0].skipped == {"bucket": "a partition key"}


def test_a_partition_without_a_value_has_empty_ids(tmp_path):
    write(tmp_path, "nodes/query=__HIVE_DEFAULT_PARTITION__/0.csv", text="node,x\na,1\n")
    assert "'query' has empty ids (line 2)" in message(*readings(Source(tmp_path), "nodes"))


def test_a_parquet_part_that_was_cut_short_is_reported(tmp_path, monkeypatch):
    monkeypatch.setattr(discovery, "WHOLE_FILE_BYTES", 1)
    write(tmp_path, "nodes/0.parquet", text="")
    write(tmp_path, "nodes/1.parquet", text="PAR1 and no more")
    assert ["is damaged" in message(r) for r in readings(Source(tmp_path), "nodes")] == [True] * 2


def test_a_file_that_vanishes_is_a_problem(tmp_path):
    write(tmp_path, "nodes.csv")
    (part,) = find_parts(Source(tmp_path), "nodes")
    (tmp_path / "nodes.csv").unlink()
    assert "No such file" in message(read_part(part, Source(), Selection()))


def test_a_large_parquet_file_is_cut_and_keeps_its_row_numbers(tmp_path, monkeypatch):
    table = pa.table({"query": ["q"] * 10, "node": range(10), "x": [1] * 8 + [None, 1]})
    pq.write_table(table, tmp_path / "nodes.parquet", row_group_size=2)
    assert len(find_parts(Source(tmp_path), "nodes")) == 1
    monkeypatch.setattr(discovery, "WHOLE_FILE_BYTES", 1)
    monkeypatch.setattr(discovery, "PART_ROWS", 4)
    found = readings(Source(tmp_path), "nodes")
    assert ["".join(r.keys["node"].to_pylist()) for r in found] == ["0123", "4567", "89"]
    assert "(row 9)" in message(found[2])


def test_letor_nodes_serve_as_labels_where_there_are_none(tmp_path):
    write(tmp_path, "nodes.txt", text="2 qid:1 1:0.5 #docid = a\n")
    file = tmp_path / "nodes.txt"
    for source in (Source(tmp_path), Source(file), Source(nodes=file)):
        assert data(*readings(source, "nodes"))["1"] == [0.5]
        assert data(*readings(source, "labels"))["label"] == [2]
        assert find_parts(source, "edges") == []
    write(tmp_path, "qrels", text="1 0 a 1\n")
    assert data(*readings(Source(tmp_path), "labels"))["label"] == [1]
