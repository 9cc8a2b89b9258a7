"""`--shape triples`, against sets of tuples."""

import math
import random
from collections import Counter, defaultdict

import pandas as pd
import pytest

from sprank import InputError, from_triples
from sprank.shapes.triples import MOST_ALIKE

ROLES = ["source", "relation", "target"]


def frame(facts):
    return pd.DataFrame(list(facts), columns=ROLES)


def random_facts(seed, count, entities=30):
    rng = random.Random(seed)
    ends = [f"e{number}" for number in range(entities)]
    return [(h, rng.choice("pqr"), t) for h, t in (rng.sample(ends, 2) for _ in range(count))]


def with_inverses(facts):
    return {*facts} | {(t, f"^{r}", h) for h, r, t in facts}


def rows(table, *columns):
    return list(zip(*(table[name].to_pylist() for name in columns), strict=True))


def queries_of(tables):
    """By query: its seed, kind and label, and the nodes that its false rows name."""
    kinds, barred = dict(rows(tables["kinds"], "query", "kind")), defaultdict(set)
    labels = dict(rows(tables["labels"], "query", "node"))
    for query, node, candidate in rows(tables["candidates"], "query", "node", "candidate"):
        assert not candidate
        barred[query].add(node)
    seeds = rows(tables["seeds"], "query", "node")
    assert len(seeds) == len(kinds)
    return {query: (seed, kinds[query], labels.get(query), barred[query]) for query, seed in seeds}


@pytest.fixture
def triples(build):
    def run(facts, *options, status=0, **files):
        texts = {name: text.replace(" / ", "\n") + "\n" for name, text in files.items()}
        options = ["--shape", "triples", *(options or ["--hide", "0"])]
        return build(facts.replace(" / ", "\n") + "\n", options=options, status=status, **texts)

    return run


@pytest.mark.parametrize("seed", range(3))
def test_each_fact_is_two_edges_with_the_degrees_of_their_ends(seed):
    facts = [*random_facts(seed, 120), ("e1", "p", "e1")]
    edges, tables = with_inverses(facts), from_triples(frame(facts * 2), hide=0)
    degrees = Counter((h, r) for h, r, _ in edges)
    assert sorted(rows(tables["all"]["edges"], *ROLES)) == sorted(edges)
    for h, t, r, of_source, of_target in (e.values() for e in tables["all"]["edges"].to_pylist()):
        inverse = r[1:] if r[0] == "^" else f"^{r}"
        assert [math.exp(of_source), math.exp(of_target)] == pytest.approx(
            [degrees[h, r], degrees[t, inverse]]
        )
    nodes = rows(tables["all"]["nodes"], "node", "log_degree", "relations")
    assert {(node, r) for node, _, own in nodes for r in own} == set(degrees)
    assert {node: round(math.exp(own)) for node, own, _ in nodes} == Counter(h for h, *_ in edges)


@pytest.mark.parametrize("seed", range(3))
def test_asked_facts_are_filtered_by_the_graph_the_others_and_the_known_ones(seed):
    facts = list(dict.fromkeys(random_facts(seed, 270)))
    graph, asked, known = facts[:200], facts[200:230], facts[230:]
    tables = from_triples(frame(graph), ask=frame(asked), known=frame(known), hide=0)["all"]
    expected, true = {}, with_inverses(facts)
    for number, (h, r, t) in enumerate(asked):
        for end, (start, kind, answer) in {"target": (h, r, t), "source": (t, f"^{r}", h)}.items():
            others = {z for x, y, z in true if (x, y) == (start, kind)} - {answer}
            expected[f"{number}:{end}"] = start, kind, answer, others
    assert queries_of(tables) == expected
    assert set(rows(tables["edges"], *ROLES)) == with_inverses(graph)


@pytest.mark.parametrize("draws", [1, 3, 7])
def test_each_draw_hides_a_fifth_of_all_facts_with_their_inverses(draws):
    facts = set(random_facts(0, 400, entities=100))
    train, true = from_triples(frame(facts), draws=draws)["train"], with_inverses(facts)
    edges, queries, seen = rows(train["edges"], *ROLES), queries_of(train).values(), []
    for prefix in ["", *(f"draw{number}:" for number in range(2, draws + 1))]:
        own = {(prefix + h, r, prefix + t) for h, r, t in true}
        kept = own.intersection(edges)
        assert len(kept) / len(own) == pytest.approx(0.8, abs=0.01)
        assert kept == with_inverses([fact for fact in kept if fact[1][0] != "^"])
        asked = [query for query in queries if query[:3] in own]
        nodes = {h for h, _, _ in kept}
        assert {q[:3] for q in asked} == {fact for fact in own - kept if {*fact[::2]} <= nodes}
        for seed, kind, label, barred in asked:
            assert barred == {t for h, r, t in own if (h, r) == (seed, kind)} - {label}
        seen.append(frozenset((h.removeprefix(prefix), r) for h, r, _ in own - kept))
    assert len(set(seen)) == draws
    assert len(edges) == len(set(edges)) == draws * len(kept)


