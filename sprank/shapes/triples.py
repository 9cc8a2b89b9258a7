"""Facts to two networks: `train`, which asks for hidden facts, and `all`, for the user's own."""

import logging
import math
from collections.abc import Sequence
from itertools import islice

import numpy as np
import pyarrow as pa

from sprank import progress
from sprank.arrays import Flags, Ints, starts_of
from sprank.errors import InputError
from sprank.messages import option, warn
from sprank.shapes.facts import Facts, numbered, read_facts
from sprank.shapes.hiding import USUAL_DRAWS, NothingToLearn, random_draws
from sprank.shapes.ids import free_prefix, prefixed, warn_of_doubts
from sprank.shapes.network_tables import floats
from sprank.shapes.options import BuildOptions, mark_used
from sprank.shapes.output import Tables
from sprank.tables.source import Origin
from sprank.tables.strict.categories import Categorical, NotCategorical
from sprank.wording import counted, quote

WANTED_FACTS = 25_000
"""By default, there are no more draws than it takes to hide so many."""
MOST_ALIKE = 5
"""Training queries with one seed and kind. Each lists the other answers, and n would list n^2."""
REFLEXIVE = 0.05
"""Above this share of self-loops, a relation's queries have their own seed as a candidate."""

log = logging.getLogger("sprank")


def outputs(options: BuildOptions) -> dict[str, Sequence[str]]:
    tables = "nodes", "edges", "seeds", "labels", "candidates", "kinds"
    return dict.fromkeys(("train", "all"), tables)


def make_tables(origins: Sequence[Origin], options: BuildOptions) -> dict[str, Tables]:
    """`train` and `all`, with the same features; only `all` if nothing is to be hidden."""
    if options.known and options.ask is None:
        raise InputError(f"{option('known')} filters the answers to {option('ask')}. Give both.")
    with progress.task("Reading the triples"):
        stated = _complete(read_facts(origins, options, "triples"), "row")
        if not len(stated):
            raise InputError("No row has a source, a relation and a target.")
        questions, numbers = stated[:0], np.empty(0, np.int64)
        if options.ask is not None:
            questions, numbers = _askable(read_facts([options.ask], options, "asked facts"))
        more = read_facts(options.known, options, "known facts") if options.known else stated[:0]
        rows, asked, known = numbered(stated, questions, _complete(more, "known fact"))
    graph, networks = rows.distinct(), {}
    _report_graph(graph, len(rows))
    _report_asked(graph, asked)
    _report_known(graph, known)
    if options.ask is None:
        log.info(f"Without {option('ask')}, the whole network has no queries to rank.")
    with progress.task("Making the networks"):
        if options.hide:
            networks["train"] = _train_tables(graph, options)
        names, both = _query_names("", numbers), asked.both_ways()
        seeded, known = both.source >= 0, graph.of(graph.rows, asked.rows, known.rows)
        networks["all"] = _tables(graph, both[seeded], names.filter(seeded), known)
    return networks


def _complete(rows: pa.Table, noun: str) -> pa.Table:
    kept = rows.drop_null()
    if dropped := len(rows) - len(kept):
        warn(f"Dropped {counted(dropped, noun)} without a source, a relation or a target.")
    return kept


def _askable(rows: pa.Table) -> tuple[pa.Table, Ints]:
    """The rows with a relation and an end, and their numbers."""
    source, relation, target = (cells.is_valid().to_numpy() for cells in rows.columns)
    numbers = np.flatnonzero(relation & (source | target))
    if not len(numbers):
        raise InputError(f"No row of {option('ask')} has a relation and an entity.")
    if dropped := len(rows) - len(numbers):
        warn(f"Dropped {counted(dropped, 'asked row')} without a relation, or without either end.")
    return rows.take(numbers), numbers


