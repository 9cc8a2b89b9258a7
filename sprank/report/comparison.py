"""The learned model against PageRank: the verdict, the means, and the single queries."""

from collections.abc import Mapping
from xml.etree.ElementTree import Element

from sprank.report.markup import Content, figure, name, note, section, signed, table, tag
from sprank.report.run import HEADLINE, Change, Metrics, PairedTest
from sprank.scoring.metrics import METRICS
from sprank.wording import counted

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
    queries = counted(labelled, f"{kind} query")
    spread = "" if test.interval is None else f" (95% interval {_interval(test, '.3f')})"
    trust = (
        "The model did not see these queries in training."
        if metrics.held_out
        else "No query was held out, so new queries may well fare worse."
    )
    dissent = _dissent(metrics.tests["learned"])
    return _headline(test, metrics.held_out, undisputed=not dissent), (
        f"On {queries}, its {_METRIC} is {after} and PageRank's is {before}: a difference of "
        f"{signed(test.difference, '.3f')}{spread}. {dissent}{trust}"
    )


def _headline(test: PairedTest, held_out: bool, undisputed: bool) -> str:
    if test.p is None:
        return "One query cannot tell the learned model from PageRank."
    subject = "The learned model" if undisputed else f"By {_METRIC}, the learned model"
    finding = f"ranks {side}" if (side := _side(test)) else "is not clearly better or worse"
    return f"{subject} {finding} than PageRank{'' if held_out else ' on its training queries'}."


def _dissent(tests: Mapping[str, PairedTest]) -> str:
    """Sentences on the cuts of NDCG that clearly say something else than the headline's."""
    sentences = ""
    for side in (side for side in ("better", "worse") if side != _side(tests[HEADLINE])):
        if cuts := [m.upper() for m, test in tests.items() if m != "loss" and _side(test) == side]:
            sentences += f"By {' and '.join(cuts)} it is clearly {side}. "
    return sentences


def _side(test: PairedTest, higher_is_better: bool = True) -> str:
    """`better`, `worse`, or nothing where chance could explain the difference."""
    if test.p is None or test.p >= _LEVEL:
        return ""
    return "better" if (test.difference > 0) == higher_is_better else "worse"


def comparison_section(metrics: Metrics) -> Element:
    tests = metrics.tests["learned"]
    rows = (_row(metric, metrics) for metric in (*METRICS[1:], "loss") if metric in tests)
    header = "", "PageRank", "Learned", "Difference", "95% interval", "p"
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
            "Intervals and p-values are from two-sided t-tests, paired by query;",
            f"a difference is in bold where p is below {_LEVEL}.",
            f"Queries without labels, which NDCG leaves out: {unlabelled:,}." * bool(unlabelled),
            f"Queries with nothing relevant, which count with NDCG 0: {barren:,}." * bool(barren),
        ),
    )


def _row(metric: str, metrics: Metrics) -> list[Content]:
    test = metrics.tests["learned"][metric]
    label, style = ("Loss", "#.3g") if metric == "loss" else (metric.upper(), ".3f")
    means = (figure(mean, style) for mean in metrics.means(metric))
    side = _side(test, higher_is_better=metric != "loss")
    difference = tag("span", signed(test.difference, style), class_=side)
    p = "<0.001" if test.p is not None and test.p < 0.001 else figure(test.p, ".3f")
    return [label, *means, difference, _interval(test, style), p]


def _interval(test: PairedTest, style: str) -> str:
    if test.interval is None:
        return "n/a"
    return " to ".join(signed(test.difference + side * test.interval, style) for side in (-1, 1))


def queries_section(changes: list[Change]) -> Element:
    ordered = sorted(changes, key=lambda change: (-abs(change.gain), change.query))
    gained, lost = [c for c in ordered if c.gain > 0], [c for c in ordered if c.gain < 0]
    same = len(changes) - len(gained) - len(lost)
    lists = {"Gained most": gained, "Lost most": lost}
    return section(
        "Queries that gained and lost",
        tag(
            "p",
            f"By {_METRIC}, {counted(len(gained), 'query')} gained, {len(lost):,} lost "
            f"and {same:,} stayed the same.",
        ),
        tag("div", *(_listing(*item) for item in lists.items() if item[1]), class_="columns"),
    )


def _listing(title: str, changes: list[Change]) -> Element:
    rows: list[list[Content]] = [
        [
            name(change.query),
            figure(change.pagerank, ".3f"),
            figure(change.learned, ".3f"),
            tag(
                "span", signed(change.gain, ".3f"), class_="better" if change.gain > 0 else "worse"
            ),
        ]
        for change in changes[:_LISTED]
    ]
    header = "Query", "PageRank", "Learned", "Change"
    return tag("div", tag("h3", title), table(header, rows, "figures"))
