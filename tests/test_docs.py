"""The manual's examples run, and what it points to exists."""

import random
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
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


def commands_in(block):
    lines = (line.removeprefix("uv run ") for line in block.splitlines())
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("sprank ")]


def commands(page):
    return [command for block in blocks(page, "sh") for command in commands_in(block)]


def follow(page, sprank):
    """Run a page's commands and Python in the order written, and return the Python's variables."""
    names = {"__name__": __name__}
    text = (ROOT / page).read_text()
    for language, block in re.findall(r"^```(sh|python)\n(.*?)^```", text, re.M | re.S):
        if language == "python":
            exec(block, names)
        else:
            for command in commands_in(block):
                outcome = sprank(*command)
                assert outcome.out or outcome.err
    return names


def write_search_files():
    """Synthetic stand-ins for the files that docs/search.md expects the reader to have."""
    rng = random.Random(0)
    clicks, run, qrels = ["query,session,node,position,clicked"], [], []
    for query in range(20):
        for session in range(15):
            for position, page in enumerate(rng.sample(range(6), 6), 1):
                clicked = rng.random() < (page + 1) / 6 / position
                clicks.append(f"q{query},s{query}-{session},p{page},{position},{clicked}")
        for page in range(6):
            run.append(f"q{query} Q0 p{page} {page + 1} {6 - page + rng.random()} bm25")
            qrels.append(f"q{query} 0 p{page} {rng.randrange(3)}")
    links = [f"p{page} p{(page + 1) % 6}" for page in range(6)]
    files = {"clicks.csv": clicks, "bm25.run": run, "qrels.txt": qrels, "links.txt": links}
    for name, lines in files.items():
        Path(name).write_text("\n".join(lines) + "\n")


@pytest.mark.slow
def test_search(sprank, checkout):
    write_search_files()
    answer = follow("docs/search.md", sprank)["answer"]
    assert len(answer) == 3
    assert answer.sum() == pytest.approx(1)


@pytest.mark.slow
def test_recommend(sprank, checkout):
    names = follow("docs/recommend.md", sprank)
    ranked = pd.read_csv("runs/top.csv").query("query == 'u7' and rank <= 10")
    assert [item for item, _ in names["served"]] == list(ranked["node"])
    assert len(ranked) == len(names["answer"]) == 10
    assert names["shop"].explain("i999", items=["i2"])["item"] == "i999"
    answer = names["app"].test_client().get("/recommend?user=u7&item=i2").json
    assert list(map(tuple, answer)) == names["shop"].recommend("u7", items=["i2"])


@pytest.mark.slow
def test_retrieve(sprank, checkout):
    answer = follow("docs/retrieve.md", sprank)["answer"]
    titles = pd.read_csv("data/passages/passages.csv", index_col="id")["title"]
    assert {titles[passage] for passage, _ in answer} == {"Kanitor", "Torvenka Venkabo"}


@pytest.mark.slow
def test_complete_a_knowledge_graph(sprank, checkout):
    assert follow("docs/triples.md", sprank)["answer"][0][0] == "b1"
    best = pd.read_csv("runs/answers.csv", index_col="query")["node"]
    targets = pd.read_csv("data/facts/asked.tsv", sep="\t")["target"]
    assert (best[[f"{row}:target" for row in targets.index]].to_numpy() == targets).mean() > 0.9


@pytest.mark.slow
def test_predict_links(sprank, checkout):
    answer = follow("docs/links.md", sprank)["answer"]
    ranked = pd.read_csv("runs/suggested.csv").query("query == 'n1'")
    assert [node for node, _ in answer] == list(ranked["node"])
    assert len(ranked) == 10


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    ["README.md", "docs/start.md", "docs/clusters.md", "docs/training.md", "docs/ranking.md"],
)
def test_commands(sprank, checkout, page):
    outcomes = [sprank(*command) for command in commands(page)]
    assert outcomes
    assert all(outcome.out or outcome.err for outcome in outcomes)


@pytest.mark.slow
def test_the_readme_shows_what_its_first_command_prints(sprank, checkout):
    def ndcg(text):
        rows = (line.split() for line in text.splitlines())
        return [float(x) for row in rows if row[:1] in (["pagerank"], ["learned"]) for x in row[2:]]

    shown = ndcg(blocks("README.md", "text")[0])
    assert len(shown) == 6
    assert ndcg(sprank(*commands("README.md")[0]).out) == pytest.approx(shown, abs=0.015)


@pytest.mark.slow
@pytest.mark.parametrize("page", ["README.md", "docs/python.md"])
def test_python(checkout, page):
    names = {}
    for block in blocks(page, "python"):
        exec(block, names)
    assert names["scores"].column_names == ["query", "node", "score", "rank"]
    if page == "README.md":
        assert sorted(id for id, _ in names["found"]) == [0, 1]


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
