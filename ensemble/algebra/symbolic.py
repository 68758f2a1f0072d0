"""From the scalar graph to SymPy: the rates as smooth pieces, their limits and their laws."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy as sp

from ensemble.algebra import names
from ensemble.algebra.equations import fraction, parameter_names, scalar_form
from ensemble.algebra.forms import Values, factored, is_finite
from ensemble.compiler import Node
from ensemble.compiler.graph import BOOL
from ensemble.compiler.operations import OPERATIONS
from ensemble.model import Model

Decide = Callable[[sp.Basic], bool]


def exact(number: float | np.generic) -> sp.Expr:
    if isinstance(number, np.bool_):
        return sp.true if number else sp.false
    if isinstance(number, float | np.floating) and np.isfinite(number):
        return sp.Rational(fraction(number))
    return sp.sympify(number)


@dataclass(frozen=True)
class Piece:
    """The rates where each of `guards` is above zero; or at zero too, if its flag says so."""

    rates: tuple[sp.Expr, ...]
    guards: tuple[tuple[sp.Expr, bool], ...]


@dataclass(frozen=True)
class Law:
    """The sum of `weights` times the states keeps its starting value, which `total` stands for."""

    weights: tuple[sp.Expr, ...]
    total: sp.Symbol


def _applied(node: Node, args: list[sp.Basic]) -> sp.Basic:
    if node.op == "convert":
        if node.dtype == BOOL:
            return sp.Ne(args[0], 0)
        return sp.Piecewise((1, args[0]), (0, True)) if node.args[0].dtype == BOOL else args[0]
    rule = OPERATIONS[node.op].symbolic
    assert rule is not None
    if any(arg.has(sp.nan, sp.zoo) for arg in args):
        return sp.sympify(node.op == "ne") if node.dtype == BOOL else sp.nan
    value = getattr(sp, rule)(*args) if isinstance(rule, str) else rule(sp, *args)
    return sp.expand_power_base(value, deep=False) if node.op == "pow" else value


def _has_formula(node: Node) -> bool:
    whole = "int" in node.dtype
    if node.op == "convert":
        return not (whole and node.args[0].dtype.startswith("float"))
    if node.op not in OPERATIONS or (whole and node.op in ("div", "and", "or", "xor", "not")):
        return False
    return OPERATIONS[node.op].symbolic is not None


class System:
    """A model in SymPy. Its symbols carry what is assumed of them, and `plain` takes that off."""

    def __init__(self, model: Model, positive: Collection[str]) -> None:
        self.model, self._program = model, scalar_form(model)
        if odd := [node.op for node in self._program.block if not _has_formula(node)]:
            raise ValueError(
                f"The equations of {model.name!r} use the operation {odd[0]!r}, for which "
                "conditions has no algebra. Use equilibria, or write that term with arithmetic, "
                "elementary functions, jnp.where, jnp.minimum and jnp.maximum."
            )

        def symbol(name: str, is_positive: bool) -> sp.Symbol:
            return sp.Symbol(name, positive=True) if is_positive else sp.Symbol(name, real=True)

        self.states = [symbol(name, model.nonnegative) for name in model.states]
        self.parameters = [symbol(name, name in positive) for name in parameter_names(model)]
        symbols = [*self.states, *self.parameters]
        self.point = dict(zip(symbols, map(exact, model._vector), strict=True))
        self.taken = {symbol.name for symbol in symbols}

    def _evaluated(self, inputs: list[sp.Expr], decide: Decide | None) -> tuple[sp.Expr, ...]:
        """The rates. With `decide` to settle each switch, only the chosen side is visited."""
        values = dict(zip(self._program.inputs, [sp.S.Zero, *inputs], strict=True))
        waiting = list(self._program.numbers)
        while waiting:
            node = waiting[-1]
            needed = node.args
            chooses = decide is not None and node.op == "select"
            if chooses:
                flag = values.get(needed[0])
                needed = (needed[0 if flag is None else 1 if flag else 2],)
            if missing := [arg for arg in needed if arg not in values]:
                waiting += missing
            elif waiting.pop() not in values:
                args = [values[arg] for arg in needed]
                if node.op == "const":
                    value = exact(node.value)
                else:
                    value = args[0] if chooses else _applied(node, args)
                if decide and isinstance(value, sp.Piecewise):
                    value = next(
                        side for side, test in value.args if test == sp.true or decide(test)
                    )
                elif decide and value.is_Relational:
                    value = sp.sympify(decide(value))
                values[node] = value
        return tuple(values[node] for node in self._program.numbers)

    def pieces(self, fixed: Values) -> Iterator[Piece]:
        """Each combination of the switches, with some symbols `fixed` at numbers."""
        inputs = [fixed.get(symbol, symbol) for symbol in (*self.states, *self.parameters)]
        waiting: list[dict[sp.Expr, tuple[int, bool]]] = [{}]
        while waiting:
            sides = waiting.pop()

            def decide(test: sp.Basic, sides: dict[sp.Expr, tuple[int, bool]] = sides) -> bool:
                gap = factored(test.lhs - test.rhs)
                if gap == 0 or test.rel_op in ("==", "!="):
                    return (gap == 0) == (test.rel_op in ("==", "<=", ">="))
                wanted, closed = (1 if ">" in test.rel_op else -1), "=" in test.rel_op
                if factored(-gap) in sides:
                    gap, wanted = factored(-gap), -wanted
                if gap not in sides:
                    waiting.append({**sides, gap: (-wanted, not closed)})
                    sides[gap] = wanted, closed
                return sides[gap][0] == wanted

            rates = self._evaluated(inputs, decide)
            yield Piece(rates, tuple((side * gap, closed) for gap, (side, closed) in sides.items()))

    def jacobian(self) -> sp.ImmutableMatrix:
        """For all values of the states and parameters."""
        inputs = [sp.Symbol(s.name, real=True) for s in (*self.states, *self.parameters)]
        rates = sp.ImmutableMatrix(self._evaluated(inputs, None))
        return plain(rates.jacobian(inputs[: len(self.states)]))

    def laws(self, pieces: list[Piece]) -> list[Law]:
        """The weighted sums of states in which every term of the rates cancels."""
        rows: dict[tuple[int, sp.Expr], list[sp.Expr]] = {}
        for k, piece in enumerate(pieces):
            for i, rate in enumerate(piece.rates):
                for function, weight in self._terms(rate):
                    rows.setdefault((k, function), [sp.S.Zero] * len(self.states))[i] += weight
        if not rows:
            return []
        vectors = sp.Matrix(list(rows.values())).to_DM().to_field().nullspace().to_Matrix().tolist()
        stem, laws = names.unused("NTMC", self.taken), []
        for k, vector in enumerate(vectors, 1):
            first = next(weight for weight in vector if weight != 0)
            weights = tuple(factored(weight / first) for weight in vector)
            positive = all(w.is_nonnegative for w in weights) and self.model.nonnegative
            name = stem if len(vectors) == 1 else f"{stem}_{k}"
            kind = {"positive" if positive and self.total(weights).is_positive else "real": True}
            laws.append(Law(weights, sp.Symbol(name, **kind)))
        return laws

    def total(self, weights: tuple[sp.Expr, ...]) -> sp.Expr:
        """A weighted sum of the starting values."""
        return sp.Add(*(w * self.point[x] for w, x in zip(weights, self.states, strict=True)))

    def _terms(self, rate: sp.Expr) -> list[tuple[sp.Expr, sp.Expr]]:
        """Multiplied out into functions of the states and their weights. Quotients stay whole."""
        if rate.is_Add and rate.has(*self.states):
            return [term for arg in rate.args for term in self._terms(arg)]
        weight, function = rate.as_independent(*self.states, as_Add=False)
        terms = [(sp.S.One, weight)]
        for factor in sp.Mul.make_args(function):
            parts = self._terms(factor) if factor.is_Add else [(factor, sp.S.One)]
            terms = [(f * g, v * w) for f, v in terms for g, w in parts]
        return terms

    @cached_property
    def zeros(self) -> Values:
        """The parameters whose own value is zero."""
        return {p: sp.S.Zero for p in self.parameters if self.point[p] == 0}


def plain(expr: sp.Basic) -> sp.Basic:
    """With symbols that have no assumptions, and so equal any `Symbol` of their name."""
    return expr.xreplace({symbol: sp.Symbol(symbol.name) for symbol in expr.free_symbols})


def on_face(expr: sp.Expr, absent: Mapping[sp.Symbol, sp.Expr]) -> sp.Expr:
    """The limit as the `absent` states vanish: NaN if it is infinite, or depends on the way."""
    value = expr.xreplace(absent)
    if is_finite(value):
        return value
    size = sp.Dummy(positive=True)
    near = factored(expr.xreplace({state: size * state for state in absent}))
    value = near.xreplace({size: sp.S.Zero})
    if not is_finite(value) and not near.is_rational_function(size):
        try:
            value = sp.limit(near, size, 0)
        except (NotImplementedError, ValueError, TypeError):
            return sp.nan
    return value if is_finite(value) and not value.has(*absent, sp.Limit) else sp.nan


def slope_on_face(entry: sp.Expr, absent: Mapping[sp.Symbol, sp.Expr]) -> sp.Expr:
    """`on_face` for an entry of the Jacobian, which must also have that limit along the edges.

    At the origin, y / sqrt(x) tends to 0 on every ray, but is infinite wherever x is 0.
    """
    value = on_face(entry, absent)
    if len(absent) > 1 and is_finite(value) and not is_finite(entry.xreplace(absent)):
        for state, zero in absent.items():
            if factored(on_face(on_face(entry, {state: zero}), absent) - value) != 0:
                return sp.nan
    return value
