"""Errors and warnings in Python name parameters, and point at the caller's line."""

import logging
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sprank as package
from sprank import InputError, from_interactions
from sprank.boundary import reworded
from tests.data import write_tables
from tests.estimator.support import walk


def test_a_dropped_column_is_a_warning_at_the_callers_line(tables, library):
    titled = library(tables | {"nodes": tables["nodes"].assign(title="A title").sample(frac=1)})
    with pytest.warns(RuntimeWarning, match=r"nodes: 'title' \(text\)\. `categorical`") as caught:
        model = walk().fit(titled)
    assert [warning.filename for warning in caught] == [__file__]
    with warnings.catch_warnings(action="error"):
        walk(exclude=["title"]).fit(titled)
        model.predict(titled)


def test_the_adapters_speak_python_too():
    log = pd.read_csv(Path(__file__).parents[2] / "data/shop/interactions.csv")
    with pytest.raises(InputError, match=r"^`hide` must be"):
        from_interactions(log, hide=2)
    with pytest.warns(RuntimeWarning, match="'note' is no feature: it is text, and `categorical`"):
        from_interactions(log.assign(note="A note"))
    with warnings.catch_warnings(action="error"):
        assert "shop" in from_interactions(log.assign(shop=1))["train"]["edges"].column_names
        from_interactions(log.sample(frac=0.5, random_state=0))


def test_errors_and_notices_name_parameters(sprank, tables, tmp_path, caplog):
    gappy = tables | {"nodes": tables["nodes"].assign(**{"a --fill": np.nan})}
    with pytest.raises(InputError, match=r"'a --fill' .* give fill='mean' or fill=NUMBER"):
        walk().fit(gappy)
    with pytest.raises(InputError, match=r"Unknown keyword 'verbose'\. fit takes .* progress"):
        walk().fit(tables, verbose=True)
    with pytest.raises(InputError, match=r"Unknown keyword 'k'\. predict takes data, top, ids"):
        walk().predict(tables, k=3)
    with pytest.raises(InputError, match=r"Unknown keyword 'steps'\. It is a parameter"):
        walk().fit(tables, steps=3)
    with caplog.at_level(logging.INFO, "sprank"):
        walk().fit(tables, run=tmp_path / "run", callback=lambda now: True)
    assert "Add resume=True to go on" in caplog.text
    data = write_tables(tmp_path / "data", gappy)
    assert "give --fill mean" in sprank("train", data, "--out", tmp_path / "r", status=2).err


@pytest.mark.parametrize(
    ("flags", "parameters"),
    [
        ("Name it with --column query=NAME.", "Name it with columns={'query': NAME}."),
        (
            "--column node=docno or --column node=2",
            "columns={'node': 'docno'} or columns={'node': 2}",
        ),
        ("Give --format edges=no-comments.", "Give formats={'edges': 'no-comments'}."),
        ("Give --undirected or not.", "Give undirected=True or not."),
        ("--workers 0 cannot go with --address.", "workers=0 cannot go with `address`."),
        ("With --pass no node's --hops steps", "With pass_=True no node's `hops` steps"),
        ("--stay --l2 0.02 --transforms log,rank", "stay=True l2=0.02 transforms=['log', 'rank']"),
        ("There is no folder /a/--steps or --x.", "There is no folder /a/--steps or --x."),
    ],
)
def test_rewording(flags, parameters):
    assert reworded(flags) == parameters


def test_every_flag_that_the_layers_below_mention_has_a_parameter():
    root = Path(package.__file__).parent
    layers = "tables", "datasets", "engines", "training", "run_folder", "workers", "storage"
    text = "".join(file.read_text() for name in layers for file in (root / name).rglob("*.py"))
    flags = set(re.findall(r"(?<![\w-])--[a-z][\w-]*", re.sub(r'(?s)""".*?"""', "", text)))
    assert len(flags) > 15
    assert not {flag for flag in flags if "--" in reworded(flag)}
