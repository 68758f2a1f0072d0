"""Check a table of observations, and sort it by time."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ensemble._names import spelled, unknown
from ensemble._tables import Column, columns_of, matched
from ensemble._tables.numerals import tidy
from ensemble.fitting._screening import doubt_of_codes, doubt_of_pooling
from ensemble.fitting._times import (
    doubt_of_clock,
    doubt_of_digits,
    doubt_of_restart,
    time_column,
    times_in,
)
from ensemble.model import Model


@dataclass(frozen=True, eq=False)
class Observations:
    """`values(row, series)` at rising times `t`, which may repeat. A missing value is NaN."""

    t: np.ndarray
    series: list[str]
    values: np.ndarray
    log: bool
    origin: str
    """The date of time zero, if the times were dates."""
    doubts: tuple[str, ...]
    sources: dict[str, Any]
    """The keywords that pick these observations from the table."""

    @property
    def seen(self) -> np.ndarray:
        return ~np.isnan(self.values)

    def scaled(self, values: np.ndarray) -> np.ndarray:
        """`values` on the scale on which residuals are taken."""
        with np.errstate(all="ignore"):
            return np.log(values) if self.log else values

    @property
    def size(self) -> float:
        """What a residual is large or small against."""
        return 1.0 if self.log else float(np.nanmean(np.abs(self.values))) or 1.0

    def autocorrelation(self, residual: np.ndarray, series: int) -> tuple[float, int]:
        """That of one column of `residual` at lag 1, over its mean at each time; and how many."""
        seen = self.seen[:, series]
        time = np.unique(self.t[seen], return_inverse=True)[1]
        means = np.bincount(time, residual[seen, series] / self.size) / np.bincount(time)
        # Not centred: a series that lies wholly to one side of its fit counts too.
        return float(means[1:] @ means[:-1] / (means @ means or 1)), len(means)


class _Counts(NamedTuple):
    """The `values` of the model's series `name` that `column` holds in `rows`."""

    name: str
    column: Column
    rows: np.ndarray
    values: np.ndarray


def observations(
    model: Model,
    data: Any,
    scale: str,
    time: str | None = None,
    columns: Mapping[str, str] | Sequence[str] | None = None,
    series: str | None = None,
    value: str | None = None,
) -> Observations:
    """Return `data` checked, or say what is wrong with it and in which row."""
    if scale not in ("linear", "log"):
        raise unknown(scale, ("linear", "log"), "scale")
    if (series is None) != (value is None):
        raise ValueError(
            "series= and value= go together: the column that says what was counted, and the "
            "column of counts. Give both, or neither."
        )
    known = [*model.states, *model.observables]
    meanings = None if columns is None else _meanings(columns, known)
    table = {column.name: column for column in columns_of(data)}
    for column in table.values():
        if getattr(column.cells, "ndim", 1) != 1:
            raise ValueError(
                f"The column {column.name!r} must be a 1-D list, with one value for each row."
            )
    if time is None:
        taken = [*known, *(meanings or ()), *filter(None, [series, value])]
        time = time_column(list(table.values()), taken).name
    clock = _take(table, time)
    if series is None or value is None:
        counts = _wide(table, meanings, known)
    else:
        counts = _long(_take(table, series), _take(table, value), meanings, known)

    t, origin = times_in(clock)
    doubts = doubt_of_digits(clock, t) + doubt_of_restart(clock, t) + doubt_of_clock(clock, t)
    if not origin:
        doubts += doubt_of_codes(clock, np.arange(len(t)), t, nonnegative=False)
    for name, column, rows, values in counts:
        seen = ~np.isnan(values)
        for i in rows[seen & np.isnan(t[rows])][:1]:
            raise ValueError(f"The time is missing in {clock.place(i)}. Give it, or drop the row.")
        nonnegative = name in model.states and model.nonnegative
        doubts += doubt_of_codes(column, rows, values, nonnegative)
        doubts += doubt_of_pooling(list(table.values()), rows[seen], t[rows[seen]], known)
        for i in np.flatnonzero((values <= 0) & (scale == "log"))[:1]:
            raise ValueError(
                f"{name!r} is {values[i]:g} in {clock.place(rows[i])} (t = {t[rows[i]]:.10g}), and "
                "a log scale needs values above zero. Use the linear scale, or mark it as missing "
                "(NaN)."
            )
    sources = {"time": clock.name, "columns": meanings, "series": series, "value": value}
    return Observations(
        *_by_time(counts, t), scale == "log", origin, tuple(dict.fromkeys(doubts)), sources
    )


