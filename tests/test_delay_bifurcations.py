"""Hopf points and curves of models with delays, against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.optimize import brentq

import ensemble as en


def _logistic(t, y, p, past):
    return p.r * y * (1 - past[0]) - p.h


def _oscillator(t, y, p, past):
    return jnp.array([y[1], -p.c * y[1] - y[0] - p.b * past[0, 0]])


def _refuge(t, y, p, past):
    def eaten(prey, predator):
        exposed = (1 - p.m) * prey
        return p.a * exposed * predator / (1 + exposed)

    return jnp.array([y[0] * (1 - y[0] / p.K) - eaten(*y), eaten(*past[0]) - p.d * y[1]])


LOGISTIC = en.Model(_logistic, {"x": 0.5}, {"r": 1.0, "h": 0.0, "tau": 1.0}, delays=["tau"])
OSCILLATOR = en.Model(
    _oscillator,
    {"x": 1.0, "v": 0.0},
    {"c": 0.1, "b": 0.3, "tau": 1.0},
    delays=["tau"],
    nonnegative=False,
)


def _legend(ax):
    legends = [ax.get_legend(), *ax.figure.legends]
    return " ".join(text.get_text() for one in legends if one for text in one.get_texts())


def test_every_hopf_point_of_the_logistic_equation_is_found():
    found = en.bifurcations(LOGISTIC.replace(r=1.8), "tau", (0, 12))
    assert found.kind.values.tolist() == ["hopf"] * 4
    np.testing.assert_allclose(1.8 * found.value, np.pi / 2 + 2 * np.pi * np.arange(4), rtol=1e-10)
    np.testing.assert_allclose(found.frequency, 1.8, rtol=1e-10)
    expected = (found.branch_equilibrium.sel(state="x") > 0.5) & (
        1.8 * found.branch_value < np.pi / 2
    )
    assert (found.branch_stable == expected).all()
    assert found.first_lyapunov.isnull().all()
    assert "cycle_minimum" not in found
    assert "cycles" in found.attrs["delays"]
    legend = _legend(en.plot.diagram(found, ax=Figure().subplots()))
    assert "Hopf" in legend
    assert "critical" not in legend


def test_the_hopf_curve_of_the_logistic_equation():
    over = en.grid(r=np.linspace(0.5, 3, 9), tau=np.linspace(0, 3, 9))
    curves = en.boundaries(LOGISTIC, over)
    assert curves.kind.values.tolist() == ["hopf", "hopf"]
    assert curves.complete.all()
    for product, exact in zip((curves.r * curves.tau).values, [0.5, 2.5], strict=True):
        np.testing.assert_allclose(product[np.isfinite(product)], exact * np.pi, rtol=1e-10)
    assert curves.r[0].min() == pytest.approx(np.pi / 6)
    assert curves.r[0].max() == 3
    assert curves.first_lyapunov.isnull().all()
    ax = en.plot.regimes(
        en.stability_map(LOGISTIC, over), boundaries=curves, ax=Figure().subplots()
    )
    assert "Hopf" in _legend(ax)
    assert "critical" not in _legend(ax)
    assert curves.sizes["point"] == 0


@pytest.mark.slow
def test_stability_switches():
    # At i w, (1 - w**2)**2 + (c w)**2 = b**2. The faster pair enters and the slower one leaves.
    exact = []
    for w in np.sqrt(np.roots([1, 0.1**2 - 2, 1 - 0.3**2])):
        angle = np.arctan2(0.1 * w, w**2 - 1)
        exact += [((angle + 2 * np.pi * k) / w, w) for k in range(5)]
    values, frequencies = np.array(sorted(point for point in exact if point[0] < 20)).T
    found = en.bifurcations(OSCILLATOR, "tau", (0, 20))
    np.testing.assert_allclose(found.value, values, rtol=1e-9)
    np.testing.assert_allclose(found.frequency, frequencies, rtol=1e-9)
    unstable = (found.branch_value.values[0, :, None] > values) @ np.sign(frequencies - 1)
    np.testing.assert_array_equal(found.branch_stable[0], unstable == 0)
    assert np.count_nonzero(np.diff(found.branch_stable[0])) == 5


def test_cycles_are_refused():
    with pytest.raises(ValueError, match="has delays"):
        en.cycles(LOGISTIC, "tau", (0, 2))
    with pytest.raises(ValueError, match="cycles=True"):
        en.boundaries(LOGISTIC, en.grid(r=[1, 2], tau=[1, 2]), cycles=True)


@pytest.mark.slow
def test_mackey_glass():
    model = en.Model(
        lambda t, y, p, past: 2 * past[0] / (1 + past[0] ** 10) - y,
        {"x": 0.5},
        {"tau": 1.0},
        delays=["tau"],
    )
    found = en.bifurcations(model, "tau", (0.1, 2))
    np.testing.assert_allclose(found.value, [np.arccos(-1 / 4) / 15**0.5], rtol=1e-10)
    np.testing.assert_allclose(found.frequency, [15**0.5], rtol=1e-10)


@pytest.mark.slow
def test_a_gestation_delay():
    params = {"m": 0.6, "a": 1.0, "K": 6.0, "d": 0.5, "tau": 1.0}
    model = en.Model(_refuge, {"prey": 1.0, "predator": 1.0}, params, delays=["tau"])
    found = en.bifurcations(model, "tau", (0, 10))
    np.testing.assert_allclose(found.value, [3.4636367906], rtol=1e-9)
    np.testing.assert_allclose(found.frequency, [0.2187652276], rtol=1e-9)
    np.testing.assert_allclose(found.equilibrium, [[2.5, 35 / 12]], rtol=1e-9)
    # Without the delay the Hopf point is at K = 7.5, and with it that point must be gone.
    found = en.bifurcations(model.replace(tau=3.4636367906), "K", (1, 9))
    assert found.kind.values.tolist() == ["transcritical", "hopf"]
    np.testing.assert_allclose(found.value, [2.5, 6], rtol=1e-8)
    at_once = en.bifurcations(model.replace(tau=0), "K", (1, 9))
    np.testing.assert_allclose(at_once.value, [2.5, 7.5], rtol=1e-9)


@pytest.mark.slow
def test_a_hopf_curve_ends_on_a_fold_curve():
    # The roots solve z = h / x - x exp(-z tau), where h = x (1 - x). Zero is double at tau = 2.
    over = en.grid(h=np.linspace(0.01, 0.3, 9), tau=np.linspace(0.5, 3, 9))
    curves = en.boundaries(LOGISTIC, over)
    assert curves.kind.values.tolist() == ["fold", "hopf"]
    assert curves.complete.all()
    hopf = curves.isel(curve=1).dropna("along")
    x = hopf.equilibrium.values[:, 0]
    np.testing.assert_allclose(np.cos(np.sqrt(abs(2 * x - 1)) * hopf.tau), 1 / x - 1, atol=1e-9)
    assert hopf.tau.max() == pytest.approx(2, abs=1e-5)
    assert curves.sizes["point"] == 0


@pytest.mark.slow
def test_two_delays_of_which_one_is_a_number():
    def rhs(t, y, p, past):
        return p.r * y * (1 - (past[0] + past[1]) / 2)

    found = [
        en.bifurcations(
            en.Model(rhs, {"x": 0.5}, {"r": 1, "s": 1}, delays=["s", lag]), "r", (0.1, 2)
        )
        for lag in (2.0, 3.0)
    ]
    for result, lag in zip(found, (2, 3), strict=True):
        w = np.pi / (1 + lag)
        np.testing.assert_allclose(result.value, [w / np.cos(w * (lag - 1) / 2)], rtol=1e-10)
    assert found[0].attrs["equations"] != found[1].attrs["equations"]


@pytest.mark.slow
def test_conserved_totals():
    def closed(t, y, p, past):
        flow = y[0] * (past[0, 1] - 1)
        return jnp.array([flow, -flow])

    def in_transit(t, y, p, past):
        return jnp.array([past[0, 1] - y[0], y[0] - y[1]])

    arguments = {"x": 1.0, "free": 2.0}, {"tau": 1.0}
    found = en.bifurcations(en.Model(closed, *arguments, delays=["tau"]), "tau", (0, 2))
    np.testing.assert_allclose(found.value, [np.pi / 4], rtol=1e-10)
    with pytest.raises(ValueError, match="depend on the history"):
        en.bifurcations(en.Model(in_transit, *arguments, delays=["tau"]), "tau", (0, 2))


def _linear(t, y, p, past):
    return p.A @ y + p.B @ past[0]


def _crossings(a, b, longest):
    """The delays at which det(i w I - a - b z) = 0 has a root z = exp(-i w tau) of modulus 1."""

    def factors(w):
        values = np.linalg.eigvals(np.linalg.solve(1j * w * np.eye(len(a)) - a, b))
        return values[np.argsort(abs(values))]

    grid = np.linspace(1e-6, np.linalg.norm(a) + np.linalg.norm(b), 2000)
    outside = np.array([abs(factors(w)) > 1 for w in grid])
    delays = []
    for i, j in np.argwhere(np.diff(outside, axis=0)):
        w = brentq(lambda w, j=j: abs(factors(w)[j]) - 1, grid[i], grid[i + 1], xtol=1e-14)
        delays += list(np.arange(np.angle(factors(w)[j]) % (2 * np.pi) / w, longest, 2 * np.pi / w))
    return sorted(delays)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_random_linear_equations_against_a_sweep_of_frequencies(seed):
    a, b = np.random.default_rng(seed).normal(size=(2, 3, 3))
    states, params = dict.fromkeys("xyz", 1.0), {"A": a - np.eye(3), "B": b, "tau": 1.0}
    model = en.Model(_linear, states, params, delays=["tau"], nonnegative=False)
    found = en.bifurcations(model, "tau", (0, 8))
    np.testing.assert_allclose(found.value, _crossings(a - np.eye(3), b, 8), rtol=1e-8)


@pytest.mark.slow
def test_survival_that_falls_with_the_delay():
    def blowflies(t, y, p, past):
        return 60 * jnp.exp(-0.3 * p.tau) * past[0] * jnp.exp(-past[0]) - y

    def excess(tau):
        slope = 1 - (np.log(60) - 0.3 * tau)
        return tau * np.sqrt(slope**2 - 1) - np.arccos(1 / slope)

    model = en.Model(blowflies, {"N": 1.0}, {"tau": 1.0}, delays=["tau"])
    found = en.bifurcations(model, "tau", (0, 16))
    assert found.kind.values.tolist() == ["hopf", "hopf", "transcritical"]
    exact = [brentq(excess, 0.1, 3), brentq(excess, 3, 6.98), np.log(60) / 0.3]
    np.testing.assert_allclose(found.value, exact, rtol=1e-9)
