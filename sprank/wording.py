"""Small helpers for text that people read."""

_JOINERS = "\u200c\u200d"  # unprintable, but part of the spelling in Persian and other scripts


def printable(text: str) -> str:
    """Control characters could drive a terminal or reorder text, so they become escapes."""
    return "".join(c if c.isprintable() or c in _JOINERS else repr(c)[1:-1] for c in text)


def counted(count: float, noun: str) -> str:
    """`1 query`, `1,200 queries`."""
    ending = "es" if noun.endswith("ch") else "s"
    plural = noun[:-1] + "ies" if noun.endswith("y") else noun + ending
    return f"{count:,} {noun if count == 1 else plural}"


def quote(value: object) -> str:
    """A value as a message quotes it: short, and with control characters escaped."""
    text = str(value)
    return repr(text if len(text) <= 60 else f"{text[:57]}...")
