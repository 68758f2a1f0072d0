"""Find where to start the curves of bifurcations of cycles, and add them to `boundaries`.

The cycles along a line across the plane give the starts. Following them is most of the cost, so a
line beside a point of codimension two is tried only while that point still lacks its curve.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from ensemble.compiler.notices import warn
from ensemble.continuation._cycle_curves import Birth, CycleCurve, CycleCurves
from ensemble.continuation._cycle_search import families_of, scale_of, shooting_for
from ensemble.continuation._degeneracies import Degeneracy
from ensemble.continuation._families import Families, Hopf
from ensemble.continuation._problem import Problem
from ensemble.continuation._results import padded
from ensemble.continuation._tracing import Curve
from ensemble.kernels.ranges import Range
from ensemble.model import Model

_LINES = 0.131, 0.377, 0.619, 0.873  # Each way, as coordinates that are not round.
_BESIDE = 0.021, 0.004  # Further lines cross a Hopf curve so far from a point on it, in turn.
_ON_CURVE = 0.01  # Two of a Hopf curve's steps: a point that is on it is nearer to a vertex.
# The kind of curve that is born at each kind of point. Tori are born only at some.
_BORN = {
    "bogdanov_takens": "homoclinic",
    "bautin": "cycle_fold",
    "zero_hopf": "torus",
    "double_hopf": "torus",
}


class _Line(NamedTuple):
    """It runs along `axis`, at the coordinate `level` of the other, through the `hopfs`."""

    axis: int
    level: float
    hopfs: list[Hopf]


def cycle_curves(
    model: Model, problem: Problem, hopf_curves: list[Curve], points: list[Degeneracy]
) -> list[CycleCurve]:
    ranges, engine = problem.ranges, problem.engine
    across = [_across(problem, hopf_curves, axis, level) for axis in (0, 1) for level in _LINES]
    points = [point for point in points if point.kind in _BORN]
    births = [Birth(_BORN[point.kind], point.u[problem.n :]) for point in points]
    beside = [list(_beside(problem, hopf_curves, point)) for point in points]
    hopfs = [hopf for lines in (across, *beside) for line in lines for hopf in line.hopfs]
    scale = scale_of(model, [hopf.point for hopf in hopfs])
    found = CycleCurves(shooting_for(model, ranges, None, engine, scale), births)

    def search(line: _Line, attractors: bool) -> None:
        free, other = ranges[line.axis], ranges[1 - line.axis]
        own = model.replace({other.name: float(other.value(line.level))})
        if attractors:
            families = families_of(own, free, line.hopfs, None, engine, scale)
        else:
            families = Families(shooting_for(own, (free,), None, engine, scale), line.hopfs, [])
        for special in families.special:
            found.add(special, line.axis, line.level)

    for line in across:
        search(line, attractors=True)
    for point, birth, lines in zip(points, births, beside, strict=True):
        for line in lines:
            # Two curves of tori leave a double Hopf point, one for each Hopf curve.
            if found.ending_at(birth) < 1 + (point.kind == "double_hopf"):
                search(line, attractors=False)
    if lost := [curve.kind for curve in found.curves if not curve.complete]:
        warn(
            f"boundaries: {len(lost)} of {len(found.curves)} curves of cycles could not be "
            f"followed to their ends (first: {lost[0]}). See complete; the other curves are kept."
        )
    return sorted(found.curves, key=lambda curve: curve.kind)


def _hopf_at(problem: Problem, curve: Curve, u: np.ndarray, axis: int) -> Hopf:
    """The vertex `u`, as a point of a line along `axis`."""
    y = problem.states(u[None], curve.context[None])[0]
    return Hopf(u[[problem.n + axis]], y, 2 * np.pi / (problem.units.speed * np.sqrt(u[-1])))


def _across(problem: Problem, curves: list[Curve], axis: int, level: float) -> _Line:
    """A line with all the Hopf points that are on it."""
    hopfs, fixed = [], problem.n + 1 - axis
    for curve in curves:
        height = curve.u[:, fixed] - level
        for i in np.flatnonzero((height[:-1] < 0) != (height[1:] < 0)):
            share = height[i] / (height[i] - height[i + 1])
            guess = curve.u[[i]] + share * (curve.u[i + 1] - curve.u[i])
            normal = np.eye(guess.shape[1])[[fixed]]
            root = problem.correct("hopf", guess, curve.context[None], normal)
            u = root.u if root.converged[0] else guess
            hopfs.append(_hopf_at(problem, curve, u[0], axis))
    return _Line(axis, level, hopfs)


def _beside(problem: Problem, curves: list[Curve], point: Degeneracy) -> Iterator[_Line]:
    """Lines that cross the Hopf curves on each side of `point`, each with that crossing alone."""
    plane = slice(problem.n, problem.visible)
    for distance in _BESIDE:
        for curve in curves:
            gaps = np.linalg.norm(curve.u[:, : problem.visible] - point.u, axis=1)
            if gaps.min() > _ON_CURVE:
                continue
            order, nearest = np.arange(len(gaps)), gaps.argmin()
            for side in order[nearest + 1 : -1], order[1:nearest][::-1]:
                if len(side):
                    far = np.linalg.norm(curve.u[side, plane] - point.u[plane], axis=1) > distance
                    vertex = side[far.argmax() if far.any() else len(side) // 2]
                    u, axis = curve.u[vertex], int(np.abs(curve.tangent[vertex, plane]).argmin())
                    yield _Line(axis, u[plane][1 - axis], [_hopf_at(problem, curve, u, axis)])


def with_curves(
    result: xr.Dataset, curves: list[CycleCurve], ranges: Sequence[Range], labels: Sequence[str]
) -> xr.Dataset:
    """`labels` are the result's names for the two free values. All else on these curves is NaN."""
    free = padded([curve.free for curve in curves], 2)
    added = {
        label: span.value(free[..., i])
        for i, (label, span) in enumerate(zip(labels, ranges, strict=True))
    }
    added["kind"] = np.array([curve.kind for curve in curves], str)
    added["complete"] = np.array([curve.complete for curve in curves], bool)
    length, data = max(result.sizes["along"], free.shape[1]), {}

    def lengthened(values: np.ndarray) -> np.ndarray:
        widths = [(0, (length - values.shape[1]) * (axis == 1)) for axis in range(values.ndim)]
        return np.pad(values, widths, constant_values=np.nan)

    for name, old in result.variables.items():
        values = old.values
        if "along" in old.dims:
            new = added.get(str(name), np.zeros((len(curves), 0, *old.shape[2:])))
            values = np.concatenate([lengthened(values), lengthened(new)])
        elif "curve" in old.dims:
            values = np.concatenate([values, added[str(name)]])
        data[name] = old.dims, values, old.attrs
    return xr.Dataset(data, attrs=result.attrs).set_coords(list(result.coords))
