import json
import re
import shutil
from html.parser import HTMLParser
from xml.etree.ElementTree import Element, TreeBuilder

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from sprank.cli import main
from sprank.run_folder.folder import RunFolder
from tests.data import random_tables, write_model, write_random, write_tables

pytestmark = pytest.mark.slow

MINUS = "\N{MINUS SIGN}"
HOSTILE = "<script>alert(1)</script>", "\"'><img src=x onerror=alert(1)>&amp;", "שלום (1)"


class Page(HTMLParser):
    def __init__(self, file):
        super().__init__()
        self.source, self.builder = file.read_text("utf-8"), TreeBuilder()
        self.feed(self.source)
        self.root: Element = self.builder.close()
        self.text = " ".join(self.root.find("body").itertext())
        self.headline = self.root.findtext(".//h1")
        self.titles = [title.text for title in self.root.iter("h2")]
        self.prose = " ".join("".join(self.root.find("body").itertext()).split())

    def handle_starttag(self, tag, attributes):
        self.builder.start(tag, dict(attributes))
        if tag == "meta":
            self.builder.end(tag)

    def handle_endtag(self, tag):
        self.builder.end(tag)

    def handle_data(self, data):
        self.builder.data(data)

    def part(self, title):
        (part,) = (e for e in self.root.iter() if title in (e.findtext("h2"), e.findtext("h3")))
        return part

    def rows(self, title):
        """The rows of the tables under a heading."""
        rows = self.part(title).findall(".//tbody/tr")
        return [[" ".join(cell.itertext()) for cell in row] for row in rows]

    def path(self, kind):
        return self.root.find(f".//path[@class='{kind}']").get("d")


def numbers(text):
    return [float(n) for n in re.findall(r"[-+]?\d[\d.]*(?:e-\d+)?", text.replace(MINUS, "-"))]


def edit(file, change):
    content = json.loads(file.read_text())
    change(content)
    file.write_text(json.dumps(content))


def write_history(run, loss, runs):
    columns = {"step": range(len(loss)), "run": runs, "loss": loss, "best_loss": loss, "seconds": 1}
    pd.DataFrame(columns).to_csv(run / "history.csv", index=False)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    data = write_random(folder / "data", queries=60)
    flags = "--workers 0 --method lbfgs --link exp --steps 8 --test-share 0.5"
    with pytest.raises(SystemExit, match="0"):
        main(["train", str(data), "--out", str(folder / "run"), *flags.split()])
    return folder / "run"


@pytest.fixture
def run(trained, tmp_path):
    """Without checksums, as an earlier release left it, so that a test can change its figures."""
    return shutil.copytree(trained, tmp_path / "run", ignore=lambda *_: ["checksums.json"])


@pytest.fixture
def report(sprank):
    def read(run):
        sprank("report", run)
        return Page(run / "report.html")

    return read


@pytest.mark.lowest
def test_the_comparison_agrees_with_scipy(run, report):
    page, table = report(run), pd.read_parquet(run / "metrics.parquet")
    rows = page.rows("Against PageRank")
    assert [row[0] for row in rows] == ["NDCG@3", "NDCG@5", "NDCG@10", "Hinge loss"]
    for metric, *cells in rows:
        column = metric.lower().removeprefix("hinge ")
        before, after = (table[f"{model} {column}"] for model in ("pagerank", "learned"))
        test = stats.ttest_rel(after, before)
        means = before.mean(), after.mean(), (after - before).mean()
        expected = *means, *test.confidence_interval(), max(test.pvalue, 0.001)
        assert numbers(" ".join(cells)) == pytest.approx(expected, abs=5e-4, rel=5e-3)
    assert page.headline.startswith("The learned model ranks better than PageRank, and ")
    assert f"On {len(table)} held-out queries" in page.text
    assert "judged nodes only" in page.text
    assert "cut short at step 8" in page.text


