import json

import pytest

from tests.data import dense_scores, random_model, random_tables, write_model, write_tables

SMALL = {
    "nodes": "query,node,seed,f|q,A,1,3|q,B,0,0|q,C,1,1|q,[red]\x1bD,0,0",
    "edges": "query,source,target,w|q,A,B,1|q,B,C,2",
}


@pytest.fixture
def small(tmp_path):
    weights = {"restart": {"f": 1}, "edge": {"w": 0.5}}
    return write_tables(tmp_path, SMALL), write_model(tmp_path / "m.json", weights=weights)


def test_a_known_case(sprank, small):
    found = json.loads(sprank("explain", *small, "--query", "q", "--node", "C", "--json").out)
    [edge], from_b = found["in_edges"], 0.85 * 0.292515 / 0.363350
    assert (found["rank"], found["score"]) == (1, pytest.approx(0.363350, abs=1e-6))
    assert (edge["source"], edge["features"]) == ("B", {"edge:w": 1})
    assert edge["share"] == pytest.approx(from_b, abs=1e-5)
    assert found["restart"]["share"] == pytest.approx(1 - from_b, abs=1e-5)
    assert found["restart"]["probability"] == 0.25
    assert "68.4% from B" in sprank("explain", *small, "--query", "q", "--node", "C").out


def test_an_unreachable_node_whose_id_stays_text(sprank, small):
    out = sprank("explain", *small, "--query", "q", "--node", "[red]\x1bD").out
    assert out.startswith("[red]\\x1bD has score 0")
    assert "never reaches it" in out


@pytest.mark.parametrize(("query", "node"), [("x", "A"), ("q", "x")])
def test_unknown_ids(sprank, small, query, node):
    assert "'x'" in sprank("explain", *small, "--query", query, "--node", node, status=2).err


@pytest.mark.parametrize("link", ["linear", "exp"])
def test_the_shares_add_up_to_the_score(sprank, tmp_path, link):
    tables, model = random_tables(queries=3, degree=5), random_model(1, link, True, least=-0.3)
    data, scores = write_tables(tmp_path, tables), dense_scores(tables, model)
    model.save(tmp_path / "m.json")
    for row in tables["nodes"].query("query == 'q1'")[:6].itertuples():
        where = "--query", "q1", "--node", row.node
        found = json.loads(sprank("explain", data, tmp_path / "m.json", *where, "--json").out)
        shares = [
            part["share"]
            for part in (found["restart"], *found["in_edges"], found["other_in_edges"])
        ]
        assert sum(shares) == pytest.approx(1)
        assert found["pi"] * found["stay"]["factor"] == pytest.approx(scores[row.Index])


@pytest.mark.slow
def test_paths_name_their_relations(sprank, tmp_path):
    files = {"facts": "a,parent,b\nc,child,b\nb,knows,c\n", "ask": "a,grandparent,c\n"}
    weights = {"parent": 1.0, "^child": 2.0, "knows": 0.5}
    model = {
        "format": 2,
        "link": "exp",
        "categories": {"edge": {"relation": {name: f"relation={name}" for name in weights}}},
        "weights": {"edge": {f"relation={name}": weight for name, weight in weights.items()}},
    }
    for name, text in (files | {"model.json": json.dumps(model)}).items():
        (tmp_path / name).write_text(text)
    options = "--shape=triples", "--hide=0", "--ask", tmp_path / "ask", "--out", tmp_path
    sprank("build", tmp_path / "facts", *options)
    command = "explain", tmp_path / "all", tmp_path / "model.json", "--query=0:target", "--node=c"
    assert "a -[parent]-> b -[^child | knows]-> c" in sprank(*command).out
    (path,) = json.loads(sprank(*command, "--json").out)["paths"]
    assert [step["relations"] for step in path["steps"]] == [["parent"], ["^child", "knows"]]
