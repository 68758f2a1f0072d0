"""Pseudo-arclength continuation: the one loop that follows equilibria, cycles and their curves.

From a point u with unit tangent v, a step of length h predicts u + h v + h**2 / 2 v'. A corrector
returns to the curve within the plane at right angles to v, or within the edge of the box if the
step lands there (Allgower and Georg, Introduction to Numerical Continuation Methods, 2003).
Arrays have a row for each walker that is still going, and `live` holds those walkers' numbers.
"""

from typing import NamedTuple, Protocol

import numpy as np

_GROWTH = 0.7, 2.0  # The least and the most by which a good step is multiplied.
_RETREAT = 3.0  # A bad step is divided by this.
_CORNER_MISS = 30.0  # In lengths of a corner's step: the far side of a sharp turn is that far off.
_SLACK = 1e-12  # Rounding may leave a point so far outside the box.


class StepControl(NamedTuple):
    """A step should miss the curve by the share `aim` of its length, and at most by `most_miss`.

    One under the length `corner` may turn a corner, and a walker is stuck below `shortest`.
    """

    aim: float
    most_miss: float
    corner: float
    shortest: float
    most_attempts: int


class Heading(NamedTuple):
    """Where the walkers are, within the box from `low` to `high`, and their `longest` steps.

    `bend` is the tangent's derivative. `metric` weighs each unknown's square in a squared distance,
    and is 0 for auxiliary unknowns. The next tangent's cosine with this one must pass `aligned`.
    """

    u: np.ndarray
    tangent: np.ndarray
    bend: np.ndarray | float
    metric: np.ndarray
    low: np.ndarray
    high: np.ndarray
    longest: np.ndarray | float
    aligned: float


class Prediction(NamedTuple):
    """`room` is the distance to the box's nearest `side`, which is an unknown's position."""

    guess: np.ndarray
    normal: np.ndarray
    length: np.ndarray
    room: np.ndarray
    side: np.ndarray
    on_edge: np.ndarray


class Solution(NamedTuple):
    """Corrected points with unit tangents. A `gradual` step cannot have skipped a point."""

    u: np.ndarray
    tangent: np.ndarray
    converged: np.ndarray
    gradual: np.ndarray


class Walkers(Protocol):
    """What is being followed. It keeps the points that it is told to accept."""

    control: StepControl

    def heading(self, live: np.ndarray) -> Heading: ...

    def correct(self, live: np.ndarray, step: Prediction) -> Solution: ...

    def accept(
        self, live: np.ndarray, step: Prediction, new: Solution, good: np.ndarray
    ) -> np.ndarray:
        """Move the walkers whose steps were `good`. Return which of the `live` have finished."""

    def stuck(self, walker: int, room: float) -> float:
        """A step with which to try afresh, or 0 to give up. The edge is `room` ahead."""


def follow(walkers: Walkers, first_steps: np.ndarray) -> np.ndarray:
    """Step until every walker has finished or given up. Return those that ran out of attempts."""
    control, sizes, live = walkers.control, first_steps.astype(float), np.arange(len(first_steps))
    for _ in range(control.most_attempts):
        if not len(live):
            break
        at = walkers.heading(live)
        size = np.minimum(sizes[live], at.longest)
        step = _predicted(at, size)
        new = walkers.correct(live, step)
        edge = np.flatnonzero(step.on_edge), step.side[step.on_edge]
        new.u[edge] = step.guess[edge]
        good, growth = _judged(control, at, step, new)
        sizes[live] = np.where(good, size * growth, step.length / _RETREAT)
        finished = walkers.accept(live, step, new, good)
        for row in np.flatnonzero(~finished & (sizes[live] < control.shortest)):
            sizes[live[row]] = walkers.stuck(live[row], step.room[row])
            finished[row] = sizes[live[row]] == 0
        live = live[~finished]
    return live


def _predicted(at: Heading, size: np.ndarray) -> Prediction:
    rows, wall = np.arange(len(size)), np.where(at.tangent > 0, at.high, at.low)
    rooms = np.where(at.tangent == 0, np.inf, (wall - at.u) / at.tangent)
    side = rooms.argmin(1)
    room = np.maximum(rooms[rows, side], 0)
    length = np.minimum(size, room)
    straight = at.u + length[:, None] * at.tangent
    guess, normal = straight + length[:, None] ** 2 / 2 * at.bend, at.metric * at.tangent
    guess = np.where(((guess < at.low) | (guess > at.high)).any(1)[:, None], straight, guess)
    # An auxiliary unknown meets its bound by iteration, since no plane can be laid across it.
    on_edge = (room <= size) & (at.metric[side] > 0)
    if (landing := room <= size).any():
        guess[landing, side[landing]] = wall[landing, side[landing]]
        normal[on_edge] = 0
        normal[on_edge, side[on_edge]] = np.sign(at.tangent[on_edge, side[on_edge]])
    return Prediction(guess, normal, length, room, side, on_edge)


def _judged(
    control: StepControl, at: Heading, step: Prediction, new: Solution
) -> tuple[np.ndarray, np.ndarray]:
    """Whether each step stayed on its curve, and the factor for the next."""
    miss = np.sqrt((new.u - step.guess) ** 2 @ at.metric)
    turn = (new.tangent * at.tangent) @ at.metric
    smooth = (miss <= control.most_miss * step.length + control.shortest) & (turn > at.aligned)
    corner = (step.length < control.corner) & (miss < _CORNER_MISS * control.corner) & (turn > 0)
    slack = np.where(at.metric > 0, _SLACK, 1e-14 + 1e-9 * np.abs(at.u))
    outside = ((new.u < at.low - slack) | (new.u > at.high + slack)).any(1)
    growth = np.clip(control.aim * step.length / (miss + 1e-300), *_GROWTH)
    good = new.converged & ((smooth & new.gradual) | corner) & ~outside
    return good, np.where(corner, _GROWTH[1], growth)
