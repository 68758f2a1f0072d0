"""Read the body of a long text file in one pass, if it is as regular as its first rows.

This never refuses a file or reads it in a new way. At anything irregular it gives up, and the
file is read cell by cell, which can name the place.
"""

import io
import itertools
import warnings
from typing import Any

import numpy as np

from ensemble._tables.columns import holds_text
from ensemble._tables.layout import Table, are_row_names, is_total
from ensemble._tables.numerals import MISSING, is_missing, proven_marks, tidy

_GAPS = sorted({spelling for gap in MISSING for spelling in (gap, gap.upper(), gap.title(), "NaN")})


def extended(head: Table, body: str, separator: str) -> Table | None:
    """The table that begins as `head`. `body` is its text, from the first row of data."""
    numeric = [bool(name) and not holds_text(head.columns[name]) for name in head.fields]
    sample = (head.columns[name] for name in itertools.compress(head.fields, numeric))
    marks = proven_marks(itertools.chain.from_iterable(sample))
    if len(marks) > 1 or "\0" in body or not any(numeric):
        return None
    columns = _parsed(body, separator, numeric, next(iter(marks), "."))
    if columns is None:
        return None
    numbers = list(itertools.compress(columns, numeric))
    # Between semicolons, 1.234 is a fraction only if another number proves it.
    unproved = separator == ";" and not marks
    if any(c.dtype.kind not in ("iu" if unproved else "iuf") or np.isinf(c).any() for c in numbers):
        return None
    if np.isnan(numbers).all(0).any():  # perhaps a blank row, or a comment
        return None

    first = head.rows[0]
    table = Table({}, range(first, first + len(numbers[0])), None, head.doubts, head.fields)
    separators = body.count(separator)
    for i, (name, column) in enumerate(zip(head.fields, columns, strict=True)):
        if numeric[i]:
            table.columns[name] = column
            continue
        separators -= "".join(column).count(separator)
        cells = list(map(tidy, column))
        # A column that begins with gaps may turn out to hold numbers.
        late = name and all(map(is_missing, head.columns[name])) and not holds_text(cells)
        if late or is_total(cells[-1]):
            return None
        if name:
            table.columns[name] = cells
        elif i == 0 and head.row_names and are_row_names(cells):
            table.row_names = cells
        elif any(cells):
            return None
    # pandas fills up a short row without a word, which leaves a gap in the last column.
    gaps = np.isnan(columns[-1]) if numeric[-1] else columns[-1] == ""
    counted = separators == len(table.rows) * (len(head.fields) - 1)
    return (
        table if not gaps.any() or (counted and not (separator == " " and "  " in body)) else None
    )


def _parsed(body: str, separator: str, numeric: list[bool], mark: str) -> list[Any] | None:
    import pandas as pd

    # Before pandas 3.1, the default can be off in the last digit.
    is_old = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
    exact: dict[str, Any] = {"float_precision": "round_trip"} if is_old else {}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # The caller checks types.
            frame = pd.read_csv(
                io.BytesIO(body.encode()),
                sep=separator,
                decimal=mark,
                header=None,
                dtype={i: object for i, is_numeric in enumerate(numeric) if not is_numeric},
                na_values={i: _GAPS for i, is_numeric in enumerate(numeric) if is_numeric},
                keep_default_na=False,
                skipinitialspace=True,
                skip_blank_lines=False,
                engine="c",
                **exact,
            )
    except ValueError:
        return None
    return [frame[i].to_numpy() for i in frame] if frame.shape[1] == len(numeric) else None
