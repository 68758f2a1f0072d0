"""Models of 20 to 200 states, written with arrays: right answers from kernels that stay small."""

import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import subjaxprs
from scipy.integrate import solve_ivp

import ensemble as en
from ensemble import Behaviour, outcomes
from ensemble.compiler.precision import real
from ensemble.kernels.field import field_of
from ensemble.kernels.orbits.stages import kernel_for
from ensemble.kernels.orbits.state import Limits, Problem, Stage
from ensemble.kernels.roots.laws import Laws, laws_of
from ensemble.numerics import linalg
from ensemble.numerics.blocks import part, replaced, vector
from ensemble.numerics.eigen import eigenvalues


@pytest.fixture
def xla(monkeypatch):
    monkeypatch.setenv("ENSEMBLE_BACKEND", "xla")


def named(starts):
    return {f"y{i}": float(start) for i, start in enumerate(starts)}


def competitors(n, rhs=lambda t, y, p: y * (p.r - p.A @ y)):
    """They compete so weakly that all coexist."""
    random = np.random.default_rng(0)
    params = {"r": random.uniform(0.9, 1.1, n), "A": np.eye(n) + random.uniform(0, 1 / n, (n, n))}
    return en.Model(rhs, named(np.linspace(0.1, 0.2, n)), params)


def in_a_loop(t, y, p):
    return y * jax.lax.fori_loop(0, len(y), lambda j, left: left - p.A[:, j] * y[j], p.r)


def diffusion(x):
    x = jnp.concatenate([x[:1], x, x[-1:]])
    return x[2:] - 2 * x[1:-1] + x[:-2]


