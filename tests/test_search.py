"""Equilibria that a search from the start would miss, and what a map says of its own proof."""

import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import lotka_volterra, one_state, rivals

import ensemble as en
from ensemble import Regime, models
from ensemble.kernels.roots.leads import Methods
from ensemble.kernels.roots.search import Search

allee = one_state(
    lambda x, p: x * (p.b * (1 - jnp.exp(-x / p.A)) - p.d - x / p.K),
    1.0,
    b=2.02,
    A=376,
    d=0.879,
    K=22000,
)
fished = en.Model(
    lambda t, y, p: y * (1 - y) - jnp.where(y > p.T, p.h * y, 0),
    {"N": 0.1},
    {"T": 0.5, "h": 0.8},
    observables={"catch": lambda t, y, p: jnp.where(y[0] > p.T, p.h * y[0], 0)},
)


@pytest.fixture
def unproved(monkeypatch):
    """As if the model were beyond any proof."""
    search = partial(Search, methods=Methods(algebra=False, intervals=False))
    monkeypatch.setattr("ensemble.kernels.roots.preparation.Search", search)


def kinds(found):
    names = found.equilibrium_kind.flag_meanings.split()
    return [names[code] for code in found.equilibrium_kind.values]


def test_an_allee_effect_in_head_counts():
    found = en.equilibria(allee)
    np.testing.assert_allclose(found.equilibrium[:, 0], [0, 218.048753, 25102], rtol=1e-8)
    assert (found.regime, found.complete, found.stable_set) == (Regime.MULTISTABLE, True, 0b11)
    np.testing.assert_allclose(
        [found.complete.range_low, found.complete.range_high], [[1e-30], [1e30]]
    )


def test_outcomes_and_diagrams_start_from_the_same_search():
    assert en.outcomes.equilibrium(allee, state="x")() == pytest.approx(25102)
    diagram = en.bifurcations(allee, "d", (0.5, 2.2), cycles=False)
    prey = 376 * np.log(2.02 * 22000 / 376)
    assert diagram.kind.values.tolist() == ["fold"]
    assert diagram.value[0] == pytest.approx(2.02 - (376 + prey) / 22000)


def test_without_a_proof_the_equations_give_the_scale(unproved):
    size = np.logspace(-12, 12, 49)
    result = en.stability_map(allee, en.table({"A": 376 * size, "K": 22000 * size}))
    np.testing.assert_allclose(result.equilibrium[:, 0], 25102 * size, rtol=1e-8)
    assert (result.n_equilibria == 3).all()
    assert not result.complete.any()


def test_a_steep_tipping_point():
    lake = one_state(
        lambda x, p: 0.0237 - 0.431 * x + 0.741 * x**p.q / (0.39**p.q + x**p.q), q=16.1
    )
    found = en.equilibria(lake)
    np.testing.assert_allclose(found.equilibrium[:, 0], [0.054988, 0.354028, 1.774246], atol=1e-6)
    assert kinds(found) == ["STABLE_NODE", "UNSTABLE_NODE", "STABLE_NODE"]


@pytest.mark.parametrize("gate", [jax.nn.sigmoid, lambda x: 1 / (1 + jnp.exp(-x))])
def test_a_distant_gate_that_overflows(gate):
    result = en.stability_map(one_state(lambda x, p: x * (1 - x / 200) - 0.5 * x * gate(x - 1000)))
    assert (result.regime, result.complete) == (Regime.COEXISTENCE, True)
    assert result.equilibrium.item() == pytest.approx(200)


def liebig(t, y, p):
    growth = jnp.min(y[3:] / (p.K + y[3:]), axis=1)
    return y[:3] * (growth - 0.25), 0.25 * (p.S - y[3:]) - (growth * y[:3]) @ p.C


