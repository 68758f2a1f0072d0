"""Periodic orbits by multiple shooting, with every segment a member of one batch.

The unknowns `z` are the nodes, the logarithms of the segments' durations, and the free values.
Populations enter by their logarithms, so a trough can be of any depth. Nothing fixes where on the
orbit a node lies: each Newton step is at right angles to the slide of any node along the flow.
A forced orbit has no such freedom, and its nodes stay at fixed `times`.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, qr
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from ensemble.codes import Status
from ensemble.compiler.engine import Engine
from ensemble.compiler.plans import Plan
from ensemble.continuation import _floquet
from ensemble.kernels.ranges import Range
from ensemble.kernels.segments import Shot

NODES = 16  # As many as the processor takes side by side.
_MOST_ITERATIONS = 8
_LAST_STEP = 1e-7  # Newton's method squares it.
_LONGEST_STEP = 2.0  # After a longer one, the orbit found would not be the one predicted.
_VALUE_WEIGHT = 3.0  # The length of a free value's whole range.
_SPAN = 3.0  # A state that spans more than this, in its coordinate, is weighted down to it.
_SPARSE = 300  # From so many unknowns, sparse factors are quicker than dense ones.


def _solved(matrix: np.ndarray, right: np.ndarray) -> np.ndarray | None:
    """None if the matrix is singular."""
    if len(matrix) < _SPARSE:
        *_, solution, singular = lapack.dgesv(matrix, right)
        return None if singular else solution
    try:
        return splu(csc_array(matrix)).solve(right)
    except RuntimeError:
        return None


@dataclass(frozen=True)
class Orbit:
    """`times` holds a forced orbit's nodes and its end, in forcing periods."""

    z: np.ndarray
    present: np.ndarray
    count: int
    times: np.ndarray | None = None

    @cached_property
    def nodes(self) -> np.ndarray:
        return self.z[: self.count * self.present.sum()].reshape(self.count, -1)

    @property
    def logs(self) -> np.ndarray:
        """Of the durations; empty for a forced orbit."""
        return self.z[self.nodes.size :][: self.count * (self.times is None)]

    @property
    def free(self) -> np.ndarray:
        return self.z[self.nodes.size + len(self.logs) :]

    def at(self, z: np.ndarray) -> "Orbit":
        return Orbit(z, self.present, self.count, self.times)

    @cached_property
    def weights(self) -> np.ndarray:
        """Of each state in distances."""
        return np.asarray(1 / np.maximum(1, np.ptp(self.nodes, axis=0) / _SPAN))

    @cached_property
    def metric(self) -> np.ndarray:
        """The weight of each unknown's square in the square of a distance."""
        own = np.concatenate([np.tile(self.weights**2, self.count), np.ones(len(self.logs))])
        return np.concatenate([own / self.count, np.full(len(self.free), _VALUE_WEIGHT**2)])

    def length(self, change: np.ndarray) -> float:
        return float(np.sqrt(self.metric @ change**2))

    @cached_property
    def size(self) -> float:
        """The nodes' mean distance from their centre."""
        return float(np.sqrt((self.nodes.var(0) * self.weights**2).sum()))

    def doubled(self, change: np.ndarray) -> tuple["Orbit", np.ndarray]:
        """The same orbit gone round twice, and a change of its unknowns likewise."""
        z, twice = (
            np.concatenate([x.nodes, x.nodes, x.logs, x.logs, x.free], axis=None)
            for x in (self, self.at(change))
        )
        times = self.times
        if times is not None:
            times = np.append(times[:-1], times + (times[-1] - times[0]))
        return Orbit(z, self.present, 2 * self.count, times), twice


class Segments(NamedTuple):
    """In coordinates: each one's `end`, its derivatives, and the rates at both its ends."""

    end: np.ndarray
    by_start: np.ndarray
    by_free: np.ndarray
    first: np.ndarray
    last: np.ndarray
    durations: np.ndarray
    shot: Shot


