"""Every branch of cycles along one free value: from Hopf points, attractors and each other."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ensemble.continuation._meshing import through
from ensemble.continuation._orbits import (
    FIRST_SIZE,
    Point,
    Special,
    Walk,
    marks,
    on_a_fold,
    passes,
    walk,
)
from ensemble.continuation._shooting import NODES, Cycle, Orbit, Shooting

_MOST_DOUBLINGS = 3  # Each lies a fifth as far from the last, so more would not be seen.
# The most that a branch's first cycle may differ from its origin, in the free value and multiplier.
_FIRST_MOVE, _FIRST_MULTIPLIER = 1e-3, 0.03
_BLUR = 1e-5  # So near a fold, errors can make its own multiplier pass 1 again.
_MOST_BRANCHES = 24
_FEW_BRANCHES = 4  # A later one from an attractor is taken for a window in chaos, and doubles once.


class Hopf(NamedTuple):
    free: np.ndarray
    y: np.ndarray
    period: float

    @property
    def point(self) -> Point:
        return Point(self.free, self.period, np.nan, np.array([self.y, self.y]))


class Seed(NamedTuple):
    """An attracting cycle, which is at `y` at the time `t`."""

    point: Point
    y: np.ndarray
    t: float


class _Start(NamedTuple):
    """A branch that leaves `origin`. Its first cycle lies one of the `sizes` along `heading`."""

    origin: Point
    base: Orbit
    heading: np.ndarray
    doublings: int
    sizes: tuple[float, ...] = tuple(FIRST_SIZE / 4.0 ** np.arange(4))


@dataclass
class Branch:
    points: list[Point]
    complete: bool

    def extend(self, end: int, point: Point) -> None:
        """Add a point at the `end` 0 or -1."""
        self.points.insert(end and len(self.points), point)


class Families:
    """`special` lists the bifurcations of cycles, and `missed` the starts that led to no branch."""

    def __init__(self, shooting: Shooting, hopfs: Sequence[Hopf], seeds: Sequence[Seed]) -> None:
        self._shooting = shooting
        self.branches: list[Branch] = []
        self.special: list[Special] = []
        self.missed: list[Point] = []
        self._paths: list[np.ndarray] = []
        self._ends: list[tuple[Branch, int, str]] = []  # Where a branch ran into another.
        self._starts = deque(filter(None, map(self._from_hopf, hopfs)))
        self._seeds = deque(sorted(seeds, key=lambda seed: seed.point.period))
        while self._starts or self._seeds:
            if self._starts:
                self._leave(self._starts.popleft())
            else:
                self._grow(self._seeds.popleft())
        origins = [Point.of(special.cycle) for special in self.special]
        origins += [point._replace(period=2 * point.period) for point in origins]
        origins += [hopf.point for hopf in hopfs]
        for branch, end, how in self._ends:  # Each must have run into something that is known.
            gaps = [self._distance(branch.points[end], origin) for origin in origins]
            if how != "vanishes" and min(gaps, default=np.inf) < np.inf:
                branch.extend(end, origins[np.argmin(gaps)])
            else:
                branch.complete &= how == "vanishes"

    def _from_hopf(self, hopf: Hopf) -> _Start | None:
        shooting = self._shooting
        present = (hopf.y > 0) | (not shooting.nonnegative)
        nodes, duration = (
            np.tile(shooting.coordinates(hopf.y, present), (NODES, 1)),
            hopf.period / NODES,
        )
        z = np.concatenate([nodes, np.full(NODES, np.log(duration)), hopf.free], axis=None)
        orbit = Orbit(z, present, NODES)
        if (at_rest := shooting.shoot(orbit, nodes[:1], np.zeros(1), np.array([duration]))) is None:
            self.missed.append(hopf.point)
            return None
        turn, (values, vectors) = np.exp(2j * np.pi / NODES), np.linalg.eig(at_rest.by_start[0])
        circle = np.outer(turn ** np.arange(NODES), vectors[:, np.abs(values - turn).argmin()]).real
        return self._beside(hopf.point, orbit, np.pad(circle.ravel(), (0, NODES + 1)), 0)

    def _beside(self, origin: Point, orbit: Orbit, heading: np.ndarray, doublings: int) -> _Start:
        return _Start(origin, orbit, heading / orbit.length(heading), doublings)

    def _distance(self, a: Point, b: Point) -> float:
        """How far apart two points are, or infinity if they cannot be the same."""
        ours, theirs = (marks(self._shooting, point) for point in (a, b))
        gap = np.abs(ours - theirs)[
            : None
            if (a.extent > 0).sum() == (b.extent > 0).sum() or not self._shooting.nonnegative
            else 2
        ]
        return float(gap.max()) if gap[0] < 0.15 and gap.max() < 0.3 else np.inf

    def _leave(self, start: _Start) -> None:
        """Follow a new branch, unless one that is known has ended at its origin."""
        gaps = [self._distance(branch.points[end], start.origin) for branch, end, _ in self._ends]
        if gaps and min(gaps) < np.inf:
            branch, end, _ = self._ends.pop(int(np.argmin(gaps)))
            branch.extend(end, start.origin)
            return
        first, size = self._first(start) if len(self.branches) < _MOST_BRANCHES else (None, 0)
        if first is None:
            self.missed.append(start.origin)
        elif 0 <= first.orbit.free[0] <= 1:
            forth = walk(self._shooting, first, first.tangents[0], size)
            self._add([start.origin, *forth.points], {-1: forth}, start.doublings)

    def _first(self, start: _Start) -> tuple[Cycle | None, float]:
        """The first cycle, and its distance from the origin: less if much changes within it."""
        base, first = start.base, None
        for size in start.sizes:
            guess = base.at(base.z + size * start.heading)
            if first := self._shooting.correct(guess, (base.metric * start.heading)[None]):
                moved = abs(first.orbit.free[0] - start.origin.free[0])
                if moved < _FIRST_MOVE and np.abs(first.multipliers - 1).min() < _FIRST_MULTIPLIER:
                    break
        return first, size or FIRST_SIZE

    def _is_known(self, point: Point) -> bool:
        return any(passes(path, marks(self._shooting, point)) for path in self._paths)

    def _grow(self, seed: Seed) -> None:
        shooting, point = self._shooting, seed.point
        if self._is_known(point):
            return
        room = len(self.branches) < _MOST_BRANCHES
        first = through(shooting, seed.y, seed.t, point.period, point.free) if room else None
        if first is None:
            self.missed.append(point)
        elif not self._is_known(Point.of(first)) and (
            first.orbit.size > 1e-4 or first.orbit.times is not None
        ):
            walks = {-1: walk(shooting, first, first.tangents[0], 0.03)}
            if walks[-1].end != "closed":
                walks[0] = walk(shooting, first, -first.tangents[0], 0.03)
            before = walks[0].points[:0:-1] if 0 in walks else []
            self._add(
                before + walks[-1].points,
                walks,
                1 if len(self.branches) < _FEW_BRANCHES else _MOST_DOUBLINGS - 1,
            )

    def _add(self, points: list[Point], walks: dict[int, Walk], doublings: int) -> None:
        """`walks` holds the one that ends at each of the places 0 and -1 among the `points`."""
        branch = Branch(points, all(one.end != "lost" for one in walks.values()))
        path = np.array([marks(self._shooting, point) for point in points])
        some = path[len(path) // 6 :: max(1, len(path) // 4)]
        if len(path) > 4 and all(any(passes(old, mark) for old in self._paths) for mark in some):
            return
        self.branches.append(branch)
        self._paths.append(path)
        for end, one in walks.items():
            if one.end in ("hopf", "merges", "vanishes"):
                self._ends.append((branch, end, one.end))
                self._seed_the_other(one)
            if one.end == "homoclinic":
                kind = "saddle_node" if on_a_fold(self._shooting, one) else "homoclinic"
                self.special.append(Special(kind, one.last, one.last.tangents[0]))
            folds = np.array([s.cycle.orbit.free[0] for s in one.special if s.kind == "fold"])
            for special in one.special:
                beside = np.abs(folds - special.cycle.orbit.free[0]) < _BLUR
                if special.kind == "branch" and beside.any():
                    continue
                self.special.append(special)
                self._starts.extend(self._offshoots(special, doublings))

    def _seed_the_other(self, ended: Walk) -> None:
        """The branch that this one ran into has half the period, or lacks its rarest states."""
        shooting, orbit, point = self._shooting, ended.last.orbit, Point.of(ended.last)
        y = shooting.states(orbit.nodes, orbit.present)[0]
        t = 0.0 if orbit.times is None else orbit.times[0] * point.period / np.ptp(orbit.times)
        if ended.end == "vanishes":
            kept = point.extent[1] > 1e-3 * shooting.scale
            if not kept.any():  # It meets the equilibrium with no states.
                self.special.append(Special("branch", ended.last, ended.last.tangents[0]))
            else:
                self._seeds.append(Seed(point._replace(extent=point.extent * kept), y * kept, t))
        elif ended.end == "merges" and (orbit.times is None or round(np.ptp(orbit.times)) % 2 == 0):
            half = shooting.shoot(
                orbit, orbit.nodes[:1], np.array([t]), np.array([point.period / 2])
            )
            if (
                half
                and np.abs((half.end - orbit.nodes[0]) * orbit.weights).max() < 0.3 * orbit.size
            ):
                self._seeds.append(Seed(point._replace(period=point.period / 2), y, t))

    def _offshoots(self, special: Special, doublings: int) -> list[_Start]:
        cycle, origin = special.cycle, Point.of(special.cycle)
        if special.kind == "invasion":
            return [self._invaded(cycle, doublings)]
        if special.kind == "branch":
            other = _other_direction(cycle.matrix, cycle.orbit.metric * special.heading)
            return [self._beside(origin, cycle.orbit, way * other, doublings) for way in (1, -1)]
        if special.kind != "period_doubling" or doublings >= _MOST_DOUBLINGS:
            return []
        orbit, heading = cycle.orbit.doubled(special.heading)
        if (matrix := self._shooting.jacobian(orbit)) is None:
            return []
        other = _other_direction(matrix, orbit.metric * heading)
        return [
            self._beside(origin._replace(period=2 * origin.period), orbit, other, doublings + 1)
        ]

    def _invaded(self, cycle: Cycle, doublings: int) -> _Start:
        """The cycle with a trace of the states that can just invade it."""
        shooting, orbit, matrices = self._shooting, cycle.orbit, cycle.invasion
        product = np.linalg.multi_dot([np.eye(matrices.shape[1]), *matrices[::-1]])
        values, vectors = np.linalg.eig(product)
        first = np.abs(vectors[:, np.abs(values - 1).argmin()])
        trace = [np.where(first > 1e-12 * first.max(), first, 0)]
        for matrix in matrices[:-1]:
            trace.append(np.abs(matrix @ trace[-1]))
        y, absent = shooting.states(orbit.nodes, orbit.present), np.flatnonzero(~orbit.present)
        effect = np.einsum("iab,ia->ib", cycle.segments.shot.end[:, 1 + absent], trace)
        felt = np.abs(effect[:, orbit.present] / y[:, orbit.present]).sum()
        own = (np.array(trace) / shooting.scale[absent]).max()
        y[:, absent] = FIRST_SIZE / 5 * np.array(trace) / max(felt, own)
        present = y.min(0) > 0
        z = np.concatenate([shooting.coordinates(y, present), orbit.logs, orbit.free], axis=None)
        heading = np.pad(
            np.tile(1.0 * ~orbit.present[present], orbit.count), (0, len(orbit.logs) + 1)
        )
        invaded = Orbit(z, present, orbit.count, orbit.times)
        return _Start(Point.of(cycle), invaded, heading, doublings, sizes=(0.0,))


def _other_direction(matrix: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Where two branches cross, the null vector that is at right angles to the `known` one."""
    return np.asarray(np.linalg.svd(np.vstack([matrix, known / np.linalg.norm(known)]))[2][-1])
