"""All the characteristic roots to the right of a line, by the steps of `characteristic`.

That module seeks a given number of roots, however far left. Continuation needs every root that
is unstable or nearly so, however many, and none of the others, which are costly to confirm.
"""

import numpy as np

from ensemble.numerics import characteristic as steps


def roots_beyond(
    matrices: np.ndarray, lags: np.ndarray, floor: np.ndarray, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """The roots with Re z > `floor`, leading first, and the size of the balanced matrices.

    `matrices` and `lags` are as in `rightmost_roots`. Each row is filled up with its `floor`.
    It is NaN if the roots are in doubt, or if there are `most` or more.
    """
    matrices = np.moveaxis(matrices, 0, -1).astype(float, order="C")
    lags = np.vstack([np.zeros(len(lags)), lags.T])
    instant = (lags == 0)[:, None, None]
    matrices = np.concatenate([[(matrices * instant).sum(0)], (matrices * ~instant)[1:]])
    roots, size = np.empty((len(floor), most), complex), np.empty(len(floor))
    if not len(floor):
        return roots, size
    with np.errstate(all="ignore"):
        for which in steps._alike(matrices != 0):
            blocks = list(steps._blocks(steps._Equations(matrices, lags).take(which)))
            found = np.hstack([_of_block(block, floor[which], most) for block in blocks])
            leading = np.sort(found, axis=1)[:, : -most - 1 : -1]  # Any NaN comes first.
            known = ~np.isnan(leading[:, 0]) & (leading[:, -1].real <= floor[which])
            roots[which] = np.where(known[:, None], leading, np.nan)
            size[which] = np.max([block.radius() for block in blocks], 0)
    return roots, size


def _of_block(block: steps._Equations, floor: np.ndarray, most: int) -> np.ndarray:
    terms, n, _, count = block.matrices.shape
    roots = np.tile(floor[:, None] + 0j, max(most, n))

    def keep(which: np.ndarray, values: np.ndarray) -> None:
        values, line = values[:, : roots.shape[1]], floor[which, None]
        roots[which, : values.shape[1]] = np.where(values.real > line, values, line)

    left = np.arange(count)
    if terms == 1:
        keep(left, steps._of_block(block, n, floor)[0])
        return roots
    for degree in steps._DEGREES:
        if not len(left) or degree > 2 * most:
            break
        if n + degree * len(steps._remembered(block)) > steps._MOST_ROWS:
            break
        entries = max((n * (degree + 1)) ** 2, steps._POINTS_PER_DEGREE * degree * n * n)
        batch, unfinished = max(1, steps._MOST_ENTRIES // entries), []
        for which in np.split(left, range(batch, len(left), batch)):
            values, error = steps._checked(block.take(which), degree, n + degree, floor[which])
            done = ~np.isnan(error) & ~(values[:, -1].real > floor[which])
            keep(which[done], values[done])
            unfinished.append(which[~done])
        left = np.concatenate(unfinished)
    roots[left] = np.nan
    return roots