def _meanings(columns: Mapping[str, str] | Sequence[str], known: list[str]) -> dict[str, str]:
    """The model's name for each of the user's."""
    if isinstance(columns, str):
        columns = [columns]
    if not isinstance(columns, Collection) or not len(columns):
        raise ValueError(
            'columns must say what each column observes, as in columns={"Hare": "x"}, '
            f"not {columns!r:.60}."
        )
    pairs = columns.items() if isinstance(columns, Mapping) else ((c, c) for c in columns)
    return {str(ours): _one_of(theirs, known, "state or observable") for ours, theirs in pairs}


def _one_of(name: object, known: Collection[str], what: str) -> str:
    if (found := spelled(tidy(str(name)), known)) is None:
        raise unknown(name, known, what)
    return found


def _take(table: dict[str, Column], name: str) -> Column:
    """Remove a column from those that are still unused."""
    return table.pop(_one_of(name, table, "column"))


def _wide(
    table: dict[str, Column], meanings: dict[str, str] | None, known: list[str]
) -> list[_Counts]:
    """The counts in a table with a column for each series."""
    if meanings is not None:
        chosen = [(name, _take(table, source)) for source, name in meanings.items()]
    else:
        for column in table.values():
            if not column.is_label and spelled(column.name, known) is None:
                raise ValueError(
                    f"{unknown(column.name, known, 'column')} Say which columns to fit, as in "
                    f"columns={{{column.name!r}: {known[0]!r}}} (--columns in the command). If "
                    "each row is one count of one species, give series= and value=."
                )
        named, _ = matched(list(table.values()), known, "column")
        chosen = [(_one_of(name, known, "column"), table.pop(c.name)) for name, c in named.items()]
    if not chosen:
        raise ValueError(
            f"The data hold only times. Add a column of numbers for any of: {', '.join(known)}."
        )
    return [_Counts(name, c, np.arange(len(c.cells)), c.numbers(gaps=True)) for name, c in chosen]


def _long(
    series: Column, value: Column, meanings: dict[str, str] | None, known: list[str]
) -> list[_Counts]:
    """The counts in a table with a row for each count."""
    labels, values = series.labels(), value.numbers(gaps=True)
    for i in np.flatnonzero((labels == "") & ~np.isnan(values))[:1]:
        raise ValueError(
            f"The column {series.name!r} is empty in {series.place(i)}. Say what was counted."
        )
    present = [label for label in dict.fromkeys(labels) if label]
    if meanings is None:
        for label in present:
            if spelled(label, known) is None:
                raise ValueError(
                    f"{unknown(label, known, 'series')} Say which of those in {series.name!r} to "
                    f"fit, as in columns={{{label!r}: {known[0]!r}}} (--columns in the command)."
                )
        meanings = _meanings(present, known) if present else {}
    # "Hare" and "hare" are one species, unless both are given a meaning.
    meant = {label: spelled(label, meanings) for label in present}
    counts = []
    for source, name in meanings.items():
        rows = np.flatnonzero(np.isin(labels, [k for k in present if meant[k] == source]))
        if not len(rows):
            raise unknown(source, present, f"value of {series.name!r}:")
        counts.append(_Counts(name, value, rows, values[rows]))
    return counts


def _by_time(counts: list[_Counts], t: np.ndarray) -> tuple[np.ndarray, list[str], np.ndarray]:
    """Rising times, the series, and their values. Each replicate of a time gets its own row."""
    import pandas as pd

    if not counts:
        raise ValueError("The data have no rows. Add some.")
    names = list(dict.fromkeys(count.name for count in counts))
    cells = pd.concat(
        pd.DataFrame({"t": t[rows], "series": names.index(name), "value": values})
        for name, _, rows, values in counts
    ).dropna(subset="t")
    cells["replicate"] = cells.groupby(["t", "series"]).cumcount().to_numpy()
    wide = cells.pivot(index=["t", "replicate"], columns="series", values="value").sort_index()
    values = wide.reindex(columns=range(len(names))).to_numpy(float, copy=True)
    return wide.index.get_level_values("t").to_numpy(float, copy=True), names, values