@pytest.mark.parametrize(
    ("at_10", "at_3", "headline", "dissent"),
    [
        ((-0.1, 0.01), (-0.1, 0.01), "The learned model ranks worse", []),
        ((0.1, 0.2), (0.1, 0.2), "The learned model is not clearly", []),
        ((0.1, 0.2), (-0.1, 0.01), "By NDCG@10, the learned model is not clearly", ["worse"]),
        ((0.1, 0.01), (-0.1, 0.01), "By NDCG@10, the learned model ranks better", ["worse"]),
        ((0.1, None), (0.1, None), "One query cannot tell", []),
    ],
)
def test_the_verdict_claims_what_the_tests_show(run, report, at_10, at_3, headline, dissent):
    tests = {
        metric: {"difference": difference, "interval": p, "p": p}
        for metric, (difference, p) in {"ndcg@3": at_3, "ndcg@10": at_10}.items()
    }
    edit(run / "metrics.json", lambda metrics: metrics.update(tests={"learned": tests}))
    page = report(run)
    assert page.headline.startswith(headline)
    assert re.findall(r"By NDCG@3 it is clearly (\w+)", page.text) == dissent


def paired(difference, p=0.01):
    return {"difference": difference, "interval": 0.05, "p": p}


def test_the_rivals_stand_in_the_verdict_and_in_a_table(run, report):
    rivals = {
        "queries": 20,
        "feature_name": "-<age>",
        "feature": {"other": 0.693, "learned": 0.7, "test": paired(0.007, 0.4)},
        "without_edges": {"other": 0.8, "learned": 0.7, "test": paired(-0.1)},
    }
    edit(run / "findings.json", lambda findings: findings["rivals"].update(rivals))
    page = report(run)
    assert (
        "It is not clearly better or worse than the best single feature (<age>, lowest first), "
        "which has 0.693, and 0.100 worse than the same model without edges."
    ) in page.prose
    assert page.headline.endswith(", and ranks worse than the same model without edges.")
    assert "a sample of 20 of the 30 held-out queries" in page.prose
    shown = {
        rival: numbers(" ".join(cells)) for rival, *cells in page.rows("Is the walk worth it?")
    }
    assert shown["Best single feature"] == [0.693, 0.7, 0.007, -0.043, 0.057, 0.4]
    assert shown["Without edges"] == [0.8, 0.7, -0.1, -0.15, -0.05, 0.01]
    assert shown["PageRank"] == numbers(" ".join(page.rows("Against PageRank")[2][1:]))


def test_a_model_that_finds_nothing_without_edges_is_no_rival(run, report):
    rivals = {
        "feature": {"other": 0.693, "learned": 0.7, "test": paired(0.007, 0.4)},
        "without_edges": {"other": 0, "learned": 0.7, "test": paired(0.7)},
    }
    edit(run / "findings.json", lambda findings: findings["rivals"].update(rivals))
    page = report(run)
    assert page.headline.endswith("is not clearly better or worse than the best single feature.")
    assert "without edges" not in page.prose.lower()


def test_importances_come_before_the_weights_and_are_drawn_to_scale(run, report):
    falls = {"a": paired(0.3), "b": paired(0.0), "c": paired(-0.1)}
    edit(run / "findings.json", lambda findings: findings["importances"].update(falls=falls))
    page = report(run)
    assert page.titles.index("What matters") < page.titles.index("Weights")
    shown = [(name, *numbers(fall)) for name, _, fall in page.rows("What matters")]
    assert shown == [("a", 0.3), ("b", 0), ("c", -0.1)]
    part = page.part("What matters")
    bars = [numbers(bar.get("x") + bar.get("width")) for bar in part.iter("rect")]
    ends = [numbers(e.get("x1") + e.get("x2")) for e in part.findall(".//line[@class='interval']")]
    assert bars == [[30, 60], [30, 0], [10, 20]]
    assert ends == [[80, 100], [20, 40], [0, 20]]


