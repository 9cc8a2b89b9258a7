"""The recipes, on tiny synthetic files in the published formats."""

import math
import os

import numpy as np
import pandas as pd
import pytest

from jobs.public.recipes.passages import Corpus
from jobs.public.recipes.text import Field
from tests.jobs.test_public_table import figures, run


@pytest.fixture
def build(tmp_path):
    """Write a set's files, build it into data/, and return a reader of its tables."""

    def make(name, files, status=0):
        (raw := tmp_path / "raw" / name).mkdir(parents=True)
        for file, content in files.items():
            content(raw / file) if callable(content) else (raw / file).write_text(content)
        result = run("build", raw.parent, "--out", tmp_path / "data", status=status)
        if status:
            assert not (tmp_path / "data").exists()
            return result.stderr
        return lambda table: pd.read_parquet(tmp_path / "data" / name / f"{table}.parquet")

    return make


def rows(table, *columns):
    return sorted(table[list(columns or table)].itertuples(index=False, name=None))


def test_bm25_is_the_textbook_formula():
    field = Field(["The lungs and the lungs", "sweat", "sweat glands lungs"])
    idf = math.log(1 + 1.5 / 2.5)
    expected = [idf * 2 * 2.2 / (2 + 1.2), 0, idf * 2.2 / (1 + 1.2 * (0.25 + 0.75 * 3 / 2))]
    assert field.bm25("Lungs, lungs, liver?") == pytest.approx(expected)
    assert field.matches("sweat of lungs").tolist() == [1, 1, 2]
    assert field.bm25("the liver").tolist() == [0, 0, 0]


def test_passages_link_by_titles_and_questions_name_them():
    passages = [
        ("film", "Blue Lake (film)", "Blue Lake was made by Ada Vine."),
        ("ada", "Ada Vine", "Ada Vine was born in Oslo."),
        ("vine", "Vine", "A climbing plant."),
    ]
    corpus = Corpus(pd.DataFrame(passages, columns=["id", "title", "text"]))
    edges = corpus.graph()["edges"]
    forward = [("ada", "vine", 1), ("film", "ada", 0), ("film", "vine", 1)]
    assert rows(edges.query("backward == 0"), "source", "target", "inside_longer_title") == forward
    assert rows(edges.query("backward == 1"), "target", "source", "inside_longer_title") == forward
    seeds = corpus.seeds({"q": "Where was Ada Vine born?", "empty": "Who?"})
    assert rows(seeds.query("named == 1"), "query", "node", "share_of_best") == [("q", "ada", 1)]
    assert seeds.notna().all(axis=None)


def questions(numbers):
    """Each asks for a film's director. Its paragraphs also have the next film."""

    def paragraph(title, text, supporting):
        return {"idx": 0, "is_supporting": supporting, "paragraph_text": text, "title": title}

    def film(n, supporting):
        return paragraph(f"Film {word(n)}", f"It's by Ann {word(n + 50)}.\nFine.", supporting)

    def word(n):
        return "".join(chr(ord("k") + int(digit)) for digit in f"{n:03}")

    table = [
        {
            "qid": f"{n:03}",
            "question_text": f"Where was the director of Film {word(n)} born?",
            "context": str(
                np.array(
                    [film(n, True), paragraph(f"Ann {word(n + 50)}", "A Dane.", True)]
                    + [film(n + 1, False)] * (n % 2)
                )
            ),
        }
        for n in numbers
    ]
    return pd.DataFrame(table).to_csv(index=False)


@pytest.mark.slow
def test_2wiki(build, tmp_path):
    read = build("2wiki", {"train.csv": questions(range(12)), "test.csv": questions(range(12, 15))})
    assert len(read("train/nodes")) == 30
    assert read("train/edges").equals(read("test/edges"))
    assert read("test/labels")["query"].tolist() == ["012", "012", "013", "013", "014", "014"]
    shown = figures(run("table", tmp_path / "data", "--rivals-only"))
    assert list(shown) == ["bm25", "pagerank", "lightgbm+pageranks"]
    assert shown["bm25"][0] == 0.5  # no director shares a word with the question
    assert shown["pagerank"][:2] == [1, 1]


