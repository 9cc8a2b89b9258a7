"""A model's weights as bars, block by block."""

from collections.abc import Mapping
from xml.etree.ElementTree import Element

from sprank.model import Block, Model
from sprank.report.markup import Content, figure, name, note, percent, section, table, tag

_UNFOLDED = 12
_ROLES: dict[Block, str] = {
    "restart": "Which seed the walk restarts at.",
    "source": "An edge's strength, by the node that it leaves.",
    "target": "An edge's strength, by the node that it enters.",
    "edge": "An edge's strength, by its own features.",
    "stay": "How long the walk stays on a node.",
}
_LINKS = {
    "linear": "Under the linear link, a strength is the weighted sum of the features, or 0 if "
    "that is negative, so only the ratios of the weights matter.",
    "exp": "Under the exp link, a strength is e to the weighted sum of the features, so a weight "
    "of 0 has no effect, and a negative one makes a node or edge less likely.",
}


def weights_section(model: Model) -> Element:
    blocks = [_block(block, model.weights[block]) for block in _ROLES if model.weights.get(block)]
    walk = (
        f"The walk restarts with probability {model.restart_prob:.4g}, its link is {model.link}, "
        f"and a score takes the walk's probability to the power {model.power:.4g}."
    )
    explanation = _explanation(model) if blocks else note("There are no weights: this is PageRank.")
    return section("Weights", tag("p", walk), explanation, tag("div", *blocks, class_="columns"))


def _explanation(model: Model) -> Element:
    return note(
        "The weights apply to scaled features, (x \N{MINUS SIGN} offset) / scale, as the model "
        "stores them, and not to the data's own units."
        if any(model.scaling.values())
        else "The features are not scaled, so each weight is in its feature's own units.",
        _LINKS[model.link],
        "Features that move together can trade weight. Each block's bars have their own scale.",
    )


def _block(block: Block, weights: Mapping[str, float]) -> Element:
    """The largest weights first. Those of a long block's tail are folded away."""
    largest = max(map(abs, weights.values())) or 1.0
    low, high = min(0, *weights.values()) / largest, max(0, *weights.values()) / largest
    style = ".3f" if 0.05 <= largest < 100 else ".2g"
    rows: list[list[Content]] = [
        [name(feature), _bar(weight / largest, low, high), figure(weight, style)]
        for feature, weight in sorted(weights.items(), key=lambda item: (-abs(item[1]), item[0]))
    ]
    shown = len(rows) if len(rows) < 1.5 * _UNFOLDED else _UNFOLDED
    parts = [tag("h3", block), note(_ROLES[block]), table((), rows[:shown], "bars")]
    if rest := rows[shown:]:
        summary = tag("summary", f"{len(rest):,} smaller weights")
        parts.append(tag("details", summary, table((), rest, "bars")))
    return tag("div", *parts)


def _bar(value: float, low: float, high: float) -> Element:
    span = high - low or 1.0
    left, width, zero = (percent(x / span) for x in (min(value, 0) - low, abs(value), -low))
    kind = "negative" if value < 0 else "positive"
    bar = tag("rect", x=left, width=width, y="15%", height="70%", class_=kind)
    return tag("svg", bar, tag("line", x1=zero, x2=zero, y1=0, y2="100%"), aria_hidden="true")
