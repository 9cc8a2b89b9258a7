"""Flags resolve once, and a run goes on from what it stored, whatever has changed since."""

import json
import shutil
import signal

import pandas as pd
import pytest

from sprank.datasets.dataset import Placement
from sprank.engines.losses import Loss
from sprank.errors import Stopped
from sprank.evaluation.comparison import Evaluator
from sprank.losses import LOSSES
from sprank.model import Model
from sprank.model.space import Space
from sprank.optim.methods import METHODS
from sprank.run_folder.driver import train
from sprank.run_folder.folder import RunFolder
from sprank.run_folder.resuming import RunSpec
from sprank.run_folder.run_files import RunFiles
from sprank.storage import Location
from sprank.training import recipe
from sprank.training.preset import Preset
from sprank.training.settings import Settings
from sprank.training.tuning_plans import TuningPlan
from tests.data import random_model, write_random
from tests.test_formats import LATE
from tests.training.runs import contents, result


def stop_at(step, data, run, resume=False, **flags):
    def stop(progress):
        if progress.step == step:
            raise Stopped(signal.SIGTERM)

    spec = RunSpec.of(str(run), {"folder": str(data)}, flags, resume)
    with pytest.raises(Stopped):
        train(spec, Placement(), 1000, stop)


@pytest.mark.slow
def test_gf1_resumes_in_a_later_start(sprank, data, run, undisturbed):
    stop_at(15, data, run, method="gf1", starts=3)
    assert "Resuming from step 15" in sprank("train", "--out", run, "--resume").err
    assert result(run) == undisturbed("--method", "gf1", "--starts", 3)


@pytest.mark.slow
def test_more_steps_lengthen_each_start_of_gf1(sprank, data, run, undisturbed):
    flags = "--method", "gf1", "--starts", 2
    sprank("train", data, "--out", run, *flags, "--steps", 3)
    assert "Warning" not in sprank("train", "--out", run, "--resume", "--steps", 5).err
    assert result(run) == undisturbed(*flags, "--steps", 5)


@pytest.mark.slow
def test_a_run_keeps_its_preset_when_todays_changes(sprank, data, run, undisturbed, monkeypatch):
    expected = undisturbed("--preset", "quality")
    stop_at(60, data, run, preset="quality")
    other = Preset(
        menus=[TuningPlan(first={"loss": "pairwise"})],
        checks=(3,),
        must_beat_pagerank=False,
        few_label_steps=3,
    )
    monkeypatch.setattr(recipe, "Preset", lambda: other)
    assert "Warning" not in sprank("train", "--out", run, "--resume").err
    assert result(run) == expected
    sprank("train", data, "--out", run, "--overwrite", "--preset", "quality")
    assert Model.load(run).meta["steps"] == 3


@pytest.mark.slow
def test_a_run_keeps_its_constants_when_todays_change(sprank, data, run, undisturbed, monkeypatch):
    expected = undisturbed("--steps", 30)
    sprank("train", data, "--out", run, "--steps", 10)
    monkeypatch.setitem(METHODS, "gf2", METHODS["gf2"].but(steepest=9))
    assert "Warning" not in sprank("train", "--out", run, "--resume", "--steps", 30).err
    assert result(run) == expected
    assert undisturbed("--steps", 30, "--overwrite") != expected


@pytest.mark.slow
def test_a_stored_preset_opens_under_another_default_method(sprank, tmp_path, monkeypatch):
    monkeypatch.setattr(Settings.model_fields["method"], "default", "fast")
    try:
        Settings.model_rebuild(force=True)
        assert Settings().method == "fast"
        run = shutil.copytree(LATE / "preset-refit", tmp_path / "run")
        assert "Warning" not in sprank("train", LATE / "data", "--out", run, "--resume").err
        sprank("report", run)
    finally:
        monkeypatch.undo()
        Settings.model_rebuild(force=True)


def test_a_released_run_keeps_its_steps():
    for run in LATE / "preset-last", LATE.parents[1] / "2/network/run":
        stored = recipe.Recipe.checked(RunFolder(run).newest().recipe, run)
        assert not stored.method.limits_blas
        assert not stored.preset.screening_steps


@pytest.mark.parametrize("name", ["gf1", "gf2", "fast", "lbfgs", "preset-last"])
def test_format_1_leaves_nothing_to_todays_defaults(name):
    stored = RunFolder(LATE / name).newest().recipe
    complete = recipe.Recipe.checked(stored, name).model_dump()
    for part, values in stored.items():
        assert values.keys() == complete[part].keys()