@pytest.mark.parametrize("proof", [pytest.param(True, marks=pytest.mark.slow), False])
def test_three_species_on_three_resources(proof, request):
    if not proof:
        request.getfixturevalue("unproved")
    params = {
        "K": [[1, 0.7, 0.33], [0.66, 1, 0.76], [0.77, 0.3, 1]],
        "C": [[0.1, 0.09, 0.08], [0.06, 0.1, 0.08], [0.09, 0.05, 0.1]],
        "S": [8, 7.3, 8.1],
    }
    start = dict(zip("abcrst", (0.11, 0.12, 0.13, 6, 10, 14), strict=True))
    result = en.stability_map(en.Model(liebig, start, params))
    assert (result.regime, result.complete) == (Regime.COEXISTENCE, proof)
    np.testing.assert_allclose(result.equilibrium[:3], [34.035088, 23.026316, 32.017544], 1e-7)


def test_a_cell_known_to_lack_an_equilibrium_fails(unproved):
    # Without a proof, nothing leads to the equilibrium on the switch; but the indices tell.
    with pytest.warns(RuntimeWarning, match="1 of 2 cells failed"):
        result = en.stability_map(fished, en.grid(h=[0.2, 0.8]))
    assert result.regime.values.tolist() == [Regime.COEXISTENCE, Regime.FAILED]


def test_unbounded_growth_is_no_sign_of_a_missing_equilibrium(unproved):
    result = en.stability_map(one_state(lambda x, p: x * (1 + x) - p.h, h=0), en.grid(h=[0, 1]))
    assert result.regime.values.tolist() == [Regime.UNSTABLE] * 2


def test_an_equilibrium_that_slides():
    found = en.equilibria(fished)
    np.testing.assert_allclose(found.equilibrium[:, 0], [0, 0.5])
    assert found.eigenvalues_real[:, 0].values.tolist() == [1, -np.inf]
    assert (found.regime, found.complete) == (Regime.COEXISTENCE, True)
    # Round values put the equilibrium of one side exactly on the switch.
    result = en.stability_map(fished, en.grid(T=np.linspace(0.1, 1.2, 56), h=np.linspace(0, 2, 51)))
    expected = np.minimum(np.maximum(result["T"], 1 - result.h), 1)
    np.testing.assert_allclose(result.equilibrium[..., 0], expected)
    assert ((result.regime == Regime.COEXISTENCE) & (result.n_equilibria == 2)).all()


@pytest.mark.slow
def test_a_switch_that_repels():
    found = en.equilibria(fished.replace(T=2, h=-3))
    np.testing.assert_allclose(found.equilibrium[:, 0], [0, 1, 2, 4])
    assert kinds(found) == ["UNSTABLE_NODE", "STABLE_NODE"] * 2


@pytest.mark.slow
def test_two_switches_that_each_attract_can_make_a_saddle():
    def rhs(t, y, p):
        fishing = jnp.where(y > 0.5, 1.0, 0.0)
        return y * (1 - y - p.E * fishing - p.B * fishing[::-1])

    over = en.table({"E": [0.3, 0.6], "B": [0.6, 0.3]})
    result = en.stability_map(en.Model(rhs, {"a": 1, "b": 1}, {"E": 0.3, "B": 0.6}), over)
    assert result.n_stable.values.tolist() == [2, 1]
    np.testing.assert_allclose(result.equilibrium[1], [0.5, 0.5])


def test_a_corner_that_is_stable_on_both_sides():
    hockey = one_state(lambda x, p: x * (1 - x) - jnp.where(x > 1, p.E * (x - 1), 0), E=1)
    found = en.equilibria(hockey, en.grid(E=[1, -1.5]))
    assert found.stable[:, 1].values.tolist() == [True, False]
    assert found.eigenvalues_real[:, 1].isnull().all()


@pytest.mark.slow
def test_sliding_among_more_switches_than_are_enumerated():
    def steps(x, p):
        growth = sum(jnp.where(x > 10 * k, 0.75, 0) for k in range(1, 5))
        return x * (growth - 1 - x / 1000 - jnp.where(x > 50, 6, 0))

    found = en.equilibria(one_state(steps))
    np.testing.assert_allclose(found.equilibrium[:, 0], [0, 20, 50])
    assert found.regime == Regime.MULTISTABLE


