import math
import unicodedata

import numpy as np
import pandas as pd
import polars as pl
import pytest
from huggingface_hub.errors import LocalEntryNotFoundError

from jobs.passages.embedder import MiniLM
from sprank import InputError, Retriever
from tests.retriever.support import DATA, KANITOR, PASSAGES, QUESTIONS, Hashing, ids, recall, rows

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def index():
    return Retriever(PASSAGES)


@pytest.mark.lowest
@pytest.mark.parametrize("titles", [True, False])
@pytest.mark.parametrize("embed", [None, Hashing()])
def test_the_shipped_models_find_the_second_hop(titles, embed):
    """All 40 people match `born` alike, so words alone find about half of the gold."""
    passages = [own if titles else own | {"title": None} for own in PASSAGES]
    assert recall(Retriever(passages, embed)) > 0.95


def test_a_question_in_lower_case(index):
    assert recall(index, [own | {"question": own["question"].lower()} for own in QUESTIONS]) > 0.95


def test_the_real_embedder_finds_what_shares_no_word():
    more = rows("A physician treats the sick.", "Ships unload at the harbour.")
    passages = [*PASSAGES[3:], *more]
    assert Retriever(passages).search("doctors heal patients") == []
    try:
        index = Retriever(passages, MiniLM())
    except LocalEntryNotFoundError:
        pytest.skip("The model hub cannot be reached, and the embedder is not in its cache.")
    assert ids(index.search("doctors heal patients", 1)) == ["p1"]
    intact = [own for own in QUESTIONS if {"p0", "p1", "p2"}.isdisjoint(own["gold"])]
    assert recall(index, intact) > 0.95


def test_an_embedders_range_of_cosines_does_not_matter():
    def narrow(texts):
        """Its cosines are 0.9 plus a tenth of the others."""
        matrix = Hashing()(texts)
        unit = matrix / np.linalg.norm(matrix, axis=1, keepdims=True)
        return 7 * np.column_stack([unit, np.full(len(texts), 3)])

    def smooth(embed):
        return dict(Retriever(PASSAGES, embed).search(KANITOR, 2))

    assert smooth(narrow) == pytest.approx(smooth(Hashing()), rel=0.05)


def test_every_form_of_passages_gives_the_same(index, tmp_path):
    frame = pd.DataFrame(PASSAGES)
    frame.to_parquet(tmp_path / "p.parquet")
    beir = frame.rename(columns={"id": "_id"}).assign(metadata=[{}] * len(frame))
    beir.to_json(tmp_path / "corpus.jsonl", orient="records", lines=True)
    forms = frame[::-1], pl.from_pandas(frame), iter(PASSAGES), str(DATA / "passages.csv")
    for form in *forms, *tmp_path.iterdir():
        assert Retriever(form).search(KANITOR) == index.search(KANITOR)


def test_one_dict_is_one_passage():
    assert ids(Retriever({"id": "p100", "text": "lamp"}).search("lamp")) == ["p100"]


def test_ids_keep_their_type_and_other_columns_are_metadata():
    passages = [{"id": 7, "text": "amber lamp", "tags": {"a": [1]}}, {"id": "x", "text": "lamp"}]
    index = Retriever([*passages, {"id": 8, "text": "door", "title": 1984, "tags": "none"}])
    assert ids(index.search("amber lamp")) == [7, "x"]
    assert ids(index.search("1984")) == [8]
    assert [id in index for id in (7, "7", "x", 9)] == [True, True, True, False]
    index.passage(7)["metadata"]["tags"].clear()
    assert index.passage("7") == {
        "id": 7,
        "title": "",
        "text": "amber lamp",
        "metadata": {"tags": {"a": [1]}},
    }


def test_allow_filters_and_changes_no_score(index):
    every = dict(index.search(KANITOR, 1000))
    allowed = list(every)[1:20:4]
    found = index.search(KANITOR, 3, allow=iter([*allowed, "unknown"]))
    assert ids(found) == allowed[:3]
    assert dict(found) == pytest.approx({id: every[id] for id in allowed[:3]})
    assert index.search(KANITOR, allow=[]) == []


