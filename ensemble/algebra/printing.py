"""Formulas as text and as LaTeX, with positive terms first and a star on a state at rest."""

from collections.abc import Collection

import sympy as sp
from sympy.printing.latex import LatexPrinter
from sympy.printing.printer import Printer
from sympy.printing.str import StrPrinter

from ensemble.algebra import names


class _PositiveFirst(Printer):  # type: ignore[misc]
    """Terms also go by falling degree in `unknown`, if there is one."""

    unknown: sp.Symbol | None = None

    def _degree(self, term: sp.Expr) -> sp.Expr:
        power = term.as_powers_dict().get(self.unknown, sp.S.Zero)
        return power if sp.sympify(power).is_number else sp.S.Zero

    def _as_ordered_terms(self, expr: sp.Expr, order: str | None = None) -> list[sp.Expr]:
        terms = sorted(expr.as_ordered_terms(), key=self._degree, reverse=True)
        first = next((term for term in terms if not term.could_extract_minus_sign()), terms[0])
        return [first, *(term for term in terms if term is not first)]


class _Text(_PositiveFirst, StrPrinter):  # type: ignore[misc]
    def _print_Relational(self, expr: sp.Basic) -> str:
        operator = "=" if expr.rel_op == "==" else expr.rel_op
        return f"{self._print(expr.lhs)} {operator} {self._print(expr.rhs)}"

    def _print_Or(self, expr: sp.Basic) -> str:
        return f"({' or '.join(map(self._print, expr.args))})"


class _Latex(_PositiveFirst, LatexPrinter):  # type: ignore[misc]
    def _print_Pow(self, expr: sp.Expr) -> str:
        if expr.base.is_Symbol and expr.exp.is_Integer and expr.exp > 0:
            base = self._print(expr.base)
            return f"{{{base}}}^{{{expr.exp}}}" if "^" in base else f"{base}^{{{expr.exp}}}"
        return super()._print_Pow(expr)

    # Many models have a parameter e, so that letter never stands for Euler's number.
    def _print_ExpBase(self, expr: sp.Expr, exp: str | None = None) -> str:
        latex = rf"\exp\left({self._print(expr.args[0])}\right)"
        return latex if exp is None else f"{latex}^{{{exp}}}"

    def _print_Exp1(self, expr: sp.Expr, exp: str | None = None) -> str:
        return r"\exp\left(1\right)"


def as_text(expr: sp.Basic, unknown: sp.Symbol | None = None) -> str:
    printer = _Text()
    printer.unknown = unknown
    return printer.doprint(expr)


def as_latex(
    expr: sp.Basic,
    unknown: sp.Symbol | None = None,
    starred: Collection[str] = (),
    taken: Collection[str] = (),
) -> str:
    """`taken` holds all the model's names, so that each is spelt alike in every formula."""
    symbols = names.symbols({*taken, *(s.name for s in expr.free_symbols)})
    spelt = {s: symbols[s.name] + "^{*}" * (s.name in starred) for s in expr.free_symbols}
    printer = _Latex({"symbol_names": spelt, "ln_notation": True})
    printer.unknown = unknown
    return printer.doprint(expr)
