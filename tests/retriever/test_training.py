"""`fit`, and `build --shape passages` with the command line's training."""

import json

import pandas as pd
import pytest

from sprank import InputError, Retriever
from sprank.shapes.passages import shipped_model
from tests.retriever.support import DATA, KANITOR, PASSAGES, QUESTIONS, Hashing, answers, recall

pytestmark = pytest.mark.slow
BUILD = "build", DATA / "passages.csv", "--shape", "passages"


def test_fit_keeps_the_model_unless_the_labels_do_better():
    index = Retriever(PASSAGES)
    before = answers(index)
    with pytest.warns(RuntimeWarning, match="the model is the init model"):
        index.fit(QUESTIONS[:12])
    assert answers(index) == before


def test_fit_learns_what_the_shipped_model_does_not_do(tmp_path):
    """Here a question wants the people who star in a film, and not the film itself."""
    people = {own["title"]: own["id"] for own in PASSAGES}
    films = [own for own in PASSAGES if "It stars" in own["text"]]
    stars = (people[own["text"].split("stars ")[1].split(",")[0]] for own in films)
    questions = [{"question": f["title"], "gold": [s]} for f, s in zip(films, stars, strict=True)]
    noise = [{"id": f"{f['id']}-{n}", "text": f["title"]} for f in films for n in range(6)]
    index = Retriever(PASSAGES + noise, Hashing())
    before = recall(index, questions[30:])
    assert recall(index.fit(questions[:30]), questions[30:]) > before + 0.3
    index.save(tmp_path)
    assert answers(Retriever.load(tmp_path, Hashing())) == answers(index)


def test_build_ranks_as_a_retriever_does_and_trains_a_model_for_one(sprank, tmp_path):
    data, run, top = tmp_path / "data", tmp_path / "run", tmp_path / "top.parquet"
    pd.DataFrame(QUESTIONS).to_csv(tmp_path / "questions.csv", index=False)
    triples = pd.DataFrame([{"id": "p0", "head": "Kanitor", "relation": "like", "tail": "Miraes"}])
    triples.to_csv(tmp_path / "triples.tsv", sep="\t", index=False)
    files = "--questions", tmp_path / "questions.csv", "--triples", tmp_path / "triples.tsv"
    assert "40 queries" in sprank(*BUILD, *files, "--out", data).out
    assert len(pd.read_parquet(data / "labels.parquet")) == 80
    sprank("train", data, "--out", run, "--method=lbfgs", "--link=exp", "--hops=2", "--steps=3")
    for model, given in (data / "model.json", None), (run, run):
        sprank("rank", data, model, "--top", 5, "--out", top)
        ranked, index = pd.read_parquet(top), Retriever(PASSAGES, triples=triples, model=given)
        top.unlink()
        for own in QUESTIONS:
            found = ranked[ranked["query"] == own["id"]][["node", "score"]]
            assert index.search(own["question"]) == list(found.itertuples(index=False, name=None))
    with pytest.warns(RuntimeWarning, match="trained without an embedder"):
        Retriever(PASSAGES, Hashing(), model=run)


def test_beirs_files_are_read_as_they_are(sprank, tmp_path):
    def write(name, rows):
        (tmp_path / name).write_text("".join(json.dumps(row) + "\n" for row in rows))
        return tmp_path / name

    corpus = [
        {"_id": p["id"], "title": p["title"], "text": p["text"], "metadata": {}} for p in PASSAGES
    ]
    facts = {"supporting_facts": [["Kanitor", 0]]}  # a list of two types
    queries = [{"_id": "007", "text": KANITOR, "metadata": facts}, {"_id": "8", "text": "zz"}]
    (qrels := tmp_path / "test.tsv").write_text("query-id\tcorpus-id\tscore\n007\tp0\t1\n")
    files = write("corpus.jsonl", corpus), "--questions", write("queries.jsonl", queries)
    built = sprank("build", *files, "--labels", qrels, "--shape=passages", "--out", tmp_path / "d")
    assert "No passage has a word of 1 question" in built.err
    table = sprank("evaluate", tmp_path / "d", tmp_path / "d/model.json", "--metrics", "recall@2")
    assert "1.0000" in table.out


def test_build_says_what_it_lacks(sprank, tmp_path):
    out, asked = ("--out", tmp_path / "out"), ("--questions", DATA / "questions.csv")
    assert "needs --questions" in sprank(*BUILD, *out, status=2).err
    assert (
        "no column 'question'"
        in sprank(*BUILD, *out, "--questions", DATA / "labels.csv", status=2).err
    )
    assert "only for --shape passages" in sprank(*BUILD[:2], *asked, *out, status=2).err
    assert not list(tmp_path.rglob("*.*"))


def test_a_model_for_other_features_is_refused(tmp_path):
    shipped_model(embeds=True).save(tmp_path / "model.json")
    with pytest.raises(InputError, match="needs an embedder"):
        Retriever(PASSAGES, model=tmp_path / "model.json")
    with pytest.raises(InputError, match="not trained on passages"):
        Retriever(PASSAGES, model=DATA.parent / "example/planted.json")
