"""From a text to its logical lines, each character of which knows where it was typed."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from ensemble.text import limits

_LINE_END = re.compile("\r\n|[\r\x85\u2028\u2029]")
# Word processors and old editors leave these behind, and nobody can see them.
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200c\u200d\u2060\xad\x1a"))
_DONE = re.compile(r"\s*(done\b(?!\s*[=('/\[]).*|d|do|don)\s*", re.IGNORECASE)
_INCLUDE = re.compile(r"\s*#include\s+\S+\s*", re.IGNORECASE)
_SHOWN = 40  # characters on each side of a mistake


@dataclass
class Source:
    """A model's text, the name of its file if it has one, and the warnings about it so far."""

    text: str
    file: str = ""
    doubts: dict[int, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.text = _LINE_END.sub("\n", self.text).translate(_INVISIBLE)

    def line_of(self, at: int) -> int:
        return self.text.count("\n", 0, at) + 1

    def located(self, at: int, message: str) -> str:
        column = at - self.text.rfind("\n", 0, at)
        place = f"line {self.line_of(at)}, column {column}"
        return f"{self.file}, {place}: {message}" if self.file else f"At {place}: {message}"

    def mistake(self, at: int, message: str) -> ValueError:
        """The error, with a note that points at the place, which a traceback shows."""
        start = self.text.rfind("\n", 0, at) + 1
        before = self.text[max(start, at - _SHOWN) : at]
        excerpt = before + self.text[at : at + _SHOWN].partition("\n")[0]
        excerpt = "".join(letter if letter.isprintable() else " " for letter in excerpt)
        error = ValueError(self.located(at, message))
        error.add_note(f"    {excerpt}\n    {' ' * len(before)}^")
        return error

    def unsupported(self, at: int, feature: str, fix: str = "") -> ValueError:
        return self.mistake(at, f"{feature} is not supported. {fix or 'Remove it.'}")

    def doubt(self, at: int, message: str) -> None:
        """Note a place where XPPAUT's reading, which we follow, may not be what was meant."""
        self.doubts[at] = message


@dataclass(frozen=True)
class Line:
    """A statement. `origins` holds each character's offset in the source, and then its end's."""

    text: str
    origins: Sequence[int]
    in_array: bool = False


def lines_of(source: Source) -> Iterator[Line]:
    """The lines up to `done`, without comments, and joined where they end with a backslash."""
    text, start, in_comment = "", 0, False
    origins: list[int] = []
    for count, typed in enumerate([*source.text.split("\n"), ""]):
        at, start = min(start, len(source.text)), start + len(typed) + 1
        if count > limits.LINES:
            raise source.mistake(
                at, f"The text is over the limit of {limits.LINES:,} lines. Shorten it."
            )
        if _INCLUDE.fullmatch(typed):
            raise source.unsupported(at, "'#include'", "Paste that file's lines in its place.")
        is_comment = not text and typed.lstrip().startswith(("#", '"'))
        code = "" if is_comment else typed.partition("#")[0].rstrip()
        if in_comment and code:
            source.doubt(
                at,
                "The comment above ends with a backslash, so this line is part of it. "
                "If the line is meant to count, remove that backslash.",
            )
        if in_comment or is_comment:
            in_comment = typed.rstrip().endswith("\\")
            continue
        continued, code = code.endswith("\\"), code.removesuffix("\\")
        text += code
        origins += range(at, at + len(code))
        if continued:
            continue
        if _DONE.fullmatch(text):
            return
        if text.strip():
            yield Line(text, [*origins, origins[-1] + 1])
        text, origins = "", []
