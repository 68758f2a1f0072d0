"""Warn when an outcome describes different equilibria in different members of a sweep."""

from collections.abc import Callable, Iterator, Mapping
from itertools import islice
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ensemble.compiler.notices import warn
from ensemble.model import Model
from ensemble.numerics.blocks import Member, vector
from ensemble.outcomes._base import BuiltIn, Outcome
from ensemble.outcomes._equilibria import equilibrium
from ensemble.outcomes._probing import blank, calls_of, of_members, prober, rewired, scattered
from ensemble.space import Space

# Members times faces to search again, which takes about as long as compiling the search.
_BUDGET = 1 << 16
_FEWEST_MEMBERS, _MOST_MEMBERS = 64, 8192
_NEIGHBOURS = 4  # Those of a cell in a grid of two names.
_FEWEST_PAIRS = 8  # Enough that a steep but smooth stretch does not crowd out a jump.
# Of a state's size. The search places a triple root only to 1e-5 of it.
_LEAST_JUMP = 1e-3
# Of a state's start, by whether the model is non-negative. A smaller size may be rounding error.
_LEAST_SIZE = {True: 1e-8, False: 1e-2}
_ROUNDS = 24  # Each quarters a segment, so these use up the digits of float64.
_FEWEST_ROUNDS = 8  # A segment that can be cut no further before so many proves nothing.
# A jump keeps its height to this factor over so many rounds. Even a ninth root loses a quarter.
_STEADY, _STEADY_ROUNDS = 1.1, 6
_SHORTEST = 64 * np.finfo(float).eps  # Relative. The quarters of a shorter segment are uneven.
_MOST_CALLS = 4  # Equilibria to check in a user's function, since each compiles a kernel.
_MOST_LISTED = 4  # faces in one warning

_CONSEQUENCE = {
    "sobol": "The indices include the change from one equilibrium to another.",
    "prcc": "The coefficients include the change from one equilibrium to another.",
    "sensitivity": "Each derivative holds for its own member's equilibrium, and omits the change.",
}

Locate = Callable[[np.ndarray], np.ndarray]


class _Jump(NamedTuple):
    member: np.ndarray
    state: int
    ends: np.ndarray


def warn_of_branches(
    analysis: str,
    outcome: Outcome,
    space: Space,
    where: Mapping[str, Any],
    also: tuple[int, ...] = (),
) -> None:
    """Look for a change of face or a jump, among a sample of the cells and those in `also`."""
    if space.size < 2:
        return
    with jax.enable_x64(True), np.errstate(all="ignore"):
        for model, locate in islice(_equilibria_of(outcome, where), _MOST_CALLS):
            count = max(_FEWEST_MEMBERS, min(_BUDGET >> len(model.states), _MOST_MEMBERS))
            cells = np.union1d(scattered(space.size, count), np.array(also, int))
            members = space._members(outcome.model, cells)
            y = locate(members)
            found = np.isfinite(y).all(1)
            if found.sum() < 2:
                continue
            members, y = members[found], y[found]
            findings = _faces(model, y)
            if jump := _jump(model, locate, members, y):
                findings.append(_described(jump, model, outcome.model, space))
            if findings:
                checked = f", in the {len(cells):,} members checked" * (len(cells) < space.size)
                warn(
                    f"{analysis}: the outcome {outcome._name!r} spans several branches of "
                    f"equilibria{checked}. {' '.join(findings)} {_CONSEQUENCE[analysis]}"
                )
                return


def _equilibria_of(outcome: Outcome, where: Mapping[str, Any]) -> Iterator[tuple[Model, Locate]]:
    """For each equilibrium that `outcome` reads, its model and its states at any members."""
    for number, inner in enumerate(calls_of(outcome)):
        record, model = inner._recipe().record, inner.model
        if record["outcome"] not in ("equilibrium", "leading_real"):
            continue
        face = record["face"]
        present = None if face is None else [s for i, s in enumerate(model.states) if face >> i & 1]
        locate = prober(equilibrium(model, present=present), where)
        if inner is not outcome:
            locate = _composed(locate, prober(_argument(outcome, number), where))
        yield model, locate


def _composed(second: Locate, first: Locate) -> Locate:
    return lambda members: second(first(members))


def _argument(outcome: Outcome, number: int) -> Outcome:
    """The member that a user's function passes in one of its calls. It need not be its own."""

    def passed(member: Member) -> Array:
        arguments = []

        def note(inner: BuiltIn, member: Member) -> Array:
            arguments.append(vector(member))
            return inner._solved(member) if len(arguments) <= number else blank(inner)

        rewired(outcome, note)(member)
        return arguments[number]

    return of_members(outcome, passed)


def _present(model: Model, y: np.ndarray) -> np.ndarray:
    return (y > 0) | (not model.nonnegative)


def _faces(model: Model, y: np.ndarray) -> list[str]:
    faces, counts = np.unique(_present(model, y), axis=0, return_counts=True)
    if len(faces) == 1:
        return []
    order, states = np.argsort(-counts, kind="stable"), np.array(list(model.states))
    listed = [f"{states[faces[i]].tolist()} in {counts[i]:,}" for i in order[:_MOST_LISTED]]
    listed[0] += " members" if counts.max() > 1 else " member"
    return [
        f"The chosen one lies on {len(faces)} different faces, or sets of states present: "
        f"{', '.join(listed)}{' and others' * (len(faces) > _MOST_LISTED)}. Keep to one with the "
        "outcome's present=, or narrow the ranges."
    ]


