"""`conditions`: derive every face, check the formulas, and say what could not be done."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from itertools import combinations

import sympy as sp

from ensemble.algebra.checking import Check, Findings
from ensemble.algebra.deadline import Budget
from ensemble.algebra.derivation import GIVING_UP, Derivation, Draft, Face, why
from ensemble.algebra.equations import parameter_names
from ensemble.algebra.printing import as_text
from ensemble.algebra.results import Conditions, Equilibrium
from ensemble.algebra.symbolic import Law, System, plain
from ensemble.kernels.field import field_of
from ensemble.model import Model, numbers

# Ten populations have 1,024 faces, and formulas that nobody could read.
_MOST_STATES = 10


def conditions(
    model: Model, *, time_limit: float = 30.0, positive: Iterable[str] | None = None
) -> Conditions:
    """Derive each equilibrium in closed form, with the conditions for it to exist and be stable.

    Every formula is compared with `equilibria`, at the model's own values and at about 200 random
    sets. One that disagrees is withheld, and one that could not be compared has a note.

    Args:
        model: equations that do not depend on `t`, without events.
        time_limit: seconds for all the algebra. No step may take more than half of what is left,
            so that one hard equilibrium leaves time for the rest. The comparison is not counted.
        positive: the parameters that may be assumed positive. By default, in a non-negative
            model, these are the ones with a positive value whose range does not reach below 0.
            With `()`, the formulas hold for parameters of either sign.

    Returns:
        A list with one item for each equilibrium, which has `present`, `state`, `exists`,
        `stable` and `note`. The list has `jacobian`, `assumptions` and `to_latex()`.

    >>> allee = Model(lambda t, y, p: y * (1 - y) * (y - p.A), {"N": 1.0}, {"A": 0.2})
    >>> sorted(f"{item.state['N']}: {item.stable}" for item in conditions(allee))
    ['0: True', '1: A < 1', 'A: A > 1']
    """
    _check_model(model)
    seconds = numbers("time_limit", time_limit)
    if seconds.ndim or seconds <= 0:
        raise ValueError(f"time_limit must be a number of seconds above 0, not {time_limit!r:.60}.")
    system, budget = System(model, _positive(model, positive)), Budget(float(seconds))
    assumed = [plain(p) for p in system.parameters if p.is_positive]
    result = Conditions(assumptions=sp.And(*(p > 0 for p in assumed)), note=_assumed(assumed))
    if model._is_noisy:
        result.note = f"The noise is left out: these hold for the deterministic part. {result.note}"
    try:
        result.jacobian = budget.run(system.jacobian)
        if len(system.states) > _MOST_STATES:
            return _unsolved(result, model, f"for more than {_MOST_STATES} states")
        derivation = budget.run(lambda: Derivation(system, {}))
    except GIVING_UP as error:
        return _unsolved(result, model, why(error, budget))
    drafts = [draft for face in _faces(system) for draft in derivation.drafts(face, budget)]
    check = Check(system, derivation.laws, drafts)
    findings = check.findings(drafts)
    if special := _at_zeros(derivation, drafts, findings, check.at_zeros, budget):
        drafts, findings = special, check.findings(special)
    totals = {plain(law.total): plain(system.total(law.weights)) for law in derivation.laws}
    items = (Equilibrium._of(draft, totals) for draft in _vetted(drafts, findings))
    result += [replace(item, _taken=frozenset(system.taken)) for item in items]
    sentences = [result.note, *(_conserved(system, law) for law in derivation.laws)]
    result.note = " ".join([*sentences, _coverage(check)])
    return result


def _check_model(model: Model) -> None:
    if not isinstance(model, Model):
        raise TypeError(f"conditions takes a Model, not {model!r:.60}.")
    if model.events:
        raise ValueError(
            f"The model {model.name!r} has events, which conditions cannot honour. Use attractors "
            "for its long-run behaviour, or build the Model without events."
        )
    if not field_of(model).autonomous:
        raise ValueError(
            f"The equations of {model.name!r} depend on t, so they have no equilibria. Use "
            "attractors or simulate, or replace the term in t by a parameter."
        )


def _positive(model: Model, given: Iterable[str] | None) -> Collection[str]:
    positions = dict(enumerate(parameter_names(model), len(model.states)))
    if given is None:
        signed = [model._locate(name).flat for name, (low, _) in model.ranges.items() if low < 0]
        positive = {at for at in positions if model._vector[at] > 0 and model.nonnegative}
        return {positions[at] for at in positive.difference(*signed)}
    chosen = set()
    for name in [given] if isinstance(given, str) else given:
        for at in model._locate(name).flat:
            if at not in positions or model._vector[at] <= 0:
                raise ValueError(
                    f"positive= takes parameters whose value is above 0, and {name!r} is not one."
                )
            chosen.add(positions[at])
    return chosen


def _faces(system: System) -> Iterator[Face]:
    """The sets of states that may be present, smallest first."""
    n = len(system.states)
    for count in range(n + 1) if system.model.nonnegative else [n]:
        yield from combinations(system.states, count)


def _unsolved(result: Conditions, model: Model, reason: str) -> Conditions:
    note = f"No equilibrium was derived {reason}. This item stands for all of them."
    result.append(Equilibrium._of(Draft(tuple(model.states), notes=[note]), {}))
    return result


def _at_zeros(
    general: Derivation, drafts: list[Draft], findings: Findings, rows: set[int], budget: Budget
) -> list[Draft] | None:
    """Give their own formulas to faces that differ where the model's zero parameters are zero.

    Without immigration, say, the origin is an equilibrium, which it is for no other value.
    """
    system = general.system
    failed = {face for face, sets in findings.missing.items() if sets <= rows}
    for table in findings.refuted, findings.misjudged:
        failed |= {drafts[k].face for k, sets in table.items() if sets <= rows}
    if not failed or not system.zeros:
        return None
    try:
        special = budget.run(lambda: Derivation(system, system.zeros))
    except GIVING_UP:
        return None
    if special.laws != general.laws:
        return None
    zero = tuple(sp.Eq(plain(parameter), 0) for parameter in system.zeros)

    def given(draft: Draft, *cases: sp.Basic) -> Draft:
        return draft if draft.exists is None else replace(draft, exists=(*cases, *draft.exists))

    result = []
    for face in _faces(system):
        present = tuple(state.name for state in face)
        own = [draft for draft in drafts if draft.face == present]
        if present in failed:
            own = [given(draft, sp.Or(*map(sp.Not, zero))) for draft in own]
            own += [given(draft, *zero) for draft in special.drafts(face, budget)]
        result += own
    return result


def _vetted(drafts: list[Draft], findings: Findings) -> Iterator[Draft]:
    """The drafts, without the formulas that failed, and an item for what they leave out."""
    explained = {draft.face for draft in drafts if not draft.values}
    for k, draft in enumerate(drafts):
        draft.checked = len(findings.confirmed.get(k, ()))
        if k in findings.refuted and draft.limit and not draft.checked:
            continue  # The equations are not defined there, and `equilibria` does not count it.
        if findings.refuted.get(k, {0}) != {0}:
            explained.add(draft.face)
            note = "A formula was withheld, because it disagreed with the numerical equilibria."
            yield Draft(draft.face, notes=[note])
            continue
        if findings.misjudged.get(k, {0}) != {0}:
            draft.stable, draft.abbreviations = None, {}
            draft.notes.append("Its stability is withheld: it disagreed with the eigenvalues.")
        elif k in findings.refuted or k in findings.misjudged:
            draft.notes.append("The model's own values are a special case, where this fails.")
        if draft.values and not draft.checked:
            draft.notes.append("Not checked: the numerical search never reported it.")
        elif draft.stable is not None and k not in findings.judged:
            draft.notes.append("Its stability was not checked, for lack of clear eigenvalues.")
        yield draft
    for face, sets in findings.missing.items():
        if face not in explained:
            where = "At the model's own values" if sets == {0} else "For some values"
            note = (
                f"{where}, the numerical search finds an equilibrium here for which no closed "
                "form was found. It may lie on a switch, or be a special case."
            )
            yield Draft(face, notes=[note])


def _assumed(positive: list[sp.Symbol]) -> str:
    if not positive:
        return "No sign is assumed for any parameter."
    return f"Assumed positive: {', '.join(p.name for p in positive)}."


def _conserved(system: System, law: Law) -> str:
    total = as_text(sp.Matrix(law.weights).dot(system.states))
    return (
        f"{law.total} = {total} is conserved, and starts at {as_text(system.total(law.weights))}."
    )


def _coverage(check: Check) -> str:
    if not check.usable.any():
        return "Nothing was checked, because the numerical search failed at every parameter set."
    own = "the model's own values and " if check.usable[0] else ""
    failed = "" if check.usable[0] else " The search failed at the model's own values."
    return f"Compared with the numerical equilibria at {own}random parameter sets.{failed}"
