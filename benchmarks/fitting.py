"""`fit` on a noisy cycling series: does the search find the minimum, and do its intervals cover?

The first repeats search with no guess. One ends in a wrong minimum if a descent from the true
values gets lower. Coverage depends only on the minimum, so it is measured by such descents, which
are cheap. Every repeat of every case has its own noise.
"""

import json
import time
import warnings

import numpy as np
import xarray as xr
from scipy import stats

import ensemble as en
from benchmarks.timing import Row, alone
from ensemble import models

TRUTH = {"omega": 0.03, "alpha2": 0.5, "beta2": 0.3}  # A stable cycle.
FREE = {"omega": (0.001, 0.5), "alpha2": (0.05, 3.0), "beta2": (0.02, 2.0)}
TIMES = np.linspace(0, 400, 101)
# The scale, the standard deviation of the noise on it, and the states observed.
CASES = (
    ("linear", 0.02, ["u1", "u2", "u3"]),
    ("log", 0.2, ["u1", "u2", "u3"]),
    ("log", 0.2, ["u3"]),
)
_SAME_LOSS = 1e-6


def _covers(found: xr.Dataset) -> np.ndarray:
    reach = stats.t.ppf(0.975, int(found.residual.count()) - len(TRUTH)) * found.standard_error
    return (abs(found.estimate - list(TRUTH.values())) < reach).values


def _measure(case: int, searches: int, repeats: int) -> Row:
    scale, noise, states = CASES[case]
    true = models.stage_competition.replace(TRUTH)
    clean = en.simulate(true, t=TIMES).trajectory.sel(state=states).values
    # The model's own values are one of the starts, so they must be no guess either.
    blind = models.stage_competition.replace({name: high for name, (_, high) in FREE.items()})
    covered, seconds, wrong, warned = [], [], 0, 0
    for seed in range(repeats):
        errors = np.random.default_rng([case, seed]).normal(0, noise, clean.shape)
        noisy = clean * np.exp(errors) if scale == "log" else clean + errors
        data = {"t": TIMES, **dict(zip(states, noisy.T, strict=True))}
        with warnings.catch_warnings(action="ignore"):
            if seed < searches:
                start = time.perf_counter()
                found = en.fit(blind, data, FREE, scale, seed=seed)
                seconds.append(time.perf_counter() - start)
            nearest = en.fit(true, data, FREE, scale, starts=1)
        covered.append(_covers(nearest))
        if seed < searches:
            wrong += bool(found.loss > nearest.loss * (1 + _SAME_LOSS))
            warned += bool(json.loads(found.warnings))
    row: Row = {"scale": scale, "observed": " ".join(states), "repeats": repeats}
    for name, hits in zip(TRUTH, np.sum(covered, 0), strict=True):
        low, high = stats.binomtest(int(hits), repeats).proportion_ci()  # Clopper-Pearson, 95%
        row |= {f"covers_{name}": hits / repeats, f"{name}_low": low, f"{name}_high": high}
    return row | {
        "searches": searches,
        "wrong_minimum": wrong,
        "warned": warned,
        "first_s": seconds[0],
        "warm_s": np.median(seconds[1:]),
    }


def run(quick: bool) -> list[Row]:
    # 1,000 repeats measure a coverage of 95% to within 1.5 points.
    sizes = (3, 20) if quick else (20, 1000)
    return [alone(_measure, case, *sizes) for case in range(len(CASES))]
