"""What the signs of expressions must be, given that others are positive."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import sympy as sp
from sympy.polys.rings import sring

from ensemble.algebra.forms import coefficients, factors, grouped, size

# Each fact doubles the table of known products. Further facts are not used.
_MOST_PRODUCTS = 512
# Symbols in a polynomial beyond which substituting a fact into it costs more than it tells.
_LARGEST_COMPARED = 400


@dataclass(frozen=True)
class Clause:
    """`sign` times the product of `factors` is positive. It came from `source` > 0."""

    factors: frozenset[sp.Expr]
    sign: int
    source: sp.Expr

    @property
    def shortest(self) -> sp.Expr:
        return min(sp.Mul(self.sign, *map(grouped, self.factors)), self.source, key=size)


def definite(poly: sp.Expr) -> int | None:
    """The sign of a sum whose terms agree, by the assumptions on its symbols."""
    terms = sp.Add.make_args(poly)
    if all(t.is_nonnegative for t in terms) and any(t.is_positive for t in terms):
        return 1
    if all(t.is_nonpositive for t in terms) and any(t.is_negative for t in terms):
        return -1
    return None


def _implied(poly: sp.Expr, fact: sp.Expr) -> int | None:
    """The sign of `poly` if `fact` > 0: solve fact = slack for a symbol, and substitute."""
    slack = sp.Dummy(positive=True)
    for symbol in sorted(fact.free_symbols & poly.free_symbols, key=str):
        line, powers = coefficients(fact, symbol), coefficients(poly, symbol)
        if set(line) != {0, 1} or not powers or not (lead := definite(line[1])):
            continue
        degree = max(powers)
        _, (above, below, *parts) = sring([slack - line[0], line[1], *powers.values()])
        terms = (c * above**k * below ** (degree - k) for k, c in zip(powers, parts, strict=True))
        result = sum(terms, above.ring.zero)
        if len({c > 0 for c in result.values()}) == 1 and (sign := definite(result.as_expr())):
            return sign * lead**degree
    return None


class Signs:
    """Known signs of products of irreducible factors. A factor is taken not to be exactly zero."""

    def __init__(self, clauses: Iterable[Clause] = ()) -> None:
        self.clauses: list[Clause] = []
        self._products: dict[frozenset[sp.Expr], int] = {frozenset(): 1}
        self._known: dict[sp.Expr, int | None] = {}
        for clause in clauses:
            self.add(clause)

    def add(self, clause: Clause) -> None:
        self.clauses.append(clause)
        self._known.clear()
        if len(self._products) < _MOST_PRODUCTS:
            for known, sign in list(self._products.items()):
                self._products.setdefault(known ^ clause.factors, sign * clause.sign)

    def of(self, expr: sp.Expr) -> int | None:
        clause = self.clause(expr)
        return None if clause.factors else clause.sign

    def clause(self, expr: sp.Expr) -> Clause:
        """The simplest statement that is equivalent to `expr` > 0."""
        number, powers = factors(expr)
        sign, odd = int(sp.sign(number)), set[sp.Expr]()
        for factor in (factor for factor, power in powers.items() if power % 2):
            if isinstance(factor, sp.log):
                inner = self.clause(factor.args[0] - 1)
                sign, odd = sign * inner.sign, odd ^ inner.factors
            else:
                odd ^= {factor}
        return self._reduced(Clause(frozenset(odd), sign, expr))

    def _reduced(self, clause: Clause) -> Clause:
        known = {f: sign for f in clause.factors if (sign := self._of_factor(f))}
        unknown, sign = clause.factors.difference(known), clause.sign
        for other in known.values():
            sign *= other
        best = min(self._products, key=lambda product: sum(map(size, product ^ unknown)))
        return Clause(best ^ unknown, sign * self._products[best], clause.source)

    def _of_factor(self, factor: sp.Expr) -> int | None:
        if factor not in self._known:
            self._known[factor] = None
            known = definite(factor) or self._products.get(frozenset([factor]))
            self._known[factor] = known or self._deduced(factor)
        return self._known[factor]

    def _deduced(self, factor: sp.Expr) -> int | None:
        if isinstance(factor, sp.Abs | sp.exp) or (factor.is_Pow and factor.exp.is_Rational):
            return 1
        if factor.is_Pow and self.of(factor.base) == 1:
            return 1
        if size(factor) > _LARGEST_COMPARED:
            return None
        if factor.is_Add and (short := grouped(factor)).is_Add:
            first, *others = short.args
            if (sign := self.of(first)) and all(self.of(term) == sign for term in others):
                return sign
        for product, side in self._products.items():
            usable = len(product) == 1 and size(*product) <= _LARGEST_COMPARED
            if usable and (sign := _implied(factor, side * sp.Mul(*product))):
                return sign
        return None

    def needed(self, positive: Iterable[sp.Expr]) -> list[Clause] | None:
        """The fewest clauses that make all of these positive, or None if they cannot all be."""
        clauses = [self.clause(expr) for expr in positive]
        if any(not clause.factors and clause.sign <= 0 for clause in clauses):
            return None
        clauses = [clause for clause in clauses if clause.factors]
        clauses.sort(key=lambda clause: -sum(map(size, clause.factors)))
        for _ in range(len(clauses)):
            first = clauses.pop(0)
            simpler = Signs(self.clauses + clauses)._reduced(first)
            if simpler.factors == first.factors:
                clauses.append(first)
            elif simpler.factors:  # Its source is equivalent only while the others keep theirs.
                clauses.append(replace(simpler, source=sp.Mul(simpler.sign, *simpler.factors)))
            elif simpler.sign < 0:
                return None
        return clauses[::-1]
