"""Switches inside the equations: none is stepped over, and derivatives cross them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import one_state
from scipy import integrate, optimize, special
from targets import TARGETS, where

import ensemble as en
from ensemble import Behaviour, Status, outcomes

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def driven(rate, start=0.0, **params):
    """x' = rate(t, p), whose solution is an integral."""
    return en.Model(lambda t, y, p: rate(t, p) + 0 * y, {"x": start}, params, nonnegative=False)


def final(model, t, **options):
    return en.simulate(model, t=t, **options).trajectory.values


def _seasonal(t, y, p):
    return y * (p.r - jnp.where((t - p.opens) % 1 < p.length, p.h, 0))


seasonal = en.Model(_seasonal, {"N": 1}, {"r": 0.1, "opens": 0.0, "length": 0.05, "h": 2.0})
lockdown = en.Model(
    lambda t, y, p: jnp.where(t < p.day, p.r1, p.r2) * y,
    {"I": 1},
    {"day": 10, "r1": 0.3, "r2": -0.1},
)
capped = one_state(lambda x, p: jnp.where(x < p.K, p.r1, p.r2) * x, r1=0.3, r2=0.1, K=20)
harvested = one_state(lambda x, p: x * (1 - x) - jnp.where(x > p.K, p.h * x, 0), 0.1, K=0.5, h=0.8)


@pytest.mark.parametrize("backend", TARGETS)
def test_a_short_season(backend):
    found = en.simulate(seasonal, t=20, **where(backend))
    assert found.backend == backend
    assert found.trajectory.item() == pytest.approx(1, rel=1e-7)


@pytest.mark.parametrize("solver", ["Taylor", "Tsit5", "Rodas5P", "Dopri5"])
def test_every_solver_sees_it_and_a_threshold(solver):
    assert final(seasonal, 20, solver=solver) == pytest.approx(1, rel=1e-6)
    assert final(capped, 20, solver=solver) == pytest.approx(20 ** (2 / 3) * np.e**2, rel=1e-6)


def test_a_thousand_random_seasons():
    random = np.random.default_rng(0)
    length = np.exp(random.uniform(np.log(1 / 365), np.log(0.5), 1000))
    r, opens, h = random.uniform([[0], [0], [0.1]], [[1], [1], [3]], (3, 1000))
    found = en.simulate(
        seasonal, en.table({"r": r, "opens": opens, "length": length, "h": h}), t=20
    )
    np.testing.assert_allclose(found.trajectory[:, 0], np.exp(20 * (r - h * length)), rtol=1e-6)