def patches(n):
    """A chain of Rosenzweig-MacArthur patches, which fall into step."""

    def rhs(t, y, p):
        prey, predator = y[: n // 2], y[n // 2 :]
        eaten = prey * predator / (1 + prey)
        return (
            prey * (1 - prey / p.K) - eaten + p.d * diffusion(prey),
            eaten - 0.5 * predator + p.d * diffusion(predator),
        )

    return en.Model(rhs, named(np.linspace(1, 1.5, n)), {"K": 4.0, "d": 0.5})


def equations(function, *args):
    def count(jaxpr):
        return len(jaxpr.eqns) + sum(map(count, subjaxprs(jaxpr)))

    return count(jax.make_jaxpr(function)(*args).jaxpr)


def stage_size(model, stage):
    problem = Problem(field_of(model), Laws(), False)
    limits = Limits(np.nan, 1000, np.inf)
    orbit = jax.eval_shape(problem.begin, *problem.field.split(model._vector), limits)
    return equations(kernel_for(problem, stage, False), orbit, limits)


@pytest.mark.parametrize(
    ("make", "stage"),
    [
        (competitors, Stage.JUDGE),
        (patches, Stage.SHOOT),
        (lambda n: competitors(n, in_a_loop), Stage.SURVEY),
    ],
)
def test_the_kernels_of_attractors_do_not_grow(make, stage):
    assert stage_size(make(200), stage) <= stage_size(make(20), stage) + 20


def test_the_kernel_of_a_gradient_does_not_grow():
    def size(n):
        outcome = outcomes.trajectory(competitors(n), [1, 2], state="y0", solver="Rodas5P")
        return equations(jax.grad(lambda v: outcome(v)[1]), {"r": real(n), "A": real(n, n)})

    # A direct call passes each starting value by itself.
    assert size(60) <= size(30) + 30 * 6


def test_only_large_models_written_with_arrays_stay_whole():
    by_hand = competitors(20, lambda t, y, p: [-y[i] * y[i - 1] for i in range(20)])
    models = competitors(16), by_hand, competitors(20), patches(20)
    assert [field_of(model).whole for model in models] == [False, False, True, True]


def complex_step(model, direction, end):
    """The derivatives of the final state and of its integral, along one change of r and A."""
    r, a = (np.asarray(model.params[name]) for name in ("r", "A"))
    n, step = len(r), 1e-20j * direction
    r, a = r + step[:n], a + step[n:].reshape(n, n)

    def rates(t, z):
        return np.concatenate([z[:n] * (r - a @ z[:n]), z[:n]])

    start = np.concatenate([list(model.states.values()), np.zeros(n)]).astype(complex)
    solved = solve_ivp(rates, (0, end), start, "DOP853", rtol=1e-12, atol=1e-14)
    return solved.y[:, -1].imag.reshape(2, n) * 1e20


@pytest.mark.usefixtures("xla")
@pytest.mark.long
def test_an_average_by_ten_thousand_parameters():
    model = competitors(100)
    result = en.sensitivity(outcomes.average(model, (1, 3), state="y7"))
    direction = np.random.default_rng(1).normal(size=result.wrt.size)
    early, late = (complex_step(model, direction, end)[1, 7] for end in (1, 3))
    assert result.gradient.values @ direction == pytest.approx((late - early) / 2, rel=1e-6)


@pytest.mark.usefixtures("xla")
def test_a_trajectory_by_every_parameter_in_any_order():
    model = competitors(24)
    result = en.sensitivity(outcomes.trajectory(model, [1, 3], state="y7"), wrt=["A", "r"])
    direction = np.random.default_rng(1).normal(size=result.wrt.size)
    expected = [complex_step(model, np.roll(direction, 24), end)[0, 7] for end in (1, 3)]
    np.testing.assert_allclose(result.gradient.values @ direction, expected, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.usefixtures("xla")
def test_a_stiff_member_leaves_reverse_mode_for_the_implicit_solver(monkeypatch):
    monkeypatch.setattr("ensemble.kernels.derivatives.flow._REVERSE_STEPS", 64)  # Give up sooner.
    model = competitors(20)
    r, a = (1e5 * np.asarray(model.params[name]) for name in ("r", "A"))
    result = en.sensitivity(outcomes.final(model.replace(r=r, A=a), 10, state="y7"), wrt="r")
    np.testing.assert_allclose(result.gradient, np.linalg.inv(a)[7], rtol=1e-6)


@pytest.mark.usefixtures("xla")
@pytest.mark.long
def test_an_equilibrium_by_every_parameter():
    model = competitors(64)
    present = list(model.states)[:-1]
    result = en.sensitivity(outcomes.equilibrium(model, state="y7", present=present))
    inverse = np.pad(np.linalg.inv(model.params["A"][:-1, :-1]), (0, 1))
    y = inverse @ model.params["r"]
    assert result.value == pytest.approx(y[7], rel=1e-12)
    expected = np.concatenate([inverse[7], -np.outer(inverse[7], y).ravel()])
    np.testing.assert_allclose(result.gradient, expected, atol=1e-12)


@pytest.mark.usefixtures("xla")
def test_fifty_competitors_settle_where_algebra_says():
    model = competitors(50)
    result, a = en.attractors(model), model.params["A"]
    y = np.linalg.solve(a, model.params["r"])
    assert result.behaviour == Behaviour.EQUILIBRIUM
    np.testing.assert_allclose(result.average, y, rtol=1e-12)
    assert result.lyapunov == pytest.approx(np.linalg.eigvals(-y[:, None] * a).real.max())


@pytest.mark.slow
@pytest.mark.usefixtures("xla")
def test_a_chain_of_patches_has_the_cycle_of_one():
    def one_patch(t, z):
        """With the integral of the divergence, which gives the multiplier (Liouville's formula)."""
        x, y, _ = z
        divergence = 1 - x / 2 - y / (1 + x) ** 2 + x / (1 + x) - 0.5
        return x * (1 - x / 4) - x * y / (1 + x), x * y / (1 + x) - 0.5 * y, divergence

    solved = solve_ivp(
        one_patch,
        (0, 400),
        [1, 1, 0],
        "DOP853",
        events=lambda t, z: z[0] - 1,
        rtol=1e-11,
        atol=1e-13,
    )
    period = solved.t_events[0][-1] - solved.t_events[0][-3]
    multiplier = np.exp(solved.y_events[0][-1, 2] - solved.y_events[0][-3, 2])
    chain = en.attractors(patches(20))
    assert chain.behaviour == Behaviour.CYCLE
    assert chain.period == pytest.approx(period, rel=1e-6)
    # Equal diffusion damps the slowest wave by its eigenvalue, on top of the trivial multiplier.
    wave = np.exp(-0.5 * (2 - 2 * np.cos(np.pi / 10)) * period)
    assert chain.floquet == pytest.approx(max(wave, multiplier), rel=1e-5)


@pytest.mark.parametrize(
    ("outcome", "message"),
    [
        (lambda: outcomes.final(competitors(200), 1), r"at most 5,241 values at a time \(wrt=\)"),
        (lambda: outcomes.trajectory(competitors(50), np.arange(500)), "Ask for fewer times"),
        (lambda: outcomes.equilibrium(competitors(21)), "present="),
    ],
)
def test_what_is_too_large_is_refused(outcome, message):
    with pytest.raises(ValueError, match=message):
        en.sensitivity(outcome())


def test_an_infinite_slope_spoils_no_other_entry_of_a_whole_jacobian():
    model = competitors(20, lambda t, y, p: p.r * y - jnp.roll(jnp.sqrt(y), 1))
    y, field = np.where(np.arange(20) == 3, 0.0, 4.0), field_of(model)
    assert field.whole
    expected = np.diag(model.params["r"]) - 0.25 * np.roll(np.eye(20), 1, 0)
    expected[4, 3] = -np.inf
    np.testing.assert_allclose(field.jacobian(y, model._vector[20:]), expected, atol=1e-15)


def test_a_large_model_s_conserved_total_is_found():
    model = en.Model(lambda t, y, p: p.d * diffusion(y**2), named(np.arange(1, 61)), {"d": 1.0})
    laws = laws_of(field_of(model), model._vector[None])
    assert laws == Laws((59,), (tuple(range(59)),), ((-1.0,) * 59,))


def test_large_eigenvalues_do_not_depend_on_units():
    random = np.random.default_rng(0)
    plain, units = random.normal(size=(30, 30)), 10 ** random.uniform(-6, 6, 30)
    found = eigenvalues(plain * units / units[:, None])
    np.testing.assert_allclose(found.real, np.sort(np.linalg.eigvals(plain).real)[::-1], atol=1e-11)
    assert found.size < 2 * np.abs(plain).max()


def test_an_unknown_with_no_pivot_is_zero_in_a_large_system():
    factors = linalg.factor(np.diag(np.arange(30.0)))
    assert linalg.singular(factors)
    np.testing.assert_array_equal(linalg.solve(factors, np.arange(30.0)), np.arange(30) > 0)


def test_blocks_are_replaced_by_position():
    member = replaced([0.0, np.arange(1.0, 8)], [5, 6, 0, 2], np.array([50.0, 60, -1, 20]))
    assert vector(member).tolist() == [-1, 1, 20, 3, 4, 50, 60, 7]
    assert vector(part(member, 4, 6)).tolist() == [4, 50]


@pytest.mark.long
def test_batched_linear_algebra_on_several_threads_does_not_hang():
    """In a process of its own, since nothing can interrupt XLA's threads."""
    code = """
import numpy as np, ensemble as en
from test_large_models import competitors
found = en.attractors(competitors(20), en.grid({"r[0]": np.linspace(0.9, 1.1, 96)}))
print(int((found.behaviour == en.Behaviour.EQUILIBRIUM).sum()))
"""
    here = Path(__file__).parent
    assert subprocess.check_output([sys.executable, "-c", code], cwd=here, timeout=200) == b"96\n"
