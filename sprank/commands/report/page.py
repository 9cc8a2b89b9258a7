"""The values that page.html.jinja shows, and the filters that spell them."""

import json
from collections.abc import Iterator, Mapping, Sequence
from datetime import timedelta
from itertools import islice
from typing import Any, NamedTuple

import jinja2

from sprank.commands.report.curve import Curve
from sprank.messages import flag
from sprank.model import Model
from sprank.model.blocks import BLOCKS
from sprank.run_folder.final_evaluation import Contrast, PairedTest, trained_loss
from sprank.run_folder.run_files import RunFiles, verdict
from sprank.training.session import CandidateResult
from sprank.training.settings import Settings
from sprank.wording import counted, printable

_UNFOLDED, _KINDS, _OF_A_KIND = 12, 20, 5


def page(run: RunFiles) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("sprank.commands.report", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    filters = counted, printable, figure, signed, interval, duration, as_bars, as_text, brief
    environment.filters["as_kinds"] = as_kinds
    environment.filters |= {f.__name__: f for f in (*filters, verdict, as_falls, as_changes, flag)}
    environment.filters |= {"commas": "{:,}".format, "percent": "{:.2%}".format}
    curve = Curve(run.history) if run.history and len(run.history.loss) > 1 else None
    changed = run.settings.changes_from(Settings(format=run.settings.format))
    trained = trained_loss(run.settings, run.model) if run.model else None
    return environment.get_template("page.html.jinja").render(
        vars(run), curve=curve, changed=changed, trained=trained, blocks=BLOCKS, rows=_rivals(run)
    )


class _Row(NamedTuple):
    name: str
    """In metrics.json."""
    label: str
    phrase: str
    contrast: Contrast


def _rivals(run: RunFiles) -> list[_Row]:
    """PageRank comes first."""
    if not run.metrics or not run.findings or not (own := run.findings.rivals):
        return []
    feature, against = f"feature {own.feature_name}", run.metrics.against
    alone = own.without_edges if own.without_edges.other else None
    rows = [
        ("pagerank", "PageRank", "PageRank", own.pagerank),
        (feature, "Best single feature", "the best single feature", own.feature),
        ("without edges", "Without edges", "the same model without edges", alone),
        ("popular", "Popular", "the most popular items", against("popular")),
        ("popular lately", "Popular lately", "what is popular lately", against("popular lately")),
        ("rp3beta", "RP3beta", "RP3beta", against("rp3beta")),
    ]
    return [_Row(name, label, phrase, found) for name, label, phrase, found in rows if found]


def figure(value: float | None, style: str = ".3f") -> str:
    """With a true minus sign, which is as wide as a plus."""
    return "n/a" if value is None else format(value, "z" + style).replace("-", "\N{MINUS SIGN}")


def signed(value: float, style: str = ".3f") -> str:
    return f"+{figure(value, style)}" if value > 0 else figure(value, style)


def interval(test: PairedTest, style: str = ".3f") -> str:
    if test.interval is None:
        return "n/a"
    return " to ".join(signed(test.difference + side * test.interval, style) for side in (-1, 1))


def duration(seconds: float) -> str:
    return f"{seconds:.1f} seconds" if seconds < 120 else str(timedelta(seconds=round(seconds)))


def as_bars(weights: Mapping[str, float]) -> tuple[list[Any], list[Any]]:
    """The largest weights first, and apart from them a long block's tail, to be folded away."""
    largest = max(map(abs, weights.values())) or 1.0
    low, high = min(0, *weights.values()) / largest, max(0, *weights.values()) / largest
    span, style = high - low or 1.0, ".3f" if 0.05 <= largest < 100 else ".2g"
    bars = []
    for feature, weight in sorted(weights.items(), key=lambda item: (-abs(item[1]), item[0])):
        length, zero = weight / largest / span, -low / span
        places = {"left": zero + min(length, 0), "width": abs(length), "zero": zero}
        bars.append({"feature": feature, "weight": weight, "text": figure(weight, style), **places})
    return _folded(bars)


def as_kinds(model: Model) -> Iterator[tuple[str, list[Any], list[Any]]]:
    """The first kinds, each with bars for the edges that it favours and for its other weights."""
    values = model.indicators("edge")
    for kind, own in islice(model.kinds.items(), _KINDS):
        favoured, others = {}, {}
        for block, weights in own.weights.items():
            for name, weight in weights.items():
                if block == "edge" and name in values and weight > 0:
                    favoured[name] = weight
                else:
                    others[f"{block}:{name}"] = weight
        first, second = (as_bars(w)[0][:_OF_A_KIND] if w else [] for w in (favoured, others))
        yield kind, first, second


def as_falls(falls: Mapping[str, PairedTest]) -> tuple[list[Any], list[Any]]:
    """Like `as_bars`, in the order given, on a scale that has room for the intervals."""
    ends = {n: [t.difference + s * (t.interval or 0) for s in (-1, 1)] for n, t in falls.items()}
    low = min([0.0, *(least for least, _ in ends.values())])
    span = max([0.0, *(most for _, most in ends.values())]) - low or 1.0
    bars = []
    for feature, test in falls.items():
        left, zero, least, most = (
            (x - low) / span for x in (min(test.difference, 0), 0, *ends[feature])
        )
        places = {"left": left, "width": abs(test.difference) / span, "zero": zero}
        shown = {"weight": test.difference, "text": figure(test.difference), "ends": (least, most)}
        bars.append({"feature": feature, **shown, **places})
    return _folded(bars)


def _folded(bars: list[Any]) -> tuple[list[Any], list[Any]]:
    shown = len(bars) if len(bars) < 1.5 * _UNFOLDED else _UNFOLDED
    return bars[:shown], bars[shown:]


def as_changes(
    candidates: Sequence[CandidateResult],
) -> Iterator[tuple[CandidateResult, list[str]]]:
    """Each with the flags in which it differs from the best before it; the first with all."""
    best: Mapping[str, Any] = {}
    for tried in candidates:
        own = (tried.settings or {}).items()
        yield tried, [_spelled(n, v) for n, v in own if (v or None) != (best.get(n) or None)]
        best = dict(own) if tried.kept else best


def _spelled(name: str, value: Any) -> str:
    if value is True or not value:
        return flag(name) if value else f"no {flag(name)}"
    return f"{flag(name)} {','.join(map(str, value)) if isinstance(value, list) else value}"


def as_text(value: Any) -> str:
    text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    if len(text) > 80 and not isinstance(value, str):
        text = json.dumps(value, ensure_ascii=False, indent=2)
    return "\n".join(map(printable, text.split("\n")))


def brief(value: Any) -> Sequence[str]:
    """A setting's value as one text, or as one for each of its items."""
    match value:
        case None | ():
            return ["not set"]
        case bool():
            return ["on" if value else "off"]
        case Model():
            size = counted(sum(map(len, value.weights.values())), "weight")
            return [f"a model with {size} and the {value.link} link"]
        case dict():
            low, high = min(value.values(), default=0), max(value.values(), default=0)
            return [f"weights from {low:g} to {high:g} for {counted(len(value), 'query')}"]
        case [*items]:
            return items
    return [str(value)]
