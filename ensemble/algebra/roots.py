"""Closed forms for the real roots of one equation in one state."""

from dataclasses import dataclass, field
from functools import lru_cache
from itertools import product as combinations
from math import gcd

import sympy as sp
from sympy.polys.rings import sring

from ensemble.algebra.forms import (
    Values,
    coefficients,
    collected,
    compact,
    factored,
    factors,
    size,
)
from ensemble.algebra.signs import Signs, definite

# A value, with what it needs to be positive and what is then positive too.
_Solution = tuple[sp.Expr, tuple[sp.Expr, ...], tuple[sp.Expr, ...]]


@dataclass(frozen=True)
class Root:
    """`state` = `value` solves `equation`. It is real, and of the right sign, where all of `needs`
    are positive. The keys of `known` are functions of the state that have a simpler value,
    and `facts` are positive at this root, which tells it from the other."""

    state: sp.Symbol
    value: sp.Expr
    equation: sp.Expr
    needs: tuple[sp.Expr, ...]
    known: Values = field(default_factory=dict)
    facts: tuple[sp.Expr, ...] = ()

    def simplified(self, expr: sp.Expr) -> sp.Expr:
        """`expr`, with each factor replaced by a shorter one that is equal to it at this root."""
        expr = factored(expr.xreplace(self.known))
        if not expr.has(self.state) or not (own := coefficients(self.equation, self.state)):
            return expr
        powers = factors(expr)[1]
        degrees = {f: max(coefficients(f, self.state), default=0) for f in powers}
        lower = [f for f, degree in degrees.items() if 0 < degree < max(own) and f != self.state]
        for factor in (f for f, degree in degrees.items() if degree >= max(own)):
            other = factored(expr * (self._equal(factor, lower) / factor) ** powers[factor])
            expr = min(expr, other, key=lambda form: size(compact(form)))
        return expr

    def _equal(self, factor: sp.Expr, others: list[sp.Expr]) -> sp.Expr:
        """`factor` as a multiple of one of the `others` and a power of the state, if it is one."""
        if (remainder := _remainder(factor, self.equation, self.state)) == 0:
            return remainder
        for other, power in combinations([sp.S.One, *others], range(3)):
            candidate = other * self.state**power
            ratio = factored(remainder / _remainder(candidate, self.equation, self.state))
            if not ratio.has(self.state):
                return ratio * candidate
        return remainder


@lru_cache(1024)
def _remainder(poly: sp.Expr, equation: sp.Expr, symbol: sp.Symbol) -> sp.Expr:
    ring, (above, below, state) = sring([poly, equation, symbol])
    index, degree = ring.gens.index(state), below.degree(state)
    steps = max(above.degree(state) - degree + 1, 0)
    lead = below.coeff_wrt(index, degree).as_expr()
    return factored(above.prem(below, index).as_expr() / lead**steps)


def roots(equation: sp.Expr, state: sp.Symbol) -> list[Root] | None:
    """The real roots of an irreducible equation, or None if they have no closed form here."""
    powers = coefficients(equation, state)
    if not powers:
        return _inverted(equation, state)
    step = gcd(*powers)
    degree = max(powers) // step
    c, b, a = (powers.get(k * step, sp.S.Zero) for k in range(3))
    if degree > 2:
        return None
    found = []
    # Each sign of state**step has its own formula and its own conditions.
    for side in (1, -1) if step % 2 and not state.is_positive and step > 1 else (1,):
        if degree == 1:
            solutions: list[_Solution] = [(compact(-side * c / b), (-side * c / b,), ())]
        else:
            positive = step > 1 or bool(state.is_positive)
            solutions = _quadratic(a, side * b, c, side * state**step, positive)
        for value, needs, facts in solutions:
            known = {state**step: side * value} if degree == 1 and step > 1 else {}
            root = side * _radical(value, step)
            both = step % 2 == 0 and not state.is_positive
            found += [
                Root(state, x, equation, needs, known, facts) for x in (root, -root)[: 1 + both]
            ]
    return found


def _radical(value: sp.Expr, degree: int) -> sp.Expr:
    """The root of a positive value, with whole powers of positive factors taken outside."""
    if degree == 1:
        return value
    outside = [
        part.base ** (part.exp // degree)
        for part in sp.Mul.make_args(value)
        if part.is_Pow and part.exp % degree == 0 and definite(part.base) == 1
    ]
    inside = value / sp.Mul(*outside) ** degree
    return sp.Mul(*outside) * inside ** sp.Rational(1, degree)


def _quadratic(a: sp.Expr, b: sp.Expr, c: sp.Expr, x: sp.Expr, positive: bool) -> list[_Solution]:
    """Each root of a x**2 + b x + c, with what makes it real and, if asked, positive."""
    signs = Signs()
    if (signs.of(a) or -(signs.of(c) or 0)) < 0:
        a, b, c = -a, -b, -c
    discriminant = min(compact(b) ** 2 - compact(4 * a * c), compact(b**2 - 4 * a * c), key=size)
    real = () if signs.of(a * c) == -1 else (discriminant,)
    found = []
    for side in 1, -1:
        value = sp.Mul(sp.S.Half, compact(-b) + side * _radical(discriminant, 2), 1 / compact(a))
        # By Vieta, the roots have the product c/a and the sum -b/a.
        if not positive:
            needs: tuple[sp.Expr, ...] = ()
        elif signs.of(a * c) == -1 or signs.of(side * b) == -1:
            needs = (side * a,)
        elif signs.of(side * b) == 1:
            needs = (-side * c,)
        elif 1 in (signs.of(a * c), signs.of(-side * a), signs.of(side * c)):
            needs = (a * c, -a * b)
        else:
            needs = (sp.UnevaluatedExpr(value),)
        facts = side * (2 * a * x + b), -side * x * (b * x + 2 * c)
        found.append((value, (*real, *needs), facts))
    return found


def _inverted(equation: sp.Expr, state: sp.Symbol) -> list[Root] | None:
    """Undo exponentials, logarithms and powers, where the state occurs in only one of them."""
    rest, needs, known = equation, [], dict[sp.Expr, sp.Expr]()
    while True:
        groups = collected(sp.expand_mul(rest), state)
        constant = groups.pop(sp.S.One, sp.S.Zero)
        if len(groups) != 1:
            return None
        ((function, weight),) = groups.items()
        value = compact(-constant / weight)
        if function == state:
            needs += [value] * bool(state.is_positive)
            return [Root(state, value, equation, tuple(needs), known)]
        known[function] = value
        base, power = function.as_base_exp()
        if isinstance(function, sp.log):
            rest = function.args[0] - sp.exp(value)
        elif isinstance(function, sp.tanh):
            needs += [1 - value, 1 + value]
            rest = function.args[0] - sp.atanh(value)
        elif not base.has(state):
            needs.append(value)
            known[1 / function] = 1 / value
            rest = power * sp.log(base) - sp.log(value)
        elif power != 1 and not power.has(state) and (base.is_positive or not power.is_integer):
            needs.append(value)
            rest = base - sp.expand_power_base(value ** (1 / power), deep=False)
        else:
            return None
