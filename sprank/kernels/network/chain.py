"""The weights that are the same for all queries. A row is computed when a walk first needs it."""

import math
from typing import Any, NamedTuple

import numpy as np

from sprank import threads
from sprank.arrays import Floats, Ints, ranges, rows_in, sizes_of, starts_of
from sprank.kernels.compile import inline, kernel
from sprank.kernels.layout import EDGE, MOST_GO, PASS, SOURCE, STAY, TARGET, Parameters, read_only
from sprank.kernels.network import layout
from sprank.kernels.network.floor import floor_on
from sprank.kernels.network.layout import BASE, END, GO, LANES, WIDTH, Adjacency, Chain, Inputs
from sprank.kernels.simd.elementary import fast_exp
from sprank.kernels.simd.lanes import Lanes, column, if_positive, maximum, no_unrolling
from sprank.kernels.weights import chance_of_moving

_1 = np.uint64(1)


class GraphInputs(NamedTuple):
    """What a model reads of a network."""

    graph: Adjacency
    nodes: Inputs
    edges: Inputs
    node_rows: Ints
    seed_rows: Ints
    """Which of the model's node inputs come from the nodes, and which from the seeds."""
    edge_rows: Ints
    """The order of its edge inputs."""


def chain_of(
    params: Parameters,
    inputs: GraphInputs,
    tolerance: float,
    cache: layout.RowCache | None = None,
    sparse: bool = False,
    guess: Ints | None = None,
) -> Chain:
    """For the first lane of `params`. It takes over a `cache` that is given, and empties it.

    If walks are `sparse`, nothing is computed for every node, unless a floor or the error bound
    needs it. `guess` is for `floor_on`.
    """
    by_input, a = params.node_weights[:, :, 0], params.restart_prob.item()
    of_nodes, of_seeds = by_input.take(inputs.node_rows, 1), by_input.take(inputs.seed_rows, 1)
    weights = of_nodes, of_seeds, params.edge_weights[:, :, 0].take(inputs.edge_rows, 1)
    chain = Chain(
        inputs.graph,
        inputs.nodes,
        inputs.edges,
        *weights,
        terms=np.empty((0, 0)),
        cache=cache or layout.cache_for(inputs.graph),
        hops=params.hops[:, 0].copy(),
        restart_prob=a,
        least_prob=a,
        floor=layout.NO_FLOOR,
        power=params.power.item(),
        top_stay=0.0,
        tolerance=tolerance,
        exponential=params.exponential,
        equal_edges=params.equal_edges,
        reweighs=bool(of_seeds[SOURCE].any() or of_seeds[TARGET].any()),
        stays=params.stays,
        passes=params.has[PASS],
        explores=False,
        ranks=True,
    )
    return on_graph(chain, params.floor.item(), inputs, chain.cache, sparse, guess)


def on_graph(
    chain: Chain,
    floor: float,
    inputs: GraphInputs,
    cache: layout.RowCache,
    sparse: bool = False,
    guess: Ints | None = None,
) -> Chain:
    """The same model's chain, for inputs with the same rows."""
    graph = Adjacency(*map(read_only, inputs.graph))
    tabled = not sparse or floor or (not len(chain.hops) and (chain.stays or chain.passes))
    terms = np.zeros((len(chain.node_weights), len(graph.candidate) if tabled else 0))
    project(inputs.nodes, chain.node_weights, terms)
    cache = emptied(cache, chain.exponential, chain.reweighs)
    chain = chain._replace(graph=graph, nodes=inputs.nodes, edges=inputs.edges, cache=cache)
    return with_terms(chain, floor, terms, guess)


def with_terms(chain: Chain, floor: float, terms: Floats, guess: Ints | None = None) -> Chain:
    """And with all that follows from them, except the rows. `guess` is for `floor_on`."""
    least_prob = a = chain.restart_prob
    if chain.passes:
        top_pass = np.clip(terms[PASS].max() if terms.size else 0.0, -20, 700)
        least_prob = a / (a + (1 - a) * math.exp(top_pass))
        least_prob = max(0.0 if chain.seed_weights[PASS].any() else least_prob, 1 - MOST_GO)
    return chain._replace(
        terms=terms,
        least_prob=least_prob,
        floor=floor_on(floor, terms[STAY], chain.graph.candidate, guess)
        if floor and terms.size
        else layout.NO_FLOOR,
        top_stay=terms[STAY].max().item() if terms.size and chain.stays else 0.0,
    )