def cf_files():
    topics = "lungs", "sweat", "liver", "mucus", "genes", "diets"
    lists = {
        1: "RF 001   AUTHOR B      J PEDIATR     2    20 975\n"
        "   002   OTHER C       J PEDIATR     3    30 976.\n",
        2: "CT   1   AUTHOR D      J PEDIATR     4    40 977\n",
    }
    files = {
        f"cf{73 + n}": f"PN {73 + n}001\nRN {n:05}\nAU Author-A.  Other-B.\nTI On\n   {topic}.\n"
        f"SO J-Pediatr. 19{73 + n} May. {n}(1). P {n}0-9.\nMJ CHILD.\nMN HUMAN.\n"
        f"{'AB' if n % 2 else 'EX'} A study of {topic}.\n{lists.get(n, '')}\n"
        for n, topic in enumerate(topics, 1)
    }
    files["cfquery"] = "".join(
        f"QN {n:05}\nQU What of\n   {topic}?\nNR 00002\nRD {n:4} 2212\n   {n % 6 + 1:4} 0001\n\n"
        for n, topic in enumerate(topics, 1)
    )
    return files


def test_cf(build):
    read = build("cf", cf_files())
    nodes, edges, labels = (read(t).query("query == '2'") for t in ("nodes", "edges", "labels"))
    assert rows(edges.query("cites == 1"), "source", "target") == [("1", "2"), ("4", "2")]
    assert rows(labels.query("label > 0"), "node", "label") == [("2", 7), ("3", 1)]
    found = nodes.query("bm25_title > 0 and bm25_abstract > 0")
    assert rows(found, "node", "reciprocal_rank", "coverage_all") == [("2", 1, 1)]


@pytest.mark.slow
def test_the_table_of_five_folds(build, tmp_path):
    build("cf", cf_files())
    shown = figures(run("table", tmp_path / "data", "--keep", tmp_path / "keep"))
    results = pd.read_csv(tmp_path / "keep/cf/results.csv", index_col="ranker")["ndcg@10"]
    assert list(shown) == ["preset", "pagerank", "lightgbm", "lightgbm+pagerank"]
    assert {n: row[0] for n, row in shown.items()} == pytest.approx(dict(results), abs=1e-4)
    assert list(figures(run("table", tmp_path / "data", "--no-rivals"))) == ["preset"]


def test_wikispeedia_grades_by_the_games_that_the_graph_lacks(build):
    seen, unseen = ["A,B,Z"] * 9 + ["A,C,Z"], ["B,C,Z"] * 7 + ["A,B,Z"] * 2 + ["A,D,Z"]
    games = [game for pair in zip(seen, unseen, strict=True) for game in pair] + ["A,B"]
    files = {
        "articles.tsv": "# names\n\nA\nB\nC\nD\nZ\n",
        "links.tsv": "A\tB\nA\tC\nB\tZ\nC\tZ\nZ\tC\n",
        "categories.tsv": "B\tsubject.Art.Film\nZ\tsubject.Art.Music\nC\tsubject.People\n",
        "wikipedia_clickstreams.ngram": "\n".join(games),
    }
    read = build("wikispeedia", files)
    assert rows(read("labels")) == [("Z", "A", 0), ("Z", "B", 3), ("Z", "C", 4)]
    clicks = [("A", "B", 9), ("A", "C", 1), ("B", "Z", 9), ("C", "Z", 1)]
    assert rows(read("edges"), "source", "target", "transitions") == clicks
    nodes = read("nodes")
    assert nodes["seed"].tolist() == [True, False, False, False]
    assert nodes["closeness_to_target"].tolist() == pytest.approx([1 / 3, 1 / 2, 1 / 2, 1])
    assert nodes["shared_topics"].tolist() == [0, 1, 0, 2]


def test_gowalla(build):
    read = build("gowalla", {"train.txt": "0 5 6\n1 5 \n\n", "test.txt": "0 7\n1\n"})
    assert rows(read("interactions"), "user", "item") == [(0, 5), (0, 6), (1, 5)]
    assert rows(read("test"), "query", "node", "label") == [(0, 7, 1)]


