"""With which parameters does an outcome rise or fall, over whole ranges?"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy import stats

from ensemble.compiler.notices import warn
from ensemble.outcomes import Outcome
from ensemble.outcomes._noise import described
from ensemble.runner import limits
from ensemble.space import table
from ensemble.variance._study import CONFIDENCE, Study, with_interval

_SPARE_RUNS = 8  # Beyond one for each name. With fewer, an interval means little.
_NOTHING_LEFT = 1e-20  # A share of the ranks' variance that is only rounding.
_MOST_BINS, _FEWEST_IN_BIN = 10, 8  # For the trend of an outcome along one name.
_FALSE_ALARM = 1e-3  # The chance that sampling alone makes a monotone outcome seem to turn.
_PLAIN_TURN = 0.05  # Of the outcome's ranks. A smaller rise or fall does not mislead.


def prcc(
    outcome: Outcome, n: int, ranges: Mapping[str, Any] | None = None, seed: int = 0, **named: Any
) -> xr.Dataset:
    """Partial rank correlation coefficients of an outcome, from a Latin hypercube sample.

    Each is the correlation between the ranks of one name and of the outcome, once the linear
    effects of the other names' ranks are removed from both. It suits an outcome that only rises or
    only falls with each name, and the call warns where it plainly does both. Failed runs, solver
    error and changes of equilibrium are treated as in `sobol`.

    Args:
        outcome: one of `ensemble.outcomes`, or an `Outcome` of your own.
        n: the number of runs. Try 1,000.
        ranges: a dict of ranges, for names such as "A[0,1]", "n", "seed" or "store".
        seed: fixes the sample.
        **named: `name=(low, high)` for parameters or starting values, which vary independently
            and uniformly; and `progress` and the like, as in every call over a space.

    Returns:
        `prcc(wrt)`, from -1 to 1, and `prcc_low` and `prcc_high`, which bound a 95% interval.
        `monotone(wrt)` is false where the outcome was seen both to rise and to fall. The outcome's
        own dimensions come first. A coefficient is NaN where the outcome is constant, or where
        the other names account for its ranks entirely.

    >>> from ensemble import Model
    >>> model = Model(lambda t, y, p: p.a - p.b * y, {"x": 1.0}, {"a": 1.0, "b": 1.0})
    >>> level = Outcome(model, lambda v: v["a"] / v["b"])
    >>> prcc(level, 1000, a=(1, 2), b=(1, 2)).prcc.values.round(1).tolist()
    [1.0, -1.0]
    """
    study = Study("prcc", outcome, n, ranges, seed, named)
    names, size = list(study.spans), study.n
    if size < (fewest := len(names) + _SPARE_RUNS):
        raise ValueError(f"n is {size}, too few for these ranges. Use {fewest} or more; try 1000.")
    limits.check_memory(size, 64 * size * len(names))
    low, high = np.array(list(study.spans.values())).T
    sample = low + (high - low) * stats.qmc.LatinHypercube(len(names), rng=study.seed).random(size)
    runs = study.run(table(dict(zip(names, sample.T, strict=True))), size)

    inputs = _ranks(sample)
    found = np.full((3, len(runs.varies), len(names)), np.nan)
    turns = np.zeros(found.shape[1:], bool)
    outputs = _ranks(runs.values[:, runs.varies])
    for i in range(len(names) if runs.varies.any() else 0):
        others = np.linalg.qr(np.delete(inputs, i, 1)).Q
        x, y = (ranks - others @ (others.T @ ranks) for ranks in (inputs[:, [i]], outputs))
        found[:, runs.varies, i] = _correlations(x, y, (others**2).sum(1, keepdims=True))
        turns[runs.varies, i] = _rises_and_falls(y[np.argsort(sample[:, i])], len(names))
    if turns.any():
        listed = ", ".join(repr(names[i]) for i in np.flatnonzero(turns.any(0)))
        warn(
            f"prcc: {described(outcome, turns.sum(1) > 0)} is not monotone in {listed}: it both "
            "rises and falls, so a coefficient can be near zero although the effect is large. "
            "Use sobol, or narrow the ranges."
        )
    variables = with_interval("prcc", f"PRCC of {outcome._name}", found)
    variables["monotone"] = ~turns, "whether no turn of the outcome was seen"
    return study.labelled(runs, size, variables)


def _ranks(columns: np.ndarray) -> np.ndarray:
    """Centred, and as shares of the sample. Equal values share their mean rank."""
    return np.asarray((stats.rankdata(columns, axis=0) - 0.5) / len(columns) - 0.5)


def _correlations(x: np.ndarray, y: np.ndarray, leverage: np.ndarray) -> np.ndarray:
    """The correlation of the residuals `x` with each column of `y`, and the ends of its interval.

    The interval is the jackknife's, on Fisher's z scale. The textbook variance of z, 1 / (n - 3 -
    others), holds for normal residuals, and is too small for the ranks of a strong effect.
    """
    n = len(x)
    # Leaving a run out of the regressions takes this much from each sum of products.
    weight = 1 / (1 - 1 / n - leverage)
    products = x * y, x * x, y * y
    xy, xx, yy = (np.vstack([p.sum(0), p.sum(0) - weight * p]) for p in products)
    with np.errstate(all="ignore"):
        r = np.where(yy > _NOTHING_LEFT * n, xy / np.sqrt(xx * yy), 0).clip(-1, 1)
        z = np.arctanh(r * (1 - np.finfo(float).eps))
    reach = stats.t.ppf((1 + CONFIDENCE) / 2, n - 1) * np.sqrt((n - 1) * z[1:].var(0))
    low, high = np.tanh([z[0] - reach, z[0] + reach])
    ends = [r[0], np.minimum(low, r[0]), np.maximum(high, r[0])]
    return np.where(yy[0] > _NOTHING_LEFT * n, ends, np.nan)


def _rises_and_falls(y: np.ndarray, n_names: int) -> np.ndarray:
    """For each column, whether its means over successive bins of rows both rise and fall."""
    count = min(_MOST_BINS, len(y) // _FEWEST_IN_BIN)
    if count < 3:
        return np.zeros(y.shape[1], bool)
    bins = np.array_split(y, count)
    means = np.array([rows.mean(0) for rows in bins])
    variances = np.array([rows.var(0, ddof=1) / len(rows) for rows in bins])
    earlier, later = np.triu_indices(count, 1)
    change = means[later] - means[earlier]
    # Bonferroni's correction, for every pair of bins and every name.
    critical = stats.t.isf(_FALSE_ALARM / (len(change) * n_names), 2 * len(bins[-1]) - 2)
    least = np.maximum(critical * np.sqrt(variances[earlier] + variances[later]), _PLAIN_TURN)
    return np.asarray((change > least).any(0) & (change < -least).any(0))
