"""The table of shapes is all that the command line needs to know of one."""

import subprocess
import sys
from dataclasses import fields

import pytest

from sprank.cli.build import command
from sprank.shapes import SHAPES
from sprank.shapes.options import BuildOptions

MODULE = """
import pyarrow as pa

def outputs(options):
    return {"": ["nodes", "edges"]}

def make_tables(origins, options):
    nodes = pa.table({"query": ["q"], "node": [options.source.columns["tail"]], "seed": [True]})
    return {"": {"nodes": nodes}}
"""
MAIN = """
import sys
import sprank.shapes as shapes

shapes.__path__.append(sys.argv[1])
shapes.SHAPES["toy"] = shapes.Shape("toy", "hide", "tail", "a tail")
from sprank.cli import main

main(["build", *sys.argv[2:]])
"""


@pytest.mark.parametrize("name", SHAPES)
def test_a_shape_names_only_options_that_exist(name):
    known = {field.name for field in fields(BuildOptions)} & {p.name for p in command.params}
    assert set(SHAPES[name].options.split()) <= known


@pytest.mark.slow
def test_a_new_shape_is_one_module_and_one_entry(tmp_path):
    def build(*words):
        line = [sys.executable, "-c", MAIN, tmp_path, "log", "--out", tmp_path / "out", *words]
        result = subprocess.run(line, capture_output=True, text=True)
        return result.stdout + result.stderr

    (tmp_path / "toy.py").write_text(MODULE)
    assert "toy           a tail" in build("--help")
    assert "--gap is only for" in build("--shape=toy", "--gap=1")
    assert "--column tail is only for --shape toy" in build("--column=tail=x")
    assert "1 query, 1 node, 1 seed" in build("--shape=toy", "--hide=0", "--column=tail=x")
