"""Whether a cycle passes close by an equilibrium, as one that nears a homoclinic orbit does."""

from typing import NamedTuple

import numpy as np

from ensemble.continuation._shooting import Cycle, Shooting

# As shares of the orbit's top speed, and of its range. A slow stretch of a slow-fast cycle passes
# the first test, but not the second.
_SLOW, _CLOSE = 1e-3, 3e-3
_BRIEF = 1e-3  # The share of the period over which the flow is linearised.
# As shares of the range: the last step towards a saddle, and the farthest that it may lie.
_FOUND, _BESIDE = 1e-7, 0.2
_MOST_ITERATIONS = 20  # Near a fold, each only halves the distance.


class Passage(NamedTuple):
    """Whether the orbit is `close`, and the equilibrium's smallest real part, in size."""

    close: bool
    rate: float


def passage(shooting: Shooting, cycle: Cycle) -> Passage:
    orbit, shot, durations = cycle.orbit, cycle.segments.shot, cycle.segments.durations
    present, n = orbit.present, len(orbit.present)
    sizes = np.ptp(cycle.extent, axis=0)[present].clip(1e-300)
    speeds = np.linalg.norm(shot.rates[:, 0, present] / sizes, axis=1)
    means = np.linalg.norm(np.ptp(shot.extent, axis=1)[:, present] / sizes, axis=1) / durations
    # The slowest place may lie between nodes.
    shares, slow = np.array([0.15, 0.35, 0.6, 0.85]), means.argmin()
    within = shooting.shoot(orbit, orbit.nodes[[slow] * 4], 0 * shares, shares * durations[slow])
    if within is None or min(speeds.min(), means.min()) > _SLOW * speeds.max():
        return Passage(False, 0.0)
    nodes = np.vstack([orbit.nodes[speeds.argmin()], within.end])
    time = _BRIEF * cycle.period
    if (brief := shooting.shoot(orbit, nodes, np.zeros(5), np.full(5, time))) is None:
        return Passage(False, 0.0)
    matrices = brief.shot.end[:, 1 : 1 + n][:, present][..., present].transpose(0, 2, 1)
    matrices = matrices * (sizes / sizes[:, None])
    moves = (brief.shot.end[:, 0] - shooting.states(nodes, present))[:, present] / sizes
    # Near an equilibrium, a move is (matrix - 1) times the distance from it.
    inverses = np.linalg.pinv(matrices - np.eye(len(sizes)), rcond=1e-10)
    gaps = np.linalg.norm(inverses @ moves[..., None], axis=(1, 2))
    rates = np.sort(np.abs(np.log(np.abs(np.linalg.eigvals(matrices[gaps.argmin()]))))) / time
    return Passage(gaps.min() < _CLOSE, rates[min(shot.laws.shape[1], len(rates) - 1)])


def _speeds(cycle: Cycle) -> np.ndarray:
    return np.asarray(np.linalg.norm(cycle.segments.first * cycle.orbit.weights, axis=1))


def lingers(cycle: Cycle) -> bool:
    """Whether the coordinates nearly stop. In a deep trough, the logarithms do not."""
    speeds = _speeds(cycle)
    return bool(speeds.min() < 10 * _SLOW * speeds.max())


def saddle_rate(shooting: Shooting, cycle: Cycle) -> float | None:
    """The smallest real part, in size, at the equilibrium beside the orbit's slowest node.

    None if Newton's method finds none, as where an orbit is only slowed by the ghost of a fold.
    """
    orbit, time = cycle.orbit, _BRIEF * cycle.period
    present, n = orbit.present, len(orbit.present)
    sizes = np.ptp(cycle.extent, axis=0)[present].clip(1e-300)
    speeds = np.linalg.norm(cycle.segments.shot.rates[:, 0, present] / sizes, axis=1)
    slowest = (_speeds(cycle) if lingers(cycle) else speeds).argmin()
    start = shooting.states(orbit.nodes[[slowest]], present)
    y = start.copy()
    for _ in range(_MOST_ITERATIONS):
        node = shooting.coordinates(y, present)
        if (brief := shooting.shoot(orbit, node, np.zeros(1), np.array([time]))) is None:
            return None
        end = brief.shot.end[0]
        matrix = end[1 : 1 + n][present][:, present].T * (sizes / sizes[:, None])
        move = (end[0] - y[0])[present] / sizes
        step = np.linalg.lstsq(np.eye(len(sizes)) - matrix, move, rcond=1e-8)[0]
        if np.linalg.norm(step) < _FOUND:
            rates = np.sort(np.abs(np.log(np.abs(np.linalg.eigvals(matrix))))) / time
            return float(rates[min(brief.shot.laws.shape[1], len(rates) - 1)])
        # A population only tends to a saddle that lacks it.
        least = 1e-3 * y[0, present] if shooting.nonnegative else -np.inf
        y[0, present] = np.maximum(y[0, present] + step * sizes, least)
        if np.linalg.norm((y - start)[0, present] / sizes) > _BESIDE:
            return None
    return None