def test_a_ratio_inside_an_exponential():
    def rhs(t, y, p):
        eaten = (1 - jnp.exp(-y[0] / y[1])) * y[1]
        return y[0] * (1 - y[0] / 5) - eaten, eaten - p.d * y[1]

    result = en.stability_map(en.Model(rhs, {"N": 1, "P": 1}, {"d": 0.3}), en.grid(d=[0.3, 2]))
    assert result.regime.values.tolist() == [Regime.COEXISTENCE, Regime.EXCLUSION]
    assert result.n_equilibria.values.tolist() == [3, 2]


def test_a_squared_denominator_that_overflows_in_float32():
    herd = one_state(lambda x, p: x * (2 * x**2 / (x**2 + p.A**2) * (1 - x / 1e10) - 1.1), A=1e8)
    assert en.stability_map(herd, dtype="float32").regime == Regime.MULTISTABLE


@pytest.mark.slow
def test_laws_in_head_counts_with_a_corner_that_has_more():
    def rhs(t, y, p):
        infected, vaccinated = p.b * y[0] * y[1] / y.sum() - y[1], p.v * y[0] - p.w * y[2]
        return -infected - vaccinated, infected, vaccinated

    model = en.Model(rhs, {"S": 1e7, "I": 1, "V": 5e5}, {"b": 3, "v": 0, "w": 0})
    result = en.stability_map(model, en.grid(v=[0, 0.1], w=[0, 0.1]))
    np.testing.assert_allclose(result.equilibrium.sum("state"), 1.05e7 + 1)
    np.testing.assert_allclose(result.equilibrium[0, 0], [3.5e6, 6.5e6, 5e5], rtol=1e-6)


def test_outcomes_on_a_switch():
    found = en.sensitivity(en.outcomes.equilibrium(fished.replace(T=0.4), state="catch"))
    np.testing.assert_allclose([found.value, *found.gradient], [0.24, 0.2, 0], atol=1e-9)


def test_thresholds_that_only_rounding_keeps_apart():
    def rhs(t, y, p):
        return y[0] * ((y[0] - p.A) * (1 - y[0]) - y[1]), y[1] * (y[0] - p.d)

    over = en.grid(A=np.linspace(-0.3, 0.5, 81), d=np.linspace(0.2, 1.2, 101))
    result = en.stability_map(en.Model(rhs, {"x": 1, "y": 1}, {"A": 0.2, "d": 0.5}), over)
    close = abs(result.A - result.d) < 1e-12
    assert (result.regime.values[close] == Regime.EXTINCTION).all()
    assert (result.complete | close | (abs(result.d - 1) < 1e-12) | (abs(result.A) < 1e-12)).all()


def test_a_law_of_one_cell_does_not_depend_on_the_sweep():
    def rhs(t, y, p):
        flow = 2 * y[0] * y[1] - y[1]
        return -flow + (p.b - p.d) * y[0], flow + (p.b - p.d) * y[1]

    model = en.Model(rhs, {"S": 0.9, "I": 0.1}, {"b": 0.5, "d": 0.5})
    alone = en.stability_map(model)
    among = en.stability_map(model, en.grid(b=np.linspace(0, 1, 101))).isel(b=50)
    for result in alone, among:
        assert (result.regime, result.n_equilibria, result.complete) == (
            Regime.COEXISTENCE,
            2,
            True,
        )
        np.testing.assert_allclose(result.equilibrium, [0.5, 0.5])


@pytest.mark.slow
def test_a_leak_beyond_a_far_threshold_is_no_law():
    def rhs(t, y, p):
        return y[1] - y[0] - jnp.maximum(y[0] - 1e7, 0), y[0] - y[1]

    with pytest.warns(RuntimeWarning, match="failed"):
        found = en.equilibria(en.Model(rhs, {"a": 1, "b": 1}, {}))
    assert found.sizes["mode"] == 2


