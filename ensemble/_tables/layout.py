"""Find the table among a file's rows: its header, its row names and where its data end."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ensemble._tables.numerals import is_number

_LOOK_AHEAD = 200
_NAME = re.compile(r"[^\s:#\[]+\s*(\[[-\d,\s]+\])?")
_TOTAL = re.compile(r"(grand |sub)?totals?:?|sum:?|summe|gesamt|totale|totaal|suma", re.IGNORECASE)


class Row(NamedTuple):
    """An empty cell is "". `number` is what an editor or a spreadsheet shows."""

    number: int
    cells: list[Any]

    @property
    def filled(self) -> set[int]:
        return {i for i, cell in enumerate(self.cells) if cell != ""}

    @property
    def numeric(self) -> set[int]:
        return {i for i, cell in enumerate(self.cells) if is_number(cell)}


@dataclass
class Table:
    """Cells by the name of their column. `doubts` are choices of which the user must hear."""

    columns: dict[str, Any]
    rows: Sequence[int]
    row_names: list[Any] | None
    doubts: list[str] = field(default_factory=list)
    fields: list[str] = field(default_factory=list)
    """The name at each position in a row, or "" where there is none."""


def table_in(rows: list[Row], *, separator: str = "", quoted: bool = False) -> Table:
    """Lay out rows that are not blank. `quoted`: the data rows begin with a quotation mark."""
    if not rows:
        raise ValueError("it is empty. Give it a header of names, then rows of numbers")
    at = _header_position(rows[:_LOOK_AHEAD])
    header, body = rows[at], [row for row in rows[at + 1 :] if not _is_comment(row)]
    if not body:
        raise ValueError(f"it has no data below the header in row {header.number}. Add some rows")
    names = [str(cell) for cell in header.cells]
    doubts = _check_skipped(rows[:at], header)
    if separator and _lacks_corner(names, body, separator, quoted):
        names.insert(0, "")
        if not quoted and is_number(body[0].cells[0]):
            doubts.append(
                "the header is one name short, so the first column is taken for R's row numbers. "
                "If it holds data, name every column"
            )
    if separator:
        _check_lengths(names, body, separator)

    table = Table({}, [row.number for row in body], None, doubts)
    for i in range(max(len(names), *(len(row.cells) for row in body))):
        name = names[i] if i < len(names) else ""
        cells = [row.cells[i] if i < len(row.cells) else "" for row in body]
        table.fields.append(name)
        if name in table.columns:
            raise ValueError(f"{name!r} appears twice in row {header.number}. Give it once")
        if name:
            table.columns[name] = cells
        elif any(cell != "" for cell in cells):
            if table.columns or table.row_names or not are_row_names(cells):
                row, cell = next((r, c) for r, c in zip(body, cells, strict=True) if c != "")
                raise ValueError(
                    f"column {i + 1} holds {str(cell)!r:.40} in row {row.number}, but has no name "
                    f"in row {header.number}. Name the column, or delete it"
                )
            table.row_names = cells
    _check_totals(table, body[-1])
    return table


def _is_comment(row: Row) -> bool:
    """A row with numbers may be data with a label such as "# 3", so it is never dropped."""
    first = row.cells[0]
    return isinstance(first, str) and first[:2] in ("#", "# ", "##") and not row.numeric


def _header_position(rows: list[Row]) -> int:
    """The first row of text that names every column of numbers. What is above it is a title."""
    data = [row for row in rows if row.numeric]
    if not data:
        return max(range(len(rows)), key=lambda i: len(rows[i].filled))
    used = set().union(*(row.filled for row in data))
    numeric = set().union(*(row.numeric for row in data[len(data) // 2 :]))
    # A number beside one word, as in "Plots: 4", may still belong to the title.
    end = next(
        (i for i, row in enumerate(rows) if row.numeric and len(row.filled) >= min(3, len(used))),
        len(rows),
    )
    above = [i for i in range(end) if not rows[i].numeric]
    if not above:
        raise ValueError(
            f"row {data[0].number} holds numbers, and no row of names comes before it. Add a header"
        )

    def merit(i: int) -> tuple[int, bool, bool]:
        row = rows[i]
        cells = [str(row.cells[j]) for j in numeric & row.filled]
        # Row names have no name of their own, or the header is one short.
        wanted = len(used) - (len(used) > 1)
        names = bool(cells) and all(map(_NAME.fullmatch, cells))
        return min(len(row.filled), wanted), names, len(row.filled) >= len(used)

    return max(above, key=merit)


def _check_skipped(skipped: list[Row], header: Row) -> list[str]:
    with_numbers = [row for row in skipped if row.numeric]
    if not with_numbers:
        return []
    for row in skipped:
        if set(row.cells) & set(header.cells) - {""}:
            raise ValueError(
                f"rows {row.number} and {header.number} both look like a header. "
                "Keep one table in the file"
            )
    return [
        f"row {with_numbers[0].number} holds a number, but is skipped as part of a title above "
        f"the header in row {header.number}"
    ]


def _lacks_corner(names: list[str], body: list[Row], separator: str, quoted: bool) -> bool:
    """Whether this is from R's write.table, whose header leaves out the row names' field."""
    if "" in names or any(len(row.cells) != len(names) + 1 for row in body):
        return False
    first = [row.cells[0] for row in body]
    if all(row.cells[-1] == "" for row in body) or not are_row_names(first):
        return False
    # Between commas, a decimal comma in each row would look just the same.
    plain = counts_rows(first) or not any(map(is_number, first))
    return quoted or (separator != "," and plain)


def are_row_names(cells: list[Any]) -> bool:
    whole = all(str(cell).isdecimal() or not is_number(cell) for cell in cells)
    return whole and len(set(cells)) == len(cells)


def counts_rows(cells: list[Any]) -> bool:
    """Whether the cells only number the rows, from 0 or from 1."""
    return any(all(str(c) == str(i) for i, c in enumerate(cells, start)) for start in (0, 1))


def _check_lengths(names: list[str], body: list[Row], separator: str) -> None:
    needed = max(i + 1 for i, name in enumerate(names) if name)
    for number, cells in body:
        if len(cells) < needed:
            fix = (
                f"so {names[needed - 1]!r} has none. Give every column a field, even an empty one, "
                "and delete any notes"
            )
        elif any(cells[len(names) :]):
            fix = "so one has no name. Name every column"
            fix += ", and put quotes around a value with a comma" if separator == "," else ""
        else:
            continue
        raise ValueError(
            f"row {number} has {len(cells)} field{'s' * (len(cells) > 1)} and the header "
            f"{len(names)}, {fix}"
        )


def is_total(cell: object) -> bool:
    return isinstance(cell, str) and bool(_TOTAL.fullmatch(cell))


def _check_totals(table: Table, last: Row) -> None:
    for cell in last.cells:
        if is_total(cell) and len(table.rows) > 1:
            raise ValueError(
                f"row {last.number} is labelled {cell!r}, so it looks like a sum and not like "
                "data. Delete the row, or change its label"
            )
