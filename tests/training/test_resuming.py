"""Checkpoints: stopping, resuming, damage, failed writes and rival drivers."""

import os
import resource
import signal
import subprocess
import sys
import time

import pandas as pd
import pytest

from sprank.cli.signals import stop_on_signals
from sprank.datasets.dataset import Placement
from sprank.errors import InputError, SprankError, Stopped
from sprank.model import Model
from sprank.run_folder.driver import train
from sprank.run_folder.folder import RunFolder, load_model
from sprank.run_folder.resuming import RunSpec
from tests.data import random_tables, write_tables
from tests.training.runs import contents, result


def checkpoints(run):
    return sorted(run.glob("checkpoints/*.ckpt"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "first", "then"),
    [
        ("--seed 4", 3, 8),
        ("--method gf1", 3, 14),
        ("--method fast --strong-convexity 1e-5", 3, 8),
        ("--directions 3 --starts 2", 260, 1200),
        ("--method lbfgs --link exp --stay --loss pairwise --starts 2", 3, 200),
        ("--preset quality", 100, 5000),
    ],
)
def test_a_stop_and_a_resume_change_nothing(sprank, data, run, undisturbed, flags, first, then):
    sprank("train", data, "--out", run, "--resume", "--steps", first, *flags.split())
    times = pd.read_csv(run / "history.csv")["seconds"]
    said = sprank("train", "--out", run, "--resume", "--steps", then).err
    assert f"Resuming from step {first}." in said
    assert "Warning" not in said
    assert result(run) == undisturbed("--steps", then, *flags.split())
    resumed = pd.read_csv(run / "history.csv")["seconds"]
    assert resumed[: first + 1].equals(times)
    assert resumed.is_monotonic_increasing


def start(data, run, *flags, **options):
    command = [sys.executable, "-m", "sprank", "train", data, "--out", run, *flags]
    return subprocess.Popen(list(map(str, command)), stderr=subprocess.PIPE, text=True, **options)


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_signal_loses_nothing(sprank, data, run, undisturbed, number):
    flags = "--lipschitz", 0.01, "--radius", 1, "--accuracy", 1e-9
    every = 0.05 if number == signal.SIGKILL else 1000
    with start(data, run, *flags, "--checkpoint-every", every) as driver:
        assert any("step 0" in line for line in driver.stderr)
        time.sleep(0.3)
        driver.send_signal(number)
        assert "Traceback" not in driver.stderr.read()
    assert driver.returncode == (-number if number == signal.SIGKILL else 128 + number)
    step = RunFolder(run).newest().step
    assert step > 0
    assert "has not finished" in sprank("evaluate", data, run).err
    assert "past --steps" in sprank("train", "--out", run, "--resume", "--steps", 0, status=2).err
    sprank("train", data, "--out", run, "--resume", "--steps", step + 20)
    assert result(run) == undisturbed(*flags, "--steps", step + 20)


@pytest.mark.slow
@pytest.mark.parametrize(("flags", "more"), [("--steps 5", ""), ("--method lbfgs", "--steps 9999")])
def test_resuming_a_finished_run_does_nothing(sprank, data, run, flags, more):
    first = sprank("train", data, "--out", run, *flags.split())
    before = contents(run)
    assert sprank("train", data, "--out", run, "--resume", *more.split()).out == first.out
    assert contents(run) == before


@pytest.mark.slow
def test_a_run_is_replaced_only_on_request(sprank, data, run, undisturbed):
    sprank("train", data, "--out", run, "--steps", 9)
    before = contents(run)
    assert "already holds a run" in sprank("train", data, "--out", run, status=2).err
    sprank("train", data, "--out", run, "--overwrite", "--features", "none", status=2)
    sprank("train", data / "nowhere", "--out", run, "--overwrite", status=2)
    assert contents(run) == before
    sprank("train", data, "--out", run, "--overwrite", "--steps", 2, "--seed", 1)
    assert result(run) == undisturbed("--steps", 2, "--seed", 1)
    assert not set(checkpoints(run)) & before.keys()


@pytest.mark.parametrize(
    ("table", "column", "value"),
    [
        ("labels", "label", 7),
        ("nodes", "f1", 0.125),
        ("nodes", "seed", False),
        ("edges", "source", "n9"),
        ("edges", "e0", 0.125),
    ],
)
def test_changed_data_is_refused_by_name(sprank, data, run, table, column, value):
    sprank("train", data, "--out", run, "--steps", 3)
    tables, before = random_tables(), contents(run)
    tables[table].loc[0, column] = value
    write_tables(data, tables)
    refusal = sprank("train", data, "--out", run, "--resume", "--steps", 8, status=2).err
    assert f": the {table} changed." in refusal
    assert f"--init {run}" in refusal
    assert contents(run) == before


@pytest.mark.slow
def test_the_same_data_in_another_place_and_order_resumes(sprank, data, run, tmp_path, undisturbed):
    sprank("train", data, "--out", run, "--steps", 3)
    moved = write_tables(tmp_path / "moved", {n: t[::-1] for n, t in random_tables().items()})
    sprank("train", moved, "--out", run, "--resume", "--steps", 8)
    assert result(run) == undisturbed("--steps", 8)