def emptied(cache: layout.RowCache, exponential: bool, reweighs: bool) -> layout.RowCache:
    cache.used[BASE] = cache.used[END]
    if exponential and not reweighs:  # then nothing reads the arguments again
        return cache._replace(arguments=cache.weights)
    return cache


class Row(NamedTuple):
    """A weighed node's out-edges. All are unsigned, so that no index is checked for its sign."""

    first: Any
    end: Any
    place: Any
    step: Any
    """From one edge's cell to the next one's."""


@inline
def row_of(chain: Chain, node: int) -> Row:
    first, end = chain.graph.starts[node], chain.graph.starts[node + _1]
    place, step = chain.cache.places[node] - chain.cache.used[BASE], not chain.equal_edges
    return Row(np.uint64(first), np.uint64(end), np.uint64(place), np.uint64(step))


@inline
def cell_of(row: Row, edge: int) -> int:
    return row.place + (edge - row.first) * row.step


def weigh_all(chain: Chain) -> None:
    """The rows then lie in the order of a sweep, and no walk writes to the chain."""
    starts, cache, nodes = chain.graph.starts, chain.cache, len(chain.graph.candidate)
    firsts = np.append(np.arange(0, nodes, layout.SPAN), nodes)
    cells = GO * firsts + WIDTH * np.arange(len(firsts))  # the gaps keep the threads apart
    cells += np.minimum(firsts, starts[firsts]) if chain.equal_edges else starts[firsts]

    def weigh_spans(spans: slice) -> None:
        own = cache._replace(used=cache.used[BASE] + np.array([0, cells[spans.start]]))
        _weigh_range(chain._replace(cache=own), firsts[spans.start], firsts[spans.stop])

    threads.map_kernels(weigh_spans, threads.shares(5 * np.diff(cells)))
    cache.used[END] = cache.used[BASE] + cells[-1]


def weighed_again(chain: Chain, nodes: Ints, edges: Inputs) -> Chain:
    """Append these nodes' rows, given their edges' inputs. No earlier cell is written.

    They are weighed as a graph of their own, in which each edge has a target to itself.
    """
    (rows, starts), cache, count = rows_in(chain.graph.starts, nodes), chain.cache, len(nodes)
    if cache.used[END] + layout.cells_for(count + 1, len(rows)) > len(cache.weights):
        cache = _compacted(chain, nodes)
    terms, end = np.zeros((len(chain.terms), count + len(rows))), cache.used[END]
    terms[:, :count] = chain.terms[:, nodes]
    terms[TARGET, count:] = chain.terms[TARGET][chain.graph.targets[rows]]
    targets = np.arange(count, count + len(rows), dtype=np.uint32)
    free = cache.weights[end:], cache.arguments[end:]
    own = layout.RowCache(np.zeros(count, np.int64), np.zeros(2, np.int64), *free)
    graph = Adjacency(read_only(starts), read_only(targets), read_only(np.ones(count, bool)))
    weigh_all(chain._replace(graph=graph, edges=edges, terms=terms, cache=own))
    cache.places[nodes], cache.used[END] = end + own.places, end + own.used[END]
    return chain._replace(cache=cache)


def _compacted(chain: Chain, stale: Ints) -> layout.RowCache:
    """A new cache with only the rows in use, less the `stale` ones."""
    old, degrees = chain.cache, sizes_of(chain.graph.starts)
    new = emptied(layout.cache_for(chain.graph, grows=True), chain.exponential, chain.reweighs)
    sizes = GO + (np.minimum(degrees, 1) if chain.equal_edges else degrees)
    sizes[stale] = 0
    cells = ranges(old.places - GO, sizes)
    new.weights[: len(cells)] = old.weights[cells]
    if new.arguments is not new.weights:
        new.arguments[: len(cells)] = old.arguments[cells]
    new.places[:], new.used[END] = starts_of(sizes)[:-1] + GO, len(cells)
    return new


