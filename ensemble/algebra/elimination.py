"""Reduce the equations of a face, by factoring and by solving those that are linear in a state."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import permutations

import sympy as sp

from ensemble.algebra.forms import Values, coefficients, factored, factors, is_finite, size
from ensemble.algebra.signs import definite


@dataclass(frozen=True)
class Branch:
    """`equations` are zero, and `nonzero` are not. `values` gives the states that were solved
    for, in terms of the `unknowns` that are left."""

    equations: tuple[sp.Expr, ...]
    unknowns: tuple[sp.Symbol, ...]
    nonzero: tuple[sp.Expr, ...] = ()
    values: Values = field(default_factory=dict)

    def unknowns_in(self, expr: sp.Expr) -> list[sp.Symbol]:
        symbols = expr.free_symbols
        return [unknown for unknown in self.unknowns if unknown in symbols]

    def can_vanish(self, expr: sp.Expr) -> list[sp.Expr]:
        """The factors of `expr` that some state makes zero, for parameters in general."""
        excluded = {factor for other in self.nonzero for factor in factors(other)[1]}
        return [
            factor
            for factor, power in factors(expr)[1].items()
            if power > 0 and self.unknowns_in(factor)
            if factor not in excluded and not definite(factor)
        ]

    def solved(self, unknown: sp.Symbol, value: sp.Expr) -> "Branch":
        def put(expr: sp.Expr) -> sp.Expr:
            return factored(expr.xreplace({unknown: value}))

        return Branch(
            tuple(map(put, self.equations)),
            tuple(other for other in self.unknowns if other != unknown),
            (*map(put, self.nonzero), *[value] * bool(unknown.is_positive)),
            {state: put(old) for state, old in self.values.items()} | {unknown: value},
        )


def denominators(rates: Sequence[sp.Expr]) -> tuple[sp.Expr, ...]:
    powers = {power for rate in rates for power in rate.atoms(sp.Pow)}
    return tuple(sorted({p.base for p in powers if p.exp.is_negative}, key=sp.default_sort_key))


def eliminate(branch: Branch) -> Iterator[Branch]:
    """Branches that share out the solutions, each with irreducible, nonlinear equations."""
    if not all(map(is_finite, (*branch.equations, *branch.nonzero, *branch.values.values()))):
        return
    if any(factored(expr) == 0 for expr in branch.nonzero):
        return
    if any(x.is_positive and definite(value) == -1 for x, value in branch.values.items()):
        return
    choices = []
    for equation in sorted(branch.equations, key=size):
        if factored(equation) != 0:
            choices.append(branch.can_vanish(equation))
            if not choices[-1]:
                return
    for i, parts in enumerate(choices):
        if len(parts) > 1:
            others = [sp.Mul(*other) for other in choices[:i] + choices[i + 1 :]]
            for k, part in enumerate(parts):
                nonzero = (*branch.nonzero, *parts[:k])
                yield from eliminate(replace(branch, equations=(part, *others), nonzero=nonzero))
            return
    branch = replace(branch, equations=tuple(dict.fromkeys(parts[0] for parts in choices)))
    if (following := _linear_step(branch) or _division_step(branch)) is None:
        yield branch
    for simpler in following or ():
        yield from eliminate(simpler)


def _linear_step(branch: Branch) -> list[Branch] | None:
    # A state that has an equation to itself is best left to that equation.
    alone = {found[0] for e in branch.equations if len(found := branch.unknowns_in(e)) == 1}
    steps = []
    for equation in branch.equations:
        unknowns = branch.unknowns_in(equation)
        for unknown in unknowns[::-1]:
            line = coefficients(equation, unknown)
            if max(line, default=0) == 1 and (len(unknowns) == 1 or unknown not in alone):
                inside = sum(not coefficients(other, unknown) for other in branch.equations)
                cost = len(unknowns) > 1, inside, len(branch.unknowns_in(line[1])), size(equation)
                steps.append((cost, equation, unknown, line[1], line.get(0, sp.S.Zero)))
    if not steps:
        return None
    _, equation, unknown, slope, rest = min(steps, key=lambda step: step[0])
    others = tuple(other for other in branch.equations if other != equation)
    usual = replace(branch, equations=others, nonzero=(*branch.nonzero, slope))
    flat = replace(branch, equations=(slope, rest, *others))
    return [usual.solved(unknown, factored(-rest / slope))] + [flat] * bool(
        branch.can_vanish(slope)
    )


def _division_step(branch: Branch) -> list[Branch] | None:
    """Lower the degree of the last unknown that two equations share, as in Euclid's algorithm."""
    for unknown in branch.unknowns[::-1]:
        later = branch.unknowns[branch.unknowns.index(unknown) + 1 :]
        sharing = [e for e in branch.equations if e.has(unknown) and not e.has(*later)]
        for high, low in permutations(sharing, 2):
            above, below = coefficients(high, unknown), coefficients(low, unknown)
            if above and below and max(above) >= max(below):
                lead, shift = below[max(below)], unknown ** (max(above) - max(below))
                if not branch.can_vanish(lead):
                    rest = lead * high - above[max(above)] * shift * low
                    equations = tuple(rest if e == high else e for e in branch.equations)
                    return [replace(branch, equations=equations)]
    return None
