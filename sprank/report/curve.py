"""The loss curve. Places are shares of the plot, so that labels keep their size on any screen."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import timedelta
from typing import Self
from xml.etree.ElementTree import Element

import numpy as np

from sprank.report.markup import figure, note, percent, section, tag
from sprank.report.run import History
from sprank.settings import Settings
from sprank.walk.layout import Floats, Ints
from sprank.wording import counted

_SLICES = 500
_LOGARITHMIC_FROM = 30
"""The ratio of the highest loss to the lowest."""


def loss_section(history: History, settings: Settings) -> Element:
    title, summary = "Loss during training", tag("p", _summary(history, settings))
    if len(history.loss) == 1:
        return section(title, summary)
    axis, steps = _Axis.around(history.loss), _thinned(history)
    restarts = np.flatnonzero(np.diff(history.run)) + 1
    thin = len(steps) < len(history.loss)
    return section(
        title,
        summary,
        _chart(history, axis, steps, restarts),
        note(
            f"A dashed line marks each restart of the optimiser ({len(restarts):,} in all)."
            * bool(len(restarts)),
            "The scale is logarithmic." * axis.logarithmic,
            "The line is thinned, keeping the highest and lowest loss of each stretch." * thin,
        ),
    )


def _thinned(history: History) -> Ints:
    """The steps to draw: the first, last, lowest and highest of each slice of each run."""
    steps = np.arange(len(history.loss))
    cuts = (np.diff(steps * _SLICES // len(steps)) != 0) | (np.diff(history.run) != 0)
    kept = []
    for part in np.split(steps, np.flatnonzero(cuts) + 1):
        losses = history.loss[part]
        kept += [part[0], part[losses.argmin()], part[losses.argmax()], part[-1]]
    return np.unique(kept)


def _summary(history: History, settings: Settings) -> str:
    seconds = history.seconds[-1]
    time = f"{seconds:.1f} seconds" if seconds < 120 else timedelta(seconds=round(seconds))
    taken = f"Training took {counted(len(history.loss) - 1, 'step')} in {time}."
    if settings.preset:
        return f"{taken} The preset's runs minimise different losses: compare only within a line."
    penalty = ", with its penalty," if settings.l2 else ""
    return (
        f"{taken} On the training queries, the {settings.loss} loss{penalty} began at "
        f"{history.loss[0]:.4g}, and is {history.best_loss[-1]:.4g} with the weights below."
    )


@dataclass(frozen=True)
class _Axis:
    """The vertical axis, from its first tick to its last."""

    ticks: Floats
    """Exponents of 10, if it is logarithmic."""
    logarithmic: bool

    @classmethod
    def around(cls, losses: Floats) -> Self:
        low, high = losses.min(), losses.max()
        if logarithmic := bool(low > 0 and high > _LOGARITHMIC_FROM * low):
            low, high = np.log10([low, high])
        elif high - low <= 1e-5 * abs(high):
            low, high = low - 0.01 * abs(low), high + (0.01 * abs(high) or 1)
        gap = max(_round_gap(high - low), logarithmic)
        return cls(gap * np.arange(math.floor(low / gap), math.ceil(high / gap) + 1.0), logarithmic)

    def depths(self, losses: Floats) -> Floats:
        """0 at the top, and 1 at the bottom."""
        values = np.log10(losses) if self.logarithmic else losses
        return np.interp(values, self.ticks[[0, -1]], [1, 0])

    def marks(self) -> Iterator[Element]:
        losses = 10**self.ticks if self.logarithmic else self.ticks
        for loss, y in zip(losses, map(percent, self.depths(losses)), strict=True):
            yield tag("line", x1=0, x2="100%", y1=y, y2=y, class_="grid")
            yield tag("text", figure(loss, ".7g"), x=-8, y=y, dy=4, text_anchor="end")


def _round_gap(span: float) -> float:
    """1, 2 or 5 times a power of ten, which cuts the span into at most five parts."""
    unit = 10.0 ** math.floor(math.log10(span / 5))
    return next((unit * times for times in (1, 2, 5) if 5 * unit * times >= span), 10 * unit)


def _chart(history: History, axis: _Axis, steps: Ints, restarts: Ints) -> Element:
    last = len(history.loss) - 1
    points = zip(steps / last, axis.depths(history.loss[steps]), strict=True)
    begins = np.isin(steps, [0, *restarts])
    line = "".join(  # h0 makes a dot of a run that has one step
        f"M{x:.4f},{y:.4f}h0" if first else f"L{x:.4f},{y:.4f}"
        for first, (x, y) in zip(begins, points, strict=True)
    )
    dashes = "".join(f"M{x:.3f},0V1" for x in np.unique((restarts / last).round(3)))
    paths = tag("path", d=dashes, class_="restarts"), tag("path", d=line, class_="loss")
    plot = tag("svg", *paths, viewBox="0 0 1 1", preserveAspectRatio="none")
    label = "The training loss at each step"
    marks = *axis.marks(), *_step_marks(last)
    return tag("figure", tag("svg", *marks, plot, role="img", aria_label=label))


def _step_marks(last: int) -> Iterator[Element]:
    for step in range(0, last + 1, max(round(_round_gap(last)), 1)):
        x = percent(step / last)
        yield tag("text", f"{step:,}", x=x, y="100%", dy=20, text_anchor="middle")
    yield tag("text", "step", x="50%", y="100%", dy=38, text_anchor="middle")
