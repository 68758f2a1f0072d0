"""Excel workbooks: the one sheet that holds a table, with the values that were stored."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from ensemble._tables.layout import Row, Table, table_in
from ensemble._tables.numerals import tidy


def read_workbook(content: bytes) -> Table:
    """The table in an .xlsx file."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # of styles, which do not matter
            sheets, uncomputed = _sheets(content)
    except MemoryError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise ValueError("it is damaged, or no .xlsx file. Save it as .xlsx or CSV") from error
    # A sheet of notes is no rival to the table.
    tables = [
        name for name, rows in sheets.items() if name in uncomputed or any(r.numeric for r in rows)
    ]
    if len(tables) > 1:
        raise ValueError(
            f"several sheets hold numbers: {', '.join(map(repr, tables))}. Save the right one as a "
            "file of its own, or in Python pass pandas.read_excel(path, sheet_name=...)"
        )
    name = tables[0] if tables else max(sheets, key=lambda name: len(sheets[name]), default="")
    if name in uncomputed:
        raise ValueError(
            f"the formula in cell {uncomputed[name]} has no stored value. "
            "Open the file in a spreadsheet program, recalculate it and save it"
        )
    return table_in(sheets.get(name, []))


def _sheets(content: bytes) -> tuple[dict[str, list[Row]], dict[str, str]]:
    """Each visible sheet's rows, and the first cell of it whose formula was never computed."""
    from openpyxl import load_workbook

    values, formulas = (
        load_workbook(io.BytesIO(content), read_only=True, data_only=stored, keep_links=False)
        for stored in (True, False)
    )
    # Programs that cannot compute store 0 for each formula, and ask Excel to recalculate.
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        stale = re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml"))
    sheets: dict[str, list[Row]] = {}
    uncomputed: dict[str, str] = {}
    for sheet in values.worksheets:
        if sheet.sheet_state != "visible":
            continue
        rows = list(_typed_rows(formulas[sheet.title]))
        if any(_is_formula(value) for row in rows for value in row):
            sheet.reset_dimensions()
            stored = sheet.iter_rows(max_row=len(rows), max_col=max(map(len, rows)))
            for row, cells in zip(rows, stored, strict=True):
                for i in [i for i, value in enumerate(row) if _is_formula(value)]:
                    row[i] = cells[i].value
                    absent = row[i] is None and cells[i].data_type != "str"
                    if absent or (stale and row[i] == 0):
                        uncomputed.setdefault(sheet.title, cells[i].coordinate)
        plain = (Row(number, list(map(_plain, row))) for number, row in enumerate(rows, 1))
        sheets[sheet.title] = [row for row in plain if row.filled]
    return sheets, uncomputed


def _typed_rows(sheet: Any) -> Iterator[list[Any]]:
    """What was typed in each row, without the empty cells that only formatting adds at its end."""
    sheet.reset_dimensions()  # Some programs record too small a size, which would cut rows off.
    for row in sheet.iter_rows(values_only=True):
        filled, end = len(row) - row.count(None), 0
        while filled:
            filled, end = filled - (row[end] is not None), end + 1
        yield list(row[:end])


def _is_formula(value: object) -> bool:
    if isinstance(value, str):
        return value.startswith("=")
    return type(value).__name__ in ("ArrayFormula", "DataTableFormula")


def _plain(value: Any) -> Any:
    if isinstance(value, bool):
        return str(value).upper()  # as in a CSV file of the same sheet
    return tidy(value) if isinstance(value, str) else "" if value is None else value
