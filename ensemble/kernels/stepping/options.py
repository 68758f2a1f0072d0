"""Check the options of an integration, and put them in the form that kernels take."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ensemble.compiler.notices import warn
from ensemble.compiler.precision import precision
from ensemble.kernels.field import Field
from ensemble.kernels.stepping.integrate import Schedule
from ensemble.kernels.stepping.schemes import Scheme, schemes_for
from ensemble.kernels.stepping.solvers import Solver, checked_solver, recorded
from ensemble.kernels.stepping.stepper import Accuracy
from ensemble.kernels.switching.piecewise import piecewise, warn_if_unread
from ensemble.model import Model, numbers
from ensemble.space import count

DEFAULT_MAX_STEPS = 1_000_000
_FAR = 3  # A start at so many spans from time 0 wastes digits that float32 cannot spare.


@dataclass(frozen=True, eq=False)
class Options:
    """`times` is a scalar for the final state alone. `solver` is None for the automatic choice."""

    times: np.ndarray
    schedule: Schedule
    accuracy: Accuracy
    solver: Solver | None
    record: dict[str, Any]

    @property
    def helped(self) -> bool:
        """Whether the user has given `jumps` or `max_step`, for switches that cannot be found."""
        return bool(len(self.schedule.jumps) > 0 or self.accuracy.max_step < np.inf)

    def schemes(self, field: Field, model: Model) -> tuple[Scheme, ...]:
        """The schemes for a field of `model`, with a warning if its switches cannot be found."""
        warn_if_unread(field, model.name, self.helped)
        start, end = self.schedule.t0, self.schedule.end
        if precision().bits < 64 and abs(start) > _FAR * (end - start) and piecewise(field):
            warn(
                f"In float32, times near {start:g} are known only to {abs(start) * 5e-7:.1g}, "
                "which moves each switch and event. Count the time from 0, or use float64."
            )
        return schemes_for(field, self.solver, self.accuracy.rtol)


def positive(name: str, value: Any) -> float:
    """Return `value` as one number above zero."""
    number = numbers(name, value)
    if number.ndim or number <= 0:
        raise ValueError(f"{name} must be one number above 0, not {value!r:.60}.")
    return float(number)


def padded(times: np.ndarray) -> np.ndarray:
    """End with inf, at one of a few lengths, so that most new lists need no new compilation."""
    length = max(16, 1 << len(times).bit_length()) if len(times) else 0
    return np.pad(times, (0, length - len(times)), constant_values=np.inf)


def checked_accuracy(n: int, rtol: Any, atol: Any, max_steps: Any, max_step: Any) -> Accuracy:
    eps = float(precision().eps)
    rtol = max(1e-8, 1e-5 * (eps > 1e-10)) if rtol is None else positive("rtol", rtol)
    if not 4 * eps <= rtol < 1:
        raise ValueError(
            f"rtol is {rtol:g}, but must lie between {4 * eps:.1g} and 1 in {precision().dtype}."
        )
    absolute = np.full(n, np.nan) if atol is None else numbers("atol", atol)
    if absolute.shape not in ((), (n,)) or (absolute < 0).any():
        raise ValueError(f"atol must be 0 or more: one number, or one for each of {n} states.")
    longest = np.inf if max_step is None or max_step == np.inf else positive("max_step", max_step)
    most = count("max_steps", DEFAULT_MAX_STEPS if max_steps is None else max_steps)
    return Accuracy(rtol, np.broadcast_to(absolute, n), min(most, 2**31 - 1), longest)


def checked_options(
    n: int,
    t: Any,
    t0: Any = 0.0,
    rtol: Any = None,
    atol: Any = None,
    solver: Any = None,
    max_steps: Any = None,
    max_step: Any = None,
    jumps: Any = None,
) -> Options:
    """Check `simulate`'s options for a model of `n` states."""
    times, start = numbers("t", t), numbers("t0", t0)
    if times.ndim > 1 or start.ndim:
        raise ValueError("t must be one time or a 1-D list of times, and t0 one time.")
    listed = np.atleast_1d(times)
    for i in np.flatnonzero(np.diff(listed) <= 0)[:1]:
        raise ValueError(
            f"The times are out of order: t must be increasing, but t[{i + 1}] = {listed[i + 1]:g} "
            f"follows t[{i}] = {listed[i]:g}. Sort them and drop repeats, as np.unique(t) does."
        )
    if listed[0] < start:
        raise ValueError(
            f"t begins at {listed[0]:g}, before t0 = {start:g}, where the starting values hold. "
            "Ask for later times, or lower t0. To go backwards, give simulate falling times."
        )
    stops = (
        np.unique(numbers("jumps", jumps)) if jumps is not None and np.size(jumps) else listed[:0]
    )
    stops = stops[(stops >= start) & (stops <= listed[-1])]
    accuracy = checked_accuracy(n, rtol, atol, max_steps, max_step)
    solver = None if solver is None else checked_solver(solver)
    saved = padded(listed if times.ndim else listed[:0])
    record = {
        "t0": float(start),
        "end": float(listed[-1]),
        "rtol": accuracy.rtol,
        "atol": None if atol is None else np.asarray(atol, float).tolist(),
        **recorded(solver),
        "max_steps": accuracy.max_steps,
        "max_step": accuracy.max_step if accuracy.max_step < np.inf else None,
        "jumps": stops.tolist(),
    }
    schedule = Schedule(float(start), float(listed[-1]), saved, padded(stops))
    return Options(times, schedule, accuracy, solver, record)
