"""After any changes, the answers are those of a new index."""

import pickle
import random
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from sprank import InputError, Retriever
from sprank.shapes.passages.graph import COMMON
from tests.retriever.support import KANITOR, PASSAGES, Hashing, answers, ids, rows

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("embed", [None, Hashing()])
def test_random_changes(embed):
    rng, index, present = random.Random(0), Retriever([], embed), {}
    assert index.search(KANITOR) == []
    for _ in range(8):
        new = [
            own | {"text": rng.choice([own, *PASSAGES[:2]])["text"]}
            for own in rng.sample(PASSAGES, 25)
        ]
        index.add(new)
        present |= {own["id"]: own for own in new}
        index.remove(gone := rng.sample(sorted(present), 9))
        present = {id: own for id, own in sorted(present.items()) if id not in gone}
        assert len(index) == len(present)
        assert answers(index) == answers(Retriever(list(present.values()), embed))
    index.remove(list(present))
    assert index.search(KANITOR) == []
    index.add(PASSAGES)
    assert answers(index) == answers(Retriever(PASSAGES, embed))


def test_an_entity_that_becomes_common_and_rare_again():
    passages = rows("Zeta is in Oslo", *["a day in Oslo"] * COMMON)
    index, rare = Retriever(passages[:-1]), Retriever(passages[:-1]).search("Zeta", 999)
    index.add(passages[-1:])
    assert index.search("Zeta", 999) == Retriever(passages).search("Zeta", 999) != rare
    index.remove([passages[-1]["id"]])
    assert index.search("Zeta", 999) == rare


def test_only_new_text_is_embedded():
    index = Retriever(rows("amber lamp", "green door", "red roof"), embed := Hashing())
    embed.seen.clear()
    index.add(rows("amber lamp", "blue door", "red roof", "tall gate"))
    index.remove(["p1"])
    assert embed.seen == ["blue door", "tall gate"]


def test_one_of_two_equal_passages_is_removed(tmp_path):
    index = Retriever(rows("Zeta makes lamps", "Zeta makes lamps"))
    index.remove(["p1"])
    index.save(tmp_path)
    for own in index, Retriever.load(tmp_path), pickle.loads(pickle.dumps(index)):
        assert ids(own.search("lamps")) == ["p2"]


def test_a_fact_stays_while_a_passage_states_it():
    facts = ("p1", "makes", "lamps"), ("p2", "makes", "lamps"), ("p1", "in", "Oslo")
    triples = [{"id": id, "source": "Zeta", "relation": r, "target": t} for id, r, t in facts]
    index = Retriever(rows("one", "two"), triples=triples)
    assert ids(index.search("Oslo")) == ["p1", "p2"]
    index.remove(["p1"])
    assert (ids(index.search("lamps")), index.search("Oslo")) == (["p2"], [])
    index.add([{"id": "p2", "text": "two"}])
    assert index.search("lamps") == []


def down(texts):
    raise TimeoutError("no answer")


NEW = [{"id": "p0", "text": "Kanitor is gone"}, {"id": "new", "text": "born"}]
FACT = {"source": "a", "target": "b"}


@pytest.mark.parametrize(
    ("change", "embed", "message"),
    [
        (lambda index: index.add(NEW), down, "raised TimeoutError: no answer"),
        (lambda index: index.add(NEW), lambda _: np.full((2, 64), np.nan), "NaN or infinity"),
        (lambda index: index.add(NEW), lambda _: np.ones((1, 64)), r"the shape \(1, 64\)"),
        (lambda index: index.add(NEW), lambda _: np.ones(2), r"the shape \(2,\)"),
        (lambda index: index.add(NEW), lambda _: [[1], [1, 2]], "no matrix of numbers"),
        (lambda index: index.add(NEW), Hashing(8), "size 8, but the index has size 64"),
        (lambda index: index.search("born"), Hashing(8), "size 8, but the index has size 64"),
        (lambda index: index.add(NEW * 2), None, "2 passages have the id 'p0'"),
        (lambda index: index.add([*NEW, {"text": "a"}]), None, "has empty ids"),
        (lambda index: index.add([{"id": "a", "words": "b"}]), None, "no column 'text'"),
        (lambda index: index.add([{"id": "a", "text": ["b"]}]), None, "not text"),
        (lambda index: index.add(["some text"]), None, "must be a dict"),
        (lambda index: index.add([{"id": "[entity] a", "text": ""}]), None, "begins as those of"),
        (lambda index: index.add(NEW, [{"id": "p5", **FACT}]), None, "triple has the id 'p5'"),
        (lambda index: index.remove(["p0", "zz"]), None, "no passage 'zz'"),
        (lambda index: index.remove("p0"), None, "must be a list of ids"),
        (lambda index: index.fit([{"question": "born"}]), None, "No question has `gold`"),
        (lambda index: index.fit([{"question": "a", "gold": [9]}]), None, "'9' is the id of no"),
    ],
)
def test_a_refused_change_leaves_the_index_as_it_was(change, embed, message):
    embedders = [Hashing()]
    index = Retriever(PASSAGES, lambda texts: embedders[-1](texts))
    before = answers(index)
    embedders.append(embed or Hashing())
    with pytest.raises(InputError, match=message):
        change(index)
    embedders.pop()
    assert (len(index), answers(index)) == (len(PASSAGES), before)


def test_a_search_sees_all_of_a_change_or_none():
    index, changed = Retriever(PASSAGES), Retriever([*PASSAGES[1:], *NEW])
    states = [index.search(KANITOR), changed.search(KANITOR)]

    def change():
        for _ in range(10):
            index.add(NEW)
            index.add(NEW)

    with ThreadPoolExecutor(3) as pool:
        writing = pool.submit(change)
        assert all(found in states for found in pool.map(index.search, [KANITOR] * 100))
        writing.result()
    assert index.search(KANITOR) == states[1]
