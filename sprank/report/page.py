"""The page: its verdict, its sections in order, and the settings."""

import json
from collections.abc import Iterator
from importlib.resources import files
from typing import Any
from xml.etree.ElementTree import Element, tostring

from sprank.model import Model
from sprank.report.comparison import comparison_section, queries_section, verdict
from sprank.report.curve import loss_section
from sprank.report.markup import Content, name, note, section, table, tag
from sprank.report.run import Run
from sprank.report.weights import weights_section
from sprank.settings import Settings
from sprank.wording import counted, printable

_POLICY = "default-src 'none'; style-src 'unsafe-inline'"
_LISTED = 8
_UNFINISHED = (
    "This run has not finished.",
    "This page shows what it last saved, and the comparison with PageRank comes at the end. "
    "If training has stopped, add --resume to its command to go on.",
)


def page(run: Run) -> str:
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("title", f"sprank report: {printable(run.name)}"),
        tag("style", files("sprank.report").joinpath("style.css").read_text("utf-8")),
    )
    root = tag("html", head, tag("body", _header(run), tag("main", *_sections(run))), lang="en")
    return f"<!doctype html>\n{tostring(root, encoding='unicode', method='html')}\n"


def _header(run: Run) -> Element:
    headline, reason = verdict(run.metrics) if run.metrics else _UNFINISHED
    if run.metrics and run.cut_short:
        reason += f" Training was cut short at step {run.metrics.steps:,}, and can be resumed."
    origin = tag("p", "sprank report on ", name(run.name), class_="note")
    return tag("header", origin, tag("h1", headline), tag("p", reason))


def _sections(run: Run) -> Iterator[Element]:
    if run.metrics:
        yield comparison_section(run.metrics)
    if run.changes:
        yield queries_section(run.changes)
    if run.history:
        yield loss_section(run.history, run.settings)
    if run.model:
        yield weights_section(run.model)
    if run.model and run.model.meta is not None:
        yield section("The model's notes", _notes(run.model.meta))
    yield _settings_section(run.settings)


def _notes(meta: Any) -> Element:
    if isinstance(meta, dict):
        return table((), ([name(key), _as_text(value)] for key, value in meta.items()), "facts")
    return _as_text(meta)


def _as_text(value: Any) -> Element:
    text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
    if len(text) > 80 and not isinstance(value, str):
        text = json.dumps(value, ensure_ascii=False, indent=2)
    return tag("pre", "\n".join(map(printable, text.split("\n"))))


def _settings_section(settings: Settings) -> Element:
    changes = settings.changes_from(Settings())
    if not changes:
        return section("Settings", note("Every setting has its default."))
    rows = (
        [tag("code", "--" + key.replace("_", "-")), _brief(value), _brief(default)]
        for key, (default, value) in changes.items()
    )
    listing = table(("Setting", "This run", "Default"), rows, "facts")
    rest = "Every other setting has its default" + ", or the preset chose it" * bool(
        settings.preset
    )
    return section("Settings", listing, note(f"{rest}."))


def _brief(value: Any) -> Content:
    match value:
        case None | ():
            return "not set"
        case bool():
            return "on" if value else "off"
        case Model():
            size = counted(sum(map(len, value.weights.values())), "weight")
            return f"a model with {size} and the {value.link} link"
        case dict():
            low, high = min(value.values(), default=0), max(value.values(), default=0)
            return f"weights from {low:g} to {high:g} for {counted(len(value), 'query')}"
        case (first, *rest):
            others = (part for item in rest[: _LISTED - 1] for part in (", ", name(item)))
            more = f" and {len(value) - _LISTED:,} more" * (len(value) > _LISTED)
            return tag("span", name(first), *others, more)
    return name(str(value))
