"""Descend from hundreds of starts at once, by projected Levenberg-Marquardt steps.

A start's own loss says little about the minimum below it, so ranking starts can pass over a narrow
basin, or one against a bound. Here every start descends for a while before any is dropped
(successive halving), and each step of them all is one batched integration.
"""

import numpy as np

from ensemble.fitting._problem import Problem

_STEPS = 8  # Between halvings: enough for most descents to reach the floor of their valley.
_FIRST_DAMPING = 0.1  # Of the largest curvature. Cautious, so that a start keeps to its basin.
_EASE, _STIFFEN = 5, 4  # The damping's factors after a step that succeeds, and one that fails.
_LEAST_DAMPING = 1e-12  # Keeps the equations solvable where a value has no effect.


def descend_together(problem: Problem, starts: np.ndarray, end: float, keep: int) -> np.ndarray:
    """The `keep` lowest points, or fewer, that descents from `starts` reach."""
    points, damping = starts.copy(), np.full(len(starts), _FIRST_DAMPING)
    cost, gradient, curvature = problem.normal_equations(points, end)
    alive = np.flatnonzero(np.isfinite(cost))
    while len(alive):
        for _ in range(_STEPS):
            trial = _stepped(points[alive], gradient[alive], curvature[alive], damping[alive])
            reached = problem.normal_equations(trial, end)
            better = reached[0] < cost[alive]
            for old, new in zip(
                (points, cost, gradient, curvature), (trial, *reached), strict=True
            ):
                old[alive[better]] = new[better]
            damping[alive] *= np.where(better, 1 / _EASE, _STIFFEN)
        alive = alive[np.argsort(cost[alive], kind="stable")]
        if len(alive) <= 4 * keep:
            break
        alive = alive[: len(alive) // 2]
    return points[alive[:keep]]


def _stepped(
    points: np.ndarray, gradient: np.ndarray, curvature: np.ndarray, damping: np.ndarray
) -> np.ndarray:
    """One step from each point. A value that presses on its bound is held there."""
    moves = ~(((points <= 0) & (gradient > 0)) | ((points >= 1) & (gradient < 0)))
    curvature = curvature * (moves[:, :, None] & moves[:, None, :])
    largest = curvature.max((1, 2))
    largest[largest == 0] = 1
    ridge = np.maximum(damping, _LEAST_DAMPING)[:, None, None] * np.eye(points.shape[1])
    downhill = -gradient * moves / largest[:, None]
    step = np.linalg.solve(curvature / largest[:, None, None] + ridge, downhill[..., None])
    return np.asarray(np.clip(points + step[..., 0], 0, 1))
