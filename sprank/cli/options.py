"""Click options, from the declarations in `sprank.options`. One that is left out is None."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, TypeVar, get_args, get_origin

import click

from sprank.messages import flag
from sprank.options import OPTIONS, options_of

if TYPE_CHECKING:
    from sprank.datasets.dataset import Placement
    from sprank.tables.source import Source

F = TypeVar("F", bound=Callable[..., Any])

TABLES = "nodes", "edges", "seeds", "labels", "candidates", "kinds"
_FORMAT_WORDS = (
    "An encoding is a word, as in edges=cp1251; adjacency reads lines of neighbours; drop-unknown "
    "leaves out edges to unlisted nodes. The other words: header, headerless, qrels, run, letor, "
    "jsonl, mtx, parquet; csv, tsv, semicolons, bars, spaces, colons; quoted, escaped, unquoted; "
    "comments, no-comments; directed, undirected."
)


def together(*options: Callable[[Any], Any]) -> Callable[[F], F]:
    def decorate(function: F) -> F:
        for option in reversed(options):
            function = option(function)
        return function

    return decorate


def choice(flag: str, values: str, help: str) -> Callable[[F], F]:
    return click.option(flag, type=click.Choice(values.split()), help=help)


def number(flag: str, symbol: str, help: str, kind: type = float) -> Callable[[F], F]:
    return click.option(flag, type=kind, metavar=symbol, help=help)


def switch(flag: str, help: str) -> Callable[[F], F]:
    return click.option(flag, is_flag=True, default=None, help=help)


def names(flag: str, help: str) -> Callable[[F], F]:
    def split(_: click.Context, __: click.Parameter, lists: Sequence[str]) -> list[str] | None:
        return [name.strip() for text in lists for name in text.split(",") if name.strip()] or None

    return click.option(flag, multiple=True, metavar="A,B", callback=split, help=help)


def conditions(flag: str, help: str) -> Callable[[F], F]:
    return click.option(
        flag, multiple=True, metavar="CONDITION", callback=lambda _, __, v: v or None, help=help
    )


def declared(name: str, help: str | None = None) -> Callable[[F], F]:
    """The flag of a declared option. A command may give it a help of its own."""
    option = OPTIONS[name]
    kind, help = option.type, help or option.help
    if get_args(kind)[1:] == (type(None),):
        kind = get_args(kind)[0]
    if kind is bool:
        return click.option(flag(name), name, is_flag=True, default=None, help=help)
    if option.default not in (None, ()):
        help += f" Default: {option.default}."
    if get_origin(kind) is Sequence and option.metavar != "FILE":
        return names(flag(name), help)
    if get_origin(kind) is Literal:
        kind = click.Choice(get_args(kind))
    elif kind not in (int, float):
        kind = str
    return click.option(flag(name), name, type=kind, metavar=option.metavar, help=help)


def all_declared(*groups: type) -> Callable[[F], F]:
    return together(*map(declared, options_of(*groups)))


def column_options(*roles: str) -> Callable[[F], F]:
    def by_role(_: click.Context, __: click.Parameter, pairs: Sequence[str]) -> dict[str, str]:
        columns = {role: name for role, _, name in (pair.partition("=") for pair in pairs)}
        if not all(role.rpartition(".")[2] in roles and name for role, name in columns.items()):
            raise click.BadParameter(f"write ROLE=NAME, where ROLE is one of {', '.join(roles)}.")
        return columns

    def by_table(_: click.Context, __: click.Parameter, pairs: Sequence[str]) -> dict[str, str]:
        formats: dict[str, str] = {}
        for table, equals, words in (pair.partition("=") for pair in pairs):
            if not (equals and words):
                raise click.BadParameter("write TABLE=WORDS, such as labels=qrels.")
            formats = _with_words(formats, table, words)
        return formats

    def mapping(name: str, metavar: str, parse: Any, more_help: str) -> Callable[[F], F]:
        pairs = partial(click.option, multiple=True, metavar=metavar, callback=parse)
        return pairs(flag(name), name, help=f"{OPTIONS[name].help} {more_help}")

    return together(
        mapping("columns", "ROLE=NAME", by_role, f"The roles: {', '.join(roles)}."),
        mapping("formats", "TABLE=WORDS", by_table, _FORMAT_WORDS),
        declared("decimal"),
    )


def _with_words(formats: Mapping[str, str], table: str, words: str) -> dict[str, str]:
    return {**formats, table: f"{formats[table]},{words}" if table in formats else words}


data_options = together(
    click.option("--nodes", metavar="FILE", help="The nodes: a table, a LETOR file or a TREC run."),
    click.option("--edges", metavar="FILE", help="The edges: a table, an edge list or a matrix."),
    click.option("--seeds", metavar="FILE", help="A network's seeds: a table or a TREC run."),
    click.option("--labels", metavar="FILE", help="The labels: a table or TREC qrels."),
    click.option(
        "--candidates", metavar="FILE", help="Each query's candidates: a table or a TREC run."
    ),
    click.option("--kinds", metavar="FILE", help="Each query's kind: a table."),
    column_options(
        *("query", "node", "seed", "source", "target", "label", "candidate", "kind"),
        *("score", "rank", "weight"),
    ),
    switch("--undirected", "Every edge leads both ways."),
    click.option(
        "--workers",
        type=click.IntRange(min=0),
        metavar="N",
        help=f"{OPTIONS['workers'].help} Default: one for each node of a cluster, else 0.",
    ),
    declared("address"),
    declared("threads"),
)
metrics_option = names(
    "--metrics", "More columns, such as ndcg@20,recall@5,precision@10,hit@10,mrr,map."
)


def given(flags: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in flags.items() if value is not None and value != {}}


def take_tables(data: str | None, flags: dict[str, Any]) -> dict[str, Any]:
    """Remove the flags that say where the data is, and return them as a `Source`'s fields."""
    if flags.pop("undirected"):
        flags["formats"] = _with_words(flags["formats"], "edges", "undirected")
    fields = {name: flags.pop(name) for name in (*TABLES, "columns", "decimal", "formats")}
    return given({"folder": data, **fields, "found_elsewhere": _lists_of_queries()})


