"""Polynomials in the states, whose coefficients depend on the parameters."""

import operator
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from ensemble.compiler import UnsupportedError
from ensemble.compiler.control import loop
from ensemble.numerics.horner import horner

# A sum that keeps less than this share of its terms' size has no sign that we would rely on.
_CANCELLED = 1e-9
_ROUNDED = 1e-14  # And one that keeps less than this may well be zero.
_MOST_TERMS = 80


@dataclass(frozen=True, eq=False)
class Coefficient:
    """A value, and the size of the terms that it was summed from.

    `mark` is its value at arbitrary parameters: where marks cancel, the values always do.
    """

    value: Any
    size: Any
    mark: float

    def __add__(self, other: "Coefficient") -> "Coefficient":
        mark = self.mark + other.mark
        mark *= abs(mark) > 1e-13 * abs(self.mark)
        return Coefficient(self.value + other.value, self.size + other.size, mark)

    def __mul__(self, other: "Coefficient") -> "Coefficient":
        if ONE in (self, other):
            return other if self is ONE else self
        return Coefficient(self.value * other.value, self.size * other.size, self.mark * other.mark)

    def __neg__(self) -> "Coefficient":
        return Coefficient(-self.value, self.size, -self.mark)

    @property
    def clear(self) -> Any:
        """Whether the value is finite and certainly not zero."""
        return abs(self.value) > _CANCELLED * self.size

    @property
    def vanishes(self) -> Any:
        return abs(self.value) <= _ROUNDED * self.size


ONE = Coefficient(1.0, 1.0, 1.0)
# From each term's exponents, one for each state, to its coefficient.
Polynomial = dict[tuple[int, ...], Coefficient]


def _collect(terms: list[tuple[tuple[int, ...], Coefficient]]) -> Polynomial:
    total: Polynomial = {}
    for powers, coefficient in terms:
        total[powers] = total[powers] + coefficient if powers in total else coefficient
    return {powers: c for powers, c in total.items() if c.mark != 0}


def add(a: Polynomial, b: Polynomial) -> Polynomial:
    return _collect([*a.items(), *b.items()])


def negative(a: Polynomial) -> Polynomial:
    return {powers: -c for powers, c in a.items()}


def multiply(a: Polynomial, b: Polynomial) -> Polynomial:
    if len(a) * len(b) > _MOST_TERMS:
        raise UnsupportedError("a polynomial with too many terms")
    return _collect([(tuple(map(operator.add, p, q)), a[p] * b[q]) for p in a for q in b])


def reduced(a: Polynomial) -> Polynomial:
    """Divide by the states that every term holds, which are not zero on this face."""
    common = [min(column) for column in zip(*a, strict=True)]
    return {tuple(map(operator.sub, powers, common)): c for powers, c in a.items()}


def by_power(a: Polynomial, state: int) -> list[Polynomial]:
    """The polynomials in the other states that multiply 1, `state`, its square, and so on."""
    parts: list[Polynomial] = [{} for _ in range(1 + max((p[state] for p in a), default=0))]
    for powers, c in a.items():
        parts[powers[state]][(*powers[:state], 0, *powers[state + 1 :])] = c
    return parts


def substitute(a: Polynomial, state: int, above: Polynomial, below: Polynomial) -> Polynomial:
    """Put `above / below` for `state`, and clear the denominator."""
    *lower, result = by_power(a, state)
    cleared = below
    for i, part in enumerate(reversed(lower)):
        cleared = multiply(cleared, below) if i else below
        result = add(multiply(result, above), multiply(part, cleared))
    return result


def value_at(a: Polynomial, point: dict[int, Coefficient]) -> Coefficient:
    terms = []
    for powers, term in a.items():
        for state, power in enumerate(powers):
            for _ in range(power):
                term = term * point[state]
        terms.append(term)
    return sum(terms[1:], terms[0])


def of_one_sign(a: Polynomial) -> Any:
    """Whether all coefficients clearly share a sign, so that there is no positive root."""
    values = jnp.array([jnp.where(c.clear, c.value, jnp.nan) for c in a.values()])
    return (values > 0).all() | (values < 0).all()


def _between(coefficients: list[Any], edges: Array) -> tuple[Array, Array]:
    """The root between each two edges, by bisection in ratio; else the left edge."""
    positive = horner(coefficients, edges) > 0

    def halve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, low, high = carry
        middle = jnp.sqrt(low * high)
        left = (horner(coefficients, middle) > 0) == positive[:-1]
        return count + 1, jnp.where(left, middle, low), jnp.where(left, high, middle)

    found = positive[:-1] != positive[1:]
    start = jnp.asarray(0), edges[:-1], edges[1:]
    roots = loop(lambda c: (c[0] < 54) & found.any(), halve, start)[1]
    return jnp.where(found, roots, edges[:-1]), found


def positive_roots(terms: list[Coefficient]) -> tuple[list[tuple[Any, Any]], Any]:
    """Return (root, whether it is real and positive) for each degree, and whether that is certain.

    `terms` are the coefficients of one state, by rising power.
    """
    c, sizes = [term.value for term in terms], [term.size for term in terms]
    sure = terms[0].clear & terms[-1].clear
    if len(c) <= 3:
        # Round parameters often cancel, which puts one root at zero or at infinity.
        near, far = terms[0].vanishes & terms[1].clear, (c[-1] == 0) & terms[-2].clear
        sure = (terms[0].clear | near) & (terms[-1].clear | far)
        larger, smaller = [], jnp.divide(-c[0], c[1])
        if len(c) == 3:
            square = c[1] * c[1] - 4 * c[0] * c[2]
            sure &= abs(square) > _CANCELLED * (sizes[1] * sizes[1] + 4 * sizes[0] * sizes[2])
            q = -(c[1] + jnp.where(c[1] < 0, -1, 1) * jnp.sqrt(square)) / 2
            larger, smaller = [q / c[2]], c[0] / q
        both = [*larger, jnp.where(near, 0, smaller)]
        return [(root, (root > 0) & (root < jnp.inf)) for root in both], sure
    # Between the roots of its derivative a polynomial is monotonic. Cauchy's bounds close the ends.
    total = sum(abs(x) for x in c)
    low, high = jnp.array([abs(c[0]) / total / 2]), jnp.array([2 * total / abs(c[-1])])
    derivatives = [c]
    while len(derivatives[-1]) > 2:
        derivatives.append([k * x for k, x in enumerate(derivatives[-1]) if k])
    roots = jnp.zeros(0)
    for derivative in derivatives[::-1]:
        edges = jnp.concatenate([low, roots, high])
        roots, found = _between(derivative, edges)
    sure &= (jnp.abs(horner(c, edges)) > _CANCELLED * horner(sizes, edges)).all()
    sure &= (low[0] > 1e-100) & (high[0] < 1e100)
    return list(zip(roots, found, strict=True)), sure
