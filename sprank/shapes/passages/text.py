"""A text's words, its terms, and the entities that it names. No rule looks at another text."""

import unicodedata
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple

import regex
import Stemmer

_UNSPACED = r"[\p{Han}\p{Hiragana}\p{Katakana}\p{Hangul}\p{Thai}\p{Lao}\p{Khmer}\p{Myanmar}]"
_TOKEN = regex.compile(
    rf"(?V1){_UNSPACED}\p{{M}}*|[[\p{{L}}\p{{N}}\p{{M}}]&&[^{_UNSPACED}]]+|[\S\n]"
)
_ACCENTS = regex.compile(r"(?<=[\p{Latin}\p{Greek}])\p{Mn}+")
_SUFFIX = regex.compile(r"\([^()]*\)\s*$")
_JOINERS = frozenset(
    "a an and at by da de del della der des di du for from in la le of on the to van von with".split()  # noqa: E501, SIM905
)
_STOP_WORDS = _JOINERS | frozenset(
    """about after also although are as be because been before being between both but can could did
    do does during each had has have he her hers him his how however if into is it its my no nor not
    or our s she should since so some such t than that their them then there these they this those
    though was we were what when where which while who whom whose why would you your""".split()  # noqa: SIM905
)
_MARKS = {".": ".", "!": "!", "?": "!", "\n": "!", ",": ",", "&": "j"} | dict.fromkeys("-'’", "-")  # noqa: RUF001

# These match a text's kinds of token, one letter for each: see `_token`.
_RUN = regex.compile(r"[CSI](?:-?[CSIn]|(?<=I)\.[CI])*")
_JOINED = regex.compile(r"j{1,2}|,j?")
_SENTENCE = regex.compile(r"(?:I\.|[^.!])+")
_CHARACTERS = regex.compile("(?=uu)")
_MOST_RUNS = 3
LONGEST_NAME = 12


class Span(NamedTuple):
    """Where a text names an entity, in tokens."""

    entity: str
    start: int
    end: int
    whole: bool = True
    """False for a guess at a part of a longer name, or at a name made of several."""


class Text:
    def __init__(self, text: str) -> None:
        self._text = unicodedata.normalize("NFKC", text)
        self.tokens = _TOKEN.findall(self._text)
        kinds, self.words, self.stems = zip(*map(_token, self.tokens or " "), strict=True)
        self._kinds = "".join(kinds)

    def terms(self) -> list[str]:
        """Its stems. A script without spaces has each character, and each pair of them."""
        starts = (found.start() for found in _CHARACTERS.finditer(self._kinds))
        return [*filter(None, self.stems), *("".join(self.stems[at : at + 2]) for at in starts)]

    def entity(self, start: int = 0, end: int | None = None) -> str:
        """The entity that these tokens would name: their words, without the stop words."""
        return " ".join(filter(None, self.words[start:end]))

    def spelled(self, span: Span) -> str:
        found = list(_TOKEN.finditer(self._text))
        return self._text[found[span.start].start() : found[span.end - 1].end()]

    def sentence_starts(self) -> list[int]:
        return [found.start() for found in _SENTENCE.finditer(self._kinds)]

    def is_capitalised(self, at: int) -> bool:
        return self._kinds[at] in "CI"

    def names(self) -> Iterator[Span]:
        """Runs of capitalised words, alone and joined as in "Bank of England" or "Paris, Texas"."""
        runs = [found.span() for found in _RUN.finditer(self._kinds)]
        for at, (start, end) in enumerate(runs):
            words = [word for word in self.words[start:end] if word]
            if len(name := " ".join(words)) > 1 and not words[0].isdigit():
                yield Span(name, start, end)
            if len(words) > 2:  # "President Barack Obama", "John Quincy Adams"
                yield Span(" ".join(words[-2:]), start, end, False)
                yield Span(" ".join(words[:2]), start, end, False)
                yield Span(f"{words[0]} {words[-1]}", start, end, False)
            for after, last in runs[at + 1 : at + _MOST_RUNS]:
                if not (words and _JOINED.fullmatch(self._kinds, end, after)):
                    break
                yield Span(self.entity(start, end := last), start, last, False)

    def phrases(self) -> Iterator[Span]:
        """Every short run of words, since any may be a known entity."""
        places = [at for at, word in enumerate(self.words) if word]
        for first, start in enumerate(places):
            name = ""
            for last in places[first : first + LONGEST_NAME]:
                name = f"{name} {self.words[last]}".lstrip()
                yield Span(name, start, last + 1)


def entities_of_title(title: str) -> Iterable[str]:
    """Texts call "Mercury (planet)" just Mercury, and "Paris, Texas" often just Paris."""
    name = _SUFFIX.sub("", title) or title
    return filter(
        None, dict.fromkeys(Text(own).entity() for own in (name, title, name.partition(",")[0]))
    )


@lru_cache(maxsize=1 << 17)
def _token(token: str) -> tuple[str, str, str]:
    """Its kind, its word without case or accents, and its stem. A stop word has only a kind.

    C is capitalised, S a capitalised stop word, I an initial, j a word that may join names, n a
    number, u a character of a script without spaces, and w any other word. The rest is punctuation.
    """
    if not token[0].isalnum():
        return _MARKS.get(token, " "), "", ""
    word = _ACCENTS.sub("", unicodedata.normalize("NFD", token.casefold()))
    if word in _STOP_WORDS:
        capitalised = "S" if len(token) > 1 else "I"
        return capitalised if token[0].isupper() else "j" if word in _JOINERS else " ", "", ""
    if token[0].isupper():
        kind = "I" if len(token) == 1 or word in ("st", "dr", "mr", "mrs") else "C"
    else:
        kind = "n" if token.isdigit() else "u" if regex.match(_UNSPACED, token) else "w"
    return kind, word, Stemmer.Stemmer("english", 0).stemWord(word)  # one is not for two threads
