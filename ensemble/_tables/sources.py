"""Turn a path, a DataFrame or a dict into columns."""

import contextlib
import itertools
import os
import warnings
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import numpy as np

from ensemble._tables.columns import Column, holds_text
from ensemble._tables.delimited import read_delimited
from ensemble._tables.layout import counts_rows
from ensemble._tables.numerals import marks_of, tidy
from ensemble._tables.workbook import read_workbook

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def columns_of(source: Any) -> list[Column]:
    """The columns of a table, with distinct names and one length."""
    if isinstance(source, str | os.PathLike):
        return _from_file(os.fspath(source))
    if not hasattr(source, "items") or getattr(source, "ndim", 2) != 2:
        raise TypeError(
            f"A table must be a file's path, a DataFrame or a dict of columns, not {source!r:.60}."
        )
    return _from_memory(source)


def _from_file(file: str) -> list[Column]:
    try:
        content = Path(file).expanduser().read_bytes()
        if content.startswith(_OLD_EXCEL):
            raise ValueError("it is an .xls file, or has a password. Save it as plain .xlsx or CSV")
        is_zip = content.startswith(_ZIP)
        table, separator = (read_workbook(content), "") if is_zip else read_delimited(content)
    except OSError as error:
        raise type(error)(f"Cannot read {file}: {error.strerror or error}.") from None
    except ValueError as error:
        raise ValueError(f"Cannot read {file}: {error}.") from error.__cause__

    text = {name: holds_text(cells) for name, cells in table.columns.items()}
    numeric = (c for name, c in table.columns.items() if not text[name] and isinstance(c, list))
    marks = marks_of(itertools.chain.from_iterable(numeric), semicolons=separator == ";")
    columns = [
        Column(name, cells, table.rows, file, marks, text[name])
        for name, cells in table.columns.items()
    ]
    if _ends_with_sums([column for column in columns if not column.is_label]):
        table.doubts.append(
            f"row {table.rows[-1]} is the sum of the rows above it, and is read as data. "
            "If it is a total, delete it"
        )
    if table.row_names and not counts_rows(table.row_names):
        name = "row_name"
        while name in table.columns:
            name += "_"
        columns.insert(0, Column(name, table.row_names, table.rows, file, marks, True))
    for doubt in table.doubts:
        warnings.warn(f"{file}: {doubt}.", UserWarning, stacklevel=4)
    return columns


def _ends_with_sums(columns: list[Column]) -> bool:
    def ends_with_sum(column: Column) -> bool:
        values = column.numbers(gaps=True)
        above, last = values[:-1], values[-1]
        return bool(len(above) > 2 and last and np.isclose(np.nansum(above), last, 1e-6, 0))

    with contextlib.suppress(ValueError):  # A bad cell is reported when its column is used.
        return bool(columns) and all(map(ends_with_sum, columns))
    return False


def _from_memory(source: Any) -> list[Column]:
    import pandas as pd

    given = [(tidy(str(name)), column, False) for name, column in source.items()]
    rows = source.index if isinstance(source, pd.DataFrame) else None
    # After set_index("m") the values of m are still meant, and any other index is a label.
    for name in () if rows is None else rows.names:
        if rows is not None and name not in (None, "member") and name not in source.columns:
            given.append((tidy(str(name)), rows.get_level_values(name), True))

    columns: dict[str, Column] = {}
    for name, column, is_index in given:
        if name in columns:
            raise ValueError(f"The column {name!r} appears twice. Give it once.")
        cells = _cells(name, column)
        texts = cells if isinstance(cells, list) else []
        # Digits that are given as text, such as the plot "007", are meant as text.
        digits = all(isinstance(c, str) and c.isdecimal() for c in texts if c is not None)
        is_label = is_index or (
            bool(texts)
            and (digits or holds_text([c if isinstance(c, Hashable) else str(c) for c in texts]))
        )
        index = range(len(cells)) if rows is None else rows
        columns[name] = Column(name, cells, index, "", marks_of(texts), is_label)
    if len({len(column.cells) for column in columns.values()}) > 1:
        lengths = ", ".join(f"{name} has {len(column.cells)}" for name, column in columns.items())
        raise ValueError(f"The columns must have one length, but {lengths}.")
    return list(columns.values())


def _cells(name: str, column: Any) -> Any:
    """An array of real numbers with a row on its first axis, or else a list of cells."""
    import pandas as pd

    try:
        array = np.atleast_1d(np.asanyarray(column))
        if array.dtype.kind == "O" and array.size and np.ndim(array.flat[0]):
            array = np.array(array.tolist())
    except ValueError:
        raise ValueError(f"The rows of the column {name!r} must all have one shape.") from None
    if array.dtype.kind in "biuf":
        return np.ma.filled(array.astype(float), np.nan) if np.ma.is_masked(array) else array
    if array.ndim > 1:
        raise ValueError(f"The arrays in the column {name!r} must hold real numbers.")
    # Not `array`, in which NumPy has made text of any numbers that stand beside text.
    cells = pd.Series(column if isinstance(column, list | tuple) else array).astype(object)
    return [
        None if gap else cell.strip() if isinstance(cell, str) else cell
        for cell, gap in zip(cells, cells.isna(), strict=True)
    ]