@kernel
def _weigh_range(chain: Chain, first: int, end: int) -> None:
    for node in range(first, end):
        weigh(chain, np.uint32(node))


@inline
def weigh(chain: Chain, node: Any) -> None:
    """Append a node's row to the cache."""
    cache = chain.cache
    cache.places[node] = cache.used[END] + GO
    row = row_of(chain, node)
    place, size = int(np.int64(row.place)), int(np.int64(row.end - row.first))
    weights, arguments, total = cache.weights[place:], cache.arguments[place:], 0.0
    if chain.equal_edges:
        total, size = float(size), int(size > 0)
        arguments[0] = weights[0] = 1.0
    else:
        _arguments(chain, node, arguments[:size])
        for run in range((size + WIDTH - 1) // WIDTH):  # the last runs on into free cells
            column(weights, LANES)[run] = link(chain, column(arguments, LANES)[run])
        for weight in weights[:size]:
            total += weight
            no_unrolling()
    cache.weights[place - layout.OUTFLOW], cache.weights[place - GO] = total, 1 - chain.restart_prob
    if chain.passes:
        go = column(cache.weights, (0,))
        go[place - GO] = own_term(chain, PASS, node)
        go[place - GO] = go_from(chain, go[place - GO])
    cache.used[END] += GO + size


@inline
def _arguments(chain: Chain, node: int, out: Floats) -> None:
    first: Any = np.uint64(chain.graph.starts[node])
    top = -np.inf
    for k in range(np.uint64(len(out))):
        own = dot(chain.edges, chain.edge_weights[EDGE], first + k)
        out[k] = argument = own + own_term(chain, TARGET, chain.graph.targets[first + k])
        top = argument if argument > top else top
    of_source = -top if chain.exponential else own_term(chain, SOURCE, node)
    for k in range(np.uint64(len(out))):
        out[k] += of_source
        no_unrolling()


@inline
def link(chain: Chain, argument: Lanes) -> Lanes:
    if not chain.exponential:
        return maximum(0.0, argument)
    return fast_exp(if_positive(argument - 700.0, 700.0, argument))


@inline
def go_from(chain: Chain, term: Lanes) -> Lanes:
    a = chain.restart_prob
    return chance_of_moving(a / (1 - a) * fast_exp(0.0 - maximum(-700.0, term)))


@inline
def own_term(chain: Chain, block: int, node: int) -> float:
    """<weights, the node's own features>. It has the same bits with `terms` and without."""
    if chain.terms.shape[1]:
        return float(chain.terms[block, node])
    return dot(chain.nodes, chain.node_weights[block], node)


@inline
def dot(inputs: Inputs, weights: Floats, row: int) -> float:
    """<weights, the row's inputs less their offsets>."""
    total = 0.0
    for feature in range(len(inputs.offsets)):
        if weights[feature]:
            total += weights[feature] * (inputs.values[feature, row] - inputs.offsets[feature])
        no_unrolling()
    for feature in layout.look_ups(inputs, row):
        total += weights[int(inputs.values[feature, row]) - 1]
        no_unrolling()
    return total


@kernel
def project(inputs: Inputs, weights: Floats, out: Floats) -> None:
    """Add `dot` to out[block, row]."""
    for block in range(len(out)):
        sums = out[block]
        for feature in range(len(inputs.offsets)):
            values, offset = inputs.values[feature], inputs.offsets[feature]
            weight = weights[block, feature]
            for row in range(len(sums) if weight else 0):
                sums[row] += weight * (values[row] - offset)
    for row in range(out.shape[1] if len(inputs.values) > len(inputs.offsets) else 0):
        for feature in layout.look_ups(inputs, row):
            for block in range(len(out)):
                out[block, row] += weights[block, int(inputs.values[feature, row]) - 1]