_YEARS = np.arange(101.0)
_PULSES = {
    "interp": (lambda t, p: jnp.interp(t, _YEARS, 1.0 * (_YEARS == 50)), 1),
    "knots as parameters": (lambda t, p: jnp.interp(t, p.knots, jnp.array([0, 2.0, 0])), 1),
    "table": (lambda t, p: p.c[jnp.floor(t).astype(int)], 1),
    "truncation": (lambda t, p: p.c[t.astype(int)], 1),
    "floor division": (lambda t, p: jnp.where(t // 0.5 == 77, 1, 0), 0.5),
    "ceil": (lambda t, p: jnp.where(jnp.ceil(t) == 77, 1, 0), 1),
    "round": (lambda t, p: jnp.where(jnp.round(4 * t) == 77, 1, 0), 0.25),
    "divmod": (lambda t, p: jnp.divmod(t - 0.00033, 10)[1] > 9.99, 0.1),
    "whole knots": (lambda t, p: jnp.searchsorted(np.arange(100), t) == 50, 1),
    "fmod": (lambda t, p: jnp.fmod(t, 10) > 9.99, 0.1),
    "sign": (lambda t, p: jnp.sign(t - 50) - jnp.sign(t - 50.01), 0.02),
    "heaviside": (lambda t, p: jnp.heaviside(0.01 - jnp.abs(t - 50), 0.5), 0.02),
    "tent": (lambda t, p: jax.nn.relu(0.1 - jnp.abs(t - 50)), 0.01),
    "clip": (lambda t, p: jnp.clip(1 - 100 * jnp.abs(t - 50), 0, 0.5), 0.0075),
    "months": (lambda t, p: p.c[45:57][(12 * (t % 1)).astype(int)], 100 / 12),
    "cond": (lambda t, p: jax.lax.cond(t % 1 < 0.001, lambda: 1.0, lambda: 0.0), 0.1),
    "argmin": (lambda t, p: jnp.argmin(jnp.abs(t - p.knots)) == 1, 0.5),
    "crest": (lambda t, p: jnp.sin(2 * np.pi * t) > 0.9999, 100 * np.arccos(0.9999) / np.pi),
    "gaussian": (lambda t, p: 1e3 * jnp.exp(-(((t - 50) / 1e-3) ** 2)), np.pi**0.5),
    "multiplied out": (lambda t, p: jnp.exp(-1e3 * (t * t - 6 * t + 9)), (np.pi / 1e3) ** 0.5),
    "yearly gaussian": (lambda t, p: jnp.exp(-(((t % 1 - 0.3) / 0.002) ** 2)), 0.2 * np.pi**0.5),
    "von Mises": (
        lambda t, p: jnp.exp(1e4 * (jnp.cos(2 * np.pi * t - 1) - 1)),
        100 * special.i0e(1e4),
    ),
    "sigmoids": (lambda t, p: jnp.tanh(1e3 * (t - 50)) - jnp.tanh(1e3 * (t - 50.05)), 0.1),
    "warming": (lambda t, p: jnp.exp(-(((jnp.sqrt(t + 1) - 7.3) / 0.01) ** 2)), 0.146 * np.pi**0.5),
    "squared time": (lambda t, p: 2 * t * jnp.exp(-(((t**2 - 2800) / 2) ** 2)), 2 * np.pi**0.5),
    "rational": (lambda t, p: 1 / (1 + (t - 53) * (t - 53) / 1e-4) ** 3, 0.00375 * np.pi),
    "softplus": (lambda t, p: jax.nn.softplus(200 * (t - p.knots)) @ np.array([1, -2, 1]) / 50, 1),
    "poles": (lambda t, p: (jnp.tan(np.pi * t / 10) > 0) + 1.0 * (1 / (t - 53) > 10), 50.1),
    "power": (lambda t, p: jnp.sin(np.pi * t) ** 400, 100 * special.binom(400, 200) / 2**400),
}


@pytest.mark.parametrize("name", _PULSES)
@pytest.mark.long
def test_no_pulse_is_stepped_over(name):
    rate, area = _PULSES[name]
    model = driven(rate, 1.0, knots=[50, 50.5, 51], c=np.eye(101)[50])
    assert final(model, 100) - 1 == pytest.approx(area, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize(
    "rate",
    [
        lambda t: jnp.exp(2 * (jnp.cos(2 * np.pi * t) - 1)),
        lambda t: ((1 + jnp.cos(2 * np.pi * t)) / 2) ** 8,
        lambda t: jnp.maximum(1 + jnp.sin(2 * np.pi * t), 0),
    ],
)
def test_forcing_that_touches_zero_takes_few_steps(rate):
    found = en.simulate(driven(lambda t, p: rate(t)), t=10)
    assert found.steps < 600
    assert found.trajectory.item() == pytest.approx(
        10 * np.mean(rate(np.arange(64) / 64)).item(), rel=1e-6
    )


def test_guards_that_are_curved_in_the_state():
    def rhs(t, y, p):
        pulse = jnp.exp(-(((t - y[4]) / 0.1) ** 2))
        return 1.0, jnp.sin(2 * np.pi * y[0]) > 0.9, jnp.tan(y[0]) > 0, pulse, 0.0

    found = final(en.Model(rhs, {"clock": 0, "a": 0, "b": 0, "c": 0, "day": 53}, {}), 100)
    areas = 100 * np.arccos(0.9) / np.pi, 16 * np.pi, 0.1 * np.pi**0.5
    assert found[1:4] == pytest.approx(areas, rel=1e-6)


def test_the_floor_of_a_huge_count_is_left_to_the_error_control():
    model = one_state(lambda x, p: 0.1 * jnp.floor(x) * (1 - x / 1e9), 1e6)
    assert final(model, 50, max_steps=10**4) == pytest.approx(
        1e9 / (1 + 999 * np.exp(-5)), rel=1e-5
    )


def test_a_season_whose_edges_fall_on_both_ends_of_the_run():
    model = driven(lambda t, p: jnp.where(jnp.sin(2 * np.pi * (t - p.phase)) > 0, -1, 0.5), phase=0)
    with pytest.warns(RuntimeWarning, match="constant over this sweep"):
        found = en.sensitivity(outcomes.final(model, 3), en.grid(phase=[0, 0.5, 1, 0.2]))
    np.testing.assert_allclose(found.gradient, 0, atol=1e-9)


@pytest.mark.slow
def test_a_catch_while_sliding_is_the_mixture_of_both_sides():
    catch = {"catch": lambda t, y, p: jnp.where(y[0] / p.K > 1, p.h * y[0], 0)}
    model = en.Model(harvested.rhs, {"x": 0.1}, {"K": 0.4, "h": 0.9}, observables=catch)
    for outcome in (
        outcomes.final(model, 10, state="catch"),
        outcomes.average(model, (5, 10), state="catch"),
        outcomes.minimum(model, (5, 10), state="catch"),
    ):
        found = en.sensitivity(outcome)
        assert [found.value, *found.gradient.values] == pytest.approx([0.24, 0.2, 0], abs=1e-7)
    early = outcomes.trajectory(model.replace(x=1), [0, 10], state="catch")
    assert early() == pytest.approx([0.9, 0.24])


def test_a_narrow_band_of_the_state():
    model = en.Model(lambda t, y, p: (1.0, jnp.abs(y[0] - 50) < 0.001), {"a": 0, "b": 0}, {})
    assert final(model, 100)[1] == pytest.approx(0.002, rel=1e-8)


def test_a_threshold_that_moves_faster_than_the_steps():
    model = en.Model(lambda t, y, p: (0.0, y[0] < jnp.sin(t)), {"a": 0.999, "b": 0}, {})
    assert final(model, 200 * np.pi)[1] == pytest.approx(200 * np.arccos(0.999), rel=1e-7)


def test_a_piece_that_ends_at_its_edge():
    model = one_state(lambda x, p: -1 - jnp.sqrt(jnp.maximum(x - 1, 0)), 2.0, False)
    assert final(model, 3) == pytest.approx(1 - (3 - 2 * (1 - np.log(2))), rel=1e-6)


def test_a_quota_that_stops_at_zero():
    model = one_state(lambda x, p: jnp.where(x > 0, -p.q, 0), q=0.3)
    assert final(model, [3, 4, 100]).ravel() == pytest.approx([0.1, 0, 0], abs=1e-12)


@pytest.mark.long
def test_patches_that_fall_into_step_do_not_chatter():
    def rhs(t, y, p):
        moving = jnp.abs(y[0] - y[1])
        return y * (1 - y) + jnp.where(y[0] > y[1], 1, -1) * jnp.array([-moving, moving])

    assert final(en.Model(rhs, {"a": 0.1, "b": 0.7}, {}), 1000) == pytest.approx(1)


@pytest.mark.long
def test_a_large_model_with_a_season():
    def rhs(t, y, p):
        return y * (p.r - jnp.where(t % 1 < p.length, 2, 0)) + p.A @ jnp.maximum(y, 0)

    params = {"r": np.linspace(0, 0.2, 24), "length": 0.05, "A": np.zeros((24, 24))}
    model = en.Model(rhs, {f"y{i}": 1 for i in range(24)}, params)
    found = en.sensitivity(outcomes.final(model, 5, state="y0"), wrt=["length", "r"])
    assert found.value == pytest.approx(np.exp(-0.5), rel=1e-6)
    np.testing.assert_allclose(found.gradient[:3], np.exp(-0.5) * np.array([-10, 5, 0]), atol=1e-6)


@pytest.mark.parametrize(
    "rate",
    [
        lambda t, p: jax.lax.fori_loop(0, 3, lambda i, x: x + (t > i), 0.0),
        lambda t, p: jax.pure_callback(np.sin, t, t, vmap_method="expand_dims"),
    ],
)
def test_equations_that_cannot_be_read_give_a_warning_unless_helped(rate):
    with pytest.warns(RuntimeWarning, match="cannot look for switches"):
        outcomes.final(driven(rate), 3)
    outcomes.final(driven(rate), 3, jumps=[1, 2])


def test_listed_jumps_still_work_beside_those_that_are_found():
    assert final(seasonal, 20, jumps=[0, 1, 1.05, 7.5, 20]) == pytest.approx(1, rel=1e-7)


def test_a_stiff_run_lands_on_more_times_than_it_may_take_steps():
    model = en.Model(lambda t, y, p: -1e6 * (y - 2 - jnp.cos(t)), {"N": 3}, {})
    found = en.simulate(model, t=(t := np.linspace(0, 100, 2_000_000)))
    assert found.backend == "native"
    np.testing.assert_allclose(found.trajectory[:, 0], 2 + np.cos(t), atol=2e-6)


def test_backwards_in_time():
    found = en.simulate(seasonal, t=[0, -0.5, -20])
    assert found.t.values.tolist() == [0, -0.5, -20]
    np.testing.assert_allclose(found.trajectory[:, 0], [1, np.exp(-0.05), 1], rtol=1e-7)
    assert final(lockdown, 0, t0=20) == pytest.approx(np.exp(-2), rel=1e-7)


def test_derivatives_by_a_switching_time_and_across_a_threshold():
    day = outcomes.final(lockdown, 20, state="I")
    assert en.sensitivity(day, wrt="day").gradient.item() == pytest.approx(0.4 * np.e**2, rel=1e-7)
    rate = outcomes.final(capped, 20, state="x")
    assert jax.grad(rate)({"r1": 0.3})["r1"] == pytest.approx(181.218605, rel=1e-7)


def _capped_exactly(x, r1, r2, K):
    return K * jnp.exp(r2 * (20 - jnp.log(K / x) / r1))


@pytest.mark.long
def test_second_derivatives_in_both_modes_and_under_jit():
    outcome, at = outcomes.final(capped, 20, state="x"), jnp.array([1, 0.3, 0.1, 20])

    def ours(values):
        return outcome(dict(zip(("x", "r1", "r2", "K"), values, strict=True)))

    exact = lambda values: _capped_exactly(*values)  # noqa: E731
    np.testing.assert_allclose(jax.hessian(ours)(at), jax.hessian(exact)(at), rtol=1e-6)
    np.testing.assert_allclose(jax.jit(jax.jacfwd(ours))(at), jax.grad(exact)(at), rtol=1e-6)


def _both(t, y, p):
    return y * (jnp.where(y < p.K, p.r1, p.r2) + jnp.where((t - p.opens) % p.T < p.length, p.h, 0))


def _both_exactly(x, K, r1, r2, opens, T, length, h):
    def gained(t):
        return h * ((t - opens) // T * length + min((t - opens) % T, length))

    def growth(a, b, r):
        return r * (b - a) + gained(b) - gained(a)

    crossing = optimize.brentq(lambda t: np.log(x / K) + growth(0, t, r1), 0, 10, xtol=1e-14)
    return K * np.exp(growth(crossing, 10, r2))


_RANGES = {"x": (0.5, 1), "K": (2, 4), "r1": (0.3, 0.6), "r2": (-0.1, 0.3), "opens": (0.01, 0.5)}
_RANGES |= {"T": (0.7, 2), "length": (0.003, 0.5), "h": (0.1, 0.9)}


@given(st.integers(0, 2**32))
@settings(max_examples=40, deadline=None, derandomize=True)
def test_gradients_of_random_switched_models_match_differences(seed):
    at = np.random.default_rng(seed).uniform(*np.transpose(list(_RANGES.values())))
    at[3] = abs(at[3])
    values = dict(zip(_RANGES, at, strict=True))
    model = en.Model(_both, {"x": values.pop("x")}, values)
    found = en.sensitivity(outcomes.final(model, 10, state="x"), wrt=list(_RANGES))
    slopes = [(_both_exactly(*at + h) - _both_exactly(*at - h)) / 2e-6 for h in 1e-6 * np.eye(8)]
    np.testing.assert_allclose(found.gradient, slopes, rtol=1e-5, atol=1e-6 * found.value.item())


def test_switches_that_coincide_keep_their_own_derivatives():
    model = driven(lambda t, p: jnp.where(t < p.a, 1, 0) + jnp.where(t < p.b, 2, 0), a=3, b=3)
    assert en.sensitivity(outcomes.final(model, 5)).gradient[0].values == pytest.approx([1, 2])
    twins = en.Model(lambda t, y, p: jnp.where(y < 2, p.r, 0.5), {"a": 1, "b": 1}, {"r": [1, 1]})
    found = en.sensitivity(outcomes.final(twins, 5)).gradient
    np.testing.assert_allclose(found, 0.5 * np.eye(2), atol=1e-9)


@pytest.mark.long
def test_windows_and_their_derivatives():
    peak = en.sensitivity(outcomes.maximum(lockdown, (0, 20), state="I"))
    np.testing.assert_allclose(peak.gradient, np.e**3 * np.array([0.3, 10, 0]), atol=1e-5)

    def mean(day):
        rate = lambda t: np.exp(0.3 * min(t, day) - 0.1 * max(t - day, 0))  # noqa: E731
        return integrate.quad(rate, 5, 20, points=[day])[0] / 15

    found = en.sensitivity(outcomes.average(lockdown, (5, 20), state="I"), wrt="day")
    assert found.gradient.item() == pytest.approx((mean(10.0001) - mean(9.9999)) / 2e-4, rel=1e-6)


@pytest.mark.long
def test_an_observable_that_is_brief_is_seen_too():
    catch = {"catch": lambda t, y, p: jnp.where(jnp.abs(t - 3) < 0.001, y[0], 0)}
    model = en.Model(lambda t, y, p: 1.0, {"x": 0}, {}, observables=catch)
    assert outcomes.maximum(model, 50, state="catch")() == pytest.approx(3.001)
    assert outcomes.average(model, 50, state="catch")() == pytest.approx(0.006 / 50)


def test_a_grazing_contact_has_a_value_and_no_derivative():
    def rhs(t, y, p):
        return jnp.cos(t), jnp.where(y[0] > p.level, 1, 0)

    model = en.Model(rhs, {"a": 0, "b": 0}, {"level": 1}, nonnegative=False)
    levels = en.grid(level=[0.9, 1 - 1e-9, 1, 1 + 1e-9, 1.1])
    with pytest.warns(RuntimeWarning, match="3 of 5"):
        found = en.sensitivity(outcomes.final(model, 3, state="b"), levels)
    assert found.status.values.tolist() == [0, *[Status.DERIVATIVE_NOT_FINITE] * 3, 0]
    assert np.isfinite(found.value).all()
    assert found.gradient[::4, 0].values == pytest.approx([-2 / np.sqrt(0.19), 0], rel=1e-6)


def test_a_fit_finds_the_switching_day():
    t = np.arange(21.0)

    def exact(day, r1, r2):
        return np.exp(r1 * np.minimum(t, day) + r2 * np.maximum(t - day, 0))

    seen = exact(8.4, 0.3, -0.1) + np.random.default_rng(0).normal(0, 0.1, 21)
    best = optimize.least_squares(lambda x: exact(*x) - seen, [8.4, 0.3, -0.1], xtol=1e-14).x
    free = {"day": (2, 18), "r1": (0, 1), "r2": (-0.5, 0)}
    found = en.fit(lockdown, {"t": t, "I": seen}, free)
    np.testing.assert_allclose(found.estimate, best, rtol=1e-6)


@pytest.mark.parametrize("backend", TARGETS)
@pytest.mark.long
def test_sliding_along_a_threshold(backend):
    found = en.simulate(harvested, t=[np.log(9) - 0.1, np.log(9) + 1e-6, 1e4], **where(backend))
    assert found.backend == backend
    np.testing.assert_allclose(found.trajectory[:, 0], [special.expit(-0.1), 0.5, 0.5], rtol=1e-8)


def _leaving(t, y, p):
    """It slides from t = 1, the catch follows t, and it leaves downwards at t = T."""
    return jnp.where(y[0] > 0, -1, p.T - t), jnp.where(y[0] / 3 <= 0, 0, 1 + p.T - t)


def test_sliding_mixes_both_sides_and_ends():
    model = en.Model(_leaving, {"x": 1, "catch": 0}, {"T": 3}, nonnegative=False)
    found = en.sensitivity(outcomes.final(model, 5))
    np.testing.assert_allclose(found.value, [-2, 3.5 + 2], rtol=1e-7)
    np.testing.assert_allclose(found.gradient[:, 0], [2, 1 + 2], rtol=1e-6)


def test_a_season_ends_the_sliding_and_the_next_begins_it():
    def rhs(t, y, p):
        return 1 - jnp.where((y > 1) & (t % 2 < 1), 3, 0)

    found = final(en.Model(rhs, {"x": 0.5}, {}), [0.9, 2, 2.25, 2.9, 4])
    assert found.ravel() == pytest.approx([1, 2, 1.5, 1, 2])


@pytest.mark.slow
def test_several_species_slide_at_once():
    def rhs(t, y, p):
        return y * (1 - y - 0.2 * y[::-1]) - jnp.where(y > p.K, y, 0)

    model = en.Model(rhs, dict.fromkeys("abcd", 0.1), {"K": (levels := [0.5, 0.4, 0.4, 0.3])})
    assert final(model, 30) == pytest.approx(levels)
    assert en.attractors(model).average.values == pytest.approx(levels)


def test_sliding_that_is_not_defined_says_so():
    def rhs(t, y, p):
        a, b, _ = jnp.sign(y)
        return -a, -b, a * b

    model = en.Model(rhs, {"a": 1, "b": 2, "c": 0}, {}, nonnegative=False)
    with pytest.warns(RuntimeWarning, match="failed"):
        assert en.simulate(model, t=5).status == Status.EVENTS_PILED_UP


@pytest.mark.long
def test_a_sliding_equilibrium_among_ordinary_ones():
    found = en.attractors(harvested, en.grid(K=[0.1, 0.5, 0.999, 2]))
    assert (found.behaviour == Behaviour.EQUILIBRIUM).all()
    assert found.average[:, 0].values == pytest.approx([0.2, 0.5, 0.999, 1])
    assert found.lyapunov.values == pytest.approx([-0.2, -np.inf, -np.inf, -1])


@pytest.mark.long
def test_a_cycle_that_slides_for_a_while():
    def rhs(t, y, p):
        eaten = y[0] * y[1] / (1 + y[0])
        return y[0] * (1 - y[0] / 6) - eaten - jnp.where(y[0] > 4, 5, 0), eaten - 0.5 * y[1]

    model = en.Model(rhs, {"prey": 1, "predator": 1}, {})
    found = en.attractors(model)
    assert found.behaviour == Behaviour.CYCLE
    assert found.maximum[0] == pytest.approx(4)
    first, second = final(model, [300, 300 + found.period.item()])
    np.testing.assert_allclose(first, second, rtol=1e-6)


def _herd(t, y, p):
    eaten = 0.8 * jnp.sqrt(y[0]) * y[1]
    return y[0] * (1 - y[0]) / (1 + 0.5 * y[1]) - eaten, eaten - 0.55 * y[1]


def test_square_root_predation_ends_in_extinction():
    model = en.Model(_herd, {"x": 0.1, "y": 1}, {})
    assert outcomes.first_time(model, lambda t, y, p: y[0])() == pytest.approx(1.15995, abs=1e-6)
    assert en.attractors(model).behaviour == Behaviour.EXTINCTION
    many = en.attractors(model.replace(x=0.5, y=0.2), starts=64)
    assert many.n_undecided == 0
    assert many.persistence.values == pytest.approx(41 / 64)


def test_a_stock_collapses_under_a_quota_and_its_rival_carries_on():
    stock = one_state(lambda x, p: x * (1 - x) - p.q, q=0.3)
    found = en.attractors(stock, en.grid(q=[0.16, 0.3]))
    assert found.behaviour.values.tolist() == [Behaviour.EQUILIBRIUM, Behaviour.EXTINCTION]
    pair = en.Model(
        lambda t, y, p: y * (1 - y - y[::-1] / 2) - p.q, {"a": 1, "b": 1}, {"q": [0.3, 0]}
    )
    assert en.attractors(pair).average.values == pytest.approx([0, 1])


def test_undecided_starts_give_a_warning():
    with pytest.warns(RuntimeWarning, match="starts are undecided"):
        en.attractors(en.models.stage_competition, starts=4, max_steps=70)


def test_a_seasonal_model_with_its_period_swept():
    def rhs(t, y, p):
        return y * (1 - y - jnp.where(t % p.T < 0.01, 30, 0))

    model = en.Model(rhs, {"N": 1}, {"T": 1})
    found = en.attractors(model, en.grid(T=[0.25, 1, 2]), forcing_period="T")
    assert found.behaviour.values.tolist() == [Behaviour.EXTINCTION, *[Behaviour.CYCLE] * 2]
    assert found.period[1:].values == pytest.approx([1, 2])
    assert found.average[1:, 0].values == pytest.approx([0.7, 0.85], rel=1e-6)
    with pytest.warns(RuntimeWarning, match="do not repeat"):  # The cell is too rare to be sampled.
        found = en.attractors(
            model, en.table({"T": [1] * 77 + [1.3] + [1] * 200}), forcing_period=1
        )
    assert np.flatnonzero(found.behaviour == Behaviour.FAILED).tolist() == [77]


@pytest.mark.parametrize("options", [{"solver": "Taylor"}, {"solver": "Rodas5P"}, {"rtol": 1e-11}])
def test_attractors_takes_the_options_of_simulate(options):
    model = en.Model(lambda t, y, p: y * (1 - y - jnp.where(t % 1 < 0.01, 30, 0)), {"N": 1}, {})
    found = en.attractors(model, forcing_period=1, **options)
    assert found.average.item() == pytest.approx(0.7, rel=1e-10 if "rtol" in options else 1e-6)


def test_listed_jumps_repeat_with_the_forcing():
    def rhs(t, y, p):
        hidden = jax.lax.fori_loop(0, 3, lambda i, x: x + (t % 1 < 1e-4), 0.0)
        return y * (1 - y - p.h * hidden)

    model = en.Model(rhs, {"N": 1}, {"h": 1000})
    options = {"forcing_period": 1, "jumps": [0, 1e-4]}
    assert en.attractors(model, **options).average.item() == pytest.approx(0.7, rel=1e-6)
    assert outcomes.amplitude(model, **options)().item() == pytest.approx(0.21, rel=0.02)


def test_float32_sees_a_season_and_warns_of_a_late_start():
    assert final(seasonal, 20, dtype="float32") == pytest.approx(1, rel=1e-3)
    with pytest.warns(RuntimeWarning, match="Count the time from 0"):
        final(seasonal, 2020, t0=2000, dtype="float32")


def test_a_clipped_argument_stays_in_its_domain():
    day_length = driven(lambda t, p: jnp.arccos(jnp.clip(2 * jnp.cos(2 * np.pi * t), -1, 1)))
    assert final(day_length, 3) == pytest.approx(1.5 * np.pi, rel=1e-6)
