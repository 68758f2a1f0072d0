import itertools
from functools import partial

import jax.numpy as jnp
import numpy as np
import pytest
from problems import budworm, food_chain, lorenz, lotka_volterra, one_state, rivals

import ensemble as en
from ensemble import Regime, models
from ensemble.kernels.roots.leads import Methods
from ensemble.kernels.roots.search import Search


def only(monkeypatch, method):
    allowed = Methods(algebra=method == "algebra", intervals=method != "newton")
    monkeypatch.setattr(
        "ensemble.kernels.roots.preparation.Search", partial(Search, methods=allowed)
    )


@pytest.fixture(params=["algebra", pytest.param("intervals", marks=pytest.mark.slow), "newton"])
def method(request, monkeypatch):
    """Run a test with elimination, and again as if the model were beyond it, and beyond proof."""
    only(monkeypatch, request.param)
    return request.param


def listed(model):
    found = en.equilibria(model)
    return found.equilibrium.values, found.stable.values.tolist(), Regime(found.regime.item())


def test_two_rivals(method):
    points, stable, regime = listed(rivals)
    np.testing.assert_allclose(points, [[0, 0], [1, 0], [0, 1], [0.4, 0.4]], rtol=1e-13)
    assert (stable, regime) == ([False, True, True, False], Regime.MULTISTABLE)


def test_several_roots_on_one_face(method):
    points, stable, _ = listed(budworm)
    np.testing.assert_allclose(points[:, 0], [0, 0.683375, 2, 7.316625], rtol=1e-6)
    assert stable == [False, True, False, True]
    sides = [1.787229, 1.787232, 2.604364, 2.604367]
    assert en.equilibria(budworm, en.grid(c=sides)).n_equilibria.values.tolist() == [2, 4, 4, 2]


def test_a_start_where_the_jacobian_is_zero(method):
    np.testing.assert_allclose(listed(one_state(lambda x, p: x * (2 - x)))[0], [[0], [2]])


def test_a_fold_is_one_marginal_point(method):
    harvested = one_state(lambda x, p: x * (1 - x) - p.H, start=0.5, H=0.25)
    result = en.stability_map(harvested, en.grid(H=[0.25 - 1e-12, 0.25, 0.25 + 1e-12]))
    assert result.n_equilibria.values.tolist() == [2, 1, 0]
    assert result.regime.values.tolist() == [Regime.COEXISTENCE, Regime.MARGINAL, Regime.UNSTABLE]
    assert np.isnan(result.equilibrium[2]).all()


def test_a_centre_is_marginal_everywhere(method):
    over = en.grid(beta=np.linspace(0, 0.95, 150), b=np.linspace(0.05, 0.6, 150))
    assert (en.stability_map(models.immigration_1_none, over).regime == Regime.MARGINAL).all()


def rescaled(t, y, p):
    return p.rate * p.size * models.stage_competition.rhs(t, y / p.size, p)


@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.parametrize("moved", [False, True])
@pytest.mark.parametrize(("size", "rate"), [(1e6, 1), (1e-6, 1), (1, 1e-6)])
@pytest.mark.long
def test_units_do_not_matter(method, size, rate, moved, bounded):
    base = models.stage_competition
    over = en.sample(2000, omega=(0.005, 0.1), alpha2=(0.3, 1), beta1=(0.1, 1.2))
    model = en.Model(
        rescaled,
        {name: value * (size if moved else 1) for name, value in base.states.items()},
        {**base.params, "size": size, "rate": rate},
        bounds=dict.fromkeys(base.states, (0, 10 * size)) if bounded else None,
    )
    expected, found = en.stability_map(base, over), en.stability_map(model, over)
    assert (found.regime == expected.regime).all()
    assert (found.n_equilibria == expected.n_equilibria).all()


def test_a_pole_is_no_equilibrium(method):
    points, stable, _ = listed(models.saturated_refuge.replace(alpha=42))
    np.testing.assert_allclose(points, [[0, 0], [10, 0]])
    assert stable == [False, True]


def test_an_interior_point_at_infinity(method):
    for model in models.stage_refuge.replace(m=1), models.stage_competition.replace(alpha2=0.3):
        result = en.stability_map(model)
        assert (result.regime, result.n_equilibria) == (Regime.EXCLUSION, 2)


def test_an_unguarded_ratio(method):
    def rhs(t, y, p):
        eaten = p.a * y[0] * y[1] / (y[0] + y[1])
        return y[0] * (1 - y[0]) - eaten, eaten - 0.5 * y[1]

    found = en.equilibria(en.Model(rhs, {"x": 1, "y": 1}, {"a": 0.8}))
    np.testing.assert_allclose(found.equilibrium, [[0, 0], [1, 0], [0.7, 0.42]])
    assert np.isnan(found.eigenvalues_real).any("mode").values.tolist() == [True, False, False]
    assert found.regime == Regime.COEXISTENCE


@pytest.mark.long
def test_a_face_can_be_invariant_in_some_cells_only(method):
    result = en.equilibria(models.immigration_2_prey_inverse, en.grid(c=[0, 0.01]))
    assert result.n_equilibria.values.tolist() == [2, 1]


def test_an_equilibrium_on_a_face_that_is_not_invariant(method):
    model = en.Model(
        lambda t, y, p: (y[1] * (1 - y[1]) - y[0], y[1] * (1 - y[1])), {"x": 1, "y": 1}, {}
    )
    np.testing.assert_allclose(listed(model)[0], [[0, 0], [0, 1]])


