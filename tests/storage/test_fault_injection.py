"""Each file operation of a command fails in turn, and none of that gives a wrong result."""

import gzip
import shutil

import pandas as pd
import pytest

from sprank.cli import main
from sprank.run_folder.checkpoint import Checkpoint
from sprank.run_folder.folder import RunFolder
from tests.data import random_tables, write_tables
from tests.faulty import FAULTS, Disk

pytestmark = pytest.mark.slow


@pytest.fixture
def data(tmp_path):
    """Parquet, plain text, and a folder of parts of which one is compressed."""
    tables, folder = random_tables(queries=5, nodes=8), tmp_path / "data"
    write_tables(folder, {"nodes": tables["nodes"]})
    write_tables(folder, {"labels": tables["labels"]}, "csv")
    write_tables(folder / "edges", {"a": tables["edges"][:20]}, "csv")
    rest = tables["edges"][20:].to_csv(index=False).encode()
    (folder / "edges" / "b.csv.gz").write_bytes(gzip.compress(rest, mtime=0))
    return folder


@pytest.fixture
def on_disk(capsys, monkeypatch):
    """Run a command on a faulty disk, and give its status and its messages."""

    def run(disk, *arguments):
        capsys.readouterr()
        with monkeypatch.context() as patch:
            disk.install(patch)
            with pytest.raises(SystemExit) as exit:
                main([str(argument) for argument in arguments])
        return exit.value.code, capsys.readouterr().err

    return run


@pytest.fixture
def fail_each_operation(on_disk, tmp_path):
    """`command` writes to the folder `out`, which starts each case as it is now.

    `check` looks at what a failure has left, and `again` must then lead to the same `result`.
    Only operations with `within` in their path fail.
    """

    def sweep(command, again, out, result, check, within=""):
        before = shutil.copytree(out, tmp_path / "before")
        status, said = on_disk(sound := Disk(), *command)
        assert status == 0, said
        expected, recovered, tried = result(out), [], set()
        for at, (operation, name) in enumerate(sound.done):
            for fault in FAULTS.get(operation, ["error"]) if within in name else ():
                tried.add(fault)
                shutil.rmtree(out)
                shutil.copytree(before, out)
                status, said = on_disk(disk := Disk(at, fault), *command)
                case = f"{fault} in operation {at}, {operation} {name}:\n{said}"
                assert disk.done[at][0] == operation, case
                if status:
                    assert status == 1 or (status == 2 and fault == "changed"), case
                    assert str(tmp_path) in said.partition("Error: ")[2], case
                    assert fault == "changed" or "damaged" not in said, case
                    assert check(), case
                    if (left := contents(out)) in recovered:
                        continue
                    recovered.append(left)
                    status, said = on_disk(Disk(), *again)
                    assert status == 0, case + said
                assert result(out) == expected, case
        assert tried == set(FAULTS["read"])
        assert recovered

    return sweep


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def trained(run):
    history = pd.read_csv(run / "history.csv").drop(columns="seconds").to_csv()
    names = "model.json", "metrics.json", "metrics.parquet", "queries.parquet", "settings.json"
    return history, [(run / name).read_bytes() for name in names]


def test_train(data, tmp_path, fail_each_operation):
    (run := tmp_path / "run").mkdir()
    train = "train", data, "--out", run, "--checkpoint-every", 3600, "--steps", 2

    def checkpoints_are_whole():
        files = run.glob("checkpoints/*.ckpt")
        return all(Checkpoint.from_bytes(file.read_bytes(), file) for file in files)

    fail_each_operation(train, (*train, "--resume"), run, trained, checkpoints_are_whole)


def test_resume(sprank, data, tmp_path, fail_each_operation):
    """What resuming adds: checkpoints are read, and old ones deleted."""
    train = "train", data, "--out", (run := tmp_path / "run"), "--checkpoint-every", 3600
    sprank(*train, "--steps", 2)
    resume = *train, "--steps", 4, "--resume"

    def no_step_is_lost():
        return RunFolder(run).newest().step >= 2

    fail_each_operation(resume, resume, run, trained, no_step_is_lost, within="/checkpoints")


@pytest.mark.parametrize("ending", ["csv", "parquet"])
def test_rank(sprank, data, tmp_path, fail_each_operation, ending):
    sprank("train", data, "--out", tmp_path / "run", "--steps", 4)
    (out := tmp_path / "out").mkdir()
    (file := out / f"scores.{ending}").write_bytes(b"an earlier ranking")
    rank = "rank", data, tmp_path / "run", "--out", file
    earlier = contents(out)
    fail_each_operation(rank, rank, out, contents, lambda: contents(out) == earlier)
