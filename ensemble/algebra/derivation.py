"""The equilibria of one face, with the conditions for their existence and stability."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import sympy as sp
from sympy.logic.boolalg import Boolean

from ensemble.algebra import hurwitz, names
from ensemble.algebra.deadline import Budget
from ensemble.algebra.elimination import Branch, denominators, eliminate
from ensemble.algebra.forms import (
    Values,
    compact,
    factored,
    factors,
    is_finite,
    oriented,
    size,
    unsigned,
)
from ensemble.algebra.roots import Root, roots
from ensemble.algebra.signs import Clause, Signs
from ensemble.algebra.symbolic import Piece, System, exact, on_face, plain, slope_on_face

Face = tuple[sp.Symbol, ...]

# Symbols in a Hurwitz determinant beyond which it is left in terms of the coefficients.
_LARGEST_EXPANDED = 150
# Symbols beyond which a condition on a coefficient that has a name is stated by that name.
_LARGEST_REPEATED = 12
# What SymPy raises on expressions that it cannot handle. One face then lacks its formulas.
GIVING_UP = (
    TimeoutError,
    ArithmeticError,
    NotImplementedError,
    RecursionError,
    TypeError,
    ValueError,
    sp.polys.polyerrors.BasePolynomialError,
)


@dataclass
class Draft:
    """One equilibrium in plain symbols, in the form in which it is printed.

    Its formulas may mention the states in `roots`, which have closed forms of their own; the
    `abbreviations`; and the `unknowns`, of which only the `equations` are known. `domain` is the
    part of `exists` that keeps them real. None stands for what was not derived.
    """

    face: tuple[str, ...]
    values: dict[sp.Symbol, sp.Expr] = field(default_factory=dict)
    roots: dict[sp.Symbol, sp.Expr] = field(default_factory=dict)
    unknowns: tuple[sp.Symbol, ...] = ()
    equations: tuple[sp.Expr, ...] = ()
    abbreviations: dict[sp.Symbol, sp.Expr] = field(default_factory=dict)
    domain: tuple[Boolean, ...] = ()
    exists: tuple[Boolean, ...] | None = None
    stable: tuple[Boolean, ...] | None = None
    populations: bool = True  # Whether the unknowns must be positive.
    continuum: bool = False
    limit: bool = False  # Whether the rates are 0/0 there, and vanish only in the limit.
    notes: list[str] = field(default_factory=list)
    checked: int = 0

    @property
    def closed(self) -> bool:
        return bool(self.values) and not self.unknowns

    def spelt_out(self, expr: sp.Basic) -> sp.Basic:
        expr = expr.xreplace(self.abbreviations).xreplace(self.values)
        for state, value in reversed(self.roots.items()):
            expr = expr.xreplace({state: value})
        return expr

    def condition(self, parts: Sequence[Boolean]) -> Boolean:
        """All of `parts`, guarded so that `subs` never compares a number that is not real."""
        whole = sp.And(*map(self.spelt_out, parts))
        radicals = any(not power.exp.is_Integer for power in whole.atoms(sp.Pow))
        if radicals or whole.has(sp.log, sp.atanh):
            return sp.And(whole, *map(self.spelt_out, self.domain))
        return whole


@dataclass(frozen=True)
class _Point:
    """A solution on its way to a draft. `signs` holds what is known wherever it exists."""

    branch: Branch
    roots: tuple[Root, ...]
    signs: Signs

    def at(self, expr: sp.Expr) -> sp.Expr:
        return self.tidy(expr.xreplace(self.branch.values))

    def tidy(self, expr: sp.Expr) -> sp.Expr:
        if not is_finite(expr := factored(expr)):
            return expr
        for root in self.roots[::-1]:
            expr = root.simplified(expr)
        return expr


def _worded(clause: Clause, named: Values, in_states: Values) -> sp.Expr:
    """The clause in the parameters, unless a name or the states say it more briefly."""
    if clause.source in named and size(clause.shortest) > _LARGEST_REPEATED:
        return named[clause.source]
    if clause.source in in_states and len(clause.factors) > 1:
        return min(clause.shortest, in_states[clause.source], key=size)
    return clause.shortest


def why(error: Exception, budget: Budget) -> str:
    if isinstance(error, TimeoutError):
        return f"within the time limit of {budget.seconds:g} s"
    return f"because SymPy gave up ({type(error).__name__})"


class Derivation:
    """Derives the faces of `system`, with the parameters in `fixed` held at numbers."""

    def __init__(self, system: System, fixed: Values) -> None:
        self.system, self.fixed = system, fixed
        self.pieces = list(system.pieces(fixed))
        self.laws = system.laws(self.pieces)
        self._jacobians = [sp.Matrix(p.rates).jacobian(system.states) for p in self.pieces]
        totals = {law.total: system.total(law.weights).xreplace(system.point) for law in self.laws}
        self._point = {plain(symbol): value for symbol, value in (system.point | totals).items()}

    def drafts(self, face: Face, budget: Budget) -> list[Draft]:
        """Never raises: what fails or runs out of time gets a note."""
        present = tuple(state.name for state in face)
        try:
            found = budget.run(lambda: list(self._located(face)))
        except GIVING_UP as error:
            draft = Draft(present, notes=[f"No closed form was found {why(error, budget)}."])
            try:
                found = [budget.run(partial(self._unsolved, face, replace(draft)))]
            except GIVING_UP:
                return [draft]
        drafts: list[Draft] = []
        for draft, point in found:
            # Past a hard face, simplifying would only use up the time of the others.
            for simplify in (True, False) if draft.exists is not None else (False,):
                try:
                    draft = budget.run(partial(self._judged, face, draft, point, simplify))
                    break
                except GIVING_UP as error:
                    if not simplify:
                        draft.notes.append(f"Its stability was not derived {why(error, budget)}.")
            if draft not in drafts:
                drafts.append(draft)
        return drafts

    def _absent(self, face: Face) -> dict[sp.Symbol, sp.Expr]:
        return {state: sp.S.Zero for state in self.system.states if state not in face}

    def _conserved(self, absent: Values) -> list[sp.Expr]:
        states = [absent.get(state, state) for state in self.system.states]
        return [sp.Matrix(law.weights).dot(states) - law.total for law in self.laws]

    def _shown(self, expr: sp.Expr) -> sp.Expr:
        return oriented(plain(expr), self._point)

    def _positive(self, expr: sp.Expr, closed: bool = False) -> Boolean:
        """`expr` > 0, or >= 0 if `closed`, with the negative terms of a sum moved across."""
        expr = self._shown(expr)
        terms = sp.Add.make_args(expr)
        right = -sp.Add(*(term for term in terms if term.could_extract_minus_sign()))
        left = expr + right
        relation = sp.Ge(left, right) if closed else sp.Gt(left, right)
        return relation.reversed if left.is_number and relation.is_Relational else relation

    def _unsolved(self, face: Face, draft: Draft) -> tuple[Draft, _Point]:
        if len(self.pieces) > 1:
            raise NotImplementedError
        absent = self._absent(face)
        rates = [rate.xreplace(absent) for rate in self.pieces[0].rates] + self._conserved(absent)
        draft.values = {plain(x): plain(absent.get(x, x)) for x in self.system.states}
        draft.unknowns = tuple(map(plain, face))
        draft.equations = tuple(plain(rate) for rate in rates if rate != 0)
        return draft, _Point(Branch((), face), (), Signs())

    def _located(self, face: Face) -> Iterator[tuple[Draft, _Point]]:
        absent = self._absent(face)
        pieces = list(self.system.pieces({**self.fixed, **absent})) if absent else self.pieces
        limit = not all(is_finite(rate) for piece in pieces for rate in piece.rates)
        if limit:
            pieces = [
                Piece(
                    tuple(on_face(rate, absent) for rate in piece.rates),
                    tuple((on_face(gap, absent), True) for gap, _ in piece.guards),
                )
                for piece in self.pieces
            ]
        for piece in pieces:
            equations = (*piece.rates, *self._conserved(absent))
            for branch in eliminate(Branch(equations, face, denominators(piece.rates))):
                for solved, found in self._rooted(branch, ()):
                    if located := self._drafted(face, piece, solved, found):
                        yield replace(located[0], limit=limit), located[1]

    def _rooted(
        self, branch: Branch, found: tuple[Root, ...]
    ) -> Iterator[tuple[Branch, tuple[Root, ...]]]:
        """Take the roots of each equation that has one unknown, and that no other shares so."""
        for equation in branch.equations:
            unknowns = branch.unknowns_in(equation)
            rivals = sum(branch.unknowns_in(other) == unknowns for other in branch.equations)
            options = roots(equation, unknowns[0]) if len(unknowns) == 1 == rivals else None
            if options is not None:
                rest = replace(
                    branch,
                    equations=tuple(e for e in branch.equations if e != equation),
                    unknowns=tuple(x for x in branch.unknowns if x != unknowns[0]),
                )
                for root in options:
                    yield from self._rooted(rest, (*found, root))
                return
        yield branch, found

    def _drafted(
        self, face: Face, piece: Piece, branch: Branch, found: tuple[Root, ...]
    ) -> tuple[Draft, _Point] | None:
        """The states and the conditions for existence, or None if it never exists."""
        point, absent = _Point(branch, found, Signs()), self._absent(face)
        if any(point.tidy(expr) == 0 for expr in branch.nonzero):
            return None
        values = {x: point.at(absent.get(x, x)) for x in self.system.states}
        domain = []
        for root in found:
            for need in root.needs:
                if isinstance(need, sp.UnevaluatedExpr):
                    is_state = need.args[0] == root.value
                    domain.append(sp.Gt(plain(root.state if is_state else need.args[0]), 0))
                elif (clause := point.signs.clause(need)).factors:
                    point.signs.add(clause)
                    domain.append(self._positive(clause.shortest))
                elif clause.sign <= 0:
                    return None
        if not all(map(is_finite, values.values())):
            return None
        for fact in (fact for root in found for fact in root.facts):
            point.signs.add(point.signs.clause(fact))
        strict, loose = [values[x] for x in face if x.is_positive], list[sp.Expr]()
        for gap, closed in (*piece.guards, *self._bounds(face)):
            if is_finite(gap := point.at(gap)) and not (gap == 0 and closed):
                (loose if closed else strict).append(gap)
        if (clauses := point.signs.needed(loose + strict)) is None:
            return None
        exists = list(domain)
        for clause in clauses:
            point.signs.add(clause)
            closed = clause.source in loose and clause.source not in strict
            exists.append(self._positive(clause.shortest, closed))
        exists += self._off_poles([*values.values(), *(root.value for root in found)], point)
        draft = Draft(
            tuple(x.name for x in face),
            {plain(x): unsigned(self._shown(compact(value))) for x, value in values.items()},
            {plain(root.state): unsigned(self._shown(root.value)) for root in found},
            tuple(map(plain, branch.unknowns)),
            tuple(self._polynomial(equation, branch) for equation in branch.equations),
            domain=tuple(domain),
            exists=tuple(exists),
            populations=self.system.model.nonnegative,
            continuum=len(branch.equations) < len(branch.unknowns),
        )
        unknowns = ", ".join(x.name for x in branch.unknowns)
        if draft.continuum:
            draft.notes.append(f"These equilibria form a continuum, along which {unknowns} varies.")
        elif unknowns:
            draft.notes.append(f"No closed form was found for {unknowns}; each root is one point.")
        return draft, point

    def _bounds(self, face: Face) -> Iterator[tuple[sp.Expr, bool]]:
        for state in face:
            if bounds := self.system.model.bounds.get(state.name):
                yield state - exact(bounds[0]), True
                yield exact(bounds[1]) - state, True

    def _off_poles(self, values: list[sp.Expr], point: _Point) -> list[Boolean]:
        """That no denominator vanishes, where the inequalities do not say so already."""
        facts = {fact for root in point.roots for fact in root.facts}
        covered = {f for c in point.signs.clauses if c.source not in facts for f in c.factors}
        bases = [b.args[0] if isinstance(b, sp.Abs) else b for b in denominators(values)]
        poles = {f for base in bases for f in factors(base)[1] if f not in covered}
        return [
            sp.Ne(*self._positive(compact(pole)).args)
            for pole in sorted(poles, key=sp.default_sort_key)
            if not pole.has(*self.system.states) and not point.signs.of(pole)
        ]

    def _polynomial(self, equation: sp.Expr, branch: Branch) -> sp.Expr:
        return self._shown(sp.collect(equation, branch.unknowns_in(equation), compact))

    def _jacobian(self, face: Face, point: _Point, simplify: bool) -> sp.Matrix | None:
        """The Jacobian at the point, if all the pieces that meet there agree on one."""
        absent, matrices = self._absent(face), []
        at = point.at if simplify else lambda expr: expr.xreplace(point.branch.values)
        for piece, jacobian in zip(self.pieces, self._jacobians, strict=True):
            gaps = [point.at(on_face(gap, absent)) for gap, _ in piece.guards]
            if point.signs.needed(gap for gap in gaps if is_finite(gap) and gap != 0) is None:
                continue
            matrix = jacobian.applyfunc(lambda entry: at(slope_on_face(entry, absent)))
            for i, state in enumerate(self.system.states if simplify else ()):
                if state in face and state.is_positive and (point.roots or point.branch.unknowns):
                    # The rate is zero here, so the rate per head can be taken from its slope.
                    other = at(on_face(jacobian[i, i] - piece.rates[i] / state, absent))
                    matrix[i, i] = min(other, matrix[i, i], key=size)
            matrices.append(matrix)
        if not matrices or any(m != matrices[0] or not is_finite(m) for m in matrices):
            return None
        return matrices[0]

    def _restricted(self, matrix: sp.Matrix, face: Face) -> tuple[sp.Matrix, list[sp.Symbol]]:
        """The Jacobian among the states that the conserved totals leave free."""
        states = self.system.states
        if not self.laws:
            return matrix, states
        order = sorted(range(len(states)), key=lambda i: (states[i] not in face, -i))
        weights, pivots = sp.Matrix([law.weights for law in self.laws])[:, order].rref()
        places = [k for k in range(len(order)) if k not in pivots]
        free, fixed = [order[k] for k in places], [order[k] for k in pivots]
        reduced = matrix.extract(free, free) - matrix.extract(free, fixed) * weights[:, places]
        return reduced.applyfunc(factored), [states[i] for i in free]

    def _declines(self, face: Face, point: _Point) -> dict[sp.Expr, sp.Expr]:
        """Each state's own rate of decline at the point, and the same in terms of the states."""
        diagonal = (-jacobian[i, i] for jacobian in self._jacobians for i in range(jacobian.rows))
        rates = (on_face(entry, self._absent(face)) for entry in diagonal)
        return {point.at(rate): rate for rate in rates if is_finite(rate)}

    def _judged(self, face: Face, draft: Draft, point: _Point, simplify: bool) -> Draft:
        """The draft with its conditions for stability."""
        if (matrix := self._jacobian(face, point, simplify)) is None:
            note = "There is no Jacobian here, so linear stability is not defined."
            return replace(draft, notes=[*draft.notes, note])
        matrix, states = self._restricted(matrix, face)
        tidy = point.tidy if simplify else lambda expr: expr
        positive, long, abbreviations = [], [], dict[sp.Symbol, sp.Expr]()
        named: dict[sp.Expr, sp.Symbol] = {}
        stem = names.unused("ACHB", self.system.taken | {law.total.name for law in self.laws})
        for rows in hurwitz.blocks(matrix):
            block, invaders = matrix.extract(rows, rows), all(states[i] not in face for i in rows)
            if draft.continuum and not invaders:
                continue
            if simplify and invaders and hurwitz.is_metzler(block, point.signs):
                positive += hurwitz.invasion(block, tidy)
                continue
            coefficients = hurwitz.characteristic(block, tidy)
            needed, determinants = hurwitz.routh_hurwitz(coefficients)
            positive += needed
            if simplify and sum(map(size, determinants)) <= _LARGEST_EXPANDED:
                determinants = list(map(tidy, determinants))
                if all(size(d) <= _LARGEST_EXPANDED or point.signs.of(d) for d in determinants):
                    positive += determinants
                    continue
            if determinants:
                first = len(abbreviations) + 1
                symbols = [sp.Symbol(f"{stem}_{first + k}") for k in range(len(rows))]
                short = map(compact, coefficients) if simplify else coefficients
                abbreviations |= zip(symbols, map(self._shown, short), strict=True)
                named |= zip(coefficients, symbols, strict=True)
                long += hurwitz.routh_hurwitz(symbols)[1]
        if simplify:
            if (clauses := point.signs.needed(x for x in positive if x != 0)) is None:
                return replace(draft, stable=(sp.false,))
            if 0 in positive:
                note = "At best it is marginal, with an eigenvalue whose real part is zero."
                return replace(draft, stable=(sp.false,), notes=[*draft.notes, note])
            declines = self._declines(face, point)
            positive = [_worded(clause, named, declines) for clause in clauses]
        stable = tuple(map(self._positive, positive + long))
        return replace(draft, stable=stable, abbreviations=abbreviations)
