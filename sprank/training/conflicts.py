"""The settings that a run would not obey. Each is refused or warned of, never passed over."""

from collections.abc import Collection, Iterator

from sprank.evaluation.comparison import absent_grades
from sprank.messages import option, see_flags
from sprank.model.blocks import BLOCKS, side_of
from sprank.optim.methods import METHODS
from sprank.optim.methods.gradient_free import GradientFree
from sprank.options import SETTINGS
from sprank.training.preset import CHOSEN
from sprank.training.settings import Settings
from sprank.training.stage import Stage
from sprank.wording import counted

_BLOCK_SWITCHES = {kind.setting: block for block, kind in BLOCKS.items() if kind.setting}


def conflicts(settings: Settings, given: Collection[str]) -> Iterator[str]:
    """Where a setting asks for another model than the run would give, even at its default."""
    changed = settings.changes_from(Settings())
    asked = [name for name in given if name in {*changed, *CHOSEN, *_BLOCK_SWITCHES}]
    if settings.preset and (clash := [name for name in asked if not SETTINGS[name].with_preset]):
        yield f"the preset chooses {', '.join(clash)} itself.{see_flags(*clash)}"
    if init := settings.init:
        clash = [name for name in ("scale", "transforms") if name in changed]
        inherited = (name for name in ("link", "restart_prob") if name in given)
        clash += [name for name in inherited if getattr(settings, name) != getattr(init, name)]
        if init.hops and settings.hops not in (None, len(init.hops) - 1):
            clash.append("hops")
        for name in clash:
            yield f"{name} comes from the init model, and cannot be changed.{see_flags(name)}"
    if settings.validation_queries is not None and not settings.preset:
        yield f"only a preset has a use for validation_queries.{see_flags('validation_queries')}"
    if settings.test_queries is not None and "test_share" in given:
        yield f"give test_share or test_queries, not both.{see_flags('test_share', 'test_queries')}"


def without_effect(settings: Settings, given: Collection[str]) -> Iterator[str]:
    """A warning for each given setting that does no harm, but that the others leave no use for."""
    reasons: dict[str, str] = {}
    if method := METHODS.get("lbfgs" if settings.preset else settings.method):
        owner = "the preset" if settings.preset else f"the method {method.name}"
        reasons |= dict.fromkeys(method.ignores, f"{owner} has no use for it")
    if settings.preset or settings.loss != "hinge":
        reasons["margin"] = "it belongs to the hinge loss, and another is trained"
        if settings.query_weights == "balanced":
            reasons["query_weights"] = "only the hinge loss grows with a query's pairs"
    if settings.hops == 0:
        of_steps = [s for s, b in _BLOCK_SWITCHES.items() if BLOCKS[b].at not in ("seed", "node")]
        for name in (*of_steps, "restart_prob", "learn_restart_prob"):
            reasons[name] = "a walk of 0 hops never leaves its seeds"
    if (settings.preset or settings.hops is not None) and settings.solver == "series":
        reasons["solver"] = "a walk with hops, as the preset's usually is, needs no solver"
    if left_out := [name for name in settings.categorical if not settings.reads(name)]:
        yield f"{option('categorical')} names {left_out[0]!r}, which the other settings leave out."
    yield from (_warning(name, why) for name, why in reasons.items() if name in given)


def without_effect_on_data(stage: Stage) -> Iterator[str]:
    """The same for what only the data shows."""
    settings, model = stage.settings, stage.space.model
    yield from absent_grades(stage.dataset, settings.training_loss.margins)
    for name, block in _BLOCK_SWITCHES.items():
        if getattr(settings, name) and block not in model.weights:
            yield _warning(name, f"it learns from {side_of(block)} features, and the data has none")
    if settings.transforms and not any(model.transforms.values()):
        yield _warning("transforms", "no numeric feature varies")
    if settings.batch and not stage.sampling:
        yield _warning("batch", f"there are only {counted(len(stage.pool), 'query')} to learn from")
    is_random = isinstance(stage.method, GradientFree) or stage.sampling or settings.starts > 1
    if settings.seed and not is_random:
        yield _warning("seed", f"{stage.method.name} on all the queries draws nothing")


def _warning(name: str, why: str) -> str:
    switched_on = True if SETTINGS[name].type is bool else None
    return f"{option(name, switched_on)} has no effect on the model: {why}."
