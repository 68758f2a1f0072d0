"""A stability map with a delay on one core, against NumPy's eigenvalues of collocation matrices."""

import os
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

import ensemble as en
from benchmarks.timing import Row, alone, timed

_K, _DEATH = 6.0, 0.5
_CLOSE = 1e-6  # NumPy gets the coarsest collocation whose leading roots are this near to ours.


def _gestation_rates(t: Any, y: Any, p: Any, past: Any) -> Any:
    def eaten(prey: Any, predator: Any) -> Any:
        return (1 - p.m) * prey * predator / (1 + (1 - p.m) * prey)

    return y[0] * (1 - y[0] / _K) - eaten(*y), eaten(*past[0]) - _DEATH * y[1]


def _collocation_matrices(points: np.ndarray, m: np.ndarray, tau: np.ndarray, degree: int) -> Any:
    prey, predator = points.T
    by_prey = (1 - m) * predator / (1 + (1 - m) * prey) ** 2
    by_predator = (1 - m) * prey / (1 + (1 - m) * prey)
    nodes = chebyshev.chebpts2(degree + 1)[::-1]
    coefficients = np.linalg.inv(chebyshev.chebvander(nodes, degree))
    slopes = chebyshev.chebvander(nodes, degree - 1) @ chebyshev.chebder(coefficients)
    matrices = np.kron(slopes, np.eye(2)) * (2 / tau)[:, None, None]
    matrices[:, :2] = 0
    matrices[:, 0, 0], matrices[:, 0, 1] = 1 - 2 * prey / _K - by_prey, -by_predator
    matrices[:, 1, 1], matrices[:, 1, -2], matrices[:, 1, -1] = -_DEATH, by_prey, by_predator
    return matrices


def _maps(side: int) -> list[Row]:
    """NumPy is given the equilibria and the matrices, and only its `eigvals` is timed."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:1])
    start, params = {"prey": 1.0, "predator": 0.5}, {"m": 0.6, "tau": 1.0}
    model = en.Model(_gestation_rates, start, params, delays=["tau"])
    over = en.grid(m=np.linspace(0, 0.95, side), tau=np.linspace(0.1, 10, side))
    _, ours = timed(lambda: en.stability_map(model, over, devices="cpu", progress=False))

    listed = en.equilibria(model, over, progress=False).stack(one=("m", "tau", "slot"))
    listed = listed.isel(one=listed.equilibrium.notnull().all("state").values)
    given = listed.equilibrium.values.T, listed.m.values, listed.tau.values
    leading = listed.eigenvalues_real.values[0]
    for degree in range(4, 64, 2):
        matrices = _collocation_matrices(*given, degree)
        if np.abs(np.linalg.eigvals(matrices[::23]).real.max(1) - leading[::23]).max() <= _CLOSE:
            break
    roots, theirs = timed(lambda: np.linalg.eigvals(matrices))
    theirs |= {
        "degree": degree,
        "difference": np.abs(roots.real.max(1) - leading).max(),
        "over_ours": theirs["warm_s"] / ours["warm_s"],
    }
    work = {"work": f"{side} x {side} map"}
    return [{**work, "method": "ensemble", **ours}, {**work, "method": "numpy eigvals", **theirs}]


def run(quick: bool) -> list[Row]:
    rows: list[Row] = alone(_maps, 50 if quick else 200)
    return rows
