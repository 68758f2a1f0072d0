"""Maps of models that are not rational, far from their start, against independent oracles."""

import numpy as np
import pytest
from families import FAMILIES

import ensemble as en

START = 1.0
each_family = pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.name)


def model_of(family, parameters):
    first = {name: values[0] for name, values in parameters.items()}
    return en.Model(family.rhs, dict.fromkeys(family.states, START), first)


@each_family
def test_an_oracle_calls_nearly_every_set_and_sees_more_than_one_case(family):
    _, truth = family.draw(2000)
    assert truth.too_close.sum() <= 4
    assert len(np.unique(truth.stable[~truth.too_close], axis=0)) >= 2


@pytest.mark.parametrize("n", [300, pytest.param(2000, marks=pytest.mark.slow)])
@each_family
@pytest.mark.long
def test_a_map_is_proved_and_agrees_with_the_oracle(family, n):
    parameters, truth = family.draw(n)
    result = en.stability_map(model_of(family, parameters), en.table(parameters))
    regime = np.array([en.Regime(code).name for code in result.regime.values])
    complete = result.complete.values
    decided, proved = (regime != "FAILED") & ~truth.too_close, complete & ~truth.too_close
    interior = truth.present.all(2)
    wrong = {
        "regime": decided & (regime != truth.regime),
        "complete": complete & (regime == "FAILED"),
        "equilibrium": proved & ~truth.may_choose(result.equilibrium.values, START),
    }
    for name, expected in {
        "n_equilibria": truth.exists.sum(1),
        "n_stable": truth.stable.sum(1),
        "n_interior": interior.sum(1),
        "n_stable_interior": (truth.stable & interior).sum(1),
        "stable_set": truth.stable_set,
    }.items():
        wrong[name] = proved & (result[name].values != expected)

    def report(cells):
        first = cells.argmax()
        values = {name: float(column[first]) for name, column in parameters.items()}
        points = truth.points[first, truth.exists[first]].tolist()
        return f"{cells.sum()} sets, such as {values}, which is {truth.regime[first]} with {points}"

    assert {name: report(cells) for name, cells in wrong.items() if cells.any()} == {}
    assert complete.mean() >= 0.999, f"Unproved: {report(~complete)}"
