"""A worker that takes over reads the data again, and must find what the run began with."""

import shutil

import pandas as pd
import pytest

from tests.workers.cluster.processes import PATIENCE, actors_below, python
from tests.workers.cluster.runs import STEPS, saved_step, wait_for_checkpoint

pytestmark = pytest.mark.slow


def invert(file):
    labels = pd.read_parquet(file)
    labels.assign(label=labels["label"].max() - labels["label"]).to_parquet(file)


def delete(file):
    file.unlink()


@pytest.mark.parametrize(("table", "spoil"), [("labels", invert), ("edges", delete)])
def test_a_successor_refuses_other_data(example, sprank, tmp_path, table, spoil):
    data, run = shutil.copytree(example.data, tmp_path / "data"), tmp_path / "run"
    file = data / f"{table}.parquet"
    train = "train", data, "--out", run, "--steps", STEPS
    with python("-m", "sprank", *train, "--workers", 2, "--checkpoint-every", 0) as driver:
        wait_for_checkpoint(driver, run, 5)
        driver.suspend()  # lest the run end first
        spoil(file)
        actors_below(driver)[0].kill()
        driver.resume()
        _, messages = driver.communicate(timeout=PATIENCE)
    assert driver.returncode == 1, messages
    assert "Lost worker" in messages
    assert f"Error: A second reading of {file} differs" in messages
    assert "Traceback" not in messages
    assert not (run / "model.json").exists()

    step = saved_step(run)
    shutil.copy(example.data / file.name, file)
    said = sprank(*train, "--resume", "--workers", 0)
    assert f"Resuming from step {step:,}" in said.err
    assert "Warning" not in said.err
    example.check(run)
