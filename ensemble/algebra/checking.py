"""Compare the formulas with `equilibria`, and withhold those that disagree with it."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import sympy as sp

from ensemble.algebra.derivation import GIVING_UP, Draft
from ensemble.algebra.symbolic import Law, System, plain
from ensemble.codes import Regime
from ensemble.space import Space
from ensemble.sweep import equilibria
from ensemble.sweep._listing import _Kind

# Parameter sets: those drawn, those always checked, and those added for each verdict of each
# formula, so that an equilibrium that is rarely there or rarely stable is checked too.
_DRAWN, _RANDOM, _FOR_EACH = 8000, 200, 8
# Standard deviations of the logarithm of the factor by which a parameter is changed.
_SPREADS = (0.3, 1.0, 2.0)
# Relative. Both sides are good to about 1e-12, except near a fold, where half the digits go.
_TOLERANCE = 1e-6
# Only states between this and its inverse are compared; the search has a range too.
_LARGEST = 1e15
_DIGITS = 40  # For a second opinion, where cancellation may have spoilt a formula's value.
_MOST_RETRIED = 12
_FEWEST_SLOTS = 16
_CHEAP_STATES = 6  # Each further state doubles the search, and so halves the random sets.


@dataclass
class _Verdicts:
    """What one draft says of each parameter set."""

    state: np.ndarray
    exists: np.ndarray
    stable: np.ndarray


@dataclass
class Findings:
    """The parameter sets at which each draft, by position, was confirmed or contradicted."""

    confirmed: dict[int, set[int]] = field(default_factory=dict)
    judged: dict[int, set[int]] = field(default_factory=dict)
    refuted: dict[int, set[int]] = field(default_factory=dict)
    misjudged: dict[int, set[int]] = field(default_factory=dict)
    missing: dict[tuple[str, ...], set[int]] = field(default_factory=dict)


def _drawn(system: System, laws: Sequence[Law]) -> np.ndarray:
    """Rows of starting values and parameters. The first is the model's own."""
    model, random = system.model, np.random.default_rng(0)
    own, n = model._vector, len(system.states)
    spread = random.choice(_SPREADS, (_DRAWN, 1))
    rows = np.where(own == 0, 1, own) * np.exp(spread * random.normal(size=(_DRAWN, own.size)))
    for name, (low, high) in model.ranges.items():
        for at in model._locate(name).flat:
            inside = random.random(_DRAWN) < 1 / 3
            rows[inside, at] = random.uniform(low, high, inside.sum())
    for at, parameter in enumerate(system.parameters, n):
        if not parameter.is_positive:
            rows[random.random(_DRAWN) < 1 / 4, at] *= -1
    rows[::4, own == 0] = 0
    if not laws:
        rows[:, :n] = own[:n]
    rows[0] = own
    return rows


