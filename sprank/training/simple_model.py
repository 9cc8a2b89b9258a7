"""The model that the preset must beat: the best single feature, and a fitted walk."""

from dataclasses import replace
from functools import partial

from sprank.evaluation.rivals import best_feature
from sprank.model import Model
from sprank.model.blocks import SIDES
from sprank.training.inputs import without_inputs
from sprank.training.splits import labelled_sample
from sprank.training.stage import Stage


def simple_stage(stage: Stage, prior: float, steps: int) -> Stage:
    """For the walk of `stage`. So few weights need only a sample of its queries."""
    dataset, settings = stage.dataset, stage.settings
    queries = labelled_sample(dataset, stage.weights * stage.pairs > 0, steps)
    feature = best_feature(dataset, queries, settings.rules(), settings.headline)
    simple = {"method": "lbfgs", "loss": "listwise", "pass_": False, "transforms": ()}
    settings = settings.but(**simple, l2=prior / int(queries.sum()))
    only = partial(_only, feature.name)
    return replace(
        stage,
        settings=settings,
        training=queries,
        prunes=False,
        edit_start=only,
        learns_kinds=False,
    )


def with_walk_of(simple: Model, model: Model) -> Model:
    """The model with all of the simple one's numbers but for its weights."""
    names = "restart_prob", "hops", "power", "floor"
    return model.but(**{name: getattr(simple, name) for name in names})


def _only(feature: str, model: Model) -> Model:
    """It weighs the seeds, and the nodes that are ranked."""
    for side in SIDES:
        others = {name for name in model.inputs(side) if (side, name) != ("node", feature)}
        model = without_inputs(model, side, others)
    return model.but(weights={b: w for b, w in model.weights.items() if b in ("restart", "stay")})
