"""A run's files after a flipped bit, a loss or an edit."""

import json
import shutil

import pandas as pd
import pytest

from sprank import SupervisedPageRank
from sprank.cli import main
from sprank.run_folder.folder import DERIVED_FILES
from tests.data import write_random


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sound")
    data = write_random(folder / "data", queries=20)
    with pytest.raises(SystemExit, match="0"):
        main(["train", str(data), "--out", str(folder / "run"), "--steps", "3"])
    return folder / "run"


@pytest.fixture
def data(sound):
    return sound.with_name("data")


@pytest.fixture
def run(sound, tmp_path):
    return shutil.copytree(sound, tmp_path / "run")


def files(run):
    return {file.name: file.read_bytes() for file in run.iterdir() if file.suffix}


def flip(file, byte):
    content = bytearray(file.read_bytes())
    content[byte] ^= 1
    file.write_bytes(content)


def edit_model(run):
    model = json.loads((run / "model.json").read_text()) | {"restart_prob": 0.5}
    (run / "model.json").write_text(json.dumps(model))
    return (run / "model.json").read_bytes()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["queries.parquet", "training_labels.parquet"])
def test_evaluate_refuses_any_flipped_bit(sprank, data, run, name):
    for byte in range(0, (run / name).stat().st_size, 23):
        flip(run / name, byte)
        error = sprank("evaluate", data, run, status=2).err
        assert f"{name} is damaged" in error
        assert "--resume" in error
        flip(run / name, byte)


def test_an_earlier_releases_split_is_checked_against_its_settings(sprank, data, sound, run):
    for name in ("checksums.json", "training_labels.parquet"):
        (run / name).unlink()
    expected = sprank("evaluate", data, run).out
    split = pd.read_parquet(run / "queries.parquet")
    split.assign(held_out=split["held_out"] | (split.index < 8)).to_parquet(run / "queries.parquet")
    assert "queries.parquet is damaged" in sprank("evaluate", data, run, status=2).err
    sprank("train", "--out", run, "--resume")
    assert sprank("evaluate", data, run).out == expected
    assert files(run) == files(sound)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*DERIVED_FILES, "checksums.json"])
@pytest.mark.parametrize("damage", ["flipped", "emptied", "deleted"])
def test_resuming_writes_any_damaged_file_again(sprank, sound, run, name, damage):
    if (name, damage) == ("checksums.json", "deleted"):
        (run / "findings.json").write_text("{}")  # alone it would be an earlier release's run
    if damage == "deleted":
        (run / name).unlink()
    elif damage == "emptied":
        (run / name).write_bytes(b"")
    else:
        flip(run / name, 80)
    assert "Warning: " in sprank("train", "--out", run, "--resume").err
    assert files(run) == files(sound)


@pytest.mark.slow
@pytest.mark.parametrize("with_checksums", [False, True])
def test_resuming_mends_metrics_that_lack_any_key(sprank, sound, run, with_checksums):
    metrics = json.loads((sound / "metrics.json").read_text())
    expected = sprank("train", "--out", run, "--resume").out
    for key in metrics.keys() - {"rivals", "queries_with_labels"}:  # earlier releases lack those
        (run / "metrics.json").write_text(
            json.dumps({k: metrics[k] for k in metrics.keys() - {key}})
        )
        if not with_checksums:
            (run / "checksums.json").unlink()
        assert sprank("train", "--out", run, "--resume").out == expected
        assert files(run) == files(sound)


def test_the_report_refuses_a_changed_figure(sprank, run):
    metrics = json.loads((run / "metrics.json").read_text())
    metrics["models"]["learned"]["ndcg@10"] = 0.999
    (run / "metrics.json").write_text(json.dumps(metrics))
    assert "metrics.json is damaged" in sprank("report", run, status=2).err


@pytest.mark.slow
@pytest.mark.parametrize("lacking", ["", "checkpoints", "checksums.json"])
def test_an_edited_model_is_used_with_a_notice(sprank, data, run, tmp_path, lacking):
    if lacking:
        (run / lacking).rename(tmp_path / "elsewhere")
    commands = (
        ["rank", data, run, "--out", tmp_path / "r.csv"],
        ["evaluate", data, run],
        ["report", run],
    )
    (run / "model.json").write_text(json.dumps(json.loads((run / "model.json").read_text())))
    assert not any("has changed" in sprank(*command).err for command in commands)
    edit_model(run)
    assert all("model.json has changed" in sprank(*command).err for command in commands)
    assert "has changed since training" in (run / "report.html").read_text()
    with pytest.warns(RuntimeWarning, match="model.json has changed"):
        assert SupervisedPageRank.load(run).restart_prob == 0.5


@pytest.mark.slow
def test_resuming_loses_no_edit(sprank, sound, run):
    edited = edit_model(run)
    assert "has changed" in sprank("train", "--out", run, "--resume").err
    (run / "metrics.json").unlink()
    assert "has changed" in sprank("train", "--out", run, "--resume").err
    assert files(run) == files(sound) | {"model.json": edited}
    assert "had been edited" in sprank("train", "--out", run, "--resume", "--steps", 30).err
    assert {file.read_bytes() for file in run.glob("superseded/*/model.json")} == {edited}
    assert json.loads((run / "model.json").read_text())["restart_prob"] == 0.15


def test_resuming_restores_a_deleted_model(sprank, sound, run):
    (run / "model.json").unlink()
    sprank("train", "--out", run, "--resume")
    assert files(run) == files(sound)