@pytest.mark.long
def test_a_curve_of_equilibria_is_not_counted(method):
    with pytest.warns(RuntimeWarning, match="1 of 2 cells failed"):
        result = en.stability_map(rivals, en.table({"A[0,1]": [1, 0.5], "A[1,0]": [1, 0.5]}))
    assert result.regime.values.tolist() == [Regime.FAILED, Regime.COEXISTENCE]


def test_nan_fails_only_its_own_cell():
    model = one_state(lambda x, p: x * (jnp.sqrt(p.a) - x), a=1.0)
    with pytest.warns(RuntimeWarning, match="first: a=-1"):
        result = en.stability_map(model, en.grid(a=[4, -1]))
    assert result.regime.values.tolist() == [Regime.COEXISTENCE, Regime.FAILED]
    np.testing.assert_allclose(result.equilibrium[:, 0], [2, np.nan])


@pytest.mark.parametrize("other", ["intervals", "newton"])
@pytest.mark.long
def test_the_methods_agree_on_a_food_chain(monkeypatch, other):
    over = en.sample(5000, a1=(2, 8), b1=(1, 6), a2=(0.03, 0.3), d1=(0.1, 0.8), d2=(0.003, 0.03))
    expected = en.stability_map(food_chain, over)
    assert expected.n_interior.max() == 2
    only(monkeypatch, other)
    found = en.stability_map(food_chain, over)
    assert (found.n_equilibria == expected.n_equilibria).all()
    assert (found.regime == expected.regime).all()


@pytest.mark.long
def test_a_response_that_is_no_ratio():
    def rhs(t, y, p):
        eaten = (1 - jnp.exp(-p.a * y[0])) * y[1]
        return y[0] * (1 - (y[0] / p.K) ** p.theta) - eaten, eaten - p.d * y[1]

    model = en.Model(rhs, {"x": 1, "y": 1}, {"a": 1, "K": 3, "theta": 1, "d": 0.5})
    r = en.stability_map(
        model, en.sample(5000, a=(0.1, 5), K=(0.2, 9), theta=(0.2, 3), d=(0.05, 0.99))
    )
    prey = -np.log(1 - r.d) / r.a
    assert (r.n_equilibria == 2 + (prey < r.K)).all()
    np.testing.assert_allclose(r.equilibrium[:, 0], np.minimum(prey, r.K), rtol=1e-10)
    assert ((r.regime == Regime.EXCLUSION) == (prey > r.K)).all()


def test_states_of_either_sign():
    result = en.stability_map(lorenz, en.grid(rho=[0.5, 1, 10, 28]))
    assert result.n_equilibria.values.tolist() == [1, 1, 3, 3]
    expected = [Regime.STABLE, Regime.MARGINAL, Regime.MULTISTABLE, Regime.UNSTABLE]
    assert result.regime.values.tolist() == expected
    np.testing.assert_allclose(result.equilibrium[2], [24**0.5, 24**0.5, 9])


def test_bounds_narrow_the_search():
    waves = one_state(lambda x, p: jnp.sin(x), nonnegative=False, bounds={"x": (-1, 20)})
    np.testing.assert_allclose(listed(waves)[0][:, 0], np.pi * np.arange(7), atol=1e-13)


@pytest.mark.slow
def test_many_roots_with_all_states_present():
    def rhs(t, y, p):
        return y * (1 - y) * (y - 0.3) + p.D * (y.sum() - 3 * y)

    result = en.stability_map(en.Model(rhs, dict.fromkeys("abc", 0.5), {"D": 0.001}))
    assert (result.n_equilibria, result.n_stable) == (27, 8)


@pytest.mark.long
def test_twelve_species():
    a = np.eye(12) + np.random.default_rng(3).uniform(0, 0.9, (12, 12)) * (1 - np.eye(12))
    count, stable = 1, 0
    for face in map(np.array, itertools.product([False, True], repeat=12)):
        y = np.zeros(12)
        y[face] = np.linalg.solve(a[np.ix_(face, face)], np.ones(face.sum()))
        if face.any() and (y[face] > 0).all():
            count += 1
            stable += np.linalg.eigvals(np.diag(1 - a @ y) - y[:, None] * a).real.max() < 0
    weak = np.eye(12) * 0.99 + 0.01
    result = en.stability_map(lotka_volterra(a), en.table({"A": [a, weak]}))
    assert result.n_equilibria.values.tolist() == [count, 4096]
    assert result.n_stable.values.tolist() == [stable, 1]


def test_the_choice_stays_on_its_branch():
    model = one_state(lambda x, p: x * (1 - x) * (x - 0.2) - p.E * x, E=0.1)
    result = en.stability_map(model, en.grid(E=np.linspace(0, 0.2, 201) + 1e-9))
    catch = (result.E * result.equilibrium).squeeze()
    assert catch.idxmax() == pytest.approx(0.149, abs=1e-3)
    assert catch.max() == pytest.approx(0.105, abs=1e-3)


def test_too_few_slots_warn():
    with pytest.warns(RuntimeWarning, match="up to 4 equilibria"):
        result = en.equilibria(budworm, max_equilibria=2)
    assert (result.sizes["slot"], result.n_equilibria) == (2, 4)
