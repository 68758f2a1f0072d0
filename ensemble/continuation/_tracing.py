"""Follow many curves of equilibria or their bifurcations at once, until each seed lies on one."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ensemble.continuation._arclength import Heading, Prediction, Solution, StepControl, follow
from ensemble.continuation._problem import Problem
from ensemble.kernels.correction import Corrected

_CONTROL = StepControl(aim=0.05, most_miss=0.1, corner=1e-5, shortest=1e-9, most_attempts=6000)
_ALIGNED = np.cos(0.15)
_IDLE = 1e-7  # Free values that move less than this, per unit of length, have reached their limit.
_SLOW = 1e-3  # At a lower pace of the free values, only the states limit a step.
_ON_BOUND = 1e-10  # An auxiliary unknown that is this near its bound has reached it.
_MOST_ROUNDS = 200


class Curve(NamedTuple):
    """Points in order, with unit tangents. `lost` holds those past which it cannot be followed."""

    u: np.ndarray
    tangent: np.ndarray
    context: np.ndarray
    seed: int
    lost: np.ndarray


def trace(
    problem: Problem,
    system: str,
    u: np.ndarray,
    context: np.ndarray,
    normal: np.ndarray,
    step: float,
) -> list[Curve]:
    """The distinct curves through the seeds `u`, each of which crosses its plane `normal`."""
    if not len(u):
        return []
    seeds = problem.correct(system, u, context, normal)
    groups = np.unique(context, axis=0, return_inverse=True)[1]
    usable = seeds.converged & np.isfinite(seeds.tangent).all(1)
    seeds.u[~usable] = u[~usable]
    waiting, stranded = np.flatnonzero(usable), np.flatnonzero(~usable)
    # Seeds at the ends of a range are the likeliest to be awkward, so they wait longest.
    values = u[waiting, problem.n : problem.visible]
    waiting = waiting[np.argsort(np.abs(values - 0.5).max(1), kind="stable")]
    curves: list[Curve] = []

    def lie_on(which: np.ndarray, some: list[Curve]) -> np.ndarray:
        return _covered(
            problem, system, seeds.u[which], context[which], groups[which], some, groups
        )

    for _ in range(_MOST_ROUNDS):
        if not len(waiting):
            break
        # One seed for each context, so that no curve is followed twice.
        chosen = waiting[np.unique(groups[waiting], return_index=True)[1]]
        new = _BothWays(problem, system, seeds, context, chosen, step).curves()
        # A seed just past the end of an earlier curve gives that curve again, and more of it.
        again = lie_on(np.array([curve.seed for curve in curves], int), new)
        curves = [curve for curve, old in zip(curves, again, strict=True) if not old] + new
        waiting = waiting[~lie_on(waiting, new) & ~np.isin(waiting, chosen)]
    if curves:
        stranded = stranded[~_near(problem, u[stranded], groups[stranded], curves, groups, step)]
    left = np.concatenate([waiting, stranded])
    for i in left[np.unique(groups[left], return_index=True)[1]]:
        curves.append(Curve(u[[i]], normal[[i]], context[i], int(i), u[[i]]))
    return curves


def _keyed(problem: Problem, u: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Points that are far apart unless they share a context."""
    return np.column_stack([u[:, : problem.visible], 1e3 * problem.weight * groups])


def _tree(problem: Problem, curves: list[Curve], groups: np.ndarray) -> KDTree:
    owners = np.repeat([groups[c.seed] for c in curves], [len(c.u) for c in curves])
    return KDTree(_keyed(problem, np.concatenate([c.u for c in curves]), owners))


def _near(
    problem: Problem,
    u: np.ndarray,
    own: np.ndarray,
    curves: list[Curve],
    groups: np.ndarray,
    reach: float,
) -> np.ndarray:
    return _tree(problem, curves, groups).query(_keyed(problem, u, own))[0] < reach


def _covered(
    problem: Problem,
    system: str,
    u: np.ndarray,
    context: np.ndarray,
    own: np.ndarray,
    curves: list[Curve],
    groups: np.ndarray,
) -> np.ndarray:
    """Whether stepping from a nearby point of `curves` lands on each of `u`."""
    shown, covered = problem.visible, np.zeros(len(u), bool)
    points = np.concatenate([c.u for c in curves])
    tangents = np.concatenate([c.tangent for c in curves])
    gaps = [np.linalg.norm(np.diff(c.u[:, :shown], axis=0), axis=1) for c in curves]
    reach = np.concatenate([np.maximum(np.r_[0, gap], np.r_[gap, 0]) for gap in gaps])
    distances, nearest = _tree(problem, curves, groups).query(_keyed(problem, u, own), k=4)
    for distance, at in zip(distances.T, nearest.T.clip(max=len(points) - 1), strict=True):
        which = np.flatnonzero(~covered & (distance <= reach[at] + 1e-9))
        start, tangent = points[at[which]], tangents[at[which]]
        length = ((u[which] - start) * tangent)[:, :shown].sum(1, keepdims=True)
        landed = problem.correct(system, start + length * tangent, context[which], tangent)
        covered[which] = np.abs(landed.u - u[which])[:, :shown].max(1) < 1e-7
    return covered


