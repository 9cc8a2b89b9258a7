"""Results come back with the id types of the caller's frames."""

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from sprank import InputError, SupervisedPageRank, from_interactions
from tests.data import write_tables
from tests.estimator.support import ids_of, table_of_queries, walk


def numbered(tables):
    def numbers(frame):
        names = frame.columns.intersection(["query", "node", "source", "target"])
        kinds = {name: "int32" if name == "query" else "int64" for name in names}
        return frame.assign(**{name: frame[name].str[1:] for name in names}).astype(kinds)

    return {name: numbers(frame) for name, frame in tables.items()}


@pytest.mark.slow
def test_original_ids_merge_with_the_callers_frame(tables, library, tmp_path):
    plain = numbered(tables)
    given, keys = library(plain), ["query", "node"]
    model, labels = walk().fit(given, validation=[1, 2]), given["labels"]
    text, found = model.predict(given), model.predict(given, ids="original")
    assert text.schema.types[:2] == [pa.string(), pa.string()]
    assert found.schema.types[:2] == [pa.int32(), pa.int64()]
    assert found.cast(text.schema).equals(text)
    if isinstance(labels, pd.DataFrame):
        merged = labels.merge(found.to_pandas(), on=keys)
    else:
        merged = labels.join(pl.from_arrow(found), on=keys)
    assert len(merged) == len(plain["labels"].astype(str).merge(text.to_pandas(), on=keys)) > 0
    assert model.predict(write_tables(tmp_path, plain), ids="original").equals(found)
    assert model.out_of_fold(given, folds=2, ids="original").schema == found.schema
    best = found.to_pylist()[0]
    assert model.explain(given, query=best["query"], node=best["node"])["rank"] == 1


def test_original_ids_may_be_categories(tables):
    model, name = SupervisedPageRank.load("pagerank"), table_of_queries(tables)
    text = model.predict(tables)["query"].to_pylist()
    for kind in (pl.Categorical, pl.Enum(ids_of(tables)[::-1])):
        frame = pl.from_pandas(tables[name]).cast({"query": kind})
        found = pl.from_arrow(model.predict(tables | {name: frame}, ids="original"))["query"]
        assert (found.dtype, found.to_list()) == (kind, text)
    frame = tables[name].astype({"query": "category"})
    found = model.predict(tables | {name: frame}, ids="original").to_pandas()["query"]
    assert (found.dtype, found.to_list()) == (frame["query"].dtype, text)


def test_original_ids_of_a_network_without_nodes():
    edges, seeds = (
        pd.DataFrame({"source": [1], "target": [2]}),
        {"query": ["q"] * 2, "node": [1, 3]},
    )
    model = SupervisedPageRank.load("pagerank")
    found = model.predict(edges=edges, seeds=seeds, ids="original")
    assert sorted(found["node"].to_pylist()) == [1, 2, 3]
    with pytest.raises(InputError, match="several types"):
        model.predict(edges=edges, seeds=seeds | {"node": ["1", "x"]}, ids="original")


@pytest.mark.parametrize("kind", ["int16", "category"])
def test_ids_take_the_types_of_the_callers_columns(library, kind):
    pairs = pd.DataFrame({"user": [1, 1, 2, 2, 3, 3], "item": [1, 2, 2, 3, 3, 4]})
    frame = library({"": pairs.astype(kind)})[""]
    network, model = from_interactions(frame, hide=0)["all"], SupervisedPageRank.load("pagerank")
    found = model.predict(network, ids={"query": frame["user"], "node": frame["item"]})
    text = model.predict(network)
    assert found.cast(text.schema).equals(text)
    back = found.to_pandas() if isinstance(frame, pd.DataFrame) else pl.from_arrow(found)
    assert (back["query"].dtype, back["node"].dtype) == (frame["user"].dtype, frame["item"].dtype)
    assert model.predict(network, ids={"node": range(5)}).schema.types[:2] == ["string", "int64"]
    with pytest.raises(InputError, match=r"ids\['node'\] lacks '4'"):
        model.predict(network, ids={"node": [1, 2, 3]})
    with pytest.raises(InputError, match="ids is 'text', 'original', or"):
        model.predict(network, ids={"user": frame["user"]})
