"""Split a line into names, numbers and signs."""

import re
import unicodedata
from typing import Literal, NamedTuple

from ensemble.text import limits
from ensemble.text.source import Line, Source

_TOKEN = re.compile(
    r"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
      | (?P<name>[^\W\d_]\w*)
      | (?P<sign>\*\*|[<>=!]=|\S)""",
    re.VERBOSE,
)
_SIGNS = frozenset("+-*/^()<>=!&|,;'{}[]%")
# What a paper or a word processor has in place of each sign.
_LOOKALIKES = {
    "-": "\u2212\u2010\u2011\u2012\u2013\u2014",
    "*": "\xd7\xb7\u22c5\u2217\u2219\u2022",
    "/": "\xf7\u2215\u2044",
    "'": "\u2019\u2018\u2032\xb4`",
    "^": "\u02c6",
    "^2": "\xb2",
    "^3": "\xb3",
    "<=": "\u2264",
    ">=": "\u2265",
    "!=": "\u2260",
    "sqrt(...)": "\u221a",
}


class Token(NamedTuple):
    kind: Literal["number", "name", "sign", "end"]
    text: str
    at: int

    @property
    def key(self) -> str:
        """The spelling by which names are compared: XPPAUT ignores letter case."""
        return self.text.casefold()

    def __str__(self) -> str:
        return "the end of the line" if self.kind == "end" else f"{self.text!r:.70}"


class Tokens:
    """The tokens of a line, read one at a time, so that the first mistake is the one reported."""

    def __init__(self, line: Line, source: Source, start: int = 0) -> None:
        self.line, self.source = line, source
        self._position = start
        self.last = Token("end", "", line.origins[start])
        self.next = self._read()

    def take(self) -> Token:
        self.last, self.next = self.next, self._read()
        return self.last

    def accept(self, key: str) -> bool:
        """Take the next token if it is this one."""
        found = self.next.key == key
        if found:
            self.take()
        return found

    def expect(self, key: str, example: str) -> None:
        if not self.accept(key):
            raise self.expected(repr(key), example)

    def name(self, example: str) -> Token:
        if self.next.kind != "name":
            raise self.expected("a name", example)
        return self.take()

    def expected(self, what: str, example: str) -> ValueError:
        return self.source.mistake(
            self.next.at, f"Expected {what}, but found {self.next}. Write it as in {example}."
        )

    def _read(self) -> Token:
        found = _TOKEN.search(self.line.text, self._position)
        if found is None:
            return Token("end", "", self.line.origins[-1])
        text, at, self._position = found[0], self.line.origins[found.start()], found.end()
        if found["number"]:
            return Token("number", text, at)
        if found["sign"]:
            if text[0] not in _SIGNS:
                raise self.source.mistake(at, _about_character(text))
            return Token("sign", "^" if text == "**" else text, at)
        if len(text) > limits.NAME_LENGTH:
            raise self.source.mistake(
                at, f"This name is over the limit of {limits.NAME_LENGTH} characters. Shorten it."
            )
        for offset, letter in enumerate("" if text.isascii() else text):
            if not letter.isascii() and unicodedata.category(letter) not in ("Lu", "Ll", "Lo"):
                at = self.line.origins[found.start() + offset]
                raise self.source.mistake(at, _about_character(letter))
        return Token("name", text, at)


def _about_character(letter: str) -> str:
    if letter == "\\":
        return "A backslash continues a line, so it must come last. Remove it, or what follows it."
    plain = unicodedata.normalize("NFKC", letter)
    meant = next((sign for sign, others in _LOOKALIKES.items() if letter in others), None)
    if meant is None and plain != letter and plain.isascii() and plain.strip():
        meant = "^" * unicodedata.name(letter, "").startswith("SUPERSCRIPT") + plain
    name = unicodedata.name(letter, f"U+{ord(letter):04X}").lower()
    fix = f"Type {meant!r} in its place." if meant else "Remove it, or start a comment with '#'."
    return f"The character {letter!r} ({name}) has no meaning here. {fix}"