def test_only_the_trained_loss_is_shown(sprank, report, tmp_path):
    data, run = write_random(tmp_path / "data"), tmp_path / "run"
    sprank("train", data, "--out", run, "--method", "lbfgs", "--loss", "listwise", "--steps", 2)
    page, loss = report(run), json.loads((run / "findings.json").read_text())["loss"]["pagerank"]
    name, before, after, *_ = page.rows("Against PageRank")[-1]
    assert name == "Listwise loss"
    assert [float(before), float(after)] == pytest.approx([loss["other"], loss["learned"]], 5e-3)
    assert len(page.rows("Against PageRank")) == 4


@pytest.mark.parametrize(
    ("meta", "outcomes"),
    [
        ({"loss": "top"}, ["first", "dropped", "chosen", "beaten"]),
        ({"chose": "pagerank"}, ["first", "dropped", "kept", "chosen"]),
    ],
)
def test_a_preset_shows_its_candidates_and_no_curve(run, report, meta, outcomes):
    first = {"loss": "listwise", "hops": 8, "transforms": ["log", "rank"], "batch": None}
    changes = {}, {"hops": 4}, {"loss": "top", "transforms": []}
    tried = zip([*(first | c for c in changes), None], [1, 0, 1, "chose" in meta], strict=True)
    candidates = [
        {"settings": settings, "steps": 60, "score": n / 10, "queries": 9, "kept": bool(kept)}
        for n, (settings, kept) in enumerate(tried)
    ]
    edit(run / "findings.json", lambda findings: findings.update(candidates=candidates))
    edit(run / "settings.json", lambda settings: settings.update(preset="quality"))
    edit(run / "model.json", lambda model: model.update(meta={"preset": "quality", **meta}))
    page = report(run)
    flags, _, scores, shown = zip(*page.rows("What the preset tried"), strict=True)
    assert [" ".join(text.split()) for text in flags] == [
        "--loss listwise --hops 8 --transforms log,rank",
        "--hops 4",
        "--loss top no --transforms",
        "PageRank",
    ]
    assert (numbers(" ".join(scores)), list(shown)) == ([0, 0.1, 0.2, 0.3], outcomes)
    assert "Loss during training" not in page.titles
    assert ("the model is PageRank" in page.headline) == ("chose" in meta)


@pytest.mark.parametrize("stale", [False, True])
def test_a_run_that_an_earlier_release_finished_has_no_findings(run, report, stale):
    titles = report(run).titles
    edit(run / "findings.json", lambda findings: findings.update(steps=7))
    if not stale:
        (run / "findings.json").unlink()
    page = report(run)
    assert page.titles == titles[2:]
    assert "Train anew" in page.text


def test_queries_are_listed_by_their_change(run, report):
    after = [0.5 + gain / 100 for gain in range(-3, 13)] + [None]
    queries = [f"{number:03}" for number in range(len(after))]
    table = {"query": queries, "pagerank ndcg@10": 0.5, "learned ndcg@10": after}
    pd.DataFrame(table).to_parquet(run / "metrics.parquet")
    page = report(run)
    assert [row[0] for row in page.rows("Gained most")] == queries[15:5:-1]
    assert [row[0] for row in page.rows("Lost most")] == queries[:3]
    assert page.rows("Lost most")[0] == ["000", "0.500", "0.470", f"{MINUS}0.030"]
    assert "12 queries gained, 3 lost and 1 stayed the same" in page.text


def test_a_run_without_steps_or_held_out_queries(sprank, report, tmp_path):
    data, run = write_random(tmp_path / "data"), tmp_path / "run"
    sprank("train", data, "--out", run, "--workers", 0, "--steps", 0, "--test-share", 0)
    page = report(run)
    assert page.headline.endswith("on its training queries.")
    assert "No query was held out" in page.text
    assert "scaled features" in page.text
    assert page.rows("Settings") == [["--steps", "0", "not set"], ["--test-share", "0.0", "0.2"]]


