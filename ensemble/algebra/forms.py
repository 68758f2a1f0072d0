"""Expressions as products of irreducible factors, and in the short form that a paper prints."""

from collections import defaultdict
from collections.abc import Mapping
from functools import lru_cache, reduce

import sympy as sp
from sympy.polys.rings import PolyElement, sring

Values = Mapping[sp.Expr, sp.Expr]

_CACHED = 4096
# Terms beyond which no grouping makes a polynomial readable, so that the search is wasted.
_MOST_GROUPED = 120


def is_finite(expr: sp.Expr) -> bool:
    return not expr.has(sp.nan, sp.zoo, sp.oo, -sp.oo)


@lru_cache(_CACHED)
def size(expr: sp.Basic) -> int:
    """The number of symbols and numbers that it takes to write."""
    return sum(map(size, expr.args)) if expr.args else int(expr != -1)


def _split(poly: PolyElement) -> list[PolyElement]:
    """Irreducible factors and constants. Most polynomials here are linear in some symbol, and
    then a greatest common divisor does the work of SymPy's far slower factoring."""
    if len(poly) == 1:
        return [poly]
    degree, index = min((d, i) for i, d in enumerate(poly.degrees()) if d)
    parts = sorted(filter(None, (poly.coeff_wrt(index, k) for k in range(degree + 1))), key=len)
    common = reduce(lambda a, b: a if a.is_ground else a.gcd(b), parts)
    if not common.is_ground:
        return _split(common) + _split(poly.exquo(common))
    if degree == 1:
        return [poly]
    constant, found = sring(poly.as_expr())[1].factor_list()
    return [poly.ring(constant), *(factor for factor, power in found for _ in range(power))]


@lru_cache(_CACHED)
def _of_sum(expr: sp.Expr) -> tuple[sp.Expr, ...]:
    ring, poly = sring(expr)
    if not (ring.domain.is_ZZ or ring.domain.is_QQ) or poly.is_ground:
        return (poly.as_expr(),)
    found = []
    for factor in _split(poly):
        content, rest = factor.as_expr().as_content_primitive()
        sign = -1 if rest.could_extract_minus_sign() else 1
        found += [sign * content, sign * rest]
    return tuple(found)


@lru_cache(_CACHED)
def factors(expr: sp.Expr) -> tuple[sp.Expr, Mapping[sp.Expr, int]]:
    """A number, and the power of each factor. Equal factors are spelt alike.

    >>> x = sp.Symbol("x")
    >>> factors(2 - 2 / x)
    (2, {x: -1, x - 1: 1})
    """
    number, powers = sp.S.One, defaultdict[sp.Expr, int](int)
    for part in sp.Mul.make_args(sp.together(expr)):
        base, power = part.args if part.is_Pow and part.exp.is_Integer else (part, 1)
        for product in _of_sum(base) if base.is_Add else [base]:
            for factor in sp.Mul.make_args(product):
                if factor.is_Number:
                    number *= factor**power
                elif factor.is_Pow and factor.exp.is_Integer:
                    powers[factor.base] += int(factor.exp * power)
                else:
                    powers[factor] += int(power)
    return number, {} if number == 0 else {f: power for f, power in powers.items() if power}


def product(number: sp.Expr, powers: Mapping[sp.Expr, int]) -> sp.Expr:
    return sp.Mul(number, *(factor**power for factor, power in powers.items()))


def factored(expr: sp.Expr) -> sp.Expr:
    return product(*factors(expr)) if is_finite(expr) else expr


def collected(poly: sp.Expr, symbol: sp.Symbol) -> dict[sp.Expr, sp.Expr]:
    """The coefficient of each function of `symbol` in a sum that is multiplied out."""
    groups = defaultdict(list)
    for term in sp.Add.make_args(poly):
        coefficient, function = term.as_independent(symbol, as_Add=False)
        groups[function].append(coefficient)
    return {function: sp.Add(*terms) for function, terms in groups.items()}


def coefficients(poly: sp.Expr, symbol: sp.Symbol) -> dict[int, sp.Expr]:
    """The coefficient of each power of `symbol`, or none if this is no polynomial in it."""
    found = {}
    for function, coefficient in collected(poly, symbol).items():
        base, power = (symbol, sp.S.Zero) if function == 1 else function.as_base_exp()
        if base != symbol or not power.is_Integer or power < 0:
            return {}
        found[int(power)] = coefficient
    return found


@lru_cache(_CACHED)
def grouped(poly: sp.Expr) -> sp.Expr:
    """An irreducible sum, collected by whichever symbol makes it shortest.

    >>> a, b, c, d = sp.symbols("a b c d")
    >>> grouped(a * b + a * c - d)
    a*(b + c) - d
    """
    if not poly.is_Add or not 2 < len(poly.args) <= _MOST_GROUPED:
        return poly
    choices = [collected(poly, symbol) for symbol in sorted(poly.free_symbols, key=str)]
    choices = [groups for groups in choices if 1 < len(groups) < len(poly.args)]
    losses = -sp.Add(*(term for term in poly.args if term.could_extract_minus_sign()))
    sides = {sp.S.One: poly + losses, sp.S.NegativeOne: losses}
    if all(sides.values()) and any(
        len(factors(side)[1]) > 1 for side in sides.values() if side.is_Add
    ):
        choices.insert(0, sides)  # Gains against losses, which reads best of equally short forms.
    if not choices:
        return poly
    best = min(choices, key=lambda groups: sum(_cost(f, c) for f, c in groups.items()))
    return min(poly, sp.Add(*(f * compact(c) for f, c in best.items())), key=size)


def _cost(function: sp.Expr, coefficient: sp.Expr) -> int:
    return size(factored(coefficient)) + (0 if function.is_Number else size(function))


def compact(expr: sp.Expr) -> sp.Expr:
    number, powers = factors(expr)
    return product(number, {grouped(factor): power for factor, power in powers.items()})


def oriented(expr: sp.Expr, point: Values) -> sp.Expr:
    """With each bracket written so that it is positive at `point`: 1 - m, and not m - 1."""
    if not expr.args:
        return expr
    if not (expr.is_Mul or expr.is_Pow):
        return expr.func(*(oriented(arg, point) for arg in expr.args))
    sign, parts, radicands = 1, [], defaultdict[sp.Expr, sp.Expr](lambda: sp.S.One)
    for part in sp.Mul.make_args(expr):
        base, power = part.args if part.is_Pow else (part, sp.S.One)
        base = oriented(base, point)
        if base.is_Add and power.is_Integer and base.xreplace(point).evalf().is_negative:
            base, sign = -base, sign * (-1) ** int(power % 2)
        if power.is_Integer:
            parts.append(base**power)
        else:  # SymPy splits the root of a product of positive symbols.
            way = -1 if power.could_extract_minus_sign() else 1
            radicands[way * power] *= base**way
    return sp.Mul(sign, *parts, *(base**power for power, base in radicands.items()))


def unsigned(expr: sp.Expr) -> sp.Expr:
    """With a leading minus moved into a bracket, if there is one."""
    brackets = [part for part in sp.Mul.make_args(expr) if part.is_Add]
    if not (expr.is_Mul and expr.could_extract_minus_sign() and brackets):
        return expr
    longest = max(brackets, key=size)
    return sp.Mul(-1, -longest, *(part for part in expr.args if part != longest))
