import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import logistic, lorenz, one_state
from scipy.integrate import quad, solve_ivp
from scipy.special import erf

import ensemble as en
from ensemble.kernels.field import field_of, make_field
from ensemble.kernels.stepping.method import ODE
from ensemble.kernels.stepping.taylor import Taylor
from ensemble.kernels.stepping.taylor_stepper import wins
from ensemble.kernels.variational import Variational

SMOOTH = [
    *(jnp.exp, jnp.expm1, jnp.log, jnp.log1p, jnp.sqrt, jnp.sin, jnp.cos, jnp.tan),
    *(jnp.sinh, jnp.cosh, jnp.tanh, jnp.arctan, jax.scipy.special.erf, jax.nn.sigmoid),
    lambda x: x**1.7,
    lambda x: x**x,
    lambda x: x**-3,
    lambda x: x * x / (1 - x),
]


def test_every_recurrence_matches_cauchys_integral():
    def rates(t, y, args):
        return jnp.stack([1 + 2 * t, *(function(y[0]) for function in SMOOTH)])

    field = make_field(rates, 1 + len(SMOOTH), 0, False, "")
    found = Taylor(7).expand(ODE(field, jnp.zeros(0), 0.0, 0.0), 0.0, jnp.full(field.n, 0.4))
    t = 0.15 * np.exp(2j * np.pi * np.arange(64) / 64)
    for i, function in enumerate(SMOOTH, 1):
        function = erf if function is jax.scipy.special.erf else function
        series = np.fft.fft(function(0.4 + t + t**2))[:7].real / 64 / 0.15 ** np.arange(7)
        np.testing.assert_allclose(found[1:, i], series / np.arange(1, 8), rtol=1e-7, atol=1e-9)


def test_it_works_under_the_usual_controller():
    t = np.linspace(0, 8, 9)
    found = en.simulate(logistic, t=t, solver=Taylor(8), rtol=1e-9)
    np.testing.assert_allclose(found.trajectory[:, 0], 1 / (1 + 9 * np.exp(-t)), rtol=1e-8)


@pytest.mark.long
def test_the_default_takes_it_for_models_that_are_smooth_piece_by_piece():
    t = np.linspace(0, 2, 9)
    ours, plain = (en.simulate(lorenz, t=t, solver=name) for name in (None, "Tsit5"))
    assert 2 * ours.steps < plain.steps
    exact = solve_ivp(lorenz.field, (0, 2), [1, 1, 1], "DOP853", t, rtol=1e-12, atol=1e-12).y.T
    assert abs(ours.trajectory - exact).max() < abs(plain.trajectory - exact).max() < 1e-5
    kinked = one_state(lambda x, p: jnp.minimum(x, 2))
    assert wins(Variational(field_of(kinked)), Taylor(10))
    assert en.simulate(kinked, t=1).trajectory == pytest.approx(4 - 2 * np.log(2), rel=1e-7)
    with pytest.raises(ValueError, match="lgamma has no Taylor series"):
        en.simulate(one_state(lambda x, p: jax.lax.lgamma(x)), t=1, solver="Taylor")


def _switched(t, y, p):
    return 1.0, (1 + jnp.tanh(p.steepness * (y[0] - p.at))) / 2, y[0] ** 30 / 1e30


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(st.floats(1, 300), st.floats(1, 9), st.sampled_from([None, "Taylor"]))
def test_what_a_series_cannot_foresee_is_not_stepped_over(steepness, at, solver):
    model = en.Model(_switched, {"x": 0, "y": 1, "z": 0}, {"steepness": steepness, "at": at})
    gained = quad(lambda x: (1 + np.tanh(steepness * (x - at))) / 2, 0, 10, points=[at], limit=999)
    found = en.simulate(model, t=10, solver=solver).trajectory
    np.testing.assert_allclose(found, [10, 1 + gained[0], 10 / 31], rtol=1e-6)


@pytest.mark.parametrize("scale", [1e-250, 1e-6, 1e6, 1e90])
@pytest.mark.parametrize("rate", [1e-30, 1e-6, 1e6, 1e40])
def test_any_units_give_the_same_curve(scale, rate):
    model = one_state(lambda x, p: p.r * x * (1 - x / p.K), 0.1 * scale, r=rate, K=scale)
    found = en.simulate(model, t=3 / rate).trajectory / scale
    assert found == pytest.approx(1 / (1 + 9 * np.exp(-3)), rel=1e-7)
