"""Curves of bifurcations of cycles across two free values.

With two free values the cycles form a surface, on which a bifurcation's test function is zero.
So each vertex is found by the secant method across the curve, among true cycles. A cycle that
lasts a fixed number of its saddle's slowest e-foldings stands in for a homoclinic orbit.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ensemble.continuation import _floquet
from ensemble.continuation._arclength import Heading, Prediction, Solution, StepControl, follow
from ensemble.continuation._meshing import remeshed
from ensemble.continuation._orbits import TESTS, Special, heading_of, passes, solution_of
from ensemble.continuation._saddles import passage
from ensemble.continuation._shooting import Cycle, Orbit, Shooting

_KINDS = {
    "fold": "cycle_fold",
    "period_doubling": "period_doubling",
    "torus": "torus",
    "homoclinic": "homoclinic",
}
_PROBE = 1e-4  # The step of the test function's finite differences.
_LOCATED = 1e-7  # The last correction across the curve, which the secant method then betters.
_CONTROL = StepControl(aim=0.08, most_miss=0.3, corner=0.0, shortest=1e-4, most_attempts=450)
_FIRST_STEP, _VALUE_STEP = 0.02, 0.015
_SMALLEST = 5e-3  # A cycle of this size is about to end in an equilibrium's bifurcation.
# A curve has reached its limit if so many steps cover less than this share of the ranges.
_IDLE_STEPS, _IDLE = 12, 2e-4


class CycleCurve(NamedTuple):
    """`free` holds the vertices' coordinates."""

    kind: str
    free: np.ndarray
    periods: np.ndarray
    complete: bool


@dataclass
class _Frame:
    """A cycle on the curve, unit directions `along` and `across` it, and the test's `slope`."""

    cycle: Cycle
    along: np.ndarray
    across: np.ndarray
    slope: float


