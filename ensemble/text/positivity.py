"""Prove that no state can be driven below zero.

That holds if each rate is at least 0 where its own state is 0 and no other state is negative
(quasi-positivity), its noise is 0 there, and no event sets a negative value. With delays, the
history must never be negative, and a delayed state can be positive though its present value is 0.
We bound each formula over that region by interval arithmetic. What cannot be bounded counts as
possibly negative.
"""

import math
from collections.abc import Mapping, Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np

from ensemble.text.lowering import System
from ensemble.text.operations import OPERATIONS
from ensemble.text.program import program

# A parameter at 0, such as a harvest, is there to be raised, so it counts as slightly positive too.
_SLIGHTLY = 1e-9


class _Range(NamedTuple):
    """Bounds on a finite value. An infinite end means that it has no bound on that side."""

    low: float
    high: float


class _Unbounded(Enum):
    POLE = "grows like a power as the state nears 0, as K/x does"
    LOGARITHM = "grows more slowly than any power, so that x*ln(x) tends to 0"
    UNKNOWN = "may be anything, or undefined"


_Bound = _Range | _Unbounded
_Spans = Mapping[str, tuple[float, float]]
_POLE, _LOGARITHM, _UNKNOWN = _Unbounded.POLE, _Unbounded.LOGARITHM, _Unbounded.UNKNOWN
_ZERO, _TEST = _Range(0, 0), _Range(0, 1)
_NONNEGATIVE, _REAL = _Range(0, math.inf), _Range(-math.inf, math.inf)
_RISING = {"exp", "sinh", "tanh", "atan", "erf", "sign", "flr", "ceil", "heav", "max", "min", "+"}
_IMAGES = {
    "sin": _Range(-1, 1),
    "cos": _Range(-1, 1),
    "cosh": _Range(1, math.inf),
    "erfc": _Range(0, 2),
    "acos": _Range(0, math.pi),
}


def stays_nonnegative(system: System) -> bool:
    """Whether the states provably stay at 0 or above, with the parameters at their values."""
    exact = {name: (value, value) for name, value in system.params.items()}
    raised = {name: (value, value or _SLIGHTLY) for name, value in system.params.items()}
    if min(system.states.values()) < 0:
        return False
    return holds_over(system, exact) and holds_over(system, raised)


def holds_over(system: System, spans: _Spans) -> bool:
    """Whether no state can be driven below zero, with each parameter anywhere in its span."""
    claims: list[tuple[int, int | None]] = [(rate, i) for i, rate in enumerate(system.rates)]
    claims += [(value, None) for event in system.events for value in event.changes.values()]
    claims += [(value, None) for value in system.history]
    noises = {(amplitude, i) for i, row in enumerate(system.noise) for amplitude in row}
    with np.errstate(all="ignore"):
        if any(_bound(system, spans, amplitude, absent) != _ZERO for amplitude, absent in noises):
            return False
        bounds = (_bound(system, spans, output, absent) for output, absent in claims)
        return all(isinstance(bound, _Range) and bound.low >= 0 for bound in bounds)


def _bound(system: System, spans: _Spans, output: int, absent: int | None) -> _Bound:
    bounds: list[_Bound] = []
    for step in program(system.steps, output).steps:
        bound: _Bound
        match step.operation:
            case "constant":
                bound = _Range(float(step.value), float(step.value))
            case "time":
                bound = _REAL
            case "state":
                bound = _ZERO if step.value == absent else _NONNEGATIVE
            case "past":
                bound = _NONNEGATIVE
            case "parameter":
                bound = _Range(*spans[str(step.value)])
            case name:
                bound = _apply(name, [bounds[i] for i in step.inputs])
        is_finite = isinstance(bound, _Range) and bound.low < math.inf and bound.high > -math.inf
        bounds.append(bound if is_finite or isinstance(bound, _Unbounded) else _UNKNOWN)
    return bounds[-1]


