"""Metrics at any cut-off, `--top`, `--tolerance`, and labels that name only what is relevant."""

import json

import ir_measures
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sprank import InputError, SupervisedPageRank
from sprank.arrays import groups_of, reduce_groups, starts_of
from sprank.commands.rank import _trec
from sprank.engines import engine_for, scores
from sprank.engines.losses import Loss
from sprank.evaluation.metrics import USUAL, Grades, Metric
from sprank.model.space import Space
from tests.data import dense_scores, loaded, random_model, random_tables, write_tables

THEIRS = {
    "ndcg": "nDCG",
    "recall": "R",
    "precision": "P",
    "hit": "Success",
    "mrr": "RR",
    "map": "AP",
}
NAMES = ["ndcg@20", "recall@5", "precision@10", "hit@1", "mrr", "map", "map@4", "mrr@2", "ndcg"]
TABLES = random_tables(queries=15)
RELEVANT = TABLES | {"labels": TABLES["labels"].query("label > 1").assign(label=1)}


def trec_eval(name, qrels, run, judged_only=False):
    """By query of `qrels`. trec_eval has no cut-off for MRR, so that is applied here."""
    kind, _, cut = name.partition("@")
    measure = ir_measures.parse_measure(THEIRS[kind])(judged_only=judged_only)
    measure = measure @ int(cut) if cut and kind != "mrr" else measure
    found = {m.query_id: m.value for m in ir_measures.pytrec_eval.iter_calc([measure], qrels, run)}
    values = np.array([found.get(query, 0.0) for query in qrels])
    return values * (values >= 1 / int(cut)) if cut and kind == "mrr" else values


def nested(frame, column):
    return {
        q: dict(zip(r["node"], r[column].tolist(), strict=True)) for q, r in frame.groupby("query")
    }


def grades_of(lists):
    values = np.array([grade for own in lists for grade in own], float)
    return Grades(values, starts_of(np.array([len(own) for own in lists])))


def with_zeros(tables):
    labels = tables["nodes"][["query", "node"]].merge(tables["labels"], how="outer")
    return tables | {"labels": labels.fillna(0)}


QUERY = st.tuples(
    st.lists(st.sampled_from([None, None, 0, 1, 3]), max_size=40),  # in rank order
    st.lists(st.integers(0, 2), min_size=1, max_size=3),  # labelled, but not ranked
)


@pytest.mark.slow
@given(st.lists(QUERY, min_size=1, max_size=4), st.integers(1, 45))
def test_every_metric_equals_trec_eval(queries, cut):
    run = {
        str(q): {str(i): -float(i) for i in range(len(r))} for q, (r, _) in enumerate(queries) if r
    }
    qrels = {
        str(q): {str(i): grade for i, grade in enumerate(ranked + missed) if grade is not None}
        for q, (ranked, missed) in enumerate(queries)
    }
    found = grades_of([[grade or 0 for grade in ranked] for ranked, _ in queries])
    ideal = grades_of([sorted(own.values(), reverse=True) for own in qrels.values()])
    for name in ("ndcg", "mrr", "map", *(f"{kind}@{cut}" for kind in THEIRS)):
        expected = trec_eval(name, qrels, run)
        assert Metric.parse(name)(found, ideal) == pytest.approx(expected, abs=1e-12), name


def test_the_usual_columns_equal_a_sum_over_the_whole_ranking_bit_for_bit():
    def dcg(grades, cut):
        places = np.arange(len(grades.values)) - grades.starts[groups_of(grades.starts)]
        gains = grades.values / np.log2(places + 2) * (places < cut)
        return reduce_groups(np.add, gains, grades.starts, 0.0)

    rng = np.random.default_rng(0)
    lists = [rng.integers(1, 5, size) for size in [*range(1, 40), 129, 1000] * 10]
    found, ideal = grades_of(lists), grades_of([sorted(own, reverse=True) for own in lists])
    for metric in USUAL:
        assert (metric(found, ideal) == dcg(found, metric.cut) / dcg(ideal, metric.cut)).all()


