"""Whether orbits ended on the same attractor, as far as their statistics can tell."""

from collections.abc import Mapping

import numpy as np

from ensemble.codes import Behaviour

Ends = Mapping[str, np.ndarray]
"""What `attractors` reports of some orbits, with `largest_size`: each state's peak on the way."""

IRREGULAR = (Behaviour.CHAOS, Behaviour.QUASIPERIODIC)
_STATISTICS = "minimum", "average", "maximum"

# How far the statistics of one attractor can differ, as a share of its range in that state.
_CYCLE_NOISE = 1e-3  # Extremes are interpolated between steps.
_TORUS_NOISE = 0.02  # The verdict needs two windows whose ranges agree several times better.
_CHAOS_NOISE = 0.2  # A finite window only samples the range.
# The same for signatures, which lie between -1 and 1 and carry the errors of all the ranges.
_CYCLE_SIGNATURE, _TORUS_SIGNATURE, _CHAOS_SIGNATURE = 0.005, 0.1, 0.35
# These are multiples of the error within which shooting closes an orbit.
_POSITION_NOISE = 50  # A millionth of the state's size, in float64.
_NEUTRAL = 500  # Shooting cannot tell a multiplier this near 1 from 1.
_WEAK_PULL = 5  # A cycle is misplaced by that error over (1 - multiplier), with this margin.


def _closure(ends: Ends) -> float:
    """The relative error within which shooting closes an orbit, in the precision of `ends`."""
    return 20 * max(1e-9, 30 * float(np.finfo(ends["average"].dtype).eps))


def is_neutral(ends: Ends) -> np.ndarray:
    """Which orbits are cycles that do not attract, as those of Lotka and Volterra."""
    return np.asarray(ends["floquet"] >= 1 - _NEUTRAL * _closure(ends))


def tolerance(ends: Ends, signed: bool) -> np.ndarray:
    """How far each state's statistics may be from the attractor's own, in that state's units."""
    low, high, peak, closure = (
        ends["minimum"],
        ends["maximum"],
        ends["largest_size"],
        _closure(ends),
    )
    kinds = [ends["behaviour"] == code for code in IRREGULAR]
    of_range = np.select(kinds, [_CHAOS_NOISE, _TORUS_NOISE], _CYCLE_NOISE)
    pull = np.where(is_neutral(ends) | np.isnan(ends["floquet"]), 1, 1 - ends["floquet"])
    of_size = closure * (_POSITION_NOISE + _WEAK_PULL / pull)
    within = of_range[..., None] * (high - low) + of_size[..., None] * np.maximum(high, -low)
    # Zero has no size of its own, but a population above zero is known however rare it is.
    peak = np.where(peak > 0, peak, peak.max(-1, keepdims=True))
    return np.asarray(within + closure * peak * (signed | (low <= 0)))


def alike(one: Ends, other: Ends, signed: bool) -> np.ndarray:
    """Whether the two, whose leading axes broadcast, agree in behaviour, range and average."""
    within = np.maximum(tolerance(one, signed), tolerance(other, signed))
    same = one["behaviour"] == other["behaviour"]
    for name in _STATISTICS:
        same = same & (np.abs(one[name] - other[name]) <= within).all(-1)
    return np.asarray(same)


def signature_units(ends: Ends, signed: bool) -> np.ndarray:
    """Each state's range, widened until the error in its position is a negligible share of it."""
    as_cycles = {**ends, "behaviour": np.asarray(Behaviour.CYCLE)}
    units = tolerance(as_cycles, signed) / _CYCLE_NOISE
    return np.where(units > 0, units, 1)


def _signatures_differ(one: Ends, other: Ends) -> np.ndarray:
    """Whether two ends that are `alike` are still distinct. NaN shows no difference."""
    kinds = [one["behaviour"] == code for code in IRREGULAR]
    within = np.select(kinds, [_CHAOS_SIGNATURE, _TORUS_SIGNATURE], _CYCLE_SIGNATURE)
    return np.asarray((np.abs(one["signature"] - other["signature"]) > within[..., None]).any(-1))


def picked(ends: Ends, index: object) -> Ends:
    """The same index of every variable."""
    return {name: values[index] for name, values in ends.items()}  # type: ignore[call-overload]


def count_distinct(ends: Ends, signed: bool) -> np.ndarray:
    """How many bounded attractors the starts (axis 1) of each cell (axis 0) reached."""
    new = np.asarray(np.isfinite(ends["average"]).all(-1))
    for i in range(1, new.shape[1]):
        earlier, this = picked(ends, np.s_[:, :i]), picked(ends, np.s_[:, i, None])
        same = alike(earlier, this, signed) & ~_signatures_differ(earlier, this)
        new[:, i] &= ~same.any(1)
    return np.asarray(new.sum(1))