def archive(held_out):
    saved = np.array([[0, 5], [1, 6]], np.uint32)
    return {"citeulike-a.npz": lambda file: np.savez(file, train_data=saved, test_data=held_out)}


def test_citeulike_drops_negatives_that_repeat_or_that_the_user_has(build):
    read = build("citeulike", archive({0: (np.int64(7), [5, 6, 6]), 1: (np.int64(8), [5])}))
    assert rows(read("interactions"), "user", "item") == [(0, 5), (1, 6)]
    assert rows(read("test")) == [(0, 6, 0), (0, 7, 1), (1, 5, 0), (1, 8, 1)]


def test_a_pickle_may_hold_only_arrays(build):
    assert "getcwd" in build("citeulike", archive({0: os.getcwd}), status=2)


_RATINGS = "".join(f"{1 + at // 7}\t{at % 7}\t3\t{at}\n" for at in reversed(range(10)))


def test_movielens_tests_each_users_last_fifth(build):
    films = b"0|Mis\xe9rables (1995)|01-Jan-1995||url|0|1|1\n1|unknown||||1|0|0\n"
    files = {"u.data": _RATINGS, "u.genre": "unknown|0\nDrama|1\nWar|2\n\n"}
    read = build("movielens", files | {"u.item": lambda file: file.write_bytes(films)})
    assert rows(read("test")) == [(1, 5, 1), (1, 6, 1), (2, 2, 1)]
    assert len(read("interactions")) == 7
    assert list(map(list, read("items")["genres"])) == [["Drama", "War"], ["unknown"]]
    assert read("items")["year"].fillna(0).tolist() == [1995, 0]


def test_movielens_time_tests_the_last_fifth_of_all(build):
    read = build("movielens-time", {"u.data": _RATINGS})
    assert rows(read("test")) == [(2, 1, 1), (2, 2, 1)]


def test_collegemsg_tests_new_pairs_of_known_students(build):
    early = ["1 2", "2 3", "3 4", "1 2", "4 5", "5 1"]
    late = ["2 1", "1 3", "3 1", "9 1"]
    lines = [f"{pair} {time}" for time, pair in enumerate(early + late)]
    read = build("collegemsg", {"CollegeMsg.txt": "\n".join(reversed(lines))})
    assert read("links")["time"].tolist() == list(range(6))
    assert rows(read("test")) == [(1, 3, 1), (3, 1, 1)]


@pytest.mark.slow
def test_the_table_of_links(build, tmp_path):
    rng = np.random.default_rng(0)
    pairs = [8 * (time % 2) + rng.permutation(8)[:2] for time in range(60)]
    lines = [f"{a} {b} {1_100_000_000 + time}" for time, (a, b) in enumerate(pairs)]
    build("collegemsg", {"CollegeMsg.txt": "\n".join(lines)})
    shown = figures(run("table", tmp_path / "data", "--rivals-only"))
    assert list(shown) == ["pagerank", "adamic-adar"]
    assert shown["pagerank"][0] == 1  # all of a student's group fits in the top 20


@pytest.mark.parametrize(
    ("name", "files", "said"),
    [
        ("gowalla", {"train.txt": "0 1"}, "gowalla/test.txt"),
        ("gowalla", {"train.txt": "<html>", "test.txt": "0 1"}, "<html>"),
        ("2wiki", {"train.csv": "a,b", "test.csv": "a,b"}, "question_text"),
        ("citeulike", {"citeulike-a.npz": "<html>"}, "not a zip file"),
        ("cf", cf_files() | {"cf76": "<html>"}, "cf76"),
    ],
)
def test_wrong_files_are_named_and_nothing_is_written(build, name, files, said):
    assert said in build(name, files, status=2)


def test_a_built_set_is_not_replaced(build, tmp_path):
    build("gowalla", {"train.txt": "0 5", "test.txt": "0 7"})
    assert "exists" in run("build", tmp_path / "raw", "--out", tmp_path / "data", status=2).stderr