@pytest.mark.slow
@pytest.mark.parametrize("unjudged", ["skip", "zero"])
def test_evaluate_and_score_equal_trec_eval(sprank, tmp_path, unjudged):
    data, model, run = write_tables(tmp_path / "d", TABLES), tmp_path / "m.json", tmp_path / "m.run"
    random_model(0).save(model)
    sprank("rank", data, model, "--out", run)
    estimator = SupervisedPageRank.load(model)
    qrels, ranking = (
        nested(TABLES["labels"], "label"),
        nested(estimator.predict(data).to_pandas(), "score"),
    )
    for names in (NAMES, NAMES[:4]):
        flags = "--metrics", ",".join(names), "--unjudged", unjudged, "--json"
        for means in json.loads(sprank("evaluate", data, model, run, *flags).out)[
            "models"
        ].values():
            assert list(means) == ["loss", *names, "ndcg@3", "ndcg@5", "ndcg@10"]
            for name in list(means)[1:]:
                expected = trec_eval(name, qrels, ranking, unjudged == "skip").mean()
                assert means[name] == pytest.approx(expected, abs=1e-12), name
    assert estimator.score(data, k=20, unjudged=unjudged) == pytest.approx(means["ndcg@20"])
    estimator.set_params(metric="hit@1", unjudged=unjudged)
    assert estimator.score(data) == pytest.approx(means["hit@1"])
    assert estimator.score(data, metric="recall", k=5) == pytest.approx(means["recall@5"])


@pytest.mark.parametrize("name", ["recall", "ndcg@0", "ndcg@-1", "map@2.5", "auc", "loss", "mrr@"])
def test_a_bad_metric_is_refused_before_the_data_is_read(sprank, tmp_path, name):
    absent, out = tmp_path / "absent", ("--out", tmp_path / "out")
    for command in (
        ("evaluate", absent, "pagerank", "--metrics"),
        ("train", absent, *out, "--metric"),
        ("experiment", absent, *out, "--metrics"),
    ):
        assert f"no metric {name!r}" in sprank(*command, name, status=2).err
    with pytest.raises(InputError, match="no metric"):
        SupervisedPageRank.load("pagerank").score(absent, metric=name)


@pytest.mark.parametrize("top", [1, 20, 10**30])
def test_top_keeps_the_best_rows(sprank, tmp_path, monkeypatch, top):
    monkeypatch.setattr(scores, "_ROWS_AT_ONCE", 50)
    data, out = write_tables(tmp_path / "d", TABLES), tmp_path / "top.parquet"
    model = SupervisedPageRank.load("pagerank")
    whole = model.predict(data).to_pandas()
    best = whole[whole["rank"] <= min(top, 99)].reset_index(drop=True)
    said = sprank("rank", data, "pagerank", "--top", top, "--out", out).err
    assert f"Wrote {len(best)} scores" in said
    assert pd.read_parquet(out).equals(best)
    assert model.predict(data, top=top).to_pandas().equals(best)


@pytest.mark.parametrize("top", [0, -1, 2.5, "3"])
def test_a_bad_top_is_refused(top):
    with pytest.raises(InputError, match="top must be"):
        SupervisedPageRank.load("pagerank").predict(TABLES, top=top)


def test_a_piece_without_rows_writes_no_line(tmp_path):
    with open(tmp_path / "empty.run", "wb") as stream:
        _trec(stream, [scores.SCHEMA.empty_table()])
    assert (tmp_path / "empty.run").read_bytes() == b""


def test_the_tolerance_bounds_the_error(sprank, tmp_path):
    data, model, out = write_tables(tmp_path / "d", TABLES), random_model(0), tmp_path / "s.parquet"
    model.save(tmp_path / "m.json")
    exact = TABLES["nodes"].assign(exact=dense_scores(TABLES, model))
    command = "rank", data, tmp_path / "m.json", "--out", out, "--solver", "series", "--tolerance"
    for bound in (1e-2, 1e-12):
        sprank(*command, bound)
        rows = pd.read_parquet(out).merge(exact)
        error = (rows["score"] - rows["exact"]).abs().groupby(rows["query"]).sum().max()
        assert error <= bound
        assert (error > 1e-8) == (bound > 1e-8)
    for bad in ("0", "nan", "1"):
        assert "tolerance" in sprank(*command, bad, status=2).err
        assert "tolerance" in sprank("evaluate", data, "pagerank", "--tolerance", bad, status=2).err


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hinge", "pairwise", "listwise"])
def test_unjudged_zero_equals_the_zeros_written_out(name):
    labels = TABLES["labels"].query("query != 'q3'")
    tables, space = (
        TABLES | {"labels": labels.assign(label=labels["label"] - 1)},
        Space(random_model(1)),
    )

    def results(batch, unjudged):
        engine, queries = (
            engine_for(batch, space, Loss(name, unjudged=unjudged)),
            np.arange(len(batch.queries)),
        )
        return np.column_stack(
            [
                batch.pairs(unjudged),
                engine.losses(queries, space.start[None], 1e-8),
                engine.gradients(queries, space.start, 1e-8),
                *(
                    engine.score(queries, space.start, 1e-8, only, 2).losses
                    for only in (True, False)
                ),
            ]
        )

    with loaded(tables) as implied, loaded(with_zeros(tables)) as written:
        found = implied.by_query(results, "zero")
        assert (found == written.by_query(results, "skip")).all()
        assert (found != implied.by_query(results, "skip")).any()


