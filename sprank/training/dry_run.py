"""What a training would take, without taking it: `train --dry-run`."""

import timeit
from operator import methodcaller

from sprank.datasets.dataset import Dataset, Placement, open_dataset
from sprank.engines import open_engines
from sprank.engines.interface import Engine
from sprank.engines.network_inputs import NETWORK_TOLERANCE
from sprank.errors import InputError
from sprank.kernels.series import terms_for
from sprank.messages import option
from sprank.model.blocks import MOST_GO
from sprank.optim.methods.gf2 import operation_count
from sprank.optim.methods.gradient_free import Schedule
from sprank.tables.source import Source
from sprank.training.oracle import tolerance_for
from sprank.training.recipe import Recipe
from sprank.training.session import Session
from sprank.training.splits import held_out
from sprank.training.stage import Stage


def dry_run(source: Source, recipe: Recipe, placement: Placement) -> dict[str, str]:
    """The constants of the first attempt, and the measured cost of its steps, ready to print."""
    settings, method = recipe.settings, recipe.method
    if recipe.preset:
        raise InputError("A preset chooses its schedule as it goes, so it has no dry run.")
    with open_dataset(source, placement, settings.selections()) as dataset:
        stage = recipe.stage(dataset, ~held_out(dataset, settings), Session())
        with stage.objective() as f:
            first = method.preview(f, settings)
            seconds = min(
                timeit.repeat(first.take_step, number=1, repeat=4)
            )  # the first may compile
        with open_engines(dataset, stage.space) as engines:
            memory = engines.apply(_bytes_held)
        steps = {"steps, at most": f"{first.steps}"}
        constants = _constants(stage, first.schedule) if first.schedule else steps
    total = min(first.steps * settings.starts, method.limit(settings)) * seconds
    if f.sampled:
        total *= 1 + 1 / method.yardstick_ratio
    more = " for each run; restarts add several more" if first.restarts else ""
    return {
        "method": method.name,
        "m (weights)": f"{len(f.start)}",
        **_sample_sizes(stage),
        **constants,
        "time of a step": f"{seconds * 1e3:.3g} ms",
        "expected time": f"{total:,.1f} s{more}",
        **_memory(memory, dataset),
    }


def _memory(by_worker: list[int], dataset: Dataset) -> dict[str, str]:
    sizes = {"memory for the graphs": sum(by_worker) + dataset.shared_bytes}
    sizes["of which on one worker"] = max(by_worker)
    if dataset.shared_bytes:
        sizes["of which shared, once on each machine"] = dataset.shared_bytes
    return {name: f"{size / 1e6:,.1f} MB" for name, size in sizes.items()}


def _sample_sizes(stage: Stage) -> dict[str, str]:
    if not (sampling := stage.sampling):
        return {}
    batch = {"batch": f"{sampling.size:,} of {len(sampling.pool):,} queries"}
    yardstick = {"yardstick": f"{sampling.fixed_size:,} queries"}
    return batch | yardstick if stage.method.resamples else batch


def _constants(stage: Stage, s: Schedule) -> dict[str, str]:
    dataset, training, model = stage.dataset, stage.training, stage.space.model
    nodes, sparsity = dataset.sizes, dataset.by_query(methodcaller("max_in_degrees"))
    entries = int(nodes[training].max()) * int(max(sparsity[training].max(), 1) * training.sum())
    tolerance = tolerance_for(s.delta, stage.gain)
    terms = terms_for(tolerance, 1 - MOST_GO if "pass" in model.weights else model.restart_prob)
    operations = operation_count(s, entries, model.restart_prob, stage.gain)
    loose = stage.space.tolerance or NETWORK_TOLERANCE
    used = {f"L1 error used ({option('tolerance')})": f"{loose:.4g}"}
    return {
        "L (Lipschitz constant)": f"{s.goal.lipschitz:.6g}",
        "R (radius)": f"{s.goal.radius:.6g}",
        "eps (accuracy)": f"{s.accuracy:.6g}",
        "M (steps)": f"{s.steps}",
        "mu (smoothing)": f"{s.smoothing:.6g}",
        "h (step size)": f"{s.step_size:.5g}",
        "delta (error in the loss)": f"{s.delta:.4g}",
        "Delta (L1 error in pi)": f"{tolerance:.4g}",
        **(used if dataset.approximate else {}),
        "N (terms of the series)": f"{len(model.hops) - 1 if model.hops else terms}",
        "operations (Theorem 2)": f"{operations:.3g}",
    }


def _bytes_held(engines: list[Engine]) -> int:
    return sum(engine.nbytes + engine.batch.nbytes for engine in engines)
