"""What earlier releases stored still opens, whole."""

import json
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from sprank import InputError, Ranker, SprankError
from sprank.options import SETTINGS
from sprank.training.settings import Settings

SAMPLES = sorted(file.parent for file in Path(__file__).parent.glob("formats/*/*/model.json"))
FIRST = Path(__file__).parent / "formats" / "1"
LATE = FIRST / "late"
THIRD = FIRST.with_name("3")


@pytest.fixture(params=SAMPLES, ids=lambda run: f"{run.parent.name}-{run.name}")
def run(request, tmp_path):
    return shutil.copytree(request.param.parent, tmp_path / "sample") / request.param.name


def test_there_are_samples():
    assert len(SAMPLES) >= 4


@pytest.mark.slow
@pytest.mark.lowest
def test_a_model_ranks_as_it_did(sprank, run):
    sprank("rank", run.parent / "data", run / "model.json", "--out", run.parent / "now.csv")
    then, now = (pd.read_csv(run.parent / f"{name}.csv") for name in (run.name, "now"))
    pd.testing.assert_frame_equal(now, then, rtol=1e-7)


@pytest.mark.slow
def test_a_run_is_evaluated_and_reported(sprank, run):
    assert "On 2 queries" in sprank("evaluate", run.parent / "data", run).out
    sprank("report", run)
    assert "PageRank" in (run / "report.html").read_text()


def test_findings_of_format_1_are_reported(sprank, tmp_path):
    sprank("report", FIRST.with_name("2") / "findings" / "run", "--out", tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    for part in ("Best single feature", "What matters", "What the preset tried", "Listwise loss"):
        assert part in page


def test_the_rivals_on_interactions_are_reported(sprank, tmp_path):
    sprank("report", THIRD / "interactions" / "run", "--out", tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    for part in ("Popular lately", "RP3beta has alpha", "Its coverage"):
        assert part in page


@pytest.mark.slow
def test_checksums_of_format_1_and_training_labels_are_read(sprank, tmp_path):
    sample = shutil.copytree(THIRD, tmp_path / "sample")
    run = sample / "checksums" / "run"
    assert "On 2 queries" in sprank("evaluate", sample / "data", run).out
    assert "Warning" not in sprank("report", run).err
    (run / "history.csv").write_text((run / "history.csv").read_text().replace("0.", "1."))
    assert "does not match checksums.json" in sprank("report", run, status=2).err


def test_a_finished_run_of_an_earlier_release_is_left_as_it_is(sprank, run):
    steps = len(pd.read_csv(run / "history.csv")) - 1
    said = sprank("train", run.parent / "data", "--out", run, "--resume", "--steps", steps).err
    assert "Nothing to resume" in said
    assert "Warning" not in said


@pytest.mark.slow
def test_a_checkpoint_resumes_without_losing_a_step(sprank, run):
    then = pd.read_csv(run / "history.csv")
    said = sprank("train", run.parent / "data", "--out", run, "--resume", "--steps", len(then) + 2)
    now = pd.read_csv(run / "history.csv")
    assert "Warning" not in said.err
    assert len(now) == len(then) + 3
    pd.testing.assert_frame_equal(now[: len(then)], then, rtol=1e-9)


def test_settings_name_the_first_format_that_has_all_their_keys():
    """An option that is declared without its `format` would break the release that reads them."""
    first = (FIRST / "gf2" / "settings.json").read_bytes()
    assert Settings.from_json(first, "it").to_json() == first
    (checkpoint,) = THIRD.glob("gf2/checkpoints/*")
    stored = json.loads(checkpoint.read_bytes().partition(b"\n")[2])["recipe"]["settings"]
    assert {name for name in SETTINGS if SETTINGS[name].format <= 2} == stored.keys() - {"format"}
    assert json.loads(Settings(hops=3).to_json())["format"] == 2


def leaves(value, path=""):
    value = dict(enumerate(value)) if isinstance(value, list) else value
    if not isinstance(value, dict):
        return {path: value}
    return {at: leaf for k, v in value.items() for at, leaf in leaves(v, f"{path}/{k}").items()}


def close_to(expected):
    """Another CPU rounds otherwise, and the steps that remain amplify that."""
    return {
        at: pytest.approx(leaf, rel=1e-3, abs=1e-4) if isinstance(leaf, float) else leaf
        for at, leaf in leaves(expected).items()
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "step"),
    [
        ("preset-first", 35),
        ("preset-last", 231),
        ("preset-refit", 241),
        ("gf2", 1103),
        ("fast", 1051),
        ("gf1", 15),
        ("lbfgs", 11),
    ],
)
def test_a_run_that_stopped_late_ends_in_its_releases_model(sprank, tmp_path, name, step):
    run = shutil.copytree(LATE / name, tmp_path / name)
    said = sprank("train", LATE / "data", "--out", run, "--resume")
    assert f"Resuming from step {step:,}." in said.err
    assert "Warning" not in said.err
    then, now = (json.loads(f.read_text()) for f in (LATE / f"{name}.json", run / "model.json"))
    assert leaves(now) == close_to(then)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["default", "preset", "init"])