def test_changed_settings_are_refused_by_name(sprank, data, run):
    sprank("train", data, "--out", run, "--steps", 3, "--margin", "0.020")
    sprank("train", data, "--out", run, "--resume", "--margin", "2e-2")
    refusal = sprank("train", "--out", run, "--resume", "--margin", 0.1, "--seed", 2, status=2).err
    assert "--seed changed from 0 to 2; --margin changed from 0.02 to 0.1" in refusal


@pytest.mark.slow
@pytest.mark.parametrize(
    "damage", [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: b[:-40] + b"A" + b[-39:]]
)
def test_a_damaged_checkpoint_falls_back_to_the_one_before(sprank, data, run, undisturbed, damage):
    sprank("train", data, "--out", run, "--steps", 5, "--checkpoint-every", 0)
    for file in checkpoints(run)[1:]:
        file.write_bytes(damage(file.read_bytes()))
    assert (
        "Using the checkpoint before it"
        in sprank("train", "--out", run, "--resume", "--steps", 8).err
    )
    assert result(run) == undisturbed("--steps", 8)
    assert len(checkpoints(run)) == 3


def test_with_every_checkpoint_damaged_nothing_is_touched(sprank, data, run):
    sprank("train", data, "--out", run, "--steps", 5)
    for file in checkpoints(run):
        file.write_text("torn")
    before = contents(run)
    assert "No earlier checkpoint" in sprank("train", data, "--out", run, "--resume", status=2).err
    assert contents(run) == before


@pytest.mark.slow
def test_a_journal_that_does_not_fit_is_taken_again(sprank, data, run, undisturbed):
    sprank("train", data, "--out", run, "--steps", 5)
    folder = RunFolder(run)
    saved = folder.newest()
    folder.claim()
    folder.save(saved.but(journal=saved.journal[:-32] + bytes(8) + saved.journal[-24:]))
    assert "taken again" in sprank("train", "--out", run, "--resume", "--steps", 8).err
    assert result(run) == undisturbed("--steps", 8)


@pytest.mark.slow
def test_a_failed_write_is_reported_and_keeps_the_last_checkpoint(sprank, data, run, undisturbed):
    """The system refuses to let any file grow past a limit, as on a full disk."""
    expected = undisturbed("--steps", 900)

    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}
    flags = "--steps", 900, "--checkpoint-every", 0
    with start(data, run, *flags, preexec_fn=limit_files, env=environment) as driver:
        said = driver.stderr.read()
    assert driver.returncode == 1
    assert f"Error: Cannot write {run}" in said
    assert "Traceback" not in said
    assert not list(run.rglob("*.tmp"))
    assert 0 < RunFolder(run).newest().step < 900
    assert "Warning" not in sprank("train", "--out", run, "--resume").err
    assert result(run) == expected


@pytest.mark.slow
def test_of_two_drivers_the_later_goes_on(sprank, data, run, undisturbed):
    def interfere(progress):
        if progress.step == 4:
            sprank("train", "--out", run, "--resume", "--steps", 12)

    plan = RunSpec.of(str(run), {"folder": str(data)}, {"steps": 8})
    with pytest.raises(SprankError, match="Another driver has taken over"):
        train(plan, Placement(), 0, interfere)
    assert result(run) == undisturbed("--steps", 12)
    assert RunFolder(run).newest().model == Model.load(run)


def test_a_run_that_appears_while_the_data_loads_is_not_overwritten(sprank, data, run):
    plan = RunSpec.of(str(run), {"folder": str(data)}, {"steps": 8})
    sprank("train", data, "--out", run, "--steps", 2, "--seed", 1)
    before = contents(run)
    with pytest.raises(InputError, match="already holds a run"):
        train(plan, Placement(), 0, print)
    assert contents(run) == before


@pytest.mark.slow
def test_an_extended_run_that_is_stopped_gives_its_newest_weights(sprank, data, run):
    def stop(progress):
        if progress.step == 40:
            raise Stopped(signal.SIGTERM)

    sprank("train", data, "--out", run, "--steps", 1)
    with pytest.raises(Stopped):
        train(RunSpec.of(str(run), {}, {"steps": 99}, resume=True), Placement(), 1000, stop)
    assert load_model(run) == RunFolder(run).newest().model != Model.load(run)


@pytest.mark.parametrize("file", ["model.json", "metrics.json"])
@pytest.mark.parametrize("content", ["", "[]"])
def test_resuming_repairs_damaged_results(sprank, data, run, file, content):
    sprank("train", data, "--out", run, "--steps", 5)
    before = (run / file).read_text()
    (run / file).write_text(content)
    sprank("train", "--out", run, "--resume")
    assert (run / file).read_text() == before


def test_files_that_are_not_a_runs_are_kept(sprank, data, run):
    run.mkdir()
    (run / "settings.json").write_text("mine")
    assert "would replace" in sprank("train", data, "--out", run, "--resume", status=2).err
    assert "not a path" in sprank("train", data, "--out", "", status=2).err
    assert contents(run) == {run / "settings.json": b"mine"}


def test_a_dry_run_inherits_like_a_resume(sprank, data, run):
    sprank("train", data, "--out", run, "--method", "gf1")
    assert "gf1" in sprank("train", "--out", run, "--resume", "--dry-run").out


def test_a_signal_that_python_drops_is_sent_again():
    class Finalised:
        def __del__(self):
            signal.raise_signal(signal.SIGTERM)

    with pytest.raises(Stopped), stop_on_signals():  # noqa: PT012
        Finalised()
        time.sleep(30)
