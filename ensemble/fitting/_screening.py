"""Signs that a table does not mean what a fit would take it to mean."""

import re
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from ensemble._tables import Column

_MISSING_CODES = [-99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -99999, -999999]
_HIGH_CODES = [999, 9999, 99999, 999999]
_APART = 5  # A code is so many times as far from zero as any real value on its side.
_SPECIES = re.compile(r"(species|spp?|taxon|taxa|organism)([\W_].*)?", re.IGNORECASE)
_REPLICATE = re.compile(r"(rep|repl|replicate|replication|repeat)s?([\W_].*)?", re.IGNORECASE)


def doubt_of_codes(
    column: Column, rows: np.ndarray, values: np.ndarray, nonnegative: bool
) -> Iterator[str]:
    """Find numbers that stand for "missing". `values` are those of `column` in `rows`."""

    def message(suspect: np.ndarray) -> str:
        i = suspect.argmax()
        return (
            f"The column {column.name!r} holds {values[i]:g} in {column.place(rows[i])}, which "
            "looks like a code for a missing value. If so, leave such cells empty, or write NA."
        )

    low, high = np.isin(values, _MISSING_CODES), np.isin(values, _HIGH_CODES)
    rest = values[~low & ~high & ~np.isnan(values)]
    if low.any() and values[low].min() < _APART * rest.min(initial=0):
        raise ValueError(message(low))
    if high.any() and len(rest) and values[high].max() > _APART * np.abs(rest).max():
        yield message(high)
    # Noise can take a count below zero, but not always to the same whole number.
    negative = np.unique(values[values < 0])
    if nonnegative and len(negative) == 1 and negative[0] % 1 == 0:
        yield message(values < 0)


def doubt_of_pooling(
    unused: Sequence[Column], rows: np.ndarray, t: np.ndarray, known: Collection[str]
) -> Iterator[str]:
    """Find a column that sorts one series' `rows`, at times `t`, into groups that may differ."""
    n_times = len(np.unique(t))
    for column in unused:
        if n_times == len(t) and not column.is_label and not _SPECIES.fullmatch(column.name):
            continue
        labels = column.labels()[rows]
        groups = sorted(set(labels) - {""})
        pairs = {pair for pair in zip(t, labels, strict=True) if pair[1]}
        # Most groups occur at most times. A column of notes or of other counts has no such order.
        crossed = len(pairs) > max(len({time for time, _ in pairs}), n_times * len(groups) / 2)
        of_species = len(groups) > 1 and bool(_SPECIES.fullmatch(column.name))
        of_series = len({g.casefold() for g in groups} & {name.casefold() for name in known}) > 1
        if not (crossed or of_species or of_series) or _REPLICATE.fullmatch(column.name):
            continue
        listed = ", ".join(f"{group!r:.40}" for group in groups[:4]) + ", ..." * (len(groups) > 4)
        which = "Rows that share a time" if crossed else "The rows"
        cause = f"{which} differ in the column {column.name!r} ({listed})"
        fix = f"give series={column.name!r} and value= (--series and --value in the command)"
        if of_series and (crossed or of_species):
            raise ValueError(f"{cause}, which names the model's series. To read them so, {fix}.")
        yield (
            f"{cause}, and are pooled as replicates of one series. If they are different species, "
            f"{fix}. If they are different experiments, fit each alone. If they are replicates, "
            "name that column 'replicate'."
        )