def _apply(name: str, inputs: Sequence[_Bound]) -> _Bound:
    if name == "if":
        return _choice(*inputs)
    ranges = [bound for bound in inputs if isinstance(bound, _Range)]
    if len(ranges) < len(inputs):
        if OPERATIONS[name].is_test:
            return _TEST
        return _near_pole(name, inputs) if _POLE in inputs else _near_logarithm(name, inputs)
    a, b = ranges[0], ranges[-1]
    match name:
        case "*":
            return _product(a, b)
        case "/":
            return _quotient(a, b)
        case "^":
            return _power(a, b)
        case "-":
            return _Range(a.low - b.high, a.high - b.low)
        case "negative":
            return _Range(-a.high, -a.low)
        case "abs":
            return _magnitude(a)
        case "as number":
            return a
        case "log" | "ln" | "log10" if a == _ZERO:
            return _LOGARITHM
        case "log" | "ln" | "log10" | "sqrt" if a.low >= 0:
            return _at_ends(name, ranges)
        case "mod" if b.low > 0:
            return _Range(0, b.high)
        case ">" | ">=":
            return _at_ends(name, [a, _Range(b.high, b.low)])
        case "<" | "<=":
            return _at_ends(name, [_Range(a.high, a.low), b])
    if name in _RISING | {"&", "|"} or all(bound.low == bound.high for bound in ranges):
        return _at_ends(name, ranges)
    return _TEST if OPERATIONS[name].is_test else _IMAGES.get(name, _UNKNOWN)


def _at_ends(name: str, ranges: Sequence[_Range]) -> _Range:
    """The range of an operation that does not fall as any of its arguments rises."""
    compute = OPERATIONS[name].compute
    return _Range(*(float(compute(np, *ends)) for ends in zip(*ranges, strict=True)))


def _choice(test: _Bound, then: _Bound, otherwise: _Bound) -> _Bound:
    if isinstance(test, _Range) and test.low == test.high:
        return then if test.low else otherwise
    if isinstance(then, _Range) and isinstance(otherwise, _Range):
        return _Range(min(then.low, otherwise.low), max(then.high, otherwise.high))
    return _UNKNOWN


def _magnitude(a: _Range) -> _Range:
    return _Range(max(a.low, -a.high, 0), max(-a.low, a.high))


def _product(a: _Range, b: _Range) -> _Range:
    corners = [x * y if x and y else 0.0 for x in a for y in b]
    return _Range(min(corners), max(corners))


def _quotient(a: _Range, b: _Range) -> _Bound:
    """The quotient wherever it is defined, so that x*y/(x+y) is 0 at x = 0."""
    if b == _ZERO:
        return _UNKNOWN if a == _ZERO else _POLE
    if b.low < 0 < b.high:
        return _product(a, _REAL)
    inverse = _Range(1 / b.high if b.high else -math.inf, 1 / b.low if b.low else math.inf)
    return _product(a, inverse)


def _power(a: _Range, b: _Range) -> _Bound:
    if a == _ZERO and b.low <= 0:
        return _POLE if b.high < 0 else _TEST if b.low == 0 else _UNKNOWN
    is_whole = b.low == b.high and b.low % 1 == 0
    if is_whole and b.low % 2 == 0:
        a = _magnitude(a)
    if a.low < 0 and not (is_whole and b.low > 0):
        return _UNKNOWN
    corners = [float(np.power(float(x) + 0.0, y)) for x in a for y in b]
    return _Range(min(corners), max(corners))


def _near_pole(name: str, inputs: Sequence[_Bound]) -> _Bound:
    """Follow a pole far enough for x*ln(K/x) and x/(1+K/x)."""
    if sum(isinstance(bound, _Unbounded) for bound in inputs) > 1:
        return _UNKNOWN
    other = inputs[-1] if inputs[0] is _POLE else inputs[0]
    if name in ("log", "ln", "log10"):
        return _LOGARITHM
    if name == "/" and inputs[1] is _POLE:
        return _ZERO
    if name in ("+", "-", "negative", "abs", "sqrt") or (name in ("*", "/") and other != _ZERO):
        return _POLE
    if name == "^" and inputs[0] is _POLE and isinstance(other, _Range) and other.low > 0:
        return _POLE
    return _UNKNOWN


def _near_logarithm(name: str, inputs: Sequence[_Bound]) -> _Bound:
    if _UNKNOWN in inputs:
        return _UNKNOWN
    if name == "*" and _ZERO in inputs:
        return _ZERO
    if name in ("+", "-", "*", "negative", "abs"):
        return _LOGARITHM
    if name in ("/", "^") and isinstance(inputs[1], _Range) and inputs[1] != _ZERO:
        return _LOGARITHM
    return _UNKNOWN
