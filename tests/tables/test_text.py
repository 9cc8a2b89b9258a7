"""Text tables as people save them."""

import gzip
import math

import pandas as pd
import pyarrow as pa
import pytest

from sprank.tables import limits
from tests.tables.support import data, message

CLEAN = "query,node,seed,bm25\n007,Zoë,true,1.5\n007,NA,false,-2\n7,a b,true,0.25\n"
EXPECTED = {
    "query": ["007", "007", "7"],
    "node": ["Zoë", "NA", "a b"],
    "seed": [True, False, True],
    "bm25": [1.5, -2.0, 0.25],
}
HEADER, BODY = CLEAN.split("\n", 1)
SEMICOLONS = CLEAN.replace(",", ";")
QUOTED = "".join('"' + line.replace(",", '","') + '"\n' for line in CLEAN.splitlines())
FORMS = {
    "clean": CLEAN,
    "semicolons": SEMICOLONS,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "aligned": CLEAN.replace("a b", '"a b"').replace(",", "   "),
    "decimal commas": SEMICOLONS.replace(".", ","),
    "quoted decimal commas": QUOTED.replace(".", ","),
    "BOM": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without BOM": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "Windows-1252": CLEAN.encode("cp1252"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "gzip": gzip.compress(CLEAN.encode()),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "header case and spaces": " Query , NODE ,Is Seed, bm25 \n" + BODY,
    "usual names": "qid,doc_id,is_seed,bm25\n" + BODY,
    "spaces around cells": CLEAN.replace(",", " , "),
    "quoted": QUOTED,
    "spaces before quotes": QUOTED.replace(",", ", "),
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n,,,\n"),
    "rows of spaces": CLEAN.replace("\n", "\n  \n"),
    "title": "Export of query and node data\nMade on 1 May, 2024\n\n" + CLEAN,
    "padded title": "Nodes,,,\n,,,\n" + CLEAN,
    "groups above the header": "ids,ids,flags,text\n" + CLEAN,
    "Excel's sep line": "sep=;\n" + SEMICOLONS,
    "comments": "# query and node\n" + CLEAN + "# the end\n",
    "header in a comment": "# " + CLEAN,
    "delimiter ends every line": CLEAN.replace("\n", ",\n"),
    "delimiter ends the rows": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "delimiter ends the header": HEADER + ",\n" + BODY,
    "empty first column": "".join(f",{line}\n" for line in CLEAN.splitlines()),
    "two files joined": CLEAN.replace("\n7,", f"\n\ufeff{HEADER}\n7,"),
    "TRUE": CLEAN.replace("true", "TRUE").replace("false", "FALSE"),
    "yes": CLEAN.replace("true", "Yes").replace("false", "no"),
    "1": CLEAN.replace("true", "1").replace("false", "0.0"),
}


@pytest.mark.parametrize("form", FORMS)
def test_an_ordinary_file_reads_like_a_clean_one(read, form):
    reading = read(FORMS[form])
    assert data(reading) == EXPECTED
    assert reading.skipped == {}


@pytest.mark.parametrize("saves", [1, 2])
def test_a_saved_index_is_no_feature(read, saves):
    frame = pd.DataFrame(EXPECTED)
    reading = read((frame.reset_index() if saves == 2 else frame).to_csv())
    assert data(reading) == EXPECTED
    assert list(reading.skipped.values()) == ["a saved index"] * saves


def column(*cells):
    return "query;node;x\n" + "".join(f"q;n{at};{cell}\n" for at, cell in enumerate(cells))


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["1.234,5", "1.234"], [1234.5, 1234]),
        (["1,234.5", "1,234"], [1234.5, 1234]),
        (["1,234,567", "1,234"], [1234567, 1234]),
        (["0,125", "1,234"], [0.125, 1.234]),
        (["0.125", "1.234"], [0.125, 1.234]),
        (["1 234,5", "1\u202f234", "1'234"], [1234.5, 1234, 1234]),
        (["1,5E-3", "+2", ",5"], [0.0015, 2, 0.5]),
        (["12.5%", "50 %"], [0.125, 0.5]),
        (["\u22121.5", "(2)", "3-", "'4", "-$5"], [-1.5, -2, -3, 4, -5]),
        (["TRUE", "false"], [1, 0]),
    ],
)
def test_numbers_as_spreadsheets_write_them(read, cells, values):
    assert data(read(column(*cells)))["x"] == values


@pytest.mark.parametrize(
    ("cell", "point", "comma"), [("1,234", 1234, 1.234), ("1.234", 1.234, 1234)]
)
def test_an_ambiguous_number_needs_the_decimal_mark(read, cell, point, comma):
    text = column("12", cell)
    assert all(word in message(read(text)) for word in ("'x'", "line 3", cell, "--decimal"))
    assert data(read(text, decimal="."))["x"] == [12, point]
    assert data(read(text, decimal=","))["x"] == [12, comma]


def test_other_columns_settle_an_ambiguous_number_but_ids_do_not(read):
    assert data(read("query;node;x;y\nq;a;1.234;0,5\n"))["x"] == [1234]
    assert data(read("query;node;x;y\nq;a;1.234;0.5\n"))["x"] == [1.234]
    assert "--decimal" in message(read("query;node;x\n3.1;a;1,234\n"))
    assert "--decimal" in message(read("query;node;x;y;z\nq;a;1.234;0,5;0.5\n"))


def test_a_point_is_decimal_among_commas_and_tabs(read):
    assert data(read("query,node,x\nq,a,1.234\n"))["x"] == [1.234]
    assert data(read("query\tnode\tx\nq\ta\t1.234\n"))["x"] == [1.234]


