"""Training that cannot work, or has not worked, says so."""

import pytest

from sprank import SupervisedPageRank
from tests.data import random_tables, write_tables

pytestmark = pytest.mark.slow


def changed(change, columns=("f0", "f1", "f2")):
    tables = random_tables(queries=30, edge_features=0)
    for column in columns:
        tables["nodes"][column] = change(tables["nodes"][column].astype(float))
    return tables


FLATTENING = {
    "timestamps": lambda x: x + 1.7e9,
    "a month of timestamps": lambda x: x * 1e5 + 1.7e9,
    "an outlier": lambda x: x.mask(x.index == 3, -1e9),
}


@pytest.mark.parametrize("change", FLATTENING.values(), ids=FLATTENING)
def test_a_feature_that_scaling_flattens_is_named(sprank, tmp_path, change):
    data = write_tables(tmp_path / "data", changed(change, ["f1"]))
    flags = "--out", tmp_path / "run", "--steps", 1, "--test-share", 0, "--overwrite"
    for said in (sprank("train", data, *flags).err, sprank("check", data).out):
        assert said.count("nearly flat") == said.count("'f1' is nearly flat") == 1
        assert "--transforms rank" in said
    assert "Warning" not in sprank("train", data, *flags, "--transforms", "rank").err


@pytest.mark.parametrize(
    ("change", "flags", "signs"),
    [
        (lambda x: x * 1e12, "--method lbfgs --link exp --scale none", ["too large"]),
        (lambda x: x * 0 + 1, "--method lbfgs", ["learned nothing", "after 0 steps"]),
        (lambda x: x + 1.7e9, "--steps 300", ["nearly flat", "learned nothing"]),
        (lambda x: x, "--method fast --link exp --step-size 1e6", ["worse", "--step-size"]),
    ],
)
def test_a_failed_training_says_so(sprank, tmp_path, change, flags, signs):
    data = write_tables(tmp_path / "data", changed(change))
    said = sprank("train", data, "--out", tmp_path / "run", *flags.split()).err
    assert all(sign in said for sign in signs), said


@pytest.mark.parametrize("flags", ["--steps 2", "--steps 300", "--method lbfgs --scale none"])
def test_a_sound_training_has_no_warning(sprank, tmp_path, flags):
    data = write_tables(tmp_path / "data", changed(lambda x: x * (x > 3), ["f2"]))
    assert "Warning" not in sprank("train", data, "--out", tmp_path / "run", *flags.split()).err
    assert "flat" not in sprank("check", data).out


def test_the_estimator_warns_in_pythons_way():
    with pytest.warns(RuntimeWarning, match="nearly flat"):
        SupervisedPageRank(steps=1).fit(changed(lambda x: x + 1.7e9))