def test_a_pickled_estimator_predicts_and_fits_as_it_did(name):
    estimator, then = pickle.loads((FIRST / "estimators.pickle").read_bytes())[name]
    now = estimator.predict(LATE / "data").to_pandas()
    pd.testing.assert_frame_equal(now, pd.DataFrame(then), rtol=1e-7)
    weights, steps = estimator.weights_, len(estimator.history_)
    assert repr(estimator).startswith("SupervisedPageRank(")
    refitted = estimator.fit(LATE / "data").weights_
    if name == "preset":  # a new fit has today's candidates
        assert refitted.keys() >= weights.keys()
    else:
        assert leaves(refitted) == close_to(weights)
        assert len(estimator.history_) == steps


def unpickled(file):
    return pickle.loads(file.read_bytes())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "data"), [("network", "3/network/data"), ("categories", "2/categorical")]
)
def test_a_pickled_estimator_of_the_second_release_predicts_and_fits_as_it_did(name, data):
    estimator, then = unpickled(THIRD / "estimators.pickle")[name]
    now = estimator.predict(FIRST.parent / data).to_pandas()
    pd.testing.assert_frame_equal(now, pd.DataFrame(then), rtol=1e-7)
    weights = estimator.weights_
    assert leaves(estimator.fit(FIRST.parent / data).weights_) == close_to(weights)


def test_pickled_queries_score_as_they_did():
    estimator, _ = unpickled(THIRD / "estimators.pickle")["network"]
    queries, score = unpickled(THIRD / "queries.pickle")
    assert estimator.score(queries) == pytest.approx(score)
    assert queries[1:].ids == ("q1", "q10")


@pytest.mark.slow
def test_a_pickled_ranker_answers_as_it_did():
    ranker, seeds, then = unpickled(THIRD / "ranker.pickle")
    assert dict(ranker.top(seeds, 5)) == pytest.approx(dict(then), rel=1e-7)
    ranker.remove(nodes=[then[0][0]])
    assert then[0][0] not in dict(pickle.loads(pickle.dumps(ranker)).top(seeds, 100))


@pytest.mark.slow
@pytest.mark.lowest
def test_a_saved_ranker_answers_and_changes_as_it_did():
    ranker, then = Ranker.load(THIRD / "ranker"), json.loads((THIRD / "ranker.json").read_text())
    assert dict(ranker.top(then["seeds"])) == pytest.approx(then["before"], rel=1e-7)
    ranker.add(**then["added"])
    assert dict(ranker.top(then["seeds"])) == pytest.approx(then["after"], rel=1e-7)


@pytest.mark.parametrize("sample", [FIRST, THIRD], ids=["0.1.0", "0.2.0"])
def test_pickled_errors_keep_their_kinds_and_messages(sample):
    for name, (error, message) in unpickled(sample / "errors.pickle").items():
        assert isinstance(error, SprankError if name == "storage" else InputError)
        assert str(error) == message


@pytest.mark.slow
@pytest.mark.parametrize("file", [FIRST / "errors.pickle", THIRD / "ranker.pickle"])
def test_a_pickle_with_moved_classes_loads_before_sprank_is_imported(file):
    program = "import pickle, sys; pickle.load(sys.stdin.buffer)"
    subprocess.run([sys.executable, "-c", program], input=file.read_bytes(), check=True)