class _BothWays:
    """Two walkers from each of the `chosen` seeds: first all that go forth, then the rest."""

    control = _CONTROL

    def __init__(
        self,
        problem: Problem,
        system: str,
        seeds: Corrected,
        contexts: np.ndarray,
        chosen: np.ndarray,
        longest: float,
    ) -> None:
        self._problem, self._system, self._chosen, self._longest = problem, system, chosen, longest
        both, ways = np.tile(chosen, 2), np.repeat([1.0, -1.0], len(chosen))
        self._home, self._first_way = seeds.u[both], seeds.tangent[both] * ways[:, None]
        self._u, self._tangent = self._home.copy(), self._first_way.copy()
        self._context, size = contexts[both], seeds.u.shape[1]
        self._metric = 1.0 * (np.arange(size) < problem.visible)
        self._low, self._high = (np.tile(x, (len(both), 1)) for x in problem.limits(system, size))
        absent = np.nonzero(self._context[:, : problem.n] == 0)
        self._low[absent], self._high[absent] = -np.inf, np.inf
        self._sense, self._new_sense, self._idle = np.zeros((3, len(both)))
        self._lost, self._closed = np.zeros((2, len(both)), bool)
        self._log = [(np.arange(len(both)), self._u.copy(), self._tangent.copy())]

    def _pace(self, live: np.ndarray | int) -> np.ndarray:
        """How fast the free values change."""
        return np.linalg.norm(self._tangent[live, self._problem.n : self._problem.visible], axis=-1)

    def heading(self, live: np.ndarray) -> Heading:
        pace, weight = self._pace(live), self._problem.weight
        longest = np.where(pace < _SLOW, weight / 2, self._longest / pace.clip(min=0.05 / weight))
        box = self._low[live], self._high[live]
        return Heading(self._u[live], self._tangent[live], 0, self._metric, *box, longest, _ALIGNED)

    def correct(self, live: np.ndarray, step: Prediction) -> Solution:
        new = self._problem.correct(self._system, step.guess, self._context[live], step.normal)
        self._new_sense[live] = new.sense
        return Solution(new.u, new.tangent, new.converged, new.sense * self._sense[live] >= 0)

    def accept(
        self, live: np.ndarray, step: Prediction, new: Solution, good: np.ndarray
    ) -> np.ndarray:
        closing = good & self._passes_home(live, new.u, step.length)
        new.u[closing] = self._home[live[closing]]
        new.tangent[closing] = self._first_way[live[closing]]
        self._closed[live[closing]] = True
        moved, fresh = live[good], live[good & (step.length > 0)]
        self._u[moved], self._tangent[moved] = new.u[good], new.tangent[good]
        self._sense[moved] = self._new_sense[moved]
        self._log.append((fresh, self._u[fresh], self._tangent[fresh]))
        idle = np.where(self._pace(live) < _IDLE, self._idle[live] + good * step.length, 0)
        self._idle[live] = idle
        arrived = good & (step.on_edge | (step.room < _ON_BOUND))
        closed = self._closed[live] | self._closed[live - len(self._chosen)]
        return arrived | closed | (idle > self._problem.weight / 2)

    def _passes_home(self, live: np.ndarray, u: np.ndarray, length: np.ndarray) -> np.ndarray:
        chord, back = ((end - self._u[live]) * self._metric for end in (u, self._home[live]))
        share = (chord * back).sum(1) / (chord**2).sum(1)
        beside = np.linalg.norm(back - share[:, None] * chord, axis=1) < 0.05 * length
        aligned = (self._tangent[live] * self._first_way[live]) @ self._metric > 0.9
        return (share > 0) & (share <= 1) & beside & aligned

    def stuck(self, walker: int, room: float) -> float:
        # Equations are often singular at the end of a range, or as a state nears 0 or infinity.
        moved = np.abs(self._u[walker] - self._home[walker])[: self._problem.n].max()
        running_off = self._pace(walker) < _SLOW and moved > 2 * self._problem.weight
        self._lost[walker] = not (room < _CONTROL.corner or running_off)
        return 0.0

    def curves(self) -> list[Curve]:
        count = len(self._chosen)
        self._lost[follow(self, np.full(2 * count, self._longest / 8))] = True
        walker, points, tangents = map(np.concatenate, zip(*self._log, strict=True))
        paths = np.split(np.argsort(walker, kind="stable"), np.cumsum(np.bincount(walker))[:-1])
        curves = []
        for i, seed in enumerate(self._chosen):
            forth, back, ends = paths[i], paths[i + count][:0:-1], np.array([i, i + count])
            if (closed := self._closed[ends]).any():
                forth, back, ends = paths[ends[closed][0]], back[:0], ends[:0]
            u, lost = points[np.r_[back, forth]], self._u[ends[self._lost[ends]]]
            along = np.concatenate([-tangents[back], tangents[forth]])
            curves.append(Curve(u, along, self._context[i], int(seed), lost))
        return curves
