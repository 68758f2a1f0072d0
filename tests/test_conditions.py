"""`conditions` against closed forms worked out by hand, and `Model.to_latex`."""

import pickle
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache

import jax.numpy as jnp
import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.mathtext import MathTextParser

import ensemble as en
from ensemble.algebra import hurwitz, names
from ensemble.algebra.deadline import within
from ensemble.algebra.derivation import Derivation
from ensemble.algebra.equations import equations
from ensemble.algebra.roots import roots
from ensemble.cli import main

slow = pytest.mark.slow
PATIENT = 600  # Seconds, so that a busy machine fails no test.
seeded = settings(max_examples=40, deadline=None, derandomize=True)


@cache
def derived(name):
    return en.conditions(en.models.catalog[name], time_limit=PATIENT)


def on(found, *present):
    (item,) = (item for item in found if item.present == present)
    return item


def formula(text, model):
    symbols = {name: sp.Symbol(name) for name in (*model.params, *model.states)}
    return sp.sympify(text, symbols, rational=True)


def draws(model, count=24, spread=0.8):
    """Exact values around the model's own. Shares such as a refuge pass 1 among them."""
    random = np.random.default_rng(7)
    for _ in range(count):
        yield {
            sp.Symbol(name): sp.Rational(f"{value * np.exp(spread * random.normal()):.4g}")
            for name, value in model.params.items()
        }


def existing(found, point):
    return [item for item in found if item.exists.subs(point)]


def spelt_out(model, state):
    """Formulas of which each may use the states before it."""
    values = {}
    for name, text in state.items():
        values[sp.Symbol(name)] = formula(text, model).xreplace(values)
    return {symbol.name: value for symbol, value in values.items()}


EATEN = "(D1*b*c - (D1+a1)*a2)"
EXPOSED = "(a*c/(p-c))"
LINEAR = f"(beta - alpha - {EXPOSED})"
ORACLES = {
    "rosenzweig_macarthur": [
        ({"X": "K", "Y": "0"}, "p*K/(K+a) < c"),
        ({"X": EXPOSED, "Y": "r*(1-X/K)*(X+a)/q"}, "K < a + 2*a*c/(p-c)"),
    ],
    "stage_refuge": [
        ({"x1": "0", "x2": "0", "x3": "0"}, "r < delta1"),
        (
            {"x1": "k*(r-delta1)/r", "x2": "alpha*x1/delta1", "x3": "0"},
            "phi*beta*(1-m)*x1/((1-m)*x1+n1) < delta2",
        ),
        (
            {
                "x1": "delta2*n1/((1-m)*(beta*phi-delta2))",
                "x2": "alpha*x1/delta1",
                "x3": "alpha*phi*x1/(delta1*delta2)*(r - delta1 - r*x1/k)",
            },
            None,
        ),
    ],
    "saturated_refuge": [
        (
            {
                "X": f"(sqrt({LINEAR}**2 + 4*beta*{EXPOSED}) - {LINEAR})/2",
                "Y": f"r*X*(1-X/K)*({EXPOSED}+a)/(q*{EXPOSED})",
            },
            None,
        ),
    ],
    "saturated_refuge_scaled": [({"N": "1", "P": "0"}, None)],
    "predator_stage": [
        ({"U": "1", "V1": "0", "V2": "0"}, "b*c*D1 < (D1+a1)*a2"),
        (
            {
                "U": f"1 - (1-alpha)*{EATEN}/(D1*c)",
                "V2": "(1-alpha)*(D1*b*c/((D1+a1)*a2) - 1)*U",
                "V1": "a2*V2/D1",
            },
            None,
        ),
    ],
    "predator_stage_dimensional": [({"u": "K", "v1": "0", "v2": "0"}, "A*B*D < (D+d1)*d2")],
    "stage_competition": [
        ({"u1": "0", "u2": "0", "u3": "0"}, "beta1 > 1"),
        (
            {"u1": "beta1*(1-beta1)/(alpha1+beta1)", "u2": "alpha1*u1/beta1", "u3": "0"},
            "alpha2*u1/(omega+u1) < beta2",
        ),
        (
            {
                "u1": "beta2*omega/(alpha2-beta2)",
                "u2": "alpha1*u1/beta1",
                "u3": "(omega+u1)*(u2*(1-u1-u2) - alpha1*u1)/u1",
            },
            None,
        ),
    ],
    "stage_competition_dimensional": [({"x1": "0", "x2": "0", "y": "0"}, "delta0 > r")],
}
PREY = {1: "m/(b*(1-beta))", 2: "m/((b-h*m)*(1-beta))", 3: "sqrt(m/(b-h*m))/Abs(1-beta)"}
for holling, prey in PREY.items():
    for kind, inflow in {"none": "0", "prey_constant": "c", "prey_inverse": "c/x"}.items():
        state = {"x": prey, "y": f"b*(r*x + {inflow})/(a*m)"}
        stable = {"none": "False"}.get(kind, "True") if holling == 1 else None
        ORACLES[f"immigration_{holling}_{kind}"] = [(state, stable)]
    for kind, alone in {"predator_constant": "d/m", "predator_inverse": "sqrt(d/m)"}.items():
        stable = "a*(1-beta)*y > r" if holling < 3 else "False"
        ORACLES[f"immigration_{holling}_{kind}"] = [({"x": "0", "y": alone}, stable)]
