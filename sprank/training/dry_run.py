"""What a training would take, without taking it: `train --dry-run`."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from sprank import splits
from sprank.data.arrays import reduce_groups
from sprank.data.graphs import Graphs, Shard
from sprank.dataset import Dataset
from sprank.errors import InputError
from sprank.optim.guess import first_guess
from sprank.optim.lbfgs import MOST_STEPS
from sprank.optim.methods import estimate
from sprank.optim.problem import randomness
from sprank.optim.schedule import operation_count
from sprank.optim.search import step_limit
from sprank.scoring.oracle import tolerance_for
from sprank.settings import Settings
from sprank.training.fitting import gain_of, open_problem
from sprank.training.session import Session
from sprank.training.start import starting_space
from sprank.walk.layout import Ints
from sprank.walk.series import terms_for


def dry_run(dataset: Dataset, settings: Settings) -> dict[str, str]:
    """The constants of the first run, and the measured cost of its steps, ready to print."""
    if settings.preset:
        raise InputError("A preset chooses its schedule as it goes, so it has no dry run.")
    training = ~splits.held_out(dataset, settings)
    space = starting_space(dataset, settings, training)
    m, gain = len(space.start), gain_of(dataset, settings, training)
    facts = {"method": settings.method, "m (weights)": f"{m}"}
    with open_problem(dataset, settings, space, training, Session()) as problem:
        if settings.method == "lbfgs":
            gradient, steps = problem.gradient, MOST_STEPS
            assert gradient is not None
            facts["steps, at most"] = f"{steps}"
            seconds = _time(lambda: gradient(space.start))
        else:
            run = first_guess(problem, settings).schedule(settings, m)
            steps, tolerance = run.steps, tolerance_for(run.delta, gain)
            nodes, sparsity = dataset.catalog.rows["nodes"], dataset.by_query(_most_in_edges)
            entries = int(nodes[training].max() * max(sparsity[training].max(), 1) * training.sum())
            operations = operation_count(run, m, entries, space.model.restart_prob, gain)
            facts |= {
                "L (Lipschitz constant)": f"{run.lipschitz:.6g}",
                "R (radius)": f"{run.radius:.6g}",
                "eps (accuracy)": f"{run.accuracy:.6g}",
                "M (steps)": f"{run.steps}",
                "mu (smoothing)": f"{run.smoothing:.6g}",
                "h (step size)": f"{run.step_size:.5g}",
                "delta (error in the loss)": f"{run.delta:.4g}",
                "Delta (L1 error in pi)": f"{tolerance:.4g}",
                "N (terms of the series)": f"{terms_for(tolerance, space.model.restart_prob)}",
                "operations (Theorem 2)": f"{operations:.3g}",
            }
            seconds = _time(lambda: estimate(problem, run, space.start, randomness(0)))
    restarts = settings.doubles("lipschitz") or settings.doubles("radius")
    total = min(steps * settings.starts, step_limit(settings)) * seconds
    memory = dataset.shards.apply(_bytes_held)
    return facts | {
        "time of a step": f"{seconds * 1e3:.3g} ms",
        "expected time": f"{total:,.1f} s" + " for each run; restarts add several more" * restarts,
        "memory for the graphs": f"{sum(memory) / 1e6:,.1f} MB",
        "of which on one worker": f"{max(memory) / 1e6:,.1f} MB",
    }


def _time(step: Callable[[], Any]) -> float:
    """The quickest of a few, since the first may compile."""
    times = []
    for _ in range(4):
        began = time.perf_counter()
        step()
        times.append(time.perf_counter() - began)
    return min(times)


def _most_in_edges(graphs: Graphs) -> Ints:
    """The paper's sparsity parameter s_q."""
    starts, targets = graphs.starts, graphs.edge_ends()[1]
    most: Ints = reduce_groups(np.maximum, np.bincount(targets, minlength=starts[-1]), starts, 0)
    return most


def _bytes_held(shard: Shard) -> int:
    return sum(graphs.nbytes for graphs in shard)
