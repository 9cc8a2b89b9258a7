import datetime
import json
from pathlib import Path

import numpy as np
import pytest

from sprank import InputError, Retriever
from tests.retriever.support import PASSAGES, Hashing, answers, ids, rows

pytestmark = pytest.mark.slow
SAMPLE = Path(__file__).parents[1] / "formats/3/retriever"


@pytest.fixture
def saved(tmp_path):
    (index := Retriever(PASSAGES, Hashing())).save(tmp_path)
    return index


def test_loading_gives_the_same_answers_and_embeds_no_passage(saved, tmp_path):
    loaded = Retriever.load(tmp_path, embed := Hashing())
    assert len(embed.seen) == 1
    for index in saved, loaded:
        index.remove(["p52"])
        index.add(rows("Miraes was born"))
    assert answers(loaded) == answers(saved)


def test_loading_needs_the_same_embedder(saved, tmp_path):
    with pytest.raises(InputError, match="saved with an embedder"):
        Retriever.load(tmp_path)
    with pytest.raises(InputError, match="size 32, but the index has size 64"):
        Retriever.load(tmp_path, Hashing(32))
    with pytest.warns(RuntimeWarning, match="another embedder"):
        Retriever.load(tmp_path, Hashing(salt="other"))
    Retriever(PASSAGES).save(tmp_path)
    with pytest.raises(InputError, match="saved without an embedder"):
        Retriever.load(tmp_path, Hashing())


def test_an_embedder_that_is_down_does_not_stop_a_save(saved, tmp_path):
    before = answers(saved)
    saved._embed.size = None
    saved.save(tmp_path)
    assert answers(Retriever.load(tmp_path, Hashing())) == before


def test_an_empty_index(tmp_path):
    Retriever([], Hashing()).save(tmp_path)
    (index := Retriever.load(tmp_path, Hashing())).add(rows("amber"))
    assert ids(index.search("amber")) == ["p1"]


def test_metadata_is_saved_as_json(tmp_path):
    metadata = {"day": datetime.date(2024, 1, 2), "page": np.int64(3), "tags": ["é", None]}
    Retriever([{"id": 5, "text": "amber", **metadata}]).save(tmp_path)
    passage = Retriever.load(tmp_path).passage(5)
    assert (passage["id"], passage["metadata"]) == (5, metadata | {"day": "2024-01-02"})


def test_damage_and_a_newer_format_are_named(saved, tmp_path):
    next(tmp_path.glob("*vectors.npy")).write_bytes(b"")
    with pytest.raises(InputError, match=r"vectors\.npy is damaged"):
        Retriever.load(tmp_path, Hashing())
    next(tmp_path.glob("*manifest.json")).write_text('{"format": 99}')
    with pytest.raises(InputError, match="Upgrade sprank"):
        Retriever.load(tmp_path, Hashing())


def test_the_stored_sample():
    """It also fails if a feature changes, by which every stored model would change its meaning."""
    index, stored = (
        Retriever.load(SAMPLE, Hashing(16)),
        json.loads(SAMPLE.with_suffix(".json").read_text()),
    )
    found = index.search(stored["question"])
    assert ids(found) == ids(stored["answer"])
    assert dict(found) == pytest.approx(dict(stored["answer"]), rel=1e-4)
    assert index.passage(3)["metadata"] == {"page": 3}
