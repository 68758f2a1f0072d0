"""How much of an outcome's variance does each parameter cause?"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy import stats

from ensemble.outcomes import Outcome
from ensemble.runner import limits
from ensemble.space import Space, table
from ensemble.variance._study import CONFIDENCE, Study, with_interval

_RESAMPLES = 999
_BATCH_NUMBERS = 1 << 20


def sobol(
    outcome: Outcome, n: int, ranges: Mapping[str, Any] | None = None, seed: int = 0, **named: Any
) -> xr.Dataset:
    """Share an outcome's variance among names that vary independently and uniformly.

    It takes `n * (names + 2)` runs. If any has no value, that is an error: leaving it out would
    bias every index. It warns if the outcome is at an equilibrium, and the chosen one changes its
    set of states or jumps to another branch within the ranges.

    Args:
        outcome: one of `ensemble.outcomes`, or an `Outcome` of your own.
        n: the size of the base sample, rounded up to a power of two. Try 1,024.
        ranges: a dict of ranges, for names such as "A[0,1]", "n", "seed" or "store".
        seed: fixes the sample and the intervals.
        **named: `name=(low, high)` for parameters or starting values; and `progress` and the
            like, as in every call over a space.

    Returns:
        `first_order(wrt)`, the share that a name causes alone, and `total_order(wrt)`, with its
        interactions; for each, `_low` and `_high` bound a 95% bootstrap interval. Sampling error
        can put them a little outside 0 to 1. Also the outcome's `mean` and `variance`. The
        outcome's own dimensions come first. Where it is constant, or varies only by the solver's
        error, the indices are NaN.

    >>> from ensemble import Model
    >>> model = Model(lambda t, y, p: p.a + 2 * p.b - y, {"x": 1.0}, {"a": 1.0, "b": 1.0})
    >>> inflow = Outcome(model, lambda v: v["a"] + 2 * v["b"])
    >>> sobol(inflow, 1024, a=(0, 1), b=(0, 1)).first_order.values.round(2).tolist()
    [0.2, 0.8]
    """
    study = Study("sobol", outcome, n, ranges, seed, named)
    if study.n < 8:
        raise ValueError(
            f"n is {study.n}, too few to estimate a variance. Use 8 or more; try 1024."
        )
    size, d = 1 << (study.n - 1).bit_length(), len(study.spans)
    runs = study.run(_design(study.spans, size, seed), 2 * size)

    outputs = runs.values.T.reshape(-1, d + 2, size)
    indices = np.full((2, 3, len(outputs), d), np.nan)
    for i in np.flatnonzero(runs.varies):
        indices[:, :, i] = _indices(outputs[i], seed)
    variables = {
        **with_interval("first_order", "first-order Sobol index", indices[0]),
        **with_interval("total_order", "total-order Sobol index", indices[1]),
        "mean": (outputs[:, :2].mean((1, 2)), f"mean of {outcome._name}"),
        "variance": (outputs[:, :2].var((1, 2)), f"variance of {outcome._name}"),
    }
    return study.labelled(runs, size, variables)


def _design(spans: Mapping[str, tuple[float, float]], n: int, seed: int) -> Space:
    """Saltelli's blocks: A, B, and then for each name A with that name's column from B."""
    d = len(spans)
    limits.check_memory(n * (d + 2), 24 * n * (d + 2) * d)
    a, b = stats.qmc.Sobol(2 * d, bits=64, rng=seed).random(n).T.reshape(2, d, n)
    columns = {}
    for i, (name, (low, high)) in enumerate(spans.items()):
        unit = np.concatenate([a[i], b[i], *(b[i] if j == i else a[i] for j in range(d))])
        columns[name] = low + (high - low) * unit
    return table(columns)


def _indices(blocks: np.ndarray, seed: int) -> np.ndarray:
    """One output's indices, on (order; estimate, low, high; name)."""
    d, n = len(blocks) - 2, blocks.shape[1]
    spread = np.ptp(blocks[:2])
    # Squares must not overflow; and SciPy needs two names, so A again stands for an idle one.
    blocks = np.vstack([blocks, blocks[:1]] if d == 1 else [blocks]) / spread

    def statistic(rows: np.ndarray, axis: int = -1) -> np.ndarray:
        a, b, *mixed = blocks[:, np.atleast_2d(rows).astype(int)]
        found = stats.sobol_indices(func={"f_A": a, "f_B": b, "f_AB": np.stack(mixed)}, n=n)
        both = np.reshape([found.first_order, found.total_order], (2, *rows.shape[:-1], -1))
        return np.moveaxis(both[..., :d], -1, 1)

    rows = np.arange(n)
    low, high = stats.bootstrap(
        (rows,),
        statistic,
        n_resamples=_RESAMPLES,
        batch=max(1, _BATCH_NUMBERS // blocks.size),
        vectorized=True,
        confidence_level=CONFIDENCE,
        method="percentile",
        rng=np.random.default_rng(seed),
    ).confidence_interval
    return np.stack([statistic(rows), low, high], axis=1)
