"""One column of a table, with enough of its origin to point at a bad cell."""

import contextlib
import datetime
import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ensemble._names import spelled, unknown
from ensemble._tables.numerals import Marks, is_missing, is_number, value_of

_PLAIN = set("-+0123456789eE")
_ELEMENT = re.compile(r"(.+?)\s*(\[[-\d,\s]+\])")
_DATES = (datetime.date, datetime.time, datetime.timedelta)


@dataclass(frozen=True, eq=False)
class Column:
    """`rows` are the rows' names as the user sees them, and `file` is empty for one in memory."""

    name: str
    cells: Any
    rows: Sequence[Any]
    file: str
    marks: Marks
    is_label: bool
    """Whether it holds text. Its name may still turn out to ask for numbers."""

    def numbers(self, *, gaps: bool) -> np.ndarray:
        """The cells as floats. Missing ones are NaN if `gaps` allows them."""
        values = self._all_at_once()
        if values is None or np.isinf(values).any():
            values = np.array([self._number(i) for i in range(len(self.cells))], float)
        for i in [] if gaps else np.flatnonzero(np.isnan(values))[:1]:
            shown = f" (it holds {text!r})" if (text := self._text(self.cells[i])) else ""
            raise ValueError(
                f"The column {self.name!r} is empty in {self.place(i)}{shown}. "
                "Give it a number, or delete the row."
            )
        return values

    def labels(self) -> np.ndarray:
        texts = [cell if type(cell) is str else self._text(cell) for cell in self.cells]
        return np.array(texts, object)

    def place(self, index: Any) -> str:
        return f"row {self.rows[index]}" + (f" of {self.file}" if self.file else "")

    def _all_at_once(self) -> np.ndarray | None:
        if isinstance(self.cells, np.ndarray):
            return self.cells.astype(float)
        # Either fails at once on a cell that needs a closer look.
        with contextlib.suppress(TypeError, ValueError):
            used = set("".join(self.cells)) - _PLAIN
            if all(self.marks.get(mark) == mark for mark in used):
                return np.array([cell.replace(",", ".") for cell in self.cells], float)
        return None

    def _number(self, index: int) -> float:
        cell = self.cells[index]
        try:
            return value_of(cell, self.marks)
        except ValueError as error:
            fault = str(error)
        if isinstance(cell, _DATES):
            fault = (
                "is a date or a time. A spreadsheet makes dates of entries such as 1.5 or 1/2: "
                "type the number again. Give times in the model's own unit, such as years"
            )
        raise ValueError(
            f"The column {self.name!r} holds {self._text(cell)!r:.40} in {self.place(index)}, "
            f"which {fault}."
        )

    @staticmethod
    def _text(cell: object) -> str:
        if isinstance(cell, datetime.datetime):
            return str(cell).removesuffix(" 00:00:00")
        return str(cell) if isinstance(cell, str) or not is_missing(cell) else ""


def matched(
    columns: Sequence[Column], known: Collection[str], what: str
) -> tuple[dict[str, Column], list[Column]]:
    """Split columns into those of `known` names or their elements, so spelled, and labels."""
    named: dict[str, Column] = {}
    labels = []
    exact = {column.name for column in columns}.intersection(known)
    for column in columns:
        stem, index = column.name, ""
        if column.name not in known and (element := _ELEMENT.fullmatch(column.name)):
            stem, index = element.groups()
        name = spelled(stem, known)
        # Beside the numbers of "N", a column "n" of text is a label.
        if column.is_label and (name is None or name in exact - {column.name}):
            labels.append(column)
        elif name is None:
            where = f" of {column.file}" if column.file else ""
            raise ValueError(
                f"{unknown(stem, known, what)} The column{where} holds numbers: rename it, "
                "delete it, or put a letter in its cells to make it a label."
            )
        elif (first := named.setdefault(name + index, column)) is not column:
            raise ValueError(
                f"The columns {first.name!r} and {column.name!r} both mean {name + index!r}. "
                "Give it once."
            )
    return named, labels


def holds_text(cells: Sequence[Any]) -> bool:
    """Whether text outweighs numbers: one bad cell must not turn parameters into labels."""
    if isinstance(cells, np.ndarray):
        return False
    lead = seen = 0
    for cell, times in Counter(cells).items():
        lead += 0 if is_missing(cell) else times if is_number(cell) else -times
        seen += times
        if abs(lead) > len(cells) - seen:
            break
    return lead < 0 or not any(map(is_number, cells))
