r"""Users' words on a figure: valid mathematics is typeset, and all else is shown as typed."""

import functools
import re
import textwrap

from matplotlib.mathtext import MathTextParser
from matplotlib.text import Text

# Mathematics hugs its dollar signs, which tells it from "$5 and $6" and "($/kg) or ($/t)".
_TIGHT = r"(?![\s/),.;:])[^$\n]*[^\s$\\(]"
_PADDED = r" (?:[A-Za-z]|[^$\n]*[\\_^][^$\n]*) "
_FORMULA = re.compile(rf"(?<!\\)(\$(?:{_TIGHT}|{_PADDED})\$)(?!\d)")
_NOT_IN_A_NAME = re.compile(r"\\(?:math[a-z]+|text|rm|var(?=[a-z]))|[$\\{}_\[\],\s]")
_MOST_CHARACTERS = 200  # Longer formulas fit no label, and can take long to parse.
_MOST_POINTS = 1000  # Nor does a formula that is wider or taller than a page.
_GLUE = "\N{NO-BREAK SPACE}"


def describe(name: object, description: object = None) -> str:
    r"""Return "description (name)", without the name if the description has it as a symbol.

    >>> describe("m", "refuge"), describe("alpha2", r"attack rate $\alpha_2$")
    ('refuge (m)', 'attack rate $\\alpha_2$')
    """
    if not description or description == name:
        return str(name)
    symbols = {_NOT_IN_A_NAME.sub("", part) for part, math in _parts(str(description)) if math}
    named = _NOT_IN_A_NAME.sub("", str(name)) in symbols
    return str(description) if named else f"{description} ({name})"


def write(target: Text, text: str, characters: int | None = None) -> None:
    """Show `text`, in lines of at most `characters`. It never reaches an outside TeX."""
    parts = _parts(text)
    if any(math for _, math in parts):
        source = "".join(
            part.replace(" ", _GLUE) if math else re.sub(r"\\?\$", r"\\$", part)
            for part, math in parts
        )
        source = _wrapped(source, characters, split_words=False).replace(_GLUE, " ")
        if all(map(_is_valid, source.splitlines())):
            target.set(text=source, parse_math=True, usetex=False)
            return
    target.set(text=_wrapped(text, characters), parse_math=False, usetex=False)


def _parts(text: str) -> list[tuple[str, bool]]:
    """The pieces of `text`, and whether each is a valid formula."""
    return [
        (part, i % 2 == 1 and len(part) <= _MOST_CHARACTERS and _is_valid(part))
        for i, part in enumerate(_FORMULA.split(text))
    ]


@functools.lru_cache(maxsize=256)
def _is_valid(source: str) -> bool:
    try:
        width, height, *_ = MathTextParser("path").parse(source or " ")
    except Exception:  # Mostly ValueError, but deep nesting and odd sizes raise others.
        return False
    return bool(0 <= width < _MOST_POINTS and height < _MOST_POINTS)


def _wrapped(text: str, characters: int | None, *, split_words: bool = True) -> str:
    if characters is None:
        return text
    wrapper = textwrap.TextWrapper(characters, break_on_hyphens=False, break_long_words=split_words)
    return "\n".join(map(wrapper.fill, text.splitlines()))