class _Tracer:
    control = _CONTROL

    def __init__(self, shooting: Shooting, kind: str, start: Cycle) -> None:
        self._shooting, self._kind = shooting, kind
        self._period = start.period
        self._folds = start.period * passage(shooting, start).rate if kind == "homoclinic" else 0.0
        self._test: Callable[[Cycle], float] = TESTS.get(kind) or (
            lambda cycle: float(np.log(cycle.period / self._period))
        )

    def _normals(self, orbit: Orbit, directions: np.ndarray) -> np.ndarray:
        return np.asarray(directions * orbit.metric)

    def framed(self, cycle: Cycle) -> _Frame | None:
        """The curve's direction, on the side of the cycle's first tangent."""
        orbit, (first, second) = cycle.orbit, cycle.tangents
        first = first / orbit.length(first)
        second = second - first * (orbit.metric * first @ second)
        plane = np.array([first, second / orbit.length(second)])
        normals, here, slopes = self._normals(orbit, plane), self._test(cycle), []
        for direction in plane:
            if not (
                near := self._shooting.correct(orbit.at(orbit.z + _PROBE * direction), normals)
            ):
                return None
            slopes.append((self._test(near) - here) / _PROBE)
        if not (size := float(np.linalg.norm(slopes))) > 0:
            return None
        a, b = np.array(slopes) / size * (1 if slopes[1] >= 0 else -1)
        return _Frame(
            cycle,
            b * plane[0] - a * plane[1],
            a * plane[0] + b * plane[1],
            np.copysign(size, slopes[1]),
        )

    def _located(
        self, guess: Orbit, normals: np.ndarray, slope: float, reach: float
    ) -> Cycle | None:
        cycle, moved = self._shooting.correct(guess, normals), 0.0
        for _ in range(7):
            if cycle is None:
                return None
            value = self._test(cycle)
            step = -value / slope
            if abs(step) < (1e-3 if self._kind == "homoclinic" else _LOCATED):
                return cycle
            if not abs(moved := moved + step) < reach:
                return None
            onward = cycle.orbit.at(cycle.orbit.z + step * cycle.tangents[1])
            if cycle := self._shooting.correct(onward, normals):
                slope = (self._test(cycle) - value) / step
        return None

    def walk(self, frame: _Frame) -> tuple[list[Cycle], str]:
        """The cycles after the frame's, and "closed", "ended" or "lost"."""
        self._found, self._end, self._resonant = [frame.cycle], "lost", False
        self._stand(frame)
        follow(self, np.array([_FIRST_STEP]))
        first, last = self._found[0], self._found[-1]
        # A homoclinic orbit ends where its saddle stops being one, on a curve of folds.
        weak = self._folds > 0 and last.period > 2 * first.period
        tiny = last.orbit.size < 10 * _SMALLEST  # By a Bautin point, the test is all rounding.
        # At a strong resonance, a torus's pair of multipliers turns real.
        explained = self._end == "lost" and (weak or tiny or self._resonant)
        return self._found[1:], "ended" if explained else self._end

    def _stand(self, frame: _Frame) -> None:
        self._frame = self._ahead = frame
        directions = np.array([frame.along, frame.across])
        self._orbit, (along, self._across) = remeshed(self._shooting, frame.cycle, directions)
        at = heading_of(self._shooting, self._orbit, along, 0.0, 0.0)
        self._heading = at._replace(longest=min(at.longest, _VALUE_STEP / np.abs(along[-2:]).max()))

    def heading(self, live: np.ndarray) -> Heading:
        return self._heading

    def correct(self, live: np.ndarray, step: Prediction) -> Solution:
        frame, orbit = self._frame, self._orbit
        shift = -self._test(frame.cycle) / frame.slope  # A homoclinic orbit's aim moves.
        aside = shift * self._across * ~step.on_edge
        normals = np.array([step.normal[0], orbit.metric * self._across])
        reach = _CONTROL.most_miss * step.length[0] + abs(shift) + _CONTROL.shortest
        new = self._located(orbit.at(step.guess[0] + aside), normals, frame.slope, reach)
        if new is None or (ahead := self.framed(new)) is None:
            return solution_of(step.guess[0], self._heading.tangent[0], False, False)
        self._ahead = ahead
        self._resonant = self._kind == "torus" and not _floquet.is_torus(new.multipliers)
        return solution_of(new.orbit.z - aside, ahead.along, not self._resonant, True)

    def accept(
        self, live: np.ndarray, step: Prediction, new: Solution, good: np.ndarray
    ) -> np.ndarray:
        if end := good[0] and self._advance(self._ahead.cycle, step.on_edge[0]):
            self._end = end
        return np.array([bool(end)])

    def _advance(self, new: Cycle, on_edge: bool) -> str | None:
        close, rate = passage(self._shooting, new) if self._kind == "homoclinic" else (True, 0.0)
        if not close:  # The saddle has merged with another equilibrium.
            return "ended"
        found = self._found
        found.append(new)
        path = np.array([np.append(one.orbit.free, np.log(one.period)) for one in found])
        homeward = len(found) > 8 and (path[0] - path[-2]) @ (path[1] - path[0]) > 0
        if homeward and passes(path[-2:], path[0]):
            found[-1] = found[0]
            return "closed"
        idle = len(found) > _IDLE_STEPS and np.ptp(path[-_IDLE_STEPS:, :2], axis=0).max() < _IDLE
        outside = (np.abs(new.orbit.free - 0.5) >= 0.5).any()
        if on_edge or outside or idle or new.orbit.size < min(_SMALLEST, self._orbit.size):
            return "ended"
        if self._folds > 5 and rate:
            self._period = new.period * np.clip(self._folds / rate / new.period, 0.95, 1.05)
        self._stand(self._ahead)
        return None

    def stuck(self, walker: int, room: float) -> float:
        return 0.0


def _marks(kind: str, free: np.ndarray, periods: np.ndarray) -> np.ndarray:
    return np.column_stack([free, 0.1 * np.log(periods) * (kind != "homoclinic")])


def traced(shooting: Shooting, starts: Iterable[tuple[Special, int, float]]) -> list[CycleCurve]:
    """The curves through bifurcations found along one axis, at a coordinate of the other."""
    curves: list[CycleCurve] = []
    for special, axis, level in starts:
        old, kind = special.cycle.orbit, _KINDS.get(special.kind)
        at = len(old.z) - axis
        orbit = Orbit(np.insert(old.z, at, level), old.present, old.count, old.times)
        mark = _marks(kind or "", orbit.free[None], np.array([special.cycle.period]))[0]
        paths = (_marks(kind or "", *curve[1:3]) for curve in curves if curve.kind == kind)
        if kind is None or any(passes(path, mark) for path in paths):
            continue
        heading = orbit.metric * np.insert(special.heading, at, 0)
        first = shooting.correct(orbit, np.array([shooting.fixed(orbit)[1 - axis], heading]))
        cycles, ends = list[Cycle](), list[str]()
        for way in 1, -1:
            if first is None:
                break
            tracer = _Tracer(shooting, special.kind, first)
            if "closed" in ends or (frame := tracer.framed(first)) is None:
                break
            frame.along = way * frame.along
            found, end = tracer.walk(frame)
            cycles, ends = [*found[::-1], *cycles] if ends else [first, *found], [*ends, end]
        free = np.array([cycle.orbit.free for cycle in cycles] or [orbit.free]).clip(0, 1)
        periods = np.array([cycle.period for cycle in cycles] or [special.cycle.period])
        curves.append(CycleCurve(kind, free, periods, bool(ends) and "lost" not in ends))
    return curves
