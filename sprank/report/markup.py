"""HTML and SVG as a tree of elements, so that no text can become markup."""

from collections.abc import Iterable, Sequence
from xml.etree.ElementTree import Element

from sprank.wording import printable

Content = Element | str

_LONGEST_NAME = 80


def tag(kind: str, *children: Content, **attributes: object) -> Element:
    """`class_` stands for `class`, and `aria_label` for `aria-label`."""
    spelled = {key.rstrip("_").replace("_", "-"): str(value) for key, value in attributes.items()}
    element = Element(kind, spelled)
    for child in children:
        if isinstance(child, Element):
            element.append(child)
        elif len(element):
            element[-1].tail = (element[-1].tail or "") + child
        else:
            element.text = (element.text or "") + child
    return element


def section(title: str, *children: Content) -> Element:
    return tag("section", tag("h2", title), *children)


def note(*sentences: str) -> Element:
    return tag("p", " ".join(filter(None, sentences)), class_="note")


def table(header: Sequence[str], rows: Iterable[Sequence[Content]], kind: str) -> Element:
    """The first cell of a row is its heading."""
    head = [tag("thead", tag("tr", *(tag("th", cell) for cell in header)))] if header else []
    body = (
        tag("tr", tag("th", first, scope="row"), *(tag("td", cell) for cell in rest))
        for first, *rest in rows
    )
    return tag("table", *head, tag("tbody", *body), class_=kind)


def name(text: str) -> Element:
    """An id or a feature's name, in its own direction. A long one is whole in its tooltip."""
    text, half = printable(text), _LONGEST_NAME // 2
    if len(text) <= _LONGEST_NAME:
        return tag("bdi", text)
    return tag("bdi", f"{text[:half]}…{text[-half:]}", title=text)


def figure(value: float | None, style: str) -> str:
    """With a true minus sign, which is as wide as a plus."""
    return "n/a" if value is None else format(value, "z" + style).replace("-", "\N{MINUS SIGN}")


def signed(value: float, style: str) -> str:
    return "+" * (value > 0) + figure(value, style)


def percent(share: float) -> str:
    return f"{100 * share:.2f}%"
