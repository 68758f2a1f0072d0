"""Numbers as people write them: with either decimal mark, and separators between thousands."""

import math
import re
import unicodedata
from collections.abc import Iterable, Mapping
from decimal import Decimal
from numbers import Real

Marks = Mapping[str, str]
"""For a cell like 1,234 or 1.234: the file's decimal mark, by the separator in that cell."""

_SPACES = {0xA0: " ", 0x2009: " ", 0x202F: " ", 0x200B: None, 0xFEFF: None}
MISSING = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none"})
# The typographic minus and full-width forms. NFKC would also turn 10 squared into 102.
_ASCII = {0x2212: "-", **{0xFF00 + i: chr(0x20 + i) for i in range(1, 95)}}
_EITHER = re.compile(r"[-+]?[1-9][0-9]{0,2}([.,])[0-9]{3}")
_OTHER = {".": ",", ",": "."}
_SPELLINGS = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d?\d?(?P<groups>[{other} '\u2019]\d{{3}})+)(?:[{mark}]\d*)?"
        rf"|[{mark}]\d+)(?:[eE][-+]?\d+)?",
        re.ASCII,
    )
    for mark, other in _OTHER.items()
}
_WITH_POINT = {mark: str.maketrans(mark, ".", f"{other} '\u2019") for mark, other in _OTHER.items()}


def tidy(text: str) -> str:
    """Without what cannot be seen: stray spaces, and second spellings of one letter."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(_SPACES)
    return text.replace("\0", "").strip()


def _in_ascii(text: str) -> str:
    return text if text.isascii() else text.translate(_ASCII)


def _readings(text: str) -> dict[str, re.Match[str]]:
    """The decimal marks under which `text` is a number."""
    text = _in_ascii(text)
    return {mark: found for mark, form in _SPELLINGS.items() if (found := form.fullmatch(text))}


def is_missing(cell: object) -> bool:
    if isinstance(cell, str):
        return cell.casefold() in MISSING
    return cell is None or (isinstance(cell, float) and math.isnan(cell))


def is_number(cell: object) -> bool:
    if not isinstance(cell, str):
        return isinstance(cell, Real | Decimal)
    text = _in_ascii(cell)
    return bool(_SPELLINGS["."].fullmatch(text) or _SPELLINGS[","].fullmatch(text))


def proven_marks(texts: Iterable[str]) -> set[str]:
    """The decimal marks of those numbers that can be read in only one way."""
    return {mark for found in map(_readings, texts) if len(found) == 1 for mark in found}


def marks_of(cells: Iterable[object], *, semicolons: bool = False) -> Marks:
    """Settle what 1,234 and 1.234 mean, as far as a table's other numbers prove it."""
    texts = [cell for cell in cells if isinstance(cell, str)]
    if not any(_EITHER.fullmatch(_in_ascii(text)) for text in texts):
        return {".": ".", ",": ","}
    decimal, grouped = set(), False
    for text in set(texts):
        if len(readings := _readings(text)) == 1:
            ((mark, found),) = readings.items()
            decimal.add(mark)
            grouped |= _OTHER[mark] in (found["groups"] or "")
    if not decimal:
        # Semicolons come from places where a point may separate thousands.
        return {} if semicolons else {".": "."}
    if len(decimal) > 1:
        return {}
    (mark,) = decimal
    # Beside 0.5 alone, 1,234 may as well be a slip of someone used to commas.
    return {mark: mark, _OTHER[mark]: mark} if grouped else {mark: mark}


def value_of(cell: object, marks: Marks) -> float:
    """The number in a cell, or NaN if it is missing. The error completes "the cell ..."."""
    if is_missing(cell):
        return math.nan
    value = float(cell) if isinstance(cell, Real | Decimal) else math.inf
    if isinstance(cell, str) and (readings := _readings(cell)):
        mark, found = next(iter(readings.items()))
        if either := _EITHER.fullmatch(text := found[0]):
            if either[1] not in marks:
                raise ValueError(
                    f"may mean {text.replace(',', '.')} or {text.replace(either[1], '')}. "
                    f"Write thousands without a separator, or add a digit to a fraction ({text}0)"
                )
            mark = marks[either[1]]
        value = float(text.translate(_WITH_POINT[mark]))
    if not math.isfinite(value):
        raise ValueError("is not a finite number. Correct it")
    return value