def test_every_weight_is_shown_largest_first(run, report):
    weights = {f"w{i}": (-1) ** i * i / 100 for i in range(300)}
    blocks = {"restart": weights, "edge": {"unused": 0}}
    write_model(run / "model.json", weights=blocks, link="exp", power=0.7, restart_prob=0.31)
    page = report(run)
    shown = [(name, *numbers(weight)) for name, _, weight in page.rows("restart")]
    assert shown == list(reversed(weights.items()))
    assert re.search(r"probability 0\.31, its link is exp, .* power 0\.7", page.text)
    assert "not scaled" in page.text
    negative, positive, *_ = page.part("restart").iter("rect")
    assert numbers(negative.get("x") + negative.get("width")) == [0, *numbers(positive.get("x"))]


@pytest.mark.parametrize("height", [3, 1e6])
def test_thinning_keeps_spikes_and_does_not_join_runs(run, report, height):
    loss = 1 + np.random.default_rng(0).random(100_001) / 100
    loss[[12_340, 12_350]] = height, 0.5
    write_history(run, loss, np.searchsorted([30_000, 30_001, 70_000], range(100_001), "right"))
    page = report(run)
    x, depth = np.reshape(numbers(page.path("loss").replace("h0", "")), (-1, 2)).T
    assert len(x) < 2100
    assert (x[depth.argmin()], x[depth.argmax()]) == (0.1234, 0.1235)
    assert page.path("loss").count("M") == 4
    assert page.path("restarts") == "M0.300,0V1M0.700,0V1"
    assert ("logarithmic" in page.text) == (height > 3)


@pytest.mark.parametrize("loss", [[0, 0], [0.2, 0.2], [0, 1e-12], [-0.5, 2], [0.100001, 0.100004]])
def test_the_axis_reads_true(run, report, loss):
    write_history(run, loss, 0)
    page = report(run)
    labels = page.root.findall(".//text[@text-anchor='end']")
    places, ticks = np.array([numbers(f"{t.get('y')} {t.text}") for t in reversed(labels)]).T
    depths = numbers(page.path("loss").replace("h0", ""))[1::2]
    assert len(set(ticks)) == len(ticks) > 1
    drawn = np.interp(depths, places / 100, ticks)
    assert drawn == pytest.approx(loss, abs=np.ptp(ticks) / 1000)


def test_names_stay_text_and_the_page_stands_alone(sprank, report, tmp_path):
    tables, long = random_tables(queries=5), "x" * 5000
    ids = {f"q{i}": text for i, text in enumerate([*HOSTILE, long, "a\u202eb\x1b"])}
    tables = {kind: table.replace({"query": ids}) for kind, table in tables.items()}
    tables["nodes"] = tables["nodes"].rename(columns={f"f{i}": n for i, n in enumerate(HOSTILE)})
    data, run = write_tables(tmp_path / "data", tables), tmp_path / "<script>"
    sprank("train", data, "--out", run, "--workers", 0, "--steps", 3, "--test-share", 0)
    edit(run / "model.json", lambda model: model.update(meta={HOSTILE[0]: [HOSTILE[1], "\ud800"]}))
    page = report(run)
    assert {row[0] for row in page.rows("restart")} == set(HOSTILE)
    assert {row[0] for row in page.rows("What matters")} == {*HOSTILE, "e0"}
    queries = {row[0] for row in page.rows("Queries that gained and lost")}
    assert queries == {*HOSTILE, f"{'x' * 40}…{'x' * 40}", r"a\u202eb\x1b"}
    assert page.root.find(f".//bdi[@title='{long}']") is not None
    ((key, value),) = page.rows("The model's notes")
    assert (key, json.loads(value)) == (HOSTILE[0], [HOSTILE[1], "\ud800"])
    assert not re.search(r"<script|<img|<link|url\(|@import|https?:", page.source)


