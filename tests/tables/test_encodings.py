"""Valid UTF-8 is read as such. Any other encoding is guessed and said, or named by the user."""

import pytest

from sprank import InputError, Queries
from sprank.commands.evaluate.rankings import is_run, read_run
from sprank.tables.lists import read_query_list
from sprank.tables.source import Source
from tests.tables.support import data, message, notices

SAMPLES = {
    "cp1251": ["Москва", "Казань", "Самара"],
    "shift_jis": ["東京", "大阪", "京都"],
    "gbk": ["北京", "上海", "广州"],
    "cp949": ["서울", "부산", "대구"],
    "cp1250": ["Łódź", "Kraków", "Gdańsk"],
    "cp1252": ["München", "Köln", "Zürich"],
    "utf-16": ["Москва", "東京", "Köln"],
    "utf-16-le": ["Москва", "東京", "Köln"],
}


def chain(ids, above=""):
    return f"source,target\n{above}{ids[0]},{ids[1]}\n{ids[1]},{ids[2]}\n"


@pytest.mark.lowest
@pytest.mark.parametrize("encoding", SAMPLES)
def test_an_encoding_is_found_and_said(read, encoding):
    ids = SAMPLES[encoding]
    reading = read(chain(ids).encode(encoding), "edges")
    assert data(reading) == {"source": ids[:2], "target": ids[1:]}
    assert "not UTF-8, and is read as" in notices(reading)
    assert read(chain(ids), "edges").notices == []


def test_the_evidence_may_lie_far_down(read):
    text = chain(SAMPLES["cp1251"], above="a,b\n" * 80_000)
    assert data(read(text.encode("cp1251"), "edges"))["target"][-1] == "Самара"


@pytest.mark.parametrize("encoding", ["cp866", "KOI8-R", "utf_16_be", "mac-cyrillic"])
def test_the_format_names_the_encoding(read, encoding):
    reading = read(chain(SAMPLES["cp1251"]).encode(encoding), "edges", format=f"csv,{encoding}")
    assert (data(reading)["source"], reading.notices) == (["Москва", "Казань"], [])


def test_a_wrong_encoding(read):
    assert "(line 2)" in message(read("a,b\nKöln,c\n".encode("cp1252"), "edges", format="utf-8"))
    for words, cause in (("base64", "no word"), ("cp1251,cp866", "both cp1251 and cp866")):
        with pytest.raises(InputError, match=cause):
            Source(formats={"edges": words})


def test_lists_and_rankings(tmp_path, caplog):
    ids, file = SAMPLES["cp1251"], tmp_path / "file"
    file.write_text("\n".join(ids), "cp1251")
    assert read_query_list(file) == ids
    file.write_text("\n".join(ids), "cp866")
    assert read_query_list(file, Source(formats={"queries": "cp866"})) == ids
    file.write_text("query,node,score\n{0},{1},2\n{0},{2},1\n".format(*ids), "cp1251")
    assert is_run(file)
    assert read_run(file)["node"].to_pylist() == ids[1:]
    assert caplog.text.lower().count("is read as windows-1251") == 2


def test_python_and_build_say_it(tmp_path, sprank):
    (tmp_path / "edges.csv").write_text(chain(SAMPLES["cp1251"]), "cp1251")
    (tmp_path / "seeds.csv").write_text("query,node\nq,Москва\n", "utf-8")
    with pytest.warns(RuntimeWarning, match=r"(?i)windows-1251.*formats=\{'edges'"):
        Queries(tmp_path)
    links = tmp_path / "edges.csv", "--shape", "links", "--hide", "0", "--out", tmp_path / "out"
    assert "is read as windows-1251" in sprank("build", *links).err.lower()