@pytest.mark.long
def test_a_failed_cell_lists_nothing():
    def sir(t, y, p):
        return -2 * y[0] * y[1], 2 * y[0] * y[1] - y[1], y[1]

    with pytest.warns(RuntimeWarning, match="failed"):
        found = en.equilibria(en.Model(sir, {"S": 0.9, "I": 0.1, "R": 0}, {}))
    assert found.equilibrium.isnull().all()
    assert (found.equilibrium_kind == -1).all()
    assert not found.complete


def test_the_origin_of_a_ratio_can_attract():
    result = en.stability_map(models.predator_stage, en.table({"b": [3, 1], "alpha": [0.2, 0.5]}))
    assert result.regime.values.tolist() == [Regime.UNSTABLE, Regime.COEXISTENCE]
    assert result.singular_attractor.values.tolist() == [True, False]
    assert kinds(en.equilibria(models.predator_stage)) == ["SINGULAR", "SADDLE", "STABLE_NODE"]


def test_kinds_and_stable_sets():
    assert kinds(en.equilibria(rivals)) == ["UNSTABLE_NODE", *["STABLE_NODE"] * 2, "SADDLE"]
    assert en.stability_map(rivals).stable_set == (1 << 0b01) + (1 << 0b10)
    assert kinds(en.equilibria(models.immigration_1_none))[-1] == "MARGINAL"
    assert kinds(en.equilibria(models.stage_competition.replace(omega=0.1)))[-1] == "STABLE_FOCUS"
    five = en.stability_map(lotka_volterra(2 - np.eye(5)))
    assert five.stable_set == sum((2**i + 1) << 6 * i for i in range(5))


def test_a_swept_name_keeps_its_name():
    result = en.stability_map(
        one_state(lambda x, p: p.complete - x, complete=1), en.grid(complete=[1, 2])
    )
    assert result.complete.values.tolist() == [1, 2]
    assert result.complete_.all()


def community(n, strength):
    return np.eye(n) + np.random.default_rng(n).uniform(0, strength, (n, n)) * (1 - np.eye(n))


@pytest.mark.parametrize("n", [pytest.param(13, marks=pytest.mark.slow), 20])
def test_a_large_community_needs_one_face(n):
    a = community(n, 0.45)
    result = en.stability_map(lotka_volterra(a))
    y = result.equilibrium.values
    growth = 1 - a @ y
    assert 0 < (y == 0).sum() < n
    np.testing.assert_allclose(growth[y > 0], 0, atol=1e-12)
    assert (growth[y == 0] < 0).all()
    assert (result.regime, result.n_stable, result.complete) == (Regime.EXCLUSION, 1, False)


def test_a_long_food_chain_is_proved():
    def rhs(t, y, p):
        eaten = p.a * y[:-1] * y[1:]
        own = jnp.append(y[0] * (1 - y[0] / p.K), -p.d * y[1:])
        return own - jnp.append(eaten, 0) + jnp.append(0, 0.6 * eaten)

    model = en.Model(rhs, dict.fromkeys("uvwxyz", 1), {"a": [1, 2, 1, 3, 2], "K": 1, "d": 0.2})
    result = en.stability_map(model, en.sample(300, K=(0.1, 9), d=(0.05, 0.5)))
    assert result.complete.all()
    # Each level invades in turn, and a chain of k levels has an equilibrium of every length to k.
    assert (result.n_equilibria == 1 + (result.equilibrium > 0).sum("state")).all()
    assert (result.n_stable == 1).all()


def test_a_costly_search_says_so_at_once():
    with pytest.raises(ValueError, match="limit themselves more than each other"):
        en.stability_map(lotka_volterra(community(20, 3)))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(RuntimeWarning, match=r"expect roughly \d+ (minutes|hours)"):
            en.stability_map(lotka_volterra(community(13, 3)), en.sample(10**5, {"A[0,1]": (0, 1)}))