QUICK = {"rosenzweig_macarthur"}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in QUICK else slow) for name in ORACLES]
)
def test_the_papers_closed_forms_are_derived(name):
    model, found = en.models.catalog[name], derived(name)
    assert all(item.state is not None and "withheld" not in item.note for item in found)
    for texts, stable in ORACLES[name]:
        state, seen = spelt_out(model, texts), 0
        for point in draws(model):
            values = {x: value.xreplace(point).evalf() for x, value in state.items()}
            if not all(values[x].is_positive or state[x] == 0 for x in state):
                continue
            (item,) = (
                item
                for item in existing(found, point)
                if all(
                    abs(item.state[x].xreplace(point).evalf() - value) <= 1e-12 * value
                    for x, value in values.items()
                )
            )
            seen += 1
            if stable:
                expected = formula(stable, model)
                expected = sp.sympify(expected).subs(values).subs(point)
                assert bool(item.stable.subs(point)) == bool(expected)
        assert seen >= 3


@slow
@pytest.mark.parametrize("holling", [1, 2, 3])
@pytest.mark.parametrize(("kind", "inflow"), [("constant", "d"), ("inverse", "d/y")])
def test_immigrant_predators_give_the_roots_of_the_reduced_equation(holling, kind, inflow):
    name = f"immigration_{holling}_predator_{kind}"
    model, z = en.models.catalog[name], "((1-beta)*x)"
    response = {1: z, 2: f"{z}/(1+h*{z})", 3: f"{z}**2/(1+h*{z}**2)"}[holling]
    residuals = [formula(f"b*r*x/a - m*y + {inflow}", model)]
    residuals.append(formula(f"y - r*x/(a*{response})", model))
    own = {sp.Symbol(p): sp.Rational(str(value)) for p, value in model.params.items()}
    inside = [item for item in existing(derived(name), own) if len(item.present) == 2]
    assert len(inside) == (en.equilibria(model).equilibrium > 0).all("state").sum() > 0
    for item in inside:
        assert all(abs(r.subs(item.state).subs(own).evalf(30)) < 1e-20 for r in residuals)


@slow
@pytest.mark.parametrize(
    ("name", "parameter", "threshold", "stable_below"),
    [
        ("saturated_refuge", "alpha", 10.0344, False),
        ("stage_competition", "omega", 0.03989, False),
        ("stage_competition", "alpha2", 0.3922, True),
        ("immigration_2_prey_constant", "beta", 0.4898, True),
        ("immigration_2_predator_inverse", "beta", 0.3872, True),
    ],
)
def test_stability_changes_at_the_papers_hopf_points(name, parameter, threshold, stable_below):
    model = en.models.catalog[name]
    for factor, expected in (0.999, stable_below), (1.001, not stable_below):
        point = {**model.params, parameter: factor * threshold}
        inside = [i for i in existing(derived(name), point) if i.present == tuple(model.states)]
        assert any(item.stable.subs(point) for item in inside) == expected


@slow
def test_coexistence_ends_at_the_exact_refuge_and_holds_for_either_sign_of_the_exposed_share():
    inside = on(derived("stage_refuge"), "x1", "x2", "x3")
    own = {p: sp.Rational(str(v)) for p, v in en.models.stage_refuge.params.items()}
    edge, step = sp.Rational(11, 36), sp.Rational(1, 10**9)
    assert inside.exists.subs(own | {"m": edge - step})
    assert not inside.exists.subs(own | {"m": edge})
    assert not inside.exists.subs(own | {"m": 3})
    assert inside.exists.subs(own | {"m": 3, "delta2": 1})