@pytest.mark.slow
def test_labels_of_one_grade_train_as_if_the_rest_were_zero(sprank, tmp_path):
    flags = "--method", "lbfgs", "--steps", 5, "--out"
    data, full = (
        write_tables(tmp_path / "d", RELEVANT),
        write_tables(tmp_path / "f", with_zeros(RELEVANT)),
    )
    implied, written = (
        sprank("train", data, *flags, tmp_path / "a"),
        sprank("train", full, *flags, tmp_path / "b"),
    )
    assert implied.err.count("--unjudged zero") == 1
    assert "--unjudged zero" not in written.err
    a, b = (
        {n: json.loads((tmp_path / run / f"{n}.json").read_text()) for n in ("model", "metrics")}
        for run in "ab"
    )
    assert a["model"] == b["model"]
    first, second = (pd.json_normalize(run["metrics"].pop("rivals")) for run in (a, b))
    # Ties are summed in another order.
    pd.testing.assert_frame_equal(first, second, rtol=1e-12, atol=0)
    assert a["metrics"] == b["metrics"] | {"unjudged": "zero"}
    refused = sprank("train", data, "--unjudged", "skip", *flags, tmp_path / "c", status=2)
    assert "--unjudged zero" in refused.err


def test_graded_labels_keep_their_own_loss_under_zero(sprank, tmp_path):
    data = write_tables(tmp_path / "d", TABLES)
    tables = [f"--{name}={data / name}.parquet" for name in TABLES]
    skip, zero = (
        json.loads(sprank("evaluate", *tables, "pagerank", "--json", *flags).out)["models"][
            "pagerank"
        ]
        for flags in ([], ["--unjudged", "zero"])
    )
    assert skip["loss"] == zero["loss"] > 0
    assert skip["ndcg@10"] > zero["ndcg@10"]


@pytest.mark.slow
def test_the_chosen_metric_validates_and_leads(sprank, tmp_path):
    data, run = write_tables(tmp_path / "d", RELEVANT), tmp_path / "run"
    said = sprank("train", data, "--preset", "quality", "--metric", "Precision@100", "--out", run)
    assert ["model", "loss", "PRECISION@100", "NDCG@3", "NDCG@5", "NDCG@10"] in map(
        str.split, said.out.splitlines()
    )
    trained = pd.read_parquet(run / "queries.parquet").query("not held_out")["query"]
    relevant = RELEVANT["labels"].query("query in @trained").groupby("query").size()
    assert f"Validation PRECISION@100 is {relevant.mean() / 100:.4f}" in said.err
    assert len(trained) < 15
    sprank("report", run)
    page = (run / "report.html").read_text()
    assert "its PRECISION@100 is" in page
    assert "PRECISION@100</th><th>Outcome" in page


@pytest.mark.slow
def test_experiment_gives_every_ranker_the_same_nodes(sprank, tmp_path):
    def results(name, tables, *flags):
        data, out = write_tables(tmp_path / name, tables), tmp_path / f"{name}-out"
        rankers = "--rankers", "feature,lightgbm+pagerank", "--folds", 2
        sprank(
            "experiment",
            data,
            "--out",
            out,
            *rankers,
            "--metric",
            "mrr",
            "--metrics",
            "recall@2",
            *flags,
        )
        return pd.read_csv(out / "results.csv").filter(regex="ranker|mrr|@")

    implied = results("implied", TABLES, "--unjudged", "zero")
    assert list(implied)[:4] == ["ranker", "mrr", "recall@2", "ndcg@3"]
    pd.testing.assert_frame_equal(implied, results("written", with_zeros(TABLES)))