def test_the_stated_mark_does_not_spoil_a_file_that_shows_the_other(read):
    found = data(read("query,node,x,y\nq,a,1.234,0.5\n", decimal=","))
    assert (found["x"], found["y"]) == ([1.234], [0.5])


def test_mixed_decimal_marks_are_refused(read):
    assert "points and commas (line 4: '0.5')" in message(read(column("1,5", "2,5", "0.5")))


@pytest.mark.parametrize("cell", ["oops", "#DIV/0!", "1.2.3", "12,34,5", "1 2", "0x10", "10²"])
@pytest.mark.parametrize("may_miss", [False, True])
def test_one_bad_cell_is_an_error_with_its_line(read, cell, may_miss):
    said = message(read(column("1", cell, "3"), may_miss=may_miss))
    assert f"column 'x' has values that are not numbers (line 3: '{cell}')" in said


@pytest.mark.parametrize("cell", ["", "NaN", "inf", "-Infinity", "NA", "#N/A", "null", "1e999"])
def test_a_missing_value_is_an_error_unless_it_may_be_filled(read, cell):
    text = column("1", cell, cell)
    said = message(read(text, may_miss=frozenset({"y"})))
    assert "'x' has missing or infinite values (2 times; first: line 3" in said
    assert "--fill" in said
    for may_miss in (True, frozenset({"X"})):
        assert [math.isnan(x) for x in data(read(text, may_miss=may_miss))["x"]] == [0, 1, 1]


def test_text_and_empty_columns_are_skipped(read):
    reading = read("query,node,title,sex,notes\nq,a,1984,F,\nq,b,Emma,M,\nq,c,No way,F,\n")
    assert list(data(reading)) == ["query", "node", "seed"]
    assert reading.skipped == {"title": "text", "sex": "text", "notes": "empty"}


@pytest.mark.parametrize("extra", ["", "# a comment\n"])
def test_lines_are_counted_through_titles_blanks_and_line_breaks(read, extra):
    text = 'Title\n\nquery,node,t,x\nq,a,"two\nlines",1\n\n,,,\nquery,node,t,x\nq,b,c,bad\n'
    assert "(line 9: 'bad')" in message(read(text + extra))


def test_all_problems_are_reported_at_once(read):
    reading = read("query,node,seed,x,y\nq,,1,1,1\nq,a,maybe,2,\nq,b,0,oops,3\nq,c\nq,d,1,5,5\n")
    assert sorted(problem.example for problem in reading.problems) == [
        "line 2",
        "line 3",
        "line 3: 'maybe'",
        "line 4: 'oops'",
        "line 5 has 2",
    ]
    assert reading.keys["node"].to_pylist() == ["a", "b", "d"]
    assert reading.features["x"][2].as_py() == 5


def test_a_stray_quote_swallows_no_rows(read):
    text = 'query,node,title\nq,a,fine\nq,b,"Open\nq,c,say "hi" now\nq,d,last\n'
    assert "quote that does not close at the end of its cell (line 3)" in message(read(text))
    assert data(read(text.replace(",", "\t")))["node"] == ["a", "b", "c", "d"]


def test_a_header_alone_is_an_empty_table(read):
    reading = read("query,node,title\n", may_miss=True)
    assert data(reading) == {"query": [], "node": [], "seed": []}
    assert reading.skipped == {}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        (b"PK\x03\x04\x14\x00", "workbook"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\r", "neither text nor Parquet"),
        ('[{"query": "q", "node": "a"}]', "is JSON, but no table in JSON Lines"),
        ('// exported\n{"query": "q", "node": "a"}', "is JSON, but no table in JSON Lines"),
        ('```json\n{"query": "q", "node": "a"}\n```', "is JSON, but no table in JSON Lines"),
        (gzip.compress(CLEAN.encode())[:-12], "damaged or cut short"),
        (CLEAN.encode() + "q,é,1,1\n".encode("cp1252"), "Windows-1252 (line 5)"),
        ("query,node,x,X\nq,a,1,2\n", "same name: 'x' and 'X'"),
        ("query,name\nq,a\n", "no column 'node' (it has 'query', 'name')"),
        ("query,node,x\nq,a,0,5\n", "without the 3 cells of its header (line 2 has 4)"),
    ],
)
def test_a_file_that_cannot_be_read_gives_its_cause_and_no_rows(read, content, cause):
    reading = read(content)
    assert cause in message(reading)
    assert reading.keys.to_pydict() == {"query": [], "node": [], "seed": []}


def test_ids_that_a_spreadsheet_rounded_are_refused(read):
    assert "rounded (line 2: '1.23457E+15')" in message(read("query,node\nq,1.23457E+15\n"))


@pytest.mark.slow
def test_a_long_line_is_refused_and_one_within_the_limit_is_read(read):
    assert data(read("query,node\nq," + "a" * (limits.LINE_BYTES - 2)))["query"] == ["q"]
    bomb = gzip.compress(b"query,node\nq," + b"a" * limits.LINE_BYTES)
    assert "a line of more than 1,048,576 bytes" in message(read(bomb))


def test_too_many_columns_are_refused(read):
    names = ["query", "node", *(f"f{at}" for at in range(limits.FEATURES))]
    assert "10,002 columns; the limit is 10,000" in message(read(",".join(names)))


def test_too_much_text_is_refused(read, monkeypatch):
    monkeypatch.setattr(limits, "TEXT_BYTES", 1000)
    assert "folder of parts" in message(read(gzip.compress((CLEAN * 100).encode())))