def _report_graph(graph: Facts, rows: int) -> None:
    entities, relations = np.unique(graph.rows[:, ::2]), np.unique(graph.relation)
    log.info(
        f"Found {counted(len(graph), 'fact')} about {counted(len(entities), 'entity')}, in "
        f"{counted(len(relations), 'relation')}, after merging "
        f"{counted(rows - len(graph), 'repeated row')}."
    )
    if loops := int((graph.source == graph.target).sum()):
        log.info(f"Kept {counted(loops, 'self-loop')}: facts from an entity to itself.")
    warn_of_doubts(graph.entities, "node")
    warn_of_doubts(graph.relations[::2], "relation")
    try:
        Categorical.of(pa.chunked_array([graph.relations]), None)
    except NotCategorical as fault:
        warn(f"With the inverses, the column 'relation' {fault}, so training cannot use it.")


def _report_asked(graph: Facts, asked: Facts) -> None:
    def report(flags: Flags, what: str) -> None:
        if flags.any():
            names = graph.entities, graph.relations, graph.entities
            first = zip(names, asked.rows[flags][0], strict=True)
            example = quote(" ".join(own[at].as_py() if at >= 0 else "?" for own, at in first))
            warn(f"{what}: {flags.sum():,} of {len(asked):,}, such as {example}.")

    report(~graph.has_ends(asked), "Asked facts with an entity that the graph lacks")
    report(
        ~np.isin(asked.relation, graph.relation), "Asked facts of a relation that the graph lacks"
    )
    report(graph.has(asked), "Asked facts that the graph has already, which flatters any model")
    loops = (asked.source == asked.target) & ~_is_reflexive(graph)[asked.relation]
    report(
        loops,
        "Asked self-loops whose relation has few, so only they rank their seed and are flattered",
    )
    if repeats := int((asked.rows >= 0).all(axis=1).sum()) - len(asked.distinct()):
        log.info(f"Asked again for {counted(repeats, 'repeated fact')}.")


def _report_known(graph: Facts, known: Facts) -> None:
    useful = int((graph.has_ends(known) & np.isin(known.relation, graph.relation)).sum())
    if 2 * useful < len(known):
        warn(
            f"Only {useful:,} of the {counted(len(known), 'known fact')} have the graph's entities "
            "and relations. Check the file, and the order of its columns."
        )


def _train_tables(graph: Facts, options: BuildOptions) -> Tables:
    """A copy of the graph for each draw. After the first, its ids have a prefix."""
    if len(graph) < 2:
        raise NothingToLearn("There is only one fact", "none can be hidden to learn from.")
    mark_used("draws")
    draws = options.draws or min(USUAL_DRAWS, math.ceil(WANTED_FACTS / options.hide / len(graph)))
    hidden = np.concatenate(list(islice(random_draws(len(graph), options), draws)))
    whole = _copies(graph, draws)
    kept, gone = whole[~hidden], whole[hidden]
    usable = kept.has_ends(gone) & (
        (gone.source != gone.target) | _is_reflexive(kept)[gone.relation]
    )
    _report_draws(kept, gone, usable, draws)
    asked = gone[usable].both_ways()
    names = _query_names("hidden", np.flatnonzero(usable))
    chosen = _few_alike(asked, options.seed)
    return _tables(kept, asked[chosen], names.filter(chosen), whole)


def _copies(graph: Facts, count: int) -> Facts:
    ids = graph.entities
    later = (prefixed(ids, free_prefix(f"draw{n}", ids)) for n in range(2, count + 1))
    rows = [graph.rows + n * len(ids) * np.array([1, 0, 1]) for n in range(count)]
    return Facts(pa.concat_arrays([ids, *later]), graph.relations, np.concatenate(rows))


def _report_draws(kept: Facts, gone: Facts, usable: Flags, draws: int) -> None:
    if not usable.any():
        raise NothingToLearn(
            "Every hidden fact is a self-loop, or has an entity that no other fact has",
            f"there is nothing to learn from. Give more facts, or another {option('hide')}; "
            f"{option('hide', 0)} makes only the whole network.",
        )
    share = len(gone) / (len(gone) + len(kept))
    log.info(
        f"Hid {counted(len(gone), 'fact')} ({share:.0%}) with their inverse edges, at random, in "
        f"{counted(draws, 'copy')} of the graph."
    )
    if lost := int((~usable).sum()):
        log.info(
            f"Left {counted(lost, 'hidden fact')} out of the labels, for an entity that its copy "
            "lacks or as a rare self-loop: no walk could find them."
        )
    if mirrored := int(kept.has(gone.mirrored()).sum()):
        log.info(
            f"The mirror of {counted(mirrored, 'hidden fact')} stays in the graph, as `b r a` for "
            "`a r b`. A model learns from those that the relation is symmetric."
        )


