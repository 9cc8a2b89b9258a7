"""`sprank explain`."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import click

from sprank.cli import options


@click.command()
@click.argument("data", nargs=-1, metavar="DATA")
@click.argument("model")
@click.option("--query", required=True, metavar="Q")
@click.option("--node", required=True, metavar="N")
@click.option("--top", type=click.IntRange(1), default=3, help="How many of each to list (3).")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@options.data_options
def command(
    data: tuple[str, ...], model: str, query: str, node: str, top: int, as_json: bool, **flags: Any
) -> None:
    """Say why a node has its score: restarts, in-edges, paths, and the features behind them."""
    from sprank import progress
    from sprank.cli.output import warn_of_labels
    from sprank.commands.explain import explain
    from sprank.run_folder.folder import load_model
    from sprank.wording import printable

    source, placement = options.take_data(options.one_data(data, flags), flags)
    loaded = load_model(model)
    warn_of_labels(source, loaded, "explain")
    with progress.task("Explaining"):
        found = explain(source, loaded, query, node, top, placement)
    click.echo(json.dumps(found, indent=2) if as_json else "\n".join(map(printable, _lines(found))))


def _lines(found: Mapping[str, Any]) -> Iterator[str]:
    place = _place(found)
    yield f"{found['node']} has score {found['score']:.6g} for query {found['query']}: {place}."
    if "kind" in found:
        own = f"those of its kind, {found['kind']}" if found["kind"] else "only the shared ones"
        yield f"The weights are {own}."
    paths = found.get("paths", [])
    if found["pi"]:
        yield from _terms(found)
    elif paths:
        yield "The walk reaches it too rarely to measure."
    else:
        length = " in a number of steps that the model's hops count" if "hops" in found else ""
        yield f"The walk never reaches it: no path with weight leads there from a seed{length}."
    yield from _beyond_the_walk(found)
    if paths:
        yield ""
        yield "The strongest paths from the seeds, with their shares of its visits:"
    for path in paths:
        yield from _path(path)


def _place(found: Mapping[str, Any]) -> str:
    if found["rank"]:
        among = " candidates" if "candidate" in found else ""
        return f"rank {found['rank']:,} of {found['nodes']:,}{among}"
    return "no rank, since it " + ("scores 0" if found["candidate"] else "is no candidate")


def _terms(found: Mapping[str, Any]) -> Iterator[str]:
    yield ""
    yield f"The walk is there {found['pi']:.3%} of its steps. It arrives"
    restart, others = found["restart"], found["other_in_edges"]
    if found["seed"]:
        yield "{share:7.1%} by restart; {probability:.2%} of restarts land here".format_map(restart)
        yield from _features(restart["features"])
    for edge in found["in_edges"]:
        yield "{share:7.1%} from {source}; {probability:.1%} of moves from there".format_map(edge)
        yield from _features(edge["features"])
    if others["count"]:
        yield f"{others['share']:7.1%} by {others['count']:,} other in-edges"
    hops = enumerate(found.get("hops", ()))
    if lengths := [f"{share:.1%} after {k}" for k, share in hops if share]:
        yield f"By the steps since a restart: {', '.join(lengths)}."


def _beyond_the_walk(found: Mapping[str, Any]) -> Iterator[str]:
    stay, share = found["stay"], found["pi"] + found.get("floor", 0)
    if "floor" in found:
        yield f"The floor adds {found['floor']:.3g} to every node's share, which makes {share:.3g}."
    if share and abs(stay["factor"] - 1) > 1e-9:
        yield ""
        yield f"Its score is {stay['factor']:.3g} times that share, for how long the walk stays."
        yield from _features(stay["features"])


def _path(path: Mapping[str, Any]) -> Iterator[str]:
    (seed, *later), restart = path["nodes"], path["restart"]
    moves = (f" {_arrow(step)} {node}" for node, step in zip(later, path["steps"], strict=True))
    yield f"{path['share']:7.1%} {seed}{''.join(moves)}"
    yield f"{'':10}{restart['probability']:.2%} of restarts land on {seed}"
    yield from _features(restart["features"])
    for node, step in zip(later, path["steps"], strict=True):
        parallel = f", by {step['edges']:,} edges" if step["edges"] > 1 else ""
        yield f"{'':10}{step['probability']:.2%} of moves from there go to {node}{parallel}"
        yield from _features(step["features"])


def _arrow(step: Mapping[str, Any]) -> str:
    return f"-[{' | '.join(step['relations'])}]->" if "relations" in step else "->"


def _features(terms: Mapping[str, float]) -> Iterator[str]:
    return (f"{'':10}{value:+8.3f}  {name}" for name, value in terms.items())
