import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sprank import InputError
from sprank.model import Model
from sprank.run_folder.checkpoint import Checkpoint
from sprank.run_folder.folder import RunFolder
from tests.data import random_model, write_model, write_random


def test_a_model_is_read_back_exactly():
    model = random_model(0, "exp", stay=True).but(
        meta={"note": ["any", 1]}, fill={"node": {"f0": 0.0}}
    )
    assert Model.from_json(model.to_json(), "it") == model


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('{"format": 1, "damping": 0.85}', "unknown key 'damping'"),
        ('{"format": 1, "weights": {"teleport": {}}}', "weights.teleport"),
        (
            '{"format": 1, "scaling": {"node": {"f": {"mean": 1}}}}',
            "unknown key 'scaling.node.f.mean'",
        ),
        ('{"format": 1, "scaling": {"node": {"f": {"scale": 0}}}}', "greater than 0"),
        ('{"format": 1, "weights": {"restart": {"f": NaN}}}', "finite"),
        ('{"format": 1, "weights": {"restart": {"f": 1, "f": 2}}}', "'f' stands twice"),
        (
            '{"format": 1, "weights": {"restart": {"f": 1}, "target": {"F": 1}}}',
            "differ only in case",
        ),
        ('{"format": 1, "restart_prob": 1}', "less than 1"),
        ('{"format": 3, "floor": -1}', "floor must be 0, or from"),
        ('{"format": 4, "novelty": 1}', "Upgrade sprank"),
        ('{"link": "exp"}', "needs a whole version"),
        ('{"format": 1, "weights": {', "damaged"),
        ("[" * 100_000, "damaged"),
        ("", "damaged"),
    ],
    ids=lambda value: value[:30],
)
def test_bad_model_files(tmp_path, content, cause):
    (tmp_path / "m.json").write_text(content)
    with pytest.raises(InputError, match=cause):
        Model.load(tmp_path / "m.json")


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "m.json").open("wb") as file:
        file.truncate((64 << 20) + 1)
    with pytest.raises(InputError, match="over 64 MiB"):
        Model.load(tmp_path / "m.json")


@given(st.integers(0, 700), st.integers(0, 5), st.binary(max_size=5))
def test_any_damage_ends_in_a_model_or_a_clear_error(place, removed, added):
    content = random_model(0).to_json()
    try:
        model = Model.from_json(content[:place] + added + content[place + removed :], "it")
    except InputError as error:
        assert str(error).startswith("it ")  # noqa: PT017
    else:
        assert json.loads(model.to_json())["format"] == 1


@given(st.binary(max_size=200))
def test_any_bytes_are_no_checkpoint(content):
    with pytest.raises(InputError, match="damaged"):
        Checkpoint.from_bytes(content, "it")


def test_a_newer_checkpoint_is_refused_and_not_passed_over(sprank, tmp_path):
    sprank("train", write_random(tmp_path / "data"), "--out", tmp_path / "run", "--steps", 2)
    folder = RunFolder(tmp_path / "run")
    folder.claim()
    folder.save(folder.newest().but(format=Checkpoint.NEWEST + 1))
    assert "Upgrade sprank" in sprank("train", "--out", tmp_path / "run", "--resume", status=2).err


def test_scaling_without_a_weight_gets_a_warning(tmp_path, caplog):
    scaling = {"node": {"f_1": {"scale": 3}}}
    Model.load(write_model(tmp_path / "m.json", weights={"restart": {"f1": 1}}, scaling=scaling))
    assert "'f_1', which has no weight" in caplog.text