def test_results_are_plain_exact_and_short():
    model, found = en.models.rosenzweig_macarthur, derived("rosenzweig_macarthur")
    inside = on(found, "X", "Y")
    assert isinstance(found, list)
    assert inside.state["X"] == formula("a*c/(p-c)", model)
    assert sp.count_ops(inside.stable) <= 5
    assert all(item.note == "" and item.checked > 20 for item in found)
    assert found.assumptions == sp.And(*(sp.Symbol(name) > 0 for name in model.params))
    assert sp.simplify(found.jacobian[1, 1] - formula("b*(p*X/(X+a) - c)", model)) == 0
    assert str(pickle.loads(pickle.dumps(found))) == str(found)


def one(rate, **params):
    return en.Model(lambda t, y, p: rate(y, p), {"N": 1.0}, params)


def positive_roots(found, **point):
    items = [item for item in existing(found, point) if item.present]
    return sorted((float(i.state["N"].subs(point)), bool(i.stable.subs(point))) for i in items)


HARVEST = one(lambda N, p: p.r * N * (1 - N / 10) - p.H, r=1, H=0.9)


def test_each_root_of_a_quadratic_is_an_item():
    found = en.conditions(HARVEST)
    assert positive_roots(found, r=1, H=sp.Rational(9, 10)) == [(1, False), (9, True)]
    assert positive_roots(found, r=1, H=3) == []
    assert not any(item.state["N"].atoms(sp.Float) for item in found)


def test_without_assumptions_the_formulas_hold_for_either_sign():
    found = en.conditions(HARVEST, positive=())
    assert found.assumptions == sp.true
    assert positive_roots(found, r=1, H=-sp.Rational(11, 10)) == [(11, True)]
    assert positive_roots(found, r=-1, H=-sp.Rational(9, 10)) == [(1, True), (9, False)]


@slow
def test_a_parameter_at_zero_gets_its_special_case():
    found = en.conditions(HARVEST.replace(H=0))
    assert sorted(
        item.state["N"].subs({"r": 1, "H": 0}) for item in existing(found, {"r": 1, "H": 0})
    ) == [0, 10]
    assert [item.present for item in existing(found, {"r": 1, "H": -1})] == [("N",)]


@pytest.mark.parametrize("fault", ["state", "exists", "stable", "missing"])
def test_a_wrong_formula_is_never_shown(fault, monkeypatch):
    honest, (N, H) = Derivation.drafts, sp.symbols("N H")
    faults = {
        "state": lambda d: [replace(d, roots={N: d.roots[N] * sp.Rational(1001, 1000)})],
        "exists": lambda d: [replace(d, exists=(*d.exists, H < 1))],
        "stable": lambda d: [replace(d, stable=(H < 1,))],
        "missing": lambda d: [],
    }
    monkeypatch.setattr(
        Derivation, "drafts", lambda *args: [x for d in honest(*args) for x in faults[fault](d)]
    )
    found = en.conditions(HARVEST)
    assert found
    assert all(item.note and item.stable is None for item in found)


def test_without_a_closed_form_the_polynomial_and_the_condition_are_kept():
    model = one(lambda N, p: p.r * N * (1 - N / p.K) - N**2 / (1 + N**2), r=0.5, K=10)
    found = en.conditions(model)
    item = on(found, "N")
    assert (item.state, item.exists, item.stable) == (None, None, None)
    assert "No closed form" in item.note
    assert on(found).state == {"N": 0}
    cubic = item.equations[0].lhs.subs(model.params)
    verdicts = [item.stable_if.subs({**model.params, "N": x}) for x in sorted(sp.nroots(cubic))]
    assert verdicts == [True, False, True]


@slow
def test_switches_have_an_item_for_each_side():
    found = en.conditions(
        one(lambda N, p: N * (1 - N / 10) - jnp.minimum(p.q * N, p.H), q=2, H=0.9)
    )
    assert positive_roots(found, q=2, H=sp.Rational(9, 10)) == [(1, False), (9, True)]
    assert positive_roots(found, q=sp.Rational(1, 2), H=4) == [(5, True)]


@slow
def test_an_equilibrium_on_a_jump_is_reported_as_missing():
    model = one(lambda N, p: N * (1 - N / 10) - jnp.where(N > p.T, p.q * N, 0), q=0.8, T=5)
    assert any(item.state is None and "switch" in item.note for item in en.conditions(model))