@dataclass(frozen=True)
class Cycle:
    """A solution, with the `tangents` along which it stays one, as rows.

    `matrix` is its Jacobian, and `units` are the states' derivatives by their coordinates.
    """

    orbit: Orbit
    tangents: np.ndarray
    segments: Segments
    matrix: np.ndarray
    period: float
    units: np.ndarray

    @cached_property
    def reduced(self) -> np.ndarray:
        """The segments' matrices, without the directions of the flow and of other totals."""
        segments, present = self.segments, self.orbit.present
        fixed = [segments.first[:, None]] * (self.orbit.times is None)
        if segments.shot.laws.size:
            laws = segments.shot.laws[..., 1 : 1 + len(present)][..., present] * self.units[:, None]
            fixed.append(laws[:, np.abs(laws).max((0, 2)) > 0])
        if not fixed:
            return segments.by_start
        directions = np.concatenate(fixed, axis=1)
        if directions.shape[1] > 1:
            directions = np.linalg.qr(directions.transpose(0, 2, 1))[0].transpose(0, 2, 1)
        directions = directions / np.linalg.norm(directions, axis=2, keepdims=True)
        return _floquet.without(segments.by_start, directions)

    @cached_property
    def multipliers(self) -> np.ndarray:
        """Those within the face. Each that is trivial reads 0."""
        return _floquet.multipliers(self.reduced)

    @property
    def invasion(self) -> np.ndarray:
        """The segments' matrices for the absent states."""
        absent = np.flatnonzero(~self.orbit.present)
        return np.asarray(self.segments.shot.end[:, 1 + absent][..., absent].transpose(0, 2, 1))

    @cached_property
    def invaders(self) -> np.ndarray:
        """The multipliers of the absent states."""
        return _floquet.multipliers(self.invasion)

    @cached_property
    def extent(self) -> np.ndarray:
        """Each state's minimum and maximum."""
        ranges = self.segments.shot.extent
        return np.where(self.orbit.present, [ranges[:, 0].min(0), ranges[:, 1].max(0)], 0)