def test_the_order_of_rows_does_not_matter_and_the_seed_does():
    facts = random_facts(0, 100)
    assert from_triples(frame(facts)) == from_triples(frame(facts[::-1]))
    assert from_triples(frame(facts))["train"] != from_triples(frame(facts), seed=1)["train"]


def test_a_hub_lists_its_answers_only_a_few_times():
    facts = [
        (f"e{n}", r, t) for n in range(500) for r, t in [("is", "person"), ("in", f"c{n % 9}")]
    ]
    train = from_triples(frame(facts), draws=1)["train"]
    assert Counter(train["seeds"]["node"].to_pylist())["person"] == MOST_ALIKE
    assert len(train["candidates"]) <= MOST_ALIKE * 2 * len(facts)


def test_an_inverse_never_has_the_name_of_another_relation():
    names = ["r", "^r", "^^r", "^"]
    edges = from_triples(frame(("a", r, "b") for r in names), hide=0)["all"]["edges"]
    assert len(set(edges["relation"].to_pylist())) == 2 * len(names)
    alone = from_triples(frame([("a", "^r", "b")]), hide=0)["all"]["edges"]
    assert set(rows(alone, *ROLES)) < set(rows(edges, *ROLES))


def test_a_draws_prefix_is_not_taken_for_an_id():
    facts = [(h, r, f"draw2:{t}") for h, r, t in random_facts(0, 100, 10)]
    nodes = from_triples(frame(facts), draws=2)["train"]["nodes"]["node"].to_pylist()
    assert len(nodes) == len(set(nodes)) == 40


def test_entities_that_look_missing_or_like_numbers_are_kept(triples):
    built = triples("nan,in,NA / null,in,NA", ask="nan,in,NA / nan,in,")
    assert built.rows("all/nodes", "node") == [("NA",), ("nan",), ("null",)]
    assert built.rows("all/labels") == [("0:target", "NA", 1), ("0:source", "nan", 1)]
    assert built.rows("all/kinds") == [("0:target", "in"), ("0:source", "^in"), ("1:target", "in")]
    assert "the graph has already, which flatters any model: 1 of 2" in built.err
    built = triples("007\t_part_of\t7 / 7\t_kind_of\t07")
    assert built.rows("all/nodes", "node") == [("007",), ("07",), ("7",)]


def test_an_answer_that_is_known_twice_stays_a_candidate(triples):
    built = triples("h,r,a / h,s,b", ask="h,r,b", known="h,r,b / h,r,b")
    assert built.rows("all/candidates") == [("0:target", "a", False)]


def test_a_hidden_fact_whose_mirror_stays_is_counted(triples):
    built = triples("a,spouse,b / b,spouse,a", "--draws", "1")
    assert "The mirror of 1 hidden fact stays" in built.err
    assert len(built.rows("train/edges")) == len(built.rows("train/labels")) == 2


@pytest.mark.parametrize(
    "options", [[], ["--column", "source=1", "--column", "target=2", "--column", "relation=3"]]
)
def test_openke_has_a_count_and_then_head_tail_and_relation(triples, options):
    built = triples("3 / 0 1 0 / 1 2 0 / 2 0 1", "--hide", "0", *options)
    facts = [("0", "0", "1"), ("1", "0", "2"), ("2", "1", "0")]
    assert set(built.rows("all/edges", *ROLES)) == with_inverses(facts)


def test_a_second_field_of_entities_is_doubted(triples):
    assert "looks like an entity" in triples("a,b,likes / b,c,likes / c,a,likes").err
    assert "Warning" not in triples("a,likes,b / b,likes,c / c,likes,a").err


@pytest.mark.parametrize(
    "text",
    [
        "head,relation,tail / A b,in,C # 5 / C # 5,of,{}",
        "Object;Subject;Predicate;note / C # 5;A b;in;x / {};C # 5;of;y",
        "A b\tin\tC # 5 / C # 5\tof\t{}",
        "A b\tin\tC # 5\t / C # 5\tof\t{}\t",
        '"A b" in "C # 5" . / "C # 5" of {} .',
    ],
)
def test_layouts(triples, text):
    facts = [("A b", "in", "C # 5"), ("C # 5", "of", "{}")]
    assert set(triples(text).rows("all/edges", *ROLES)) == with_inverses(facts)


