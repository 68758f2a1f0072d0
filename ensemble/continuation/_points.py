"""From a change of sign to a bifurcation: its kind, its exact place and its normal form."""

from typing import NamedTuple

import numpy as np

from ensemble.continuation._branches import Changes
from ensemble.continuation._expansion import Expansions
from ensemble.continuation._problem import Problem
from ensemble.kernels.defining import CROSSING, FOLD, INVASION, DefiningSystem

_NEAR = 1e-4  # Bisection comes far closer, so a root beyond this is another one.
_SLIGHT_PUSH = 1e-3  # The most that a crossing shows when bisection alone has located it.


class Bifurcation(NamedTuple):
    """A root `u` of `system`. One that is not `regular` was located by bisection alone."""

    kind: str
    system: str
    u: np.ndarray
    context: np.ndarray
    regular: bool


def refine(
    problem: Problem, changes: Changes, normal: np.ndarray | None = None
) -> tuple[list[Bifurcation], np.ndarray]:
    """The distinct bifurcations, and the points where an eigenvalue jumps without one.

    With two free values, each change stays in its plane `normal`.
    """
    if not len(changes.u):
        return [], changes.u
    n, shown, context = problem.n, problem.visible, changes.context
    at = Expansions(problem, changes.u, context)
    invasion, rotating = (at.block != at.present).any(1), changes.rotation > 0
    found: dict[int, tuple[DefiningSystem, np.ndarray, bool]] = {}

    def attempt(system: DefiningSystem, wanted: np.ndarray, fallback: np.ndarray) -> None:
        which = [int(i) for i in np.flatnonzero(wanted) if i not in found]
        if not which:
            return
        near = Expansions(problem, changes.u[which], context[which])
        extra = system.start(near, np.zeros(len(which)), changes.rotation[which] ** 2)
        guess = np.hstack([changes.u[which], extra])
        planes = None if normal is None else normal[which]
        root = problem.correct(system.name, guess, context[which], planes)
        good = root.converged & (np.abs(root.u - guess)[:, :shown].max(1) < _NEAR)
        good &= system.is_genuine(Expansions(problem, root.u, context[which]), root.u[:, shown:])
        for i, regular, exact, rough in zip(which, good, root.u, guess, strict=True):
            if regular or (fallback[i] and not changes.jump[i]):
                found[i] = system, exact if regular else rough, bool(regular)

    attempt(problem.hopf, rotating, rotating)
    attempt(INVASION, ~rotating & invasion, invasion)
    push = np.abs(at.push(at.eigenvector(0.0, left=True))).max(1)
    attempt(CROSSING, ~rotating & ~invasion, (changes.onward > 1e-8) & (push < _SLIGHT_PUSH))
    attempt(FOLD, ~rotating & ~invasion, changes.onward < 0)

    points: list[Bifurcation] = []
    seen: dict[bytes, list[np.ndarray]] = {}
    for i, (system, u, regular) in sorted(found.items(), key=lambda item: not item[1][2]):
        key = np.r_[context[i, :n], context[i, 2 * n :], system is problem.hopf].tobytes()
        earlier = seen.setdefault(key, [])
        if any(np.abs(u[:shown] - old).max() < (1e-8 if regular else 1e-5) for old in earlier):
            continue
        earlier.append(u[:shown])
        kind = system.kinds[system.kind(Expansions(problem, u[None], context[[i]]))[0]]
        points.append(Bifurcation(kind, system.name, u, context[i], regular))
    return points, np.delete(changes.u, list(found), axis=0)


def hopf_form(problem: Problem, point: Bifurcation) -> tuple[float, float]:
    """The angular frequency and the first Lyapunov coefficient."""
    at = Expansions(problem, point.u[None], point.context[None])
    coefficient = problem.hopf.normal_form(at, point.u[None, problem.visible :]).value[0]
    return np.sqrt(point.u[-1]) * problem.units.speed, coefficient
