"""Passages as people have them."""

import gzip
import json

import pandas as pd
import pytest

from sprank import InputError
from sprank.messages import python_api
from sprank.shapes.passages.reading import read_passages

ROWS = [
    {"id": 1, "text": "amber", "page": 4, "metadata": {"facts": [["Lamp", 0]]}},
    {"id": 2**63 + 5, "text": "do\u2028or", "page": "iv", "metadata": {"url": "u"}},
]


@python_api()
def read(origin):
    return [(own.id, own.text, own.metadata) for own in read_passages([origin]).values()]


def test_metadata_of_any_types_comes_back_as_it_was(tmp_path):
    lines = "\r\n\r\n".join(json.dumps(row, ensure_ascii=False) for row in ROWS)
    (tmp_path / "p.jsonl").write_bytes(lines.encode("utf-8-sig"))
    (tmp_path / "p.jsonl.gz").write_bytes(gzip.compress(lines.encode()))
    (tmp_path / "p.json").write_text(json.dumps(ROWS, indent=2))
    expected = [(row["id"], row["text"], row["metadata"] | {"page": row["page"]}) for row in ROWS]
    for form in ROWS, pd.DataFrame(ROWS), *tmp_path.iterdir():
        assert read(form) == expected


def test_a_pandas_index_with_a_name_is_a_column():
    frame = pd.DataFrame({"text": ["amber", "door"], "page": [4, None]}).rename_axis("id")
    expected = [(0, "amber", {"page": 4}), (1, "door", {"page": None})]
    assert read(frame) == read(frame.assign(id=[0, 1])) == expected


def test_spaces_around_names_as_csvs_dict_reader_leaves_them():
    assert read([{" id": 1, " text": "amber"}]) == [(1, "amber", {})]


def test_a_missing_text_is_reported():
    with pytest.warns(RuntimeWarning, match="text is missing in 1 passage, such as '3'"):
        read([{"id": 1, "text": ""}, {"id": 2, "title": "Lamp"}, {"id": 3, "txt": "amber"}])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"id": 1, "text": "a"}\n\n{"id": 2, "te', "nor a JSON array .line 3: Unterminated"),
        ('[{"id": 1, "text": "a"},\n', "nor a JSON array .line 2"),
        pytest.param('{"id": ' + "[" * 10**6, "cannot be read .line 1", id="deep"),
        pytest.param("".join(f'{{"p{n}": "a"}}\n' for n in range(10**5)), "the limit", id="wide"),
        ("0\tAn amber lamp\n1\tA door\n", "no header.*give the frame"),
        ('id,text\n1,"An amber\nlamp, lit"\n', "several lines.*give the frame"),
    ],
)
def test_a_bad_file_gets_advice_that_a_retriever_can_follow(text, message, tmp_path):
    (path := tmp_path / "passages.txt").write_text(text)
    with pytest.raises(InputError, match=message):
        read(path)