def test_matches_that_are_no_seeds_come_last_by_bm25():
    index = Retriever(rows(*("lamp " + "wick " * length for length in range(300)), "door"))
    found = index.search("lamp", 1000)
    assert len(found) == 300
    assert found[-100:] == [(f"p{number}", 0) for number in range(201, 301)]
    assert ids(index.search("lamp", allow=["p301", "p300", "p299"])) == ["p299", "p300", "p301"]


def test_triples_link_what_the_rule_cannot():
    passages = rows("the tart needs quince", "quince ripens late", "pears ripen early", "a door")
    facts = [("p1", "tart", "needs", "quince"), ("p2", "quince", "ripens", "late")]
    triples = pd.DataFrame(facts, columns=["id", "source", "relation", "target"])
    index, plain = Retriever(passages, triples=triples), Retriever(passages)
    assert ids(index.search("the tart")) == ["p1", "p2"]
    assert dict(index.search("the tart"))["p2"] > 2 * dict(plain.search("the tart")).get("p2", 0)
    assert 'It shares "quince" with p1' in index.explain("the tart", "p2")


@pytest.mark.parametrize("embed", [None, Hashing()])
@pytest.mark.parametrize(
    ("texts", "question"),
    [
        (["amber lamp", "green door"], "amber"),
        (["amber lamp"], "amber"),
        (["京都有很多寺庙", "un café à Évry"], "寺庙"),
        (["un café à Évry", "京都有很多寺庙"], unicodedata.normalize("NFD", "Évry")),
        ([unicodedata.normalize("NFD", "un café à Évry"), "un thé"], "EVRY"),
        (["किताब मेज़ पर है", "कुत्ता बाहर है"], "किताब"),
        (["กรุงเทพมีวัดมากมาย", "서울에는 궁궐이 많다"], "วัด"),
        (["서울에는 궁궐이 많다", "Москва стоит на реке"], "궁궐"),
        (["it rains a lot", ""], "rain"),
    ],
)
def test_small_corpora_in_any_script(texts, question, embed):
    index = Retriever(rows(*texts), embed)
    found = index.search(question, 9)
    assert found[0][0] == "p1"
    assert found[0][1] > 0
    assert all(math.isfinite(score) for _, score in found)
    assert index.search("") == index.search("???") == []


def test_a_question_without_a_known_word(index):
    assert index.search("xylophones \ud800") == []
    assert "is not reached" in index.explain("xylophones", "p0")


def test_explain_names_the_terms_and_the_entities(index):
    score, text = dict(index.search(KANITOR))["p59"], index.explain(KANITOR, "p59")
    assert 'Like the question, it names "Kanitor".' in index.explain(KANITOR, "p0")
    assert f"with score {score:.3g}." in text
    assert 'It has the question\'s "born".' in text
    assert 'It shares "Torvenka Venkabo", "Ramika" with p0 (Kanitor), which has the' in text
    assert 'come by p0 (Kanitor) > "Torvenka Venkabo" > ' in text


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda index: index.search(None), "question must be text"),
        (lambda index: index.search("born", 0), "k must be a whole number"),
        (lambda index: index.search("", 1.5), "k must be a whole number"),
        (lambda index: index.search("born", allow="p1"), "allow must be a list"),
        (lambda index: index.search("born", allow={"page": 4}), "allow must be a list"),
        (lambda index: index.explain("born", "zz"), "no passage 'zz'"),
        (lambda index: Retriever(PASSAGES, embed="minilm"), "must be a function"),
        (lambda index: Retriever(PASSAGES, model=3), "path or a fitted estimator"),
    ],
)
def test_bad_requests(index, call, message):
    with pytest.raises(InputError, match=message):
        call(index)