@pytest.mark.slow
@pytest.mark.parametrize("flags", [{"preset": "quality"}, {"loss": "listwise", "steps": 99}])
def test_the_answers_of_another_objective_are_not_played_back(
    sprank, data, run, undisturbed, monkeypatch, flags
):
    stop_at(40, data, run, **flags)
    monkeypatch.setitem(LOSSES, "listwise", LOSSES["pairwise"])
    assert "another objective" in sprank("train", "--out", run, "--resume").err
    assert result(run) == undisturbed(*(f"--{name}={value}" for name, value in flags.items()))


@pytest.mark.slow
def test_the_validation_of_another_metric_is_not_played_back(
    sprank, data, run, undisturbed, monkeypatch
):
    stop_at(60, data, run, preset="quality")
    measure = Evaluator.__call__
    monkeypatch.setattr(
        Evaluator, "__call__", lambda evaluator, point: measure(evaluator, point) / 2
    )
    assert "another objective" in sprank("train", "--out", run, "--resume").err
    assert result(run) == undisturbed("--preset", "quality")


def change_recipe(run, part, change):
    folder = RunFolder(run)
    saved = folder.newest()
    folder.claim()
    folder.save(saved.but(recipe=saved.recipe | {part: saved.recipe[part] | change}))
    return saved


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "part", "change", "cause"),
    [
        ({"steps": 60}, "method", {"revision": 7}, "revision"),
        ({"steps": 60}, "method", {"name": "newton"}, "newton"),
        ({"steps": 60}, "settings", {"temperature": 2}, "temperature"),
        ({"preset": "quality"}, "preset", {"menus": [{"first": {"loss": "cubic"}}]}, "cubic"),
    ],
)
def test_a_recipe_that_cannot_be_followed_goes_on_from_its_best_weights(
    sprank, data, run, flags, part, change, cause
):
    stop_at(40, data, run, **flags)
    saved = change_recipe(run, part, change)
    before = [content for file, content in contents(run).items() if file.name != "owner"]
    best = pd.read_csv(run / "history.csv")["best_loss"].iloc[-1]
    said = sprank("train", "--out", run, "--resume", "--checkpoint-every", 0).err
    assert all(words in said for words in ("cannot be followed", cause, "best weights"))
    assert set(before) <= set(contents(run).values())
    assert RunFolder(run).newest().recipe["start"] == json.loads(saved.model.model_dump_json())
    if "preset" not in flags:
        assert pd.read_csv(run / "history.csv")["loss"][0] == pytest.approx(best, rel=1e-7)
    assert "Nothing to resume" in sprank("train", "--out", run, "--resume").err


@pytest.mark.slow
def test_a_report_does_not_show_the_results_of_a_superseded_recipe(sprank, data, run):
    sprank("train", data, "--out", run, "--steps", 40)
    change_recipe(run, "method", {"revision": 7})
    stop_at(10, data, run, resume=True, steps=60)
    shown = RunFiles.read(Location.of(run))
    assert shown.metrics is None
    assert shown.model == RunFolder(run).newest().model != Model.load(run)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--init MODEL --link linear", "link comes from the init model"),
        ("--init MODEL --restart-prob 0.15", "restart_prob comes from the init model"),
        ("--preset quality --method gf2", "the preset chooses method"),
        ("--preset quality --dry-run", "has no dry run"),
        ("--test-share 0.2 --test-queries LIST", "not both"),
    ],
)
def test_a_flag_that_would_be_ignored_is_refused_before_any_data_is_read(
    sprank, tmp_path, flags, cause
):
    files = {"MODEL": tmp_path / "model.json", "LIST": tmp_path / "list.txt"}
    random_model(0, "exp").but(restart_prob=0.4).save(files["MODEL"])
    files["LIST"].write_text("q1\n")
    words = (files.get(word, word) for word in flags.split())
    assert cause in sprank("train", "nowhere", "--out", tmp_path / "run", *words, status=2).err


@pytest.mark.slow
def test_a_dry_run_counts_the_memory_of_transforms(sprank, tmp_path):
    data = write_random(tmp_path / "data", queries=4, nodes=4000, features=20, edge_features=0)
    lines = (sprank("train", data, "--dry-run", *f).out for f in ([], ["--transforms", "log,rank"]))
    plain, transformed = (float(out.split("graphs")[1].split()[0]) for out in lines)
    values = 3 * 20 * len(pd.read_parquet(data / "nodes.parquet"))
    assert transformed - plain == pytest.approx(values * 8 / 1e6, abs=0.3)


def test_an_unknown_loss_or_link_is_not_taken_for_another():
    with pytest.raises(KeyError):
        _ = Loss("cubic").kind
    with pytest.raises(KeyError):
        _ = Space(Model().but(link="cubic")).lower
