"""The learned model against PageRank: the verdict, the means, and the single queries."""

from xml.etree.ElementTree import Element

from sprank.metrics import METRICS
from sprank.report.markup import Content, count, figure, name, note, section, signed, table, tag
from sprank.report.run import HEADLINE, Change, Metrics, PairedTest

_LISTED = 10
_LEVEL = 0.05
_METRIC = HEADLINE.upper()


def verdict(metrics: Metrics) -> tuple[str, str]:
    """A headline, and the figures behind it."""
    test = metrics.tests["learned"].get(HEADLINE)
    if test is None:
        return "The model could not be compared with PageRank.", "No query measured has a label."
    before, after = (figure(mean, ".3f") for mean in metrics.means(HEADLINE))
    labelled = metrics.queries - metrics.queries_without_labels
    kind = "held-out" if metrics.held_out else "training"
    queries = count(labelled, f"{kind} query", f"{kind} queries")
    spread = "" if test.interval is None else f" (95% interval {_interval(test, '.3f')})"
    trust = (
        "The model did not see them in training."
        if metrics.held_out
        else "No query was held out, so new queries may well fare worse."
    )
    return _headline(test, metrics.held_out), (
        f"On {queries}, its {_METRIC} is {after} and PageRank's is {before}: a difference of "
        f"{signed(test.difference, '.3f')}{spread}. {trust}"
    )


def _headline(test: PairedTest, held_out: bool) -> str:
    where = "" if held_out else " on the queries that it was trained on"
    if test.p is None:
        return "One query cannot tell the learned model from PageRank."
    if test.p >= _LEVEL:
        return f"The learned model is not clearly better or worse than PageRank{where}."
    side = "better" if test.difference > 0 else "worse"
    return f"The learned model ranks {side} than PageRank{where}."


def comparison_section(metrics: Metrics) -> Element:
    tests = metrics.tests["learned"]
    rows = (_row(metric, metrics) for metric in (*METRICS[1:], "loss") if metric in tests)
    header = "", "PageRank", "Learned", "Difference, 95% interval", "p"
    judged_only = metrics.unjudged == "skip"
    unlabelled, barren = metrics.queries_without_labels, metrics.queries_with_nothing_relevant
    return section(
        "Against PageRank",
        table(header, rows, "figures means"),
        note(
            f"Means over the {'held-out' if metrics.held_out else 'training'} queries.",
            "NDCG ranks judged nodes only," if judged_only else "NDCG gives unjudged nodes gain 0,",
            "and 1 is a perfect order. The loss is the squared hinge with margin",
            f"{metrics.margin}, whichever loss was trained, and lower is better.",
            "Intervals and p-values are from two-sided t-tests, paired by query.",
            f"Queries without labels, which NDCG leaves out: {unlabelled:,}." * bool(unlabelled),
            f"Queries with nothing relevant, which count with NDCG 0: {barren:,}." * bool(barren),
        ),
    )


def _row(metric: str, metrics: Metrics) -> list[Content]:
    test = metrics.tests["learned"][metric]
    label, style = ("Loss", "#.3g") if metric == "loss" else (metric.upper(), ".3f")
    means = (figure(mean, style) for mean in metrics.means(metric))
    clear = test.p is not None and test.p < _LEVEL
    mood = _mood(-test.difference if metric == "loss" else test.difference) if clear else ""
    difference = tag("span", signed(test.difference, style), class_=mood)
    p = "<0.001" if test.p is not None and test.p < 0.001 else figure(test.p, ".3f")
    return [label, *means, tag("div", difference, tag("small", _interval(test, style))), p]


def _interval(test: PairedTest, style: str) -> str:
    if test.interval is None:
        return "no interval"
    return " to ".join(signed(test.difference + side * test.interval, style) for side in (-1, 1))


def _mood(gain: float) -> str:
    return "better" if gain > 0 else "worse"


def queries_section(changes: list[Change]) -> Element:
    ordered = sorted(changes, key=lambda change: (-abs(change.gain), change.query))
    gained, lost = [c for c in ordered if c.gain > 0], [c for c in ordered if c.gain < 0]
    same = len(changes) - len(gained) - len(lost)
    lists = {"Gained most": gained, "Lost most": lost}
    return section(
        "Queries that gained and lost",
        tag(
            "p",
            f"By {_METRIC}, {count(len(gained), 'query', 'queries')} gained, {len(lost):,} lost "
            f"and {same:,} stayed the same.",
        ),
        tag("div", *(_listing(*item) for item in lists.items() if item[1]), class_="columns"),
    )


def _listing(title: str, changes: list[Change]) -> Element:
    rows = (
        [
            name(change.query),
            figure(change.pagerank, ".3f"),
            figure(change.learned, ".3f"),
            tag("span", signed(change.gain, ".3f"), class_=_mood(change.gain)),
        ]
        for change in changes[:_LISTED]
    )
    header = "Query", "PageRank", "Learned", "Change"
    return tag("div", tag("h3", title), table(header, rows, "figures"))
