"""Signs that training cannot work, or has not: each with its likely cause and a remedy."""

from collections.abc import Iterator

import numpy as np

from sprank.arrays import Flags, Floats, Ints, groups_of
from sprank.datasets.dataset import Dataset
from sprank.messages import option
from sprank.model import Model
from sprank.model.blocks import SIDES
from sprank.training.session import Session
from sprank.training.settings import Settings
from sprank.wording import counted

_NARROW, _WIDE = 1e-3, 1e4
"""Weights move by about 1, so a scaled feature's typical gap must lie between these."""
_ENOUGH_STEPS = 200
"""A run that is cut short before this may have gained nothing yet."""


def badly_scaled(dataset: Dataset, model: Model, training: Flags) -> Iterator[str]:
    """The features whose differences, once scaled, are too small or too large to learn from."""
    ranks = option("transforms", ["rank"])
    for side in SIDES:
        transforms = model.transforms.get(side, {})
        ranked = {rule.feature for rule in transforms.values() if rule.kind == "rank"}
        others = ranked | transforms.keys() | dataset.look_ups(side)
        names = [name for name in model.inputs(side) if name not in others]
        if not names:
            continue
        for name, batches in dataset.by_input(_gaps, model, side, training, names).items():
            count, total = np.sum(batches, axis=0)
            scale = model.scale_of(side, name).scale
            gap = np.exp(total / count) if count else scale
            if gap > _WIDE * scale:
                yield (
                    f"The feature {name!r} is too large to learn from: its values typically differ "
                    f"by {gap:.2g}. Scale it, or leave out {option('scale', 'none')}."
                )
            elif gap < _NARROW * scale:
                yield (
                    f"The feature {name!r} is nearly flat once scaled: its values typically differ "
                    f"by {gap:.2g}, on a scale of {scale:.2g}. The usual cause is a large offset, "
                    f"as in a timestamp, or an outlier. Remove that, or add {ranks}."
                )


def _gaps(_: str, values: Floats, starts: Ints, chosen: Flags) -> tuple[int, float]:
    """The number of gaps above 0 between rows half a query apart, and the sum of their logs.

    Their geometric mean is a spread that outliers hardly move, and it needs no sorting.
    """
    query = groups_of(starts)
    first, size = starts[query], np.diff(starts)[query]
    gaps = np.abs(values - values[first + (np.arange(len(query)) - first + size // 2) % size])
    gaps = gaps[(gaps > 0) & chosen[query]]
    return len(gaps), np.log(gaps).sum()


def lack_of_progress(settings: Settings, session: Session, ended: bool) -> Iterator[str]:
    (first, last), steps, sampled = session.losses, session.step, session.sampled
    if last > 1.05 * first:
        noise = f" A larger {option('batch')} makes the steps less noisy." if sampled else ""
        yield (
            f"Training made the model worse: the loss rose from {first:.3g} to {last:.3g}. The "
            f"steps are too long. Lower {option('step_size')}, or use {option('method', 'gf2')} or "
            f"lbfgs, which keep their best weights.{noise}"
        )
    elif last > 0.999 * first > 0 and (ended or steps >= _ENOUGH_STEPS) and not settings.init:
        remedy = f"try {option('preset', 'quality')}."
        if settings.scale == "none":
            remedy = f"leave out {option('scale', 'none')}."
        if settings.hops is not None:
            remedy += f" Or the relevant nodes lie more than {option('hops')} steps from the seeds."
        yield (
            f"Training learned nothing: the loss is still {last:.3g} after "
            f"{counted(steps, 'step')}. The features may be badly scaled or say nothing about the "
            f"labels, or the steps may not suit them. Run `sprank check`, and {remedy}"
        )
    elif sampled and settings.method == "gf2" and steps and not session.loss_moved:
        yield (
            "The model is still the start: with a batch, gf2 answers with the best weights that it "
            f"has measured, and it measures them only now and then. Raise {option('steps')}."
        )