@pytest.mark.parametrize("gap", ",\t")
@pytest.mark.parametrize("header", ["", "source,relation,target / "])
def test_a_row_keeps_its_number_and_is_asked_for_its_empty_end(triples, gap, header):
    built = triples("a,r,b / b,r,c", ask=f"{header}a,r, / ,r,c / a,,c / c,r,".replace(",", gap))
    seeds = [("0:target", "a"), ("1:source", "c"), ("3:target", "c")]
    assert built.rows("all/seeds", "query", "node") == seeds
    assert built.rows("all/candidates") == [("0:target", "b", False), ("1:source", "b", False)]
    assert not (built.folder / "all/labels.parquet").exists()
    assert "Dropped 1 asked row" in built.err


def test_oddities_are_counted(triples):
    graph = "a,r,b / a,r,b / b,r,c / c,is,c / a,r,"
    built = triples(graph, ask="a,r,zz / a,new,c / a,r,a / b,is,b / a,new,c")
    for notice in [
        "Dropped 1 row without a source, a relation or a target",
        "3 facts about 3 entities, in 2 relations, after merging 1 repeated row",
        "Kept 1 self-loop",
        "an entity that the graph lacks: 1 of 5, such as 'a r zz'",
        "a relation that the graph lacks: 2 of 5, such as 'a new c'",
        "are flattered: 1 of 5, such as 'a r a'",
        "Asked again for 1 repeated fact",
    ]:
        assert notice in built.err
    assert built.rows("all/nodes", "node") == [("a",), ("b",), ("c",)]


def test_a_seed_is_a_candidate_where_its_relation_has_self_loops(triples):
    built = triples("a,r,b / b,is,b / a,is,c", ask="a,r,c / a,is,b")
    assert [own for (own,) in built.rows("all/seeds", "candidate")] == [False, False, True, True]


@pytest.mark.parametrize(
    ("facts", "options", "files", "message"),
    [
        ("a,r,b", ["--draws", "1"], {}, "only one fact"),
        ("a,r,b / c,r,d", ["--draws", "1"], {}, "nothing to learn from"),
        ("a,r,b", [], {"known": "a,r,c"}, "--known filters the answers to --ask"),
        ("a,r,b", [], {"ask": "source,relation,target / a,,b"}, "No row of --ask"),
        ("source,target / a,b", [], {}, "has no column 'relation'"),
        ("a,b / b,c", [], {}, "--column"),
        ("1,a,r,b / 2,b,r,c", [], {}, "--column"),
        ("a,r,b", ["--column", "time=3"], {}, "Triples have no time column"),
        ("a,r,b", ["--undirected"], {}, "only for --shape links"),
    ],
)
def test_refusals(triples, facts, options, files, message):
    built = triples(facts, *options, status=2, **files)
    assert message in built.err
    assert not list(built.folder.rglob("*.parquet"))


def test_facts_given_as_links_are_pointed_to_their_shape(build):
    built = build("10\t_part_of\t11\n11\t_kind_of\t12\n", options=["--shape=links"], status=2)
    assert "--shape triples" in built.err


def test_frames_may_name_their_columns():
    given = {"h": [1, 2], "r": pd.Categorical(["x", "y"]), "t": [2, 3]}
    columns = {"source": "h", "relation": "r", "target": "t"}
    edges = from_triples(pd.DataFrame(given), hide=0, columns=columns)["all"]["edges"]
    assert set(rows(edges, *ROLES)) == with_inverses([("1", "x", "2"), ("2", "y", "3")])
    with pytest.raises(InputError, match="Cannot read the asked facts"):
        from_triples(frame([("a", "r", "b")]), ask=7)


@pytest.mark.parametrize("no", [0, -1, "False"])
def test_facts_that_are_marked_as_false_are_refused(no):
    facts = frame(random_facts(0, 20))
    with pytest.raises(InputError, match="marks facts as false"):
        from_triples(facts, ask=facts[:1].assign(label=no), hide=0)


def test_known_facts_that_do_not_fit_the_graph_are_pointed_out():
    facts = frame(random_facts(0, 20))
    swapped = facts.set_axis(["source", "target", "relation"], axis=1)
    with pytest.warns(RuntimeWarning) as said:
        from_triples(facts, ask=facts[:1], known=swapped, hide=0)
    assert any("Only 0 of the 20 known facts" in str(own.message) for own in said)


def test_a_list_of_tuples_is_told_what_to_be():
    with pytest.raises(InputError, match=r"pandas\.DataFrame\(rows, columns="):
        from_triples(random_facts(0, 20))


def test_the_remedy_for_another_order_repeats_its_flag(sprank, tmp_path):
    (file := tmp_path / "facts.tsv").write_text("a\tb\tr\nb\tc\tr\nc\ta\tr\n")
    said = sprank("build", file, "--shape", "triples", "--hide", 0, "--out", tmp_path / "kg")
    assert "--column target=2 --column relation=3" in said.err