@slow
@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        (lambda N, p: N * jnp.log(4 / N) - p.h * N, 4 * np.exp(-0.5)),
        (lambda N, p: N * (1 - (N / 4) ** p.k) - p.h * N, 4 * 0.5 ** (1 / 1.5)),
        (lambda N, p: N * (jnp.exp(-p.k * N) - p.h), np.log(2) / 1.5),
    ],
)
def test_logarithms_powers_and_exponentials_are_undone(rate, expected):
    found = en.conditions(one(rate, h=0.5, k=1.5))
    assert positive_roots(found, h=0.5, k=1.5) == [(pytest.approx(expected), True)]


@slow
def test_a_point_without_a_jacobian_has_no_verdict():
    origin = on(derived("predator_stage"))
    assert (origin.exists, origin.stable) == (sp.true, None)
    assert "no Jacobian" in origin.note


def epidemic(t, y, p):
    infected = p.b * y[0] * y[1]
    return [p.g * y[1] - infected, infected - p.g * y[1]]


def test_a_conserved_total_comes_from_the_start():
    found, (b, g) = (
        en.conditions(en.Model(epidemic, {"S": 9, "I": 1}, {"b": 0.3, "g": 1})),
        sp.symbols("b g"),
    )
    assert sp.simplify(on(found, "S", "I").state["I"] - (10 - g / b)) == 0
    assert [on(found, "S").stable.subs({b: x, g: 1}) for x in (0.09, 0.11)] == [True, False]
    assert "conserved" in found.note


@slow
def test_a_continuum_is_named_and_marked_unchecked():
    model = en.Model(
        lambda t, y, p: [-y[0] * y[1], (y[0] - p.g) * y[1]], {"S": 9, "I": 1}, {"g": 1}
    )
    item = on(en.conditions(model), "S")
    assert item.state is None
    assert "continuum" in item.note
    assert "Not checked" in item.note


@slow
def test_array_parameters_are_named_by_element():
    values = {"r": [1, 1], "A": [[-1, -0.5], [-0.4, -1]]}
    found = en.conditions(en.Model(lambda t, y, p: y * (p.r + p.A @ y), {"x": 1, "y": 1}, values))
    assert on(found, "x").state == {"x": -sp.Symbol("r[0]") / sp.Symbol("A[0,0]"), "y": 0}


@slow
def test_states_and_parameters_of_either_sign():
    model = en.Model(lambda t, y, p: p.r * y - y**3, {"N": 1}, {"r": 1}, nonnegative=False)
    found = en.conditions(model)
    assert positive_roots(found, r=4) == [(-2, True), (2, True)]
    assert positive_roots(found, r=-4) == []
    assert on(found).stable.subs("r", -4)


def test_the_time_limit_interrupts_sympy_off_the_main_thread():
    def endless():
        while True:
            sp.expand(sum(sp.symbols("a:z")) ** 40)

    start = time.monotonic()
    with ThreadPoolExecutor() as pool, pytest.raises(TimeoutError):
        pool.submit(within, 0.2, endless).result()
    assert time.monotonic() - start < 5


@slow
def test_a_face_that_runs_out_of_time_leaves_the_others(monkeypatch):
    honest = Derivation._located

    def stuck(self, face):
        while len(face) == 2:
            pass
        return honest(self, face)

    monkeypatch.setattr(Derivation, "_located", stuck)
    model = en.models.rosenzweig_macarthur
    found = en.conditions(model, time_limit=4)
    inside = on(found, "X", "Y")
    assert inside.state is None
    assert "time limit of 4 s" in inside.note
    assert inside.checked > 20
    assert not inside.stable_if.subs({**model.params, "X": 3, "Y": 2.8})
    assert on(found, "X").state["X"] == sp.Symbol("K")


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (en.Model(lambda t, y, p: jnp.sin(t) - y, {"N": 1}, {}), {}, "depend on t"),
        (replace(HARVEST, events=[en.events.every(1, lambda t, y, p: y / 2)]), {}, "has events"),
        (one(lambda N, p: 3 - jnp.floor(N)), {}, "'floor'"),
        (HARVEST, {"time_limit": 0}, "time_limit"),
        (HARVEST, {"positive": ["N"]}, "'N' is not one"),
        (HARVEST, {"positive": ["h"]}, "'h'"),
    ],
)
def test_refusals(model, options, message):
    with pytest.raises(ValueError, match=message):
        en.conditions(model, **options)