class Check:
    """`equilibria` at the model's own values and at random ones, chosen to try all of `drafts`."""

    def __init__(self, system: System, laws: Sequence[Law], drafts: Sequence[Draft]) -> None:
        self._system, self._names = system, list(system.model.states)
        self._symbols = [plain(s) for s in (*system.parameters, *(law.total for law in laws))]
        self._states = list(map(plain, system.states))
        self._rows = _drawn(system, laws)
        n = len(self._names)
        self._inputs = np.pad(self._rows[:, n:], ((0, 0), (0, len(laws))))
        for k, law in enumerate(laws, len(system.parameters)):
            weights = self._evaluated(list(map(plain, law.weights)), self._inputs)
            self._inputs[:, k] = (weights * self._rows[:, :n]).sum(1)
        count = max(_RANDOM >> max(n - _CHEAP_STATES, 0), _FOR_EACH)
        chosen = set(range(count))
        for said in (self._verdicts(draft) for draft in drafts if draft.closed):
            for stable in True, False:
                cases = np.flatnonzero(said.exists & (said.stable == stable))
                chosen.update(cases[:_FOR_EACH] if len(chosen) < 2 * count else ())
        self._rows, self._inputs = self._rows[sorted(chosen)], self._inputs[sorted(chosen)]
        self._search(max(_FEWEST_SLOTS, len(drafts)))

    def _search(self, slots: int) -> None:
        # The formulas are for non-negative equilibria, whether or not the flow keeps to them.
        model = replace(self._system.model, _proof=None)
        columns = {name: self._rows[:, at] for name, at in model._positions.items()}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # Failed cells are left out below.
            found = equilibria(model, Space(columns, False), slots, progress=False)

        def read(name: str) -> np.ndarray:
            # Where the model has taken a result's name, one of the two gets an underscore.
            variants = (key for key in found.data_vars if str(key).strip("_") == name)
            return np.asarray(found[next(variants)].values)

        self._points, self._stable = read("equilibrium"), read("stable")
        self._kinds, self._complete = read("equilibrium_kind"), read("complete")
        self.usable = (read("regime") != Regime.FAILED) & (read("n_equilibria") <= slots)

    @property
    def at_zeros(self) -> set[int]:
        """The sets in which the parameters that are zero in the model are zero."""
        zero = np.array([p in self._system.zeros for p in self._system.parameters], bool)
        return set(np.flatnonzero(~self._inputs[:, : len(zero)][:, zero].any(1)).tolist())

    def _evaluated(self, exprs: list[sp.Basic], inputs: np.ndarray) -> np.ndarray:
        """On (row, expression). Columns of `inputs` beyond the parameters are the states."""
        symbols = [*self._symbols, *self._states][: inputs.shape[1]]
        # Users' names must not reach the code that lambdify writes.
        safe = {symbol: sp.Symbol(f"x{k}") for k, symbol in enumerate(symbols)}
        exprs = [expr.xreplace(safe) for expr in exprs]
        special = any(expr.has(sp.erf, sp.erfc, sp.loggamma, sp.polygamma) for expr in exprs)
        modules = ["scipy", "numpy"] if special else [np]
        function = sp.lambdify(list(safe.values()), exprs, modules, docstring_limit=0)
        with np.errstate(all="ignore"):
            columns = [np.broadcast_to(value, len(inputs)) for value in function(*inputs.T)]
        values = np.array(columns, complex).reshape(len(exprs), len(inputs)).T
        return np.where(values.imag == 0, values.real, np.nan)

    def _formulas(self, draft: Draft) -> list[sp.Basic]:
        conditions = (draft.condition(parts or ()) for parts in (draft.exists, draft.stable))
        return [*map(draft.spelt_out, draft.values), *conditions]

    def _verdicts(self, draft: Draft) -> _Verdicts:
        values = self._evaluated(self._formulas(draft), self._inputs)
        return _Verdicts(values[:, :-2], values[:, -2] == 1, values[:, -1] == 1)

    def _precisely(self, draft: Draft, said: _Verdicts, row: int) -> None:
        numbers = (sp.Rational(str(value)) for value in self._inputs[row])
        point = dict(zip(self._symbols, numbers, strict=True))
        if any(not p.exp.is_number for f in self._formulas(draft) for p in f.atoms(sp.Pow)):
            point = {symbol: sp.Float(value, _DIGITS) for symbol, value in point.items()}
        *state, exists, stable = self._formulas(draft)
        try:
            said.exists[row] = bool(exists.xreplace(point))
            if said.exists[row]:
                said.state[row] = [float(x.xreplace(point).evalf(_DIGITS)) for x in state]
                said.stable[row] = bool(stable.xreplace(point))
        except GIVING_UP:  # A number that is not real.
            said.exists[row] = False

    def _face(self, point: np.ndarray) -> tuple[str, ...]:
        signed = not self._system.model.nonnegative
        return tuple(name for name, x in zip(self._names, point, strict=True) if x > 0 or signed)

    def _implicit(self, draft: Draft) -> tuple[np.ndarray, np.ndarray]:
        """On (set, slot): whether a point solves the draft's equations, and is stable by it."""
        sets, slots, n = self._points.shape
        inputs = np.hstack([self._inputs.repeat(slots, 0), self._points.reshape(-1, n)])
        sums = [*map(draft.spelt_out, draft.equations)]
        sums += [draft.spelt_out(state) - state for state in draft.values]
        fits = np.array([self._face(point) == draft.face for point in inputs[:, -n:]])
        for terms in (sp.Add.make_args(e) for e in sums if e != 0):
            fits &= self._cancels(terms, inputs)
        exists, stable = self._evaluated(self._formulas(draft)[-2:], inputs).T == 1
        return (fits & exists).reshape(sets, slots), stable.reshape(sets, slots)

    def _cancels(self, terms: Sequence[sp.Expr], inputs: np.ndarray) -> np.ndarray:
        """Whether a sum is no larger than a change of the states within the tolerance makes it."""
        values = self._evaluated(list(terms), inputs)
        scale = np.abs(values).sum(1)
        if len(terms) == 1:
            for at in range(-len(self._names), 0):
                moved = inputs.copy()
                moved[:, at] *= 1.01
                scale += 100 * np.abs(self._evaluated(list(terms), moved) - values)[:, 0]
        return np.asarray(np.abs(values.sum(1)) <= _TOLERANCE * scale)

    def _matches(self, state: np.ndarray, row: int) -> np.ndarray:
        points = self._points[row]
        dust = 0 if self._system.model.nonnegative else 1e-12 * max(np.abs(state).max(), 1)
        if not np.isfinite(state).all():
            return np.zeros(len(points), bool)
        with np.errstate(invalid="ignore"):
            return np.asarray((np.abs(points - state) <= _TOLERANCE * abs(points) + dust).all(1))

    def findings(self, drafts: Sequence[Draft]) -> Findings:
        said = {k: self._verdicts(d) for k, d in enumerate(drafts) if d.closed}
        implicit = {k: self._implicit(d) for k, d in enumerate(drafts) if d.values and d.unknowns}
        findings, retries = Findings(), _MOST_RETRIED
        for row in np.flatnonzero(self.usable).tolist():
            new = self._compared(row, drafts, said, implicit)
            if (new.refuted or new.misjudged or new.missing) and retries:
                retries -= 1
                for k, verdicts in said.items():
                    self._precisely(drafts[k], verdicts, row)
                new = self._compared(row, drafts, said, implicit)
            for name, table in vars(new).items():
                for key in table:
                    getattr(findings, name).setdefault(key, set()).add(row)
        return findings

    def _compared(
        self,
        row: int,
        drafts: Sequence[Draft],
        said: dict[int, _Verdicts],
        implicit: dict[int, tuple[np.ndarray, np.ndarray]],
    ) -> Findings:
        new, kinds = Findings(), self._kinds[row]
        claims = {k: (fits[row], stable[row]) for k, (fits, stable) in implicit.items()}
        for k, verdicts in said.items():
            state = verdicts.state[row]
            if verdicts.exists[row]:
                slots = self._matches(state, row)
                claims[k] = slots, np.full(len(slots), verdicts.stable[row])
                if not slots.any() and self._complete[row] and not _is_extreme(state):
                    new.refuted[k] = {row}
        unexplained = (kinds >= 0) & ~np.array(list(map(_is_extreme, self._points[row])))
        for k, (slots, stable) in claims.items():
            unexplained &= ~slots
            for slot in np.flatnonzero(slots):
                new.confirmed[k] = {row}
                # A marginal eigenvalue may be one that is just too small to resolve.
                unclear = kinds[slot] == _Kind.MARGINAL and stable[slot]
                if drafts[k].stable is not None and kinds[slot] != _Kind.SINGULAR and not unclear:
                    agree = stable[slot] == self._stable[row, slot]
                    (new.judged if agree else new.misjudged)[k] = {row}
        for point in self._points[row, unexplained]:
            new.missing[self._face(point)] = {row}
        for k, verdicts in said.items():
            if (self._matches(verdicts.state[row], row) & unexplained).any():
                new.refuted[k] = {row}  # It is there, though its condition says not.
        return new


def _is_extreme(state: np.ndarray) -> bool:
    sizes = np.abs(state[state != 0])
    return bool(((sizes > _LARGEST) | (sizes < 1 / _LARGEST)).any())
