"""A small synthetic data set, and the undisturbed run that every other must equal."""

from dataclasses import dataclass
from pathlib import Path

from sprank.run_folder.folder import RunFolder
from tests.data import write_random
from tests.workers.cluster.processes import PATIENCE, python, wait_until

STEPS = 400
"""Long enough on Ray for a test to interfere."""


@dataclass
class Example:
    data: Path
    run: Path
    scores: Path

    @classmethod
    def made_in(cls, folder, data=None):
        data = data or write_random(folder / "data", queries=24)
        example = cls(data, folder / "run", folder / "all.csv")
        succeed(*example.train(example.run), "--workers", 0, "--threads", 1)
        succeed("rank", example.data, example.run, "--out", example.scores, "--workers", 0)
        return example

    @property
    def model(self):
        return (self.run / "model.json").read_bytes()

    def train(self, out):
        return "train", self.data, "--out", out, "--steps", STEPS

    def check(self, run):
        for name in ("model.json", "metrics.json"):
            assert (run / name).read_bytes() == (self.run / name).read_bytes()


def succeed(*arguments):
    with python("-m", "sprank", *arguments) as process:
        _, messages = process.communicate(timeout=PATIENCE)
        assert process.returncode == 0, messages


def has_checkpoint(run, number=0):
    return any(int(file.name[:8]) >= number for file in run.glob("checkpoints/*.ckpt"))


def wait_for_checkpoint(driver, run, number=0):
    wait_until(lambda: has_checkpoint(run, number) or driver.poll() is not None)
    assert driver.returncode is None, driver.stderr.read()


def saved_step(run):
    return RunFolder(run).newest().step