def _lists_of_queries() -> frozenset[str]:
    """What this command reads beside its data. A resumed run may have read any of it."""
    flags, found = click.get_current_context().params, set()
    if flags.get("resume") or flags.get("query_weights") not in (None, "equal", "balanced"):
        found |= {"queries", "weight"}
    lists = (flags.get(name) for name in ("queries", "test_queries", "validation_queries"))
    if any(name not in (None, "all") for name in lists):
        found.add("queries")
    return frozenset(found)


def take_placement(flags: dict[str, Any]) -> "Placement":
    from sprank.datasets.dataset import Placement

    return Placement(flags.pop("workers"), flags.pop("address"), flags.pop("threads"))


def take_data(data: str | None, flags: dict[str, Any]) -> tuple["Source", "Placement"]:
    from sprank.tables.source import Source

    return Source(**take_tables(data, flags)), take_placement(flags)


def read_settings(flags: Mapping[str, Any], source: "Source") -> dict[str, Any]:
    """The flags that were given, with the content of each file in place of its name."""
    from sprank.run_folder.folder import load_model
    from sprank.tables.lists import read_query_list, read_query_weights

    values = given(flags)
    for name in values.keys() & {"test_queries", "validation_queries"}:
        values[name] = read_query_list(values[name], source)
    if values.get("query_weights", "equal") not in ("equal", "balanced"):
        values["query_weights"] = read_query_weights(values["query_weights"], source)
    if "init" in values:
        values["init"] = load_model(values["init"])
    return values


def one_data(data: Sequence[str], flags: Mapping[str, Any]) -> str | None:
    """DATA may be left out where the tables are named one by one."""
    if len(data) > 1 or not (data or flags["nodes"] or flags["edges"]):
        raise click.UsageError("Give one MODEL, after one DATA or with --nodes and --edges.")
    return data[0] if data else None
