"""The manual's examples run, and what it points to exists."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from sprank.cli.group import sprank as group
from sprank.model import Model

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "data/README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.M | re.S)


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "data", tmp_path / "data")
    monkeypatch.chdir(tmp_path)
    return tmp_path


def commands(page):
    lines = (line.removeprefix("uv run ") for b in blocks(page, "sh") for line in b.splitlines())
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("sprank ")]


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", ["README.md", "docs/training.md", "docs/ranking.md", "docs/networks.md"]
)
def test_commands(sprank, checkout, page):
    outcomes = [sprank(*command) for command in commands(page)]
    assert outcomes
    assert all(outcome.out or outcome.err for outcome in outcomes)


def test_the_readme_shows_what_its_first_command_prints(sprank, checkout):
    def ndcg(text):
        rows = (line.split() for line in text.splitlines())
        return [float(x) for row in rows if row[:1] in (["pagerank"], ["learned"]) for x in row[2:]]

    shown = ndcg(blocks("README.md", "text")[0])
    assert len(shown) == 6
    assert ndcg(sprank(*commands("README.md")[0]).out) == pytest.approx(shown, abs=0.015)


@pytest.mark.slow
@pytest.mark.parametrize("page", ["README.md", "docs/python.md", "docs/networks.md"])
def test_python(checkout, page):
    names = {}
    for block in blocks(page, "python"):
        exec(block, names)
    assert names["scores"].column_names == ["query", "node", "score", "rank"]


def test_the_model_file():
    assert Model.from_json(blocks("docs/files.md", "json")[0].encode(), "it").inputs("edge")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", file.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]


def test_the_map_of_the_paper():
    rows = re.findall(r"`([\w/]+\.py)`: `(\w+)` \| `(.+)`", (ROOT / "docs/paper.md").read_text())
    tests = "".join(file.read_text() for file in ROOT.glob("tests/**/test_*.py"))
    assert len(rows) > 15
    for file, name, test in rows:
        assert re.search(rf"(def|class) {name}\b", (ROOT / "sprank" / file).read_text()), name
        assert f"def {test}(" in tests or (ROOT / test).exists(), test


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_the_source_files_that_a_page_names(page):
    for name in re.findall(r"`([\w/]+\.py|(?:sprank|tests)/[\w/.]+)`", page.read_text()):
        assert (ROOT / name).exists() or (ROOT / "sprank" / name).exists(), name


def test_help_is_given_without_the_heavy_imports():
    program = (
        "import sys; from sprank.cli.group import sprank;"
        "[sprank.main([*c, '--help'], standalone_mode=False) for c in [[], ['train']]];"
        "sys.exit(sorted({'numpy', 'pyarrow', 'pydantic'} & sys.modules.keys()) or 0)"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert all(f"\n  {name} " in done.stdout for name in group.list_commands(None))