def _few_alike(asked: Facts, seed: int) -> Flags:
    """A random choice of at most `MOST_ALIKE` facts for each source and relation."""
    order = np.lexsort((np.random.default_rng(seed).permutation(len(asked)), asked.questions))
    questions, chosen = asked.questions[order], np.empty(len(asked), bool)
    chosen[order] = np.arange(len(asked)) - questions.searchsorted(questions) < MOST_ALIKE
    if spare := int((~chosen).sum()):
        log.info(f"Left out {counted(spare, 'query')} beyond {MOST_ALIKE} of one seed and kind.")
    return chosen


def _query_names(prefix: str, numbers: Ints) -> pa.Array:
    """In the order of `Facts.both_ways`."""
    names = [f"{prefix}{n}:{end}" for n in numbers.tolist() for end in ("target", "source")]
    return pa.array(names, pa.large_string())


def _is_reflexive(graph: Facts) -> Flags:
    """By relation and inverse, whether an entity may well be its own answer."""
    excess = (graph.source == graph.target) - REFLEXIVE
    return np.repeat(np.bincount(graph.relation, excess, len(graph.relations))[::2] > 0, 2)


def _tables(graph: Facts, asked: Facts, queries: pa.Array, known: Facts) -> Tables:
    """Each query asks for the target of its fact. The other known ones are no candidates."""
    ids, edges = graph.entities, graph.both_ways().distinct()
    seeds = {"query": queries, "node": ids.take(asked.source)}
    seeds["candidate"] = _is_reflexive(graph)[asked.relation] | (asked.source == asked.target)
    tables = {"nodes": _nodes(edges), "edges": _edges(edges), "seeds": pa.table(seeds)}
    if len(asked):
        tables["kinds"] = pa.table({"query": queries, "kind": graph.relations.take(asked.relation)})
    if len(query := np.flatnonzero(asked.target >= 0)):
        labels = {"query": queries.take(query), "node": ids.take(asked.target[query])}
        tables["labels"] = pa.table(labels | {"label": np.ones(len(query), np.int8)})
    answers = known.both_ways().distinct()
    query, node = answers[np.isin(answers.target, edges.source)].answers(asked)
    if (others := node != asked.target[query]).any():
        rows = {"query": queries.take(query[others]), "node": ids.take(node[others])}
        tables["candidates"] = pa.table(rows | {"candidate": np.zeros(others.sum(), bool)})
    return tables


def _nodes(edges: Facts) -> pa.Table:
    present, degrees = np.unique(edges.source, return_counts=True)
    owner, relation = np.divmod(np.unique(edges.questions), len(edges.relations))
    starts = starts_of(np.bincount(owner)[present])
    return pa.table(
        {
            "node": edges.entities.take(present),
            "log_degree": floats(np.log(degrees)),
            "relations": pa.ListArray.from_arrays(starts, _categories(edges, relation)),
        }
    )


def _edges(edges: Facts) -> pa.Table:
    questions, degrees = np.unique(edges.questions, return_counts=True)
    forth, back = questions.searchsorted(edges.both_ways().questions).reshape(-1, 2).T
    return pa.table(
        {
            "source": edges.entities.take(edges.source),
            "target": edges.entities.take(edges.target),
            "relation": _categories(edges, edges.relation),
            "log_source_relation_degree": floats(np.log(degrees[forth])),
            "log_target_relation_degree": floats(np.log(degrees[back])),
        }
    )


def _categories(edges: Facts, relations: Ints) -> pa.DictionaryArray:
    """Without the values that only hidden or asked facts have."""
    present, codes = np.unique(relations, return_inverse=True)
    return pa.DictionaryArray.from_arrays(codes.astype(np.int32), edges.relations.take(present))