def test_huge_settings_are_summarised(run, report):
    queries = [f"q{i:05}" for i in range(20_000)]
    settings = {
        "format": 1,
        "test_queries": queries,
        "query_weights": dict.fromkeys(queries, 2) | {"q00000": 0.5},
        "init": {"weights": {"restart": dict.fromkeys(queries, 1)}},
    }
    (run / "settings.json").write_text(json.dumps(settings))
    shown = {flag: value for flag, value, _ in report(run).rows("Settings")}
    assert shown["--init"] == "a model with 20,000 weights and the linear link"
    assert shown["--query-weights"] == "weights from 0.5 to 2 for 20,000 queries"
    assert re.fullmatch(r"q00000.*q00007 +and 19,992 more", shown["--test-queries"])


def test_an_unfinished_run_shows_its_checkpoint(run, report):
    weights = report(run).rows("Weights")
    for name in ("model.json", "metrics.json", "metrics.parquet"):
        (run / name).unlink()
    page = report(run)
    assert page.headline == "This run has not finished."
    assert page.rows("Weights") == weights
    assert page.path("loss").count("L") == 8
    shutil.rmtree(run / "checkpoints")
    (run / "history.csv").unlink()
    assert report(run).titles == ["Settings"]


def test_a_resumed_run_does_not_show_its_earlier_results(run, report):
    folder = RunFolder(run)
    saved = folder.newest()
    model = saved.model.but(weights={"restart": {"later": 2.0}})
    folder.claim()
    folder.save(saved.but(state="running", model=model, seconds=saved.seconds * 2))
    page = report(run)
    assert page.headline == "This run has not finished."
    assert page.rows("Weights") == [["later", "", "2.000"]]
    assert "NDCG" not in page.text


def test_out_and_uris(sprank, run, tmp_path):
    out = tmp_path / "new" / "page.html"
    assert str(out) in sprank("report", run.as_uri(), "--out", out.as_uri()).out
    assert Page(out).rows("Weights")
    assert not (run / "report.html").exists()
    model = (run / "model.json").read_bytes()
    assert ".html" in sprank("report", run, "--out", run / "model.json", status=2).err
    assert (run / "model.json").read_bytes() == model


@pytest.mark.parametrize("place", ["..", "missing", "model.json"])
def test_what_is_no_run_is_refused(sprank, run, place):
    assert "is not a run" in sprank("report", run / place, status=2).err


@pytest.mark.parametrize(
    ("file", "content", "message"),
    [
        ("settings.json", b"\xff{", "damaged"),
        ("settings.json", b'{"format": 99, "warp": 1}', "Upgrade"),
        ("model.json", b"{", "damaged"),
        ("model.json", b'{"format": 99}', "Upgrade"),
        ("metrics.json", b'{"format": 2}', "Upgrade"),
        ("metrics.json", b'{"format": 1}', "not a valid metrics file"),
        ("findings.json", b'{"format": 2}', "Upgrade"),
        ("findings.json", b'{"format": 1}', "not a valid findings file"),
        ("metrics.parquet", b"PAR1", "damaged"),
        ("metrics.parquet", pd.DataFrame({"query": ["a"]}).to_parquet(), "damaged"),
        ("history.csv", b"", "damaged"),
        ("history.csv", b"step,loss\n0,1\n", "damaged"),
        ("history.csv", b"step,run,loss,best_loss,seconds\n", "damaged"),
        ("history.csv", b"step,run,loss,best_loss,seconds\n0,0,,1,1\n", "damaged"),
        ("history.csv", b"step,run,loss,best_loss,seconds\n5,0,1,1,1\n", "damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_is_named(sprank, run, file, content, message):
    (run / file).write_bytes(content)
    error = sprank("report", run, status=2).err
    assert file in error
    assert message in error
    assert not (run / "report.html").exists()