@dataclass(frozen=True)
class Shooting:
    """`forcing` is a period, the member's position that holds one, or None.

    With `resets`, events make the state jump.
    """

    plan: Plan
    engine: Engine
    member: np.ndarray
    ranges: tuple[Range, ...]
    forcing: float | int | None
    nonnegative: bool
    scale: np.ndarray
    resets: bool

    def values(self, free: np.ndarray) -> np.ndarray:
        return np.array([span.value(u) for span, u in zip(self.ranges, free, strict=True)])

    def coordinates(self, y: np.ndarray, present: np.ndarray) -> np.ndarray:
        ratio = (y / self.scale)[..., present]
        return np.log(np.maximum(ratio, 1e-300)) if self.nonnegative else ratio

    def states(self, nodes: np.ndarray, present: np.ndarray) -> np.ndarray:
        y = np.zeros((len(nodes), len(present)))
        y[:, present] = np.exp(nodes) if self.nonnegative else nodes
        return y * self.scale

    def member_at(self, free: np.ndarray) -> tuple[np.ndarray, float]:
        """The member, and its forcing period."""
        member = self.member.copy()
        member[[span.place for span in self.ranges]] = self.values(free)
        return member, member[self.forcing] if isinstance(
            self.forcing, int
        ) else self.forcing or 0.0

    def timing(self, orbit: Orbit) -> tuple[np.ndarray, np.ndarray]:
        if orbit.times is None:
            return np.zeros(orbit.count), np.exp(orbit.logs)
        times = orbit.times * self.member_at(orbit.free)[1]
        return times[:-1], np.diff(times)

    def _units(self, y: np.ndarray, present: np.ndarray) -> np.ndarray:
        """The derivatives of the states by their coordinates."""
        return (y if self.nonnegative else np.broadcast_to(self.scale, y.shape))[:, present]

    def shoot(
        self, orbit: Orbit, nodes: np.ndarray, starts: np.ndarray, durations: np.ndarray
    ) -> Segments | None:
        """Integrate from `nodes`, on the face of `orbit` and at its free values."""
        (member, period), present, n = self.member_at(orbit.free), orbit.present, len(self.scale)
        rows = np.empty((len(nodes), 2 + n + len(member)))
        y = rows[:, 2 : 2 + n] = self.states(nodes, present)
        rows[:, 0], rows[:, 1], rows[:, 2 + n :] = starts, durations, member
        if not np.isfinite(rows).all():
            return None
        shot = self.engine(self.plan, rows)
        end, unit = shot.end[:, 0], self._units(y, present)
        if (shot.status != Status.OK).any() or end[:, ~present].any():
            return None
        per = 1 / self._units(end, present)
        slopes = shot.end[:, 1:, present].transpose(0, 2, 1) * per[..., None]
        by_start, by_free = slopes[..., :n][..., present] * unit[:, None], slopes[..., n:]
        first, last = shot.rates[:, 0, present] / unit, shot.rates[:, 1, present] * per
        for i, span in enumerate(self.ranges):
            if isinstance(self.forcing, int) and span.place == self.forcing:
                moved = (by_start @ first[..., None])[..., 0] * starts[:, None]
                by_free[..., i] += (last * (starts + durations)[:, None] - moved) / period
            by_free[..., i] *= span.slope(orbit.free[i])
        end = self.coordinates(end, present)
        found = Segments(end, by_start, by_free, first, last, durations, shot)
        return found if np.isfinite(by_start.sum() + by_free.sum()) else None

    def _linearised(self, orbit: Orbit, segments: Segments) -> tuple[np.ndarray, np.ndarray]:
        """The residual, and a square matrix whose last rows are left for the caller."""
        (count, m), k, here = orbit.nodes.shape, len(self.ranges), np.arange(orbit.count)
        size, following = count * m, np.roll(here, -1)
        matrix, residual = np.zeros((len(orbit.z),) * 2), np.zeros(len(orbit.z))
        residual[:size] = (segments.end - orbit.nodes[following]).ravel()
        places = np.arange(size).reshape(count, m)
        matrix[places[..., None], places[:, None]] = segments.by_start
        matrix[places, places[following]] -= 1
        matrix[:size, -k:] = segments.by_free.reshape(size, k)
        if orbit.times is None:
            durations, rows = segments.durations, size + here
            matrix[places, rows[:, None]] = segments.last * durations[:, None]
            # Sliding a node by a unit of time moves it, and trades time between two segments.
            slide, trade = segments.first * orbit.weights**2, (8 * orbit.size / count) ** 2
            norm = 1 / (np.abs(slide).sum(1) + trade / durations + trade / np.roll(durations, 1))
            matrix[rows[:, None], places] = slide * norm[:, None]
            matrix[rows, rows] = -trade * norm / durations
            matrix[rows[following], rows] = trade * norm[following] / durations
        if segments.shot.laws.size:
            self._conserve(orbit, segments, places, residual, matrix)
        return residual, matrix

    def _conserve(
        self,
        orbit: Orbit,
        segments: Segments,
        places: np.ndarray,
        residual: np.ndarray,
        matrix: np.ndarray,
    ) -> None:
        """Each law makes one equation of a segment needless, and fixes its total there instead."""
        n, present = len(self.scale), orbit.present
        slopes = np.array([span.slope(u) for span, u in zip(self.ranges, orbit.free, strict=True)])
        units = self._units(self.states(orbit.nodes, present), present)
        for node, laws in enumerate(segments.shot.laws):
            by_state = laws[:, 1 : 1 + n][:, present] * units[node]
            sizes = np.abs(by_state).max(1, keepdims=True)
            laws, by_state = (x[sizes[:, 0] > 0] / sizes[sizes[:, 0] > 0] for x in (laws, by_state))
            rows = places[node - 1, qr(by_state, mode="r", pivoting=True)[1][: len(laws)]]
            residual[rows], matrix[rows] = laws[:, 0], 0
            matrix[rows[:, None], places[node]] = by_state
            matrix[rows, -len(slopes) :] = laws[:, 1 + n :] * slopes

    def correct(
        self, orbit: Orbit, normals: np.ndarray, tolerance: float = _LAST_STEP
    ) -> Cycle | None:
        """Solve from `orbit`, moving at right angles to the rows of `normals`."""
        k, before = len(self.ranges), _LONGEST_STEP
        if orbit.times is None:  # The multipliers of a small cycle are 1 but for its square.
            tolerance = min(tolerance, max(1e-3 * orbit.size**2, 1e-9))
        for iteration in range(_MOST_ITERATIONS):
            if (segments := self.shoot(orbit, orbit.nodes, *self.timing(orbit))) is None:
                return None
            residual, matrix = self._linearised(orbit, segments)
            matrix[-k:] = normals
            right = np.zeros((len(matrix), 1 + k))
            right[:, 0], right[-k:, 1:] = -residual, np.eye(k)
            if (solution := _solved(matrix, right)) is None:
                return None
            step = orbit.length(solution[:, 0])
            if not step < (before if iteration != 1 else 2 * before):
                # Near a branch point, the errors of integration keep the steps from shrinking.
                if not (step < 100 * _LAST_STEP and np.abs(residual).max() < 1e-9):
                    return None
                solution[:, 0] = step = 0
            units = self._units(self.states(orbit.nodes, orbit.present), orbit.present)
            orbit, before = orbit.at(orbit.z + solution[:, 0]), step
            if step < tolerance:
                period = float(self.timing(orbit)[1].sum())
                return Cycle(orbit, solution[:, 1:].T, segments, matrix[:-k], period, units)
        return None

    def jacobian(self, orbit: Orbit) -> np.ndarray | None:
        segments = self.shoot(orbit, orbit.nodes, *self.timing(orbit))
        return segments and self._linearised(orbit, segments)[1][: -len(self.ranges)]

    def fixed(self, orbit: Orbit) -> np.ndarray:
        """The normals that hold the free values where they are."""
        return np.eye(len(self.ranges), len(orbit.z), len(orbit.z) - len(self.ranges))
