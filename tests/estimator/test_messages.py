"""Errors and warnings in Python name parameters, and point at the caller's line."""

import ast
import logging
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sprank as package
from sprank import InputError, from_interactions
from sprank.messages import NAME, option, python_api
from tests.data import write_tables
from tests.estimator.support import walk

FLAG = r"(?<![\w-])--([a-z]|$)"
LOG_SHAPES = "browsing", "impressions", "logs", "user_tables", "options", "output"
"""Their flags are in messages about logs and files, which only `sprank build` gives."""
EXEMPT = "cli/", "commands/", "messages.py", *(f"shapes/{name}.py" for name in LOG_SHAPES)


@pytest.mark.slow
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


@pytest.mark.slow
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
    ("name", "value", "as_flag", "as_parameter"),
    [
        ("columns", {"query": NAME}, "--column query=NAME", "columns={'query': NAME}"),
        ("columns", {"node": "docno"}, "--column node=docno", "columns={'node': 'docno'}"),
        ("columns", {"node": 2}, "--column node=2", "columns={'node': 2}"),
        (
            "formats",
            {"edges": "no-comments"},
            "--format edges=no-comments",
            "formats={'edges': 'no-comments'}",
        ),
        ("undirected", True, "--undirected", "undirected=True"),
        ("workers", 0, "--workers 0", "workers=0"),
        ("address", None, "--address", "`address`"),
        ("pass_", True, "--pass", "pass_=True"),
        ("hops", None, "--hops", "`hops`"),
        ("stay", True, "--stay", "stay=True"),
        ("l2", 0.02, "--l2 0.02", "l2=0.02"),
        ("transforms", ("log", "rank"), "--transforms log,rank", "transforms=['log', 'rank']"),
        ("out", None, "--out", "`run`"),
    ],
)
def test_each_front_end_spells_an_option(name, value, as_flag, as_parameter):
    assert option(name, value) == as_flag
    with python_api():
        assert option(name, value) == as_parameter


def test_a_path_that_looks_like_a_flag_stays_as_it_is(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for path in "a/--steps", "a --steps":
        with pytest.raises(InputError, match=path):
            walk().fit(path)


def modules_that_python_reaches():
    root = Path(package.__file__).parent
    for file in sorted(root.rglob("*.py")):
        name = file.relative_to(root).as_posix()
        if name.startswith("commands/explain") or not name.startswith(EXEMPT):
            yield name, ast.parse(file.read_text())


def called(node):
    return isinstance(node, ast.Call) and getattr(node.func, "id", None)


def literal_flags(node):
    """Outside docstrings, and the part of a `phrase` that is for the command line."""
    is_flag = isinstance(node, ast.Constant) and re.search(FLAG, str(node.value))
    if is_flag or called(node) == "flag":
        yield node
    elif called(node) == "phrase":
        yield from literal_flags(node.args[1])
    elif not (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)):
        for child in ast.iter_child_nodes(node):
            yield from literal_flags(child)


def spelled_at_import(node):
    if called(node) in ("option", "phrase"):
        yield node
    elif not isinstance(node, ast.FunctionDef | ast.Lambda):
        for child in ast.iter_child_nodes(node):
            yield from spelled_at_import(child)


@pytest.mark.slow
@pytest.mark.parametrize("faults", [literal_flags, spelled_at_import])
def test_no_message_below_the_command_line_is_fixed_to_its_spelling(faults):
    modules = dict(modules_that_python_reaches())
    assert len(modules) > 100
    assert [f"{name}:{at.lineno}" for name, tree in modules.items() for at in faults(tree)] == []


@pytest.mark.parametrize(
    ("flags", "ending"),
    [
        ("--preset quality --pass", "itself. See --pass."),
        ("--restart-prob 2", "See --restart-prob."),
        ("--step-size -1", "greater than 1e-30 (got -1.0). See --step-size."),
        ("--method lbfgs --step-size 0.1", "See --step-size."),
        ("--transforms sqrt", "See --transforms."),
    ],
)
def test_a_refused_setting_is_named_by_its_flag(sprank, tmp_path, flags, ending):
    said = sprank("train", "data/example", "--out", tmp_path, *flags.split(), status=2).err
    assert said.rstrip().endswith(ending)


@pytest.mark.slow
def test_the_ways_into_a_built_network_are_named(sprank, tmp_path):
    build = "build", "data/shop/interactions.csv", "--out", tmp_path / "shop"
    assert "give --shape interactions" in sprank(*build, status=2).err
    sprank(*build, "--shape", "interactions")
    assert "its folder train" in sprank("check", tmp_path / "shop", status=2).err