@seeded
@given(st.integers(1, 5), st.integers(0, 10**6))
def test_routh_hurwitz_agrees_with_eigenvalues(n, seed):
    matrix = np.random.default_rng(seed).normal(size=(n, n)) - np.eye(n)
    coefficients = hurwitz.characteristic(sp.Matrix(matrix), lambda x: x)
    stable = all(x > 0 for part in hurwitz.routh_hurwitz(coefficients) for x in part)
    assert stable == (np.linalg.eigvals(matrix).real.max() < 0)


@seeded
@given(st.lists(st.sampled_from([1, -1, None]), min_size=3, max_size=3), st.integers(0, 10**6))
def test_a_quadratics_conditions_select_its_positive_roots(known, seed):
    x, values = sp.Symbol("x", positive=True), np.random.default_rng(seed).normal(size=3)
    symbols = [
        sp.Symbol(n, positive=True) if s else sp.Symbol(n)
        for n, s in zip("abc", known, strict=True)
    ]
    point = {
        p: sp.Float(abs(v) if p.is_positive else v) for p, v in zip(symbols, values, strict=True)
    }
    a, b, c = (p * (sign or 1) for p, sign in zip(symbols, known, strict=True))
    found = [
        float(root.value.xreplace(point))
        for root in roots(a * x**2 + b * x + c, x)
        if all(need.doit().xreplace(point).is_positive for need in root.needs)
    ]
    expected = np.roots([float(k.xreplace(point)) for k in (a, b, c)])
    assert sorted(found) == pytest.approx(sorted(z.real for z in expected if z.real > 0 == z.imag))


def test_equations_are_typeset_as_written():
    assert [right for _, right in equations(en.models.rosenzweig_macarthur)] == [
        r"r X \left(1 - \frac{X}{K}\right) - \frac{q X Y}{X + a}",
        r"b Y \left(\frac{p X}{X + a} - c\right)",
    ]
    model = one(lambda N, p: -(N - p.mu_0) * N**2 - (p.mu_0 - 2 * jnp.exp(-N / 3)), mu_0=1)
    assert equations(model)[0][1] == (
        r"-N^{2} \left(N - \mu_{0}\right)"
        r" - \left(\mu_{0} - 2 \exp\left(-\frac{N}{3}\right)\right)"
    )


def test_every_piece_suits_matplotlib():
    pieces = [side for model in en.models.catalog.values() for side in equations(model)[0]][:6]
    for item in derived("stage_refuge"):
        pieces += [piece for group in item._pieces() for piece in group]
    for piece in set(pieces):
        assert MathTextParser("path").parse(f"${piece}$").width > 0


@seeded
@given(st.text(r"ab1_ \{}$%#&^~<>[]" + "\n\u03b1", min_size=1, max_size=8))
def test_any_name_stays_text(name):
    latex = names.symbol(name)
    assert MathTextParser("path").parse(f"$x {latex}$").width > 0
    assert "<a" not in latex
    assert r"\a" not in latex.replace(r"\alpha", "")


def test_the_notebook_display_never_raises():
    assert en.Model(lambda t, y, p: 1 / 0, {"N": 1}, {})._repr_latex_() is None
    assert derived("rosenzweig_macarthur")._repr_latex_().startswith(r"$$\begin{aligned}")


@slow
def test_the_notebook_display_of_a_model_needs_no_sympy():
    code = "import sys, ensemble as en; assert en.models.stage_refuge._repr_latex_(); "
    subprocess.run([sys.executable, "-c", code + "assert 'sympy' not in sys.modules"], check=True)


def test_the_command(capsys):
    assert main(["conditions", "rosenzweig_macarthur"]) == 0
    assert "X = a*c/(p - c)" in capsys.readouterr().out
    assert main(["conditions", "rosenzweig_macarthur", "--latex"]) == 0
    assert r"X^{*} = \frac{a c}{p - c}" in capsys.readouterr().out
    assert main(["conditions", "rosenzweig_macarthur", "--time-limit", "-1"]) == 2


def test_a_parameter_may_have_any_name():
    rate = {"stable": 1, "complete": 2, "a b$": 0.1}
    model = one(lambda N, p: p.stable * N * (1 - N / p.complete) - p["a b$"] * N, **rate)
    item = on(en.conditions(model), "N")
    assert item.note == ""
    assert item.state["N"].subs({sp.Symbol(k): v for k, v in rate.items()}) == pytest.approx(1.8)
    assert r"\text{a b}\$" in item.to_latex()
