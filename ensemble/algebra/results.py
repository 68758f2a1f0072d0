"""What `conditions` returns, and how it is shown."""

import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import sympy as sp
from sympy.logic.boolalg import Boolean

from ensemble.algebra import names
from ensemble.algebra.derivation import Draft
from ensemble.algebra.equations import aligned
from ensemble.algebra.printing import as_latex, as_text

_WIDTH = 88


class Pieces(NamedTuple):
    """An equilibrium as short formulas, in text or in LaTeX. All of a list's conditions must hold.

    `exists` and `stable` are None if unknown, and else hold formulas, or "always" or "never".
    `where` defines the symbols that the others use.
    """

    state: list[str]
    exists: list[str] | None
    stable: list[str] | None
    where: list[str]


@dataclass(frozen=True, repr=False)
class Equilibrium:
    """One item of `conditions`. Its formulas are in plain symbols, named as the parameters are.

    Attributes:
        present: the names of the states that are not zero.
        state: each state's value, or None if there is no closed form.
        exists: when it is real, with its populations positive; or None.
        stable: when it is linearly stable, given that it exists; or None.
        note: why anything is None or unchecked. It is empty if all is derived and checked.
        equations: without a closed form, the equations that its states solve.
        stable_if: without a closed form, the condition for stability in terms of the states.
        checked: the number of parameter sets at which `equilibria` found it where predicted.
    """

    present: tuple[str, ...]
    state: dict[str, sp.Expr] | None
    exists: Boolean | None
    stable: Boolean | None
    note: str
    equations: tuple[sp.Eq, ...]
    stable_if: Boolean | None
    checked: int
    _draft: Draft = field(compare=False)
    _taken: frozenset[str] = field(default=frozenset(), compare=False)

    @classmethod
    def _of(cls, draft: Draft, totals: Mapping[sp.Symbol, sp.Expr]) -> "Equilibrium":
        def condition(parts: Sequence[Boolean] | None) -> Boolean | None:
            return None if parts is None else draft.condition(parts).subs(totals)

        values = {x: draft.spelt_out(x).xreplace(totals) for x in draft.values}
        present = tuple(x.name for x, value in values.items() if value != 0)
        present, note = present if values else draft.face, " ".join(draft.notes)
        exists, stable = condition(draft.exists), condition(draft.stable)
        if draft.closed:
            state = {x.name: value for x, value in values.items()}
            return cls(present, state, exists, stable, note, (), None, draft.checked, draft)
        sides = [(draft.spelt_out(e).xreplace(totals), sp.S.Zero) for e in draft.equations]
        sides += [(x, value) for x, value in values.items() if x != value]
        equations = tuple(sp.Eq(*pair, evaluate=False) for pair in sides)
        stable = None if draft.continuum else stable
        return cls(present, None, None, None, note, equations, stable, draft.checked, draft)

    @property
    def _title(self) -> str:
        return f"{', '.join(self.present)} present" if self.present else "all states zero"

    def _pieces(self, latex: bool = True) -> Pieces:
        draft = self._draft
        states = [x.name for x in draft.values]
        show: Callable[..., str] = (
            partial(as_latex, starred=states, taken=self._taken) if latex else as_text
        )

        def listed(parts: Sequence[Boolean] | None) -> list[str] | None:
            if parts is None:
                return None
            formulas = [show(part) for part in dict.fromkeys(parts) if part != sp.true]
            if formulas and sp.false not in parts:
                return formulas
            word = "never" if formulas else "always"
            return [names.text(word) if latex else word]

        values = {x: draft.roots.get(x, value) for x, value in draft.values.items()}
        state = [f"{show(equation, *draft.unknowns[:1])} = 0" for equation in draft.equations]
        state += [f"{show(x)} = {show(value)}" for x, value in values.items() if x != value]
        where = [f"{show(x)} = {show(value)}" for x, value in draft.abbreviations.items()]
        exists = draft.exists
        if exists is not None and draft.unknowns:
            exists = (*(sp.Gt(x, 0) for x in draft.unknowns if draft.populations), *exists)
        return Pieces(state, listed(exists), listed(draft.stable), where)

    def _rows(self, latex: bool) -> list[tuple[str, str]]:
        """A label and a formula for each line."""
        pieces, rows = self._pieces(latex), []
        rows += [("", formula) for formula in pieces.state]
        stable = "resists invasion" if self._draft.continuum else "stable"
        for verb, formulas in ("exists", pieces.exists), (stable, pieces.stable):
            for k, formula in enumerate(formulas or ()):
                is_word = formula in ("always", "never", r"\text{always}", r"\text{never}")
                rows.append((verb if is_word else "and" if k else f"{verb} if", formula))
        rows += [("and" if k else "where", formula) for k, formula in enumerate(pieces.where)]
        return rows

    def __repr__(self) -> str:
        lines = [self._title]
        for label, formula in self._rows(latex=False):
            lines.append(f"  {'  ' * (label == 'and')}{label}{' ' * bool(label)}{formula}")
        note = textwrap.wrap(self.note, _WIDTH, initial_indent="  ", subsequent_indent="  ")
        return "\n".join(lines + note)

    def _latex_rows(self) -> list[tuple[str, str]]:
        rows = [("", names.text(self._title))]
        for label, formula in self._rows(latex=True):
            rows.append(("", rf"\quad {names.text(f'{label} ') * bool(label)}{formula}"))
        return rows + [("", rf"\quad {names.text(s)}") for s in textwrap.wrap(self.note, _WIDTH)]

    def to_latex(self) -> str:
        """An `aligned` environment, for use inside displayed mathematics."""
        return aligned(self._latex_rows())

    def _repr_latex_(self) -> str | None:
        return _displayed(self.to_latex)


class Conditions(list[Equilibrium]):
    """The result of `conditions`: a list of equilibria that prints as a table.

    Attributes:
        jacobian: a SymPy matrix in the states and parameters, or None if time ran out.
        assumptions: the signs of parameters for which the formulas hold, as a SymPy condition.
        note: those assumptions, the conserved totals and the numerical check, in words.
    """

    def __init__(
        self,
        items: Iterable[Equilibrium] = (),
        jacobian: sp.ImmutableMatrix | None = None,
        assumptions: Boolean = sp.true,
        note: str = "",
    ) -> None:
        super().__init__(items)
        self.jacobian, self.assumptions, self.note = jacobian, assumptions, note

    def __repr__(self) -> str:
        return "\n\n".join([*map(repr, self), textwrap.fill(self.note, _WIDTH)])

    def to_latex(self) -> str:
        """An `aligned` environment, for use inside displayed mathematics."""
        rows = [row for item in self for row in item._latex_rows()]
        return aligned(rows + [("", names.text(s)) for s in textwrap.wrap(self.note, _WIDTH)])

    def _repr_latex_(self) -> str | None:
        return _displayed(self.to_latex)


def _displayed(to_latex: Callable[[], str]) -> str | None:
    try:
        return f"$${to_latex()}$$"
    except Exception:  # The notebook then shows the text.
        return None