@pytest.mark.slow
def test_a_networks_run_of_format_2_ranks_and_resumes_as_it_did(sprank, tmp_path):
    """Stopped in the preset's last candidate; its model has `pass` and `hops`."""
    sample = shutil.copytree(FIRST.with_name("2") / "network", tmp_path / "sample")
    sprank(
        "rank", sample / "data", sample / "ended.json", "--top", 3, "--out", tmp_path / "now.csv"
    )
    then, now = pd.read_csv(sample / "top.csv"), pd.read_csv(tmp_path / "now.csv")
    pd.testing.assert_frame_equal(now, then, rtol=1e-7)
    assert (
        "Warning" not in sprank("train", sample / "data", "--out", sample / "run", "--resume").err
    )
    ended, resumed = (
        json.loads((sample / f).read_text()) for f in ("ended.json", "run/model.json")
    )
    assert leaves(resumed) == close_to(ended)


def test_a_model_and_settings_of_format_3_have_their_floor(sprank, tmp_path):
    sample, now = THIRD / "floor", tmp_path / "now.csv"
    sprank("rank", THIRD / "network/data", sample / "trained.json", "--top", 3, "--out", now)
    pd.testing.assert_frame_equal(pd.read_csv(now), pd.read_csv(sample / "top.csv"), rtol=1e-7)
    settings = (sample / "settings.json").read_bytes()
    assert Settings.from_json(settings, "it").to_json() == settings


@pytest.mark.slow
def test_a_run_on_few_labels_and_candidates_ends_in_its_releases_model(sprank, tmp_path):
    sample = shutil.copytree(THIRD / "network", tmp_path / "sample")
    data = sample / "data", "--candidates", sample / "candidates.csv"
    said = sprank("train", *data, "--out", sample / "few", "--resume", "--steps", 1000)
    assert "Resuming from step 150." in said.err
    files = sample / "few/model.json", sample / "few.json"
    found, expected = (json.loads(file.read_text()) for file in files)
    assert leaves(found) == close_to(expected)


@pytest.mark.slow
def test_a_run_and_a_ranker_with_kinds_go_on_as_they_did(sprank, tmp_path):
    sample = shutil.copytree(THIRD / "kinds", tmp_path / "sample")
    said = sprank("train", sample / "data", "--out", sample / "run", "--resume", "--steps", 8)
    assert "Resuming from step 4." in said.err
    found, expected, then = (
        json.loads((sample / name).read_text())
        for name in ("run/model.json", "ended.json", "ranker.json")
    )
    assert leaves(found) == close_to(expected)
    best = Ranker.load(sample / "ranker").top(["3"], kind="<r1>")
    assert dict(best) == pytest.approx(then, rel=1e-7)


@pytest.mark.slow
def test_a_networks_run_of_format_3_resumes(sprank, tmp_path):
    sample = shutil.copytree(THIRD / "network", tmp_path / "sample")
    said = sprank("train", sample / "data", "--out", sample / "run", "--resume", "--steps", 6)
    assert "Resuming from step 4." in said.err
    assert "checkpoint" not in said.err


@pytest.mark.slow
@pytest.mark.parametrize("version", "123")
def test_a_checkpoint_of_each_format_refuses_other_data_at_every_resume(sprank, tmp_path, version):
    sample = shutil.copytree(FIRST.with_name(version), tmp_path / "sample")
    resume = "train", sample / "data", "--out", sample / "gf2", "--resume", "--steps"
    file, steps = sample / "data/labels.parquet", len(pd.read_csv(sample / "gf2/history.csv"))
    labels = pd.read_parquet(file)
    for more in range(2):
        labels[1:].to_parquet(file)
        assert "the labels changed" in sprank(*resume, steps + more, status=2).err
        labels[::-1].to_parquet(file)
        assert "Resuming from" in sprank(*resume, steps + more).err


@pytest.mark.slow
def test_a_checkpoint_whose_file_is_now_read_otherwise_says_how_to_resume(sprank, tmp_path):
    """Its release did not obey the comment."""
    sample = shutil.copytree(FIRST, tmp_path / "sample")
    data, run, stored = sample / "data", sample / "gf2", sample / "data" / "edges.parquet"
    edges = pd.read_parquet(stored).to_csv(index=False, float_format="%.17g")
    (data / "edges.csv").write_text(f"# Undirected\n{edges}")
    stored.unlink()
    steps = len(pd.read_csv(run / "history.csv"))
    resume = "train", data, "--out", run, "--resume", "--steps"
    assert "--format edges=directed if" in sprank(*resume, steps, status=2).err
    assert "Resuming from" in sprank(*resume, steps, "--format", "edges=directed").err
    assert "Resuming from" in sprank(*resume, steps + 1).err
    assert "earlier release" not in sprank(*resume, steps + 2, "--undirected", status=2).err
