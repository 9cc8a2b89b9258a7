"""What earlier releases stored still opens, whole."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

SAMPLES = sorted(file.parent for file in Path(__file__).parent.glob("formats/*/*/model.json"))


@pytest.fixture(params=SAMPLES, ids=lambda run: f"{run.parent.name}-{run.name}")
def run(request, tmp_path):
    return shutil.copytree(request.param.parent, tmp_path / "sample") / request.param.name


def test_there_are_samples():
    assert len(SAMPLES) >= 4


def test_a_model_ranks_as_it_did(sprank, run):
    sprank("rank", run.parent / "data", run / "model.json", "--out", run.parent / "now.csv")
    then, now = (pd.read_csv(run.parent / f"{name}.csv") for name in (run.name, "now"))
    pd.testing.assert_frame_equal(now, then, rtol=1e-7)


def test_a_run_is_evaluated_and_reported(sprank, run):
    assert "On 2 queries" in sprank("evaluate", run.parent / "data", run).out
    sprank("report", run)
    assert "PageRank" in (run / "report.html").read_text()


def test_a_checkpoint_resumes_without_losing_a_step(sprank, run):
    then = pd.read_csv(run / "history.csv")
    said = sprank("train", run.parent / "data", "--out", run, "--resume", "--steps", len(then) + 2)
    now = pd.read_csv(run / "history.csv")
    assert "Warning" not in said.err
    assert len(now) == len(then) + 3
    pd.testing.assert_frame_equal(now[: len(then)], then, rtol=1e-9)