def _described(jump: _Jump, model: Model, swept: Model, space: Space) -> str:
    values = {name: jump.member[swept._locate(name)] for name in space._values}
    place = ", ".join(f"{name}={v:.6g}" for name, v in values.items() if not v.ndim)
    low, high = np.sort(jump.ends)
    return (
        "The chosen one jumps between branches with the same states present: "
        f"{list(model.states)[jump.state]} between {low:.4g} and {high:.4g}"
        f"{f' at {place}' * bool(place)}. Narrow the ranges, or keep to one branch with the "
        "model's bounds; bifurcations shows the branches."
    )


def _neighbours(members: np.ndarray) -> np.ndarray:
    """Pairs of rows that are near in the rank of each value, so that units and spacing drop out."""
    from scipy.spatial import KDTree  # Slow to import, and only needed here.

    swept = members[:, np.ptp(members, axis=0) > 0]
    if not swept.size:
        return np.zeros((0, 2), int)
    ranks = np.column_stack([np.unique(column, return_inverse=True)[1] for column in swept.T])
    ranks, rows = np.unique(ranks, axis=0, return_index=True)
    count, names = ranks.shape
    # In many dimensions no member is near, and an exact search would compare them all.
    k, slack = min(count, 1 + min(2 * names, _NEIGHBOURS)), (names - 1) / 4
    nearest = KDTree(ranks).query(ranks, k, eps=slack)[1][:, 1:]
    pairs = np.column_stack([np.arange(count).repeat(k - 1), nearest.ravel()])
    return np.unique(np.sort(rows[pairs]), axis=0)


def _jump(model: Model, locate: Locate, members: np.ndarray, y: np.ndarray) -> _Jump | None:
    """A discontinuity between neighbours on one face, if there is one.

    Each round cuts a segment into quarters, and keeps the one whose change departs most from
    their median. On a smooth branch that departure soon falls sixteenfold in a round, and the
    segment is dropped. Half as many segments are kept each time, so the cost is bounded.
    """
    pairs, present = _neighbours(members), _present(model, y)
    pairs = pairs[(present[pairs[:, 0]] == present[pairs[:, 1]]).all(1)]
    start = np.abs(model._vector[: y.shape[1]])
    least = _LEAST_SIZE[model.nonnegative] * np.where(start > 0, start, start.max() or 1)
    # A state of either sign passes through zero, so its size nearby says nothing of its scale.
    size = np.maximum(y[pairs].max(1) if model.nonnegative else np.abs(y).max(0), least)
    size = np.broadcast_to(size, (len(pairs), y.shape[1]))[:, None]
    ends, states = members[pairs], y[pairs]
    promise = (np.abs(np.diff(states, axis=1)) / size).max((1, 2))
    heights, room = np.zeros((len(pairs), 0)), len(members) // 4
    for _ in range(_ROUNDS):
        room //= 2
        kept = np.argsort(-promise, kind="stable")[: max(room, _FEWEST_PAIRS)]
        kept = kept[promise[kept] > _LEAST_JUMP]
        if not len(kept):
            return None
        ends, states, size, heights = ends[kept], states[kept], size[kept], heights[kept]
        inner = ends[:, :1] + np.array([[0.25], [0.5], [0.75]]) * np.diff(ends, axis=1)
        found = locate(inner.reshape(-1, inner.shape[2])).reshape(len(kept), 3, -1)
        # Very near a fold the search can fail, and by then the height has told its story.
        short = (np.abs(np.diff(ends, axis=1)) <= _SHORTEST * np.abs(ends[:, :1])).all((1, 2))
        over = short | np.isnan(found).any((1, 2))
        if jump := _confirmed(model, ends[over], states[over], size[over], heights[over]):
            return jump
        ends = np.concatenate([ends[:, :1], inner, ends[:, 1:]], axis=1)
        states = np.concatenate([states[:, :1], found, states[:, 1:]], axis=1)
        changes = np.diff(states, axis=1) / size
        departure = np.abs(changes - np.median(changes, axis=1, keepdims=True)).max(2)
        rows, quarter = np.arange(len(kept))[:, None], departure.argmax(1)[:, None]
        ends, states = (both[rows, quarter + np.arange(2)] for both in (ends, states))
        heights = np.hstack([heights, np.abs(changes[rows, quarter]).max(2)])
        promise = np.where(over, 0, departure.max(1))
    left = promise > _LEAST_JUMP
    return _confirmed(model, ends[left], states[left], size[left], heights[left])


def _confirmed(
    model: Model, ends: np.ndarray, states: np.ndarray, size: np.ndarray, heights: np.ndarray
) -> _Jump | None:
    """The first segment that lies on one face, and whose height has stopped shrinking."""
    if heights.shape[1] < _FEWEST_ROUNDS:
        return None
    latest, present = heights[:, -1 - _STEADY_ROUNDS :], _present(model, states)
    steady = latest.max(1) < _STEADY * latest.min(1)
    for i in np.flatnonzero(steady & (present[:, 0] == present[:, 1]).all(1)):
        state = int((np.abs(states[i, 1] - states[i, 0]) / size[i, 0]).argmax())
        return _Jump(ends[i, 0], state, states[i, :, state])
    return None
