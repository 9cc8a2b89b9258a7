"""The loss curve. Places are shares of the plot, so that labels keep their size on any screen."""

import math

import numpy as np

from sprank.arrays import Floats, Ints
from sprank.run_folder.run_files import History

_SLICES = 500
_LOGARITHMIC_FROM = 30
"""The ratio of the highest loss to the lowest."""


class Curve:
    """The SVG paths `line` and `dashes`, and each axis's marks as (value, place)."""

    def __init__(self, history: History) -> None:
        loss, last, steps = history.loss, len(history.loss) - 1, _thinned(history)
        restarts = np.flatnonzero(np.diff(history.run)) + 1
        self.restarts, self.thinned = len(restarts), len(steps) < len(loss)
        self.logarithmic = bool(loss.min() > 0 and loss.max() > _LOGARITHMIC_FROM * loss.min())
        heights = np.log10(loss) if self.logarithmic else loss
        ticks = _ticks(heights, self.logarithmic)
        depths = np.linspace(1, 0, len(ticks))
        self.loss_marks = zip(10**ticks if self.logarithmic else ticks, depths, strict=True)
        self.step_marks = [(s, s / last) for s in range(0, last + 1, max(round(_gap(last)), 1))]
        points = zip(steps / last, np.interp(heights[steps], ticks, depths), strict=True)
        self.line = "".join(  # h0 makes a dot of a run that has one step
            f"M{x:.4f},{y:.4f}h0" if first else f"L{x:.4f},{y:.4f}"
            for first, (x, y) in zip(np.isin(steps, [0, *restarts]), points, strict=True)
        )
        self.dashes = "".join(f"M{x:.3f},0V1" for x in np.unique((restarts / last).round(3)))


def _thinned(history: History) -> Ints:
    """The steps to draw: the first, last, lowest and highest of each slice of each run."""
    steps = np.arange(len(history.loss))
    cuts = (np.diff(steps * _SLICES // len(steps)) != 0) | (np.diff(history.run) != 0)
    kept = []
    for part in np.split(steps, np.flatnonzero(cuts) + 1):
        losses = history.loss[part]
        kept += [part[0], part[losses.argmin()], part[losses.argmax()], part[-1]]
    return np.unique(kept)


def _ticks(heights: Floats, whole: bool) -> Floats:
    low, high = heights.min(), heights.max()
    if high - low <= 1e-5 * abs(high):
        low, high = low - 0.01 * abs(low), high + (0.01 * abs(high) or 1)
    gap = max(_gap(high - low), whole)
    return gap * np.arange(math.floor(low / gap), math.ceil(high / gap) + 1.0)


def _gap(span: float) -> float:
    """1, 2 or 5 times a power of ten, which cuts the span into at most five parts."""
    unit = 10.0 ** math.floor(math.log10(span / 5))
    return next((unit * times for times in (1, 2, 5) if 5 * unit * times >= span), 10 * unit)
