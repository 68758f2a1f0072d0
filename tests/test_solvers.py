"""Our methods against Diffrax's, Diffrax's solvers in our loop, and plain Diffrax."""

import json
import subprocess
import sys
from functools import partial
from typing import ClassVar

import cloudpickle
import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import decay, logistic, one_state

import ensemble as en
from ensemble import Status
from ensemble.kernels.field import field_of
from ensemble.kernels.stepping import adapter, controller, plain
from ensemble.kernels.stepping.linearisation import state_jacobian, time_derivative
from ensemble.kernels.stepping.options import checked_options
from ensemble.kernels.stepping.solvers import checked_solver, method_of
from ensemble.kernels.stepping.tsit5 import TSIT5


def printed(code):
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stderr
    return run.stdout.strip()


def test_the_defaults_do_not_import_diffrax():
    code = """
import sys
import jax.numpy as jnp
import ensemble as en

smooth = en.Model(lambda t, y, p: p.k * (1 - y), {"x": 0.5}, {"k": 1.0})
kinked = en.Model(lambda t, y, p: jnp.minimum(y, 2), {"x": 1.0}, {})
assert en.simulate(smooth, en.grid(k=[1, 1e9]), t=1).steps.max() < 1000
en.simulate(kinked, t=1)
en.simulate(kinked, t=1, solver="tsit5")
en.attractors(smooth)
en.sensitivity(en.outcomes.final(smooth, 1), wrt=["k"])
print(sorted({"diffrax", "equinox", "optimistix"} & set(sys.modules)))
"""
    assert printed(code) == "[]"


def test_tsit5_has_the_coefficients_that_diffrax_has():
    theirs = adapter.adapted(diffrax.Tsit5())
    assert (TSIT5.tableau, TSIT5.error_order) == (theirs.tableau, theirs.error_order)
    # With unit vectors as the stages, the dense output is the list of their weights.
    for t in 2.0, 2.1, 2.9, 3.6, 4.0:
        given = t, 2.0, 4.0, jnp.zeros(7), jnp.zeros(7), list(jnp.eye(7))
        np.testing.assert_allclose(
            TSIT5.interpolant(*given), theirs.interpolant(*given), rtol=1e-14, atol=1e-15
        )


@pytest.mark.parametrize("name", ["Heun", "Bosh3", "Dopri5", "Dopri8"])
def test_explicit_solvers_are_written_out_from_their_tableau(name):
    assert method_of(name).tableau.fsal == getattr(diffrax, name).tableau.fsal


@pytest.mark.parametrize("error", [0, 1e-300, 1e-9, 1e-5, 1.9e-3, 2.2e-3, 0.1, 1e3, np.inf, np.nan])
@pytest.mark.parametrize("order", [2, 5])
def test_the_controller_chooses_as_diffrax_does(error, order):
    y0, y1, errors = jnp.array([1.0, 3.0]), jnp.array([-2.0, 1.0]), jnp.array([error, 0.0])
    theirs = diffrax.PIDController(1e-3, 1e-6, norm=lambda x: jnp.abs(x).max())
    state = theirs.init(None, 0.0, 1.0, y0, 1.0, None, None, order)[1]
    # diffeqsolve turns NaN into inf before it asks the controller.
    given = jnp.where(jnp.isnan(errors), jnp.inf, errors)
    keep, start, end, *_ = theirs.adapt_step_size(0.0, 1.0, y0, y1, None, given, order, state)
    ratio = controller.error_ratio(errors, y0, y1, 1e-3, 1e-6)
    np.testing.assert_allclose(controller.adapt(ratio, True, order), (keep, end - start), 0.06)
    assert controller.adapt(ratio, False, order) == (False, 0.2)


def test_structural_zeros_are_left_out_of_products():
    model = en.Model(lambda t, y, p: (t * y[0], y[0] * y[1]), {"a": 2, "b": 3}, {})
    given = field_of(model), 5.0, jnp.array([2.0, 3.0]), jnp.zeros(0)
    assert state_jacobian(*given).dot(jnp.array([1, jnp.inf])).tolist() == [5, np.inf]
    assert time_derivative(*given).times(jnp.inf).tolist() == [np.inf, 0]


def heun(speed=1.0, order=2):
    """A user's own solver, under one name. It integrates `speed` times the rates."""

    class Mine(diffrax.AbstractAdaptiveSolver):
        term_structure: ClassVar = diffrax.ODETerm
        interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

        def order(self, terms):
            return order

        def init(self, terms, t0, t1, y0, args):
            return None

        def func(self, terms, t0, y0, args):
            return terms.vf(t0, y0, args)

        def step(self, terms, t0, t1, y0, args, solver_state, made_jump):
            first = speed * (t1 - t0) * terms.vf(t0, y0, args)
            second = speed * (t1 - t0) * terms.vf(t1, y0 + first, args)
            y1 = y0 + (first + second) / 2
            return y1, (second - first) / 2, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful

    return Mine()


@pytest.mark.parametrize(
    ("inner", "within"),
    [
        (diffrax.Euler(), 2e-3),
        (diffrax.Tsit5(), 1e-5),
        (diffrax.Kvaerno3(), 1e-4),
        pytest.param(diffrax.KenCarp3(), 1e-4, marks=pytest.mark.slow),
    ],
)
@pytest.mark.long
def test_wrapped_solvers(inner, within):
    t = np.linspace(0, 8, 9)
    found = en.simulate(logistic, t=t, solver=diffrax.HalfSolver(inner), rtol=1e-6)
    np.testing.assert_allclose(found.trajectory[:, 0], 1 / (1 + 9 * np.exp(-t)), rtol=within)
    assert found.steps < 3000


def test_a_solver_edited_under_its_name_gives_the_new_result():
    records = []
    for speed in 1.0, 2.0:
        options = {"t": 1, "solver": heun(speed), "rtol": 1e-6}
        run = en.simulate(decay, **options)
        value = en.evaluate(en.outcomes.final(decay, **options)).value
        np.testing.assert_allclose([run.trajectory, value], np.exp(-speed), rtol=1e-5)
        records.append(json.loads(run.attrs["options"]))
    assert records[0] != records[1]


def test_a_runge_kutta_solver_keeps_a_step_of_its_own():
    class Halved(diffrax.Heun):
        def step(self, terms, t0, t1, y0, args, solver_state, made_jump):
            return heun(0.5).step(terms, t0, t1, y0, args, solver_state, made_jump)

        def init(self, terms, t0, t1, y0, args):
            return None

        interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    found = en.simulate(decay, t=1, solver=Halved, rtol=1e-6).trajectory
    assert found == pytest.approx(np.exp(-0.5), rel=1e-5)


def test_solvers_are_equal_if_they_take_the_same_steps():
    mine = checked_solver(heun())
    assert {mine} == {checked_solver(heun()), cloudpickle.loads(cloudpickle.dumps(mine))}
    assert mine != checked_solver(heun(order=3))
    assert [checked_solver(s) for s in (diffrax.Tsit5(), diffrax.Dopri5)] == ["Tsit5", "Dopri5"]
    code = """
import diffrax
from ensemble.kernels.stepping.solvers import checked_solver
print(checked_solver(diffrax.ImplicitEuler()).digest)
"""
    assert printed(code) == checked_solver(diffrax.ImplicitEuler()).digest


@pytest.mark.parametrize(
    ("solver", "message"),
    [
        (diffrax.Euler(), r"HalfSolver\(solver\) adds"),
        (diffrax.HalfSolver, "Give an instance"),
        (diffrax.HalfSolver(diffrax.SemiImplicitEuler()), "takes a single ODETerm"),
        (heun(order=None), "does not state its order"),
        ("Dopri", "Did you mean 'Dopri"),
        (3, "not 3"),
    ],
)
def test_unfit_solvers_are_refused(solver, message):
    with pytest.raises(ValueError, match=message):
        en.simulate(decay, t=1, solver=solver)


def plainly(model, members, t, **given):
    field = field_of(model)
    options = checked_options(field.n, t, **given)
    kernel = plain.PlainSimulate(field, options.solver, options.accuracy.max_steps)
    batched = jax.jit(jax.vmap(kernel, (0, None, None)))
    return batched(np.array(members, float), options.schedule, options.accuracy)


def test_plain_diffrax_saves_states_and_names_failures():
    model = one_state(lambda x, p: p.a * x**2 + p.b + jnp.sqrt(p.c), a=0.0, b=0.0, c=0.0)
    members = [[1, -1, 0, 0], [1, 1, 0, 0], [1, 0, -1, 0], [1, 0, 0, -1]]
    run = plainly(model, members, [5, 5.5, 7], t0=5)
    assert run.status.tolist() == [Status.OK, Status.DIVERGED, Status.NEGATIVE, Status.NOT_FINITE]
    expected = [[1, 2 / 3, 1 / 3], [1, 2, np.nan], [1, 0.5, np.nan], [1, np.nan, np.nan]]
    np.testing.assert_allclose(run.states[:, :3, 0], expected, rtol=1e-6)
    assert np.isnan(run.states[:, 3:]).all()
    np.testing.assert_allclose(run.reached[:2], [7, 6], rtol=1e-6)
    assert run.steps.max() < 2000


def test_plain_diffrax_keeps_to_the_limits_on_its_steps():
    run = plainly(decay, [[1, 1], [1, 30], [1, 1e4]], 1, max_step=0.02, max_steps=400)
    assert run.status.tolist() == [Status.OK, Status.OK, Status.MAX_STEPS]
    np.testing.assert_allclose(run.states[:, 0], np.exp([-1, -30, np.nan]), rtol=1e-6)
    assert run.steps[0] >= 50


def test_plain_diffrax_stops_at_jumps():
    model = en.Model(lambda t, y, p: jnp.where((t >= 50) & (t < 50.1), 10.0, 0), {"x": 0}, {})
    assert plainly(model, [[0]], 60, jumps=[0, 50, 50.1]).states.item() == pytest.approx(1)


@pytest.mark.slow
def test_plain_diffrax_with_a_stiff_solver():
    def rhs(t, y, p):
        return -1e7 * (y - jnp.cos(t)) - jnp.sin(t)

    t, model = np.linspace(0, 20, 12), en.Model(rhs, {"x": 1}, {}, nonnegative=False)
    run = plainly(model, [[1]], t, solver=diffrax.HalfSolver(diffrax.Kvaerno3()), rtol=1e-6)
    np.testing.assert_allclose(run.states[0, :12, 0], np.cos(t), atol=1e-5)


@pytest.mark.slow
def test_plain_diffrax_comes_to_rest_with_an_implicit_solver():
    run = plainly(logistic, [logistic._vector], [2, 100], solver="Kvaerno5", max_steps=1000)
    np.testing.assert_allclose(run.states[0, :2, 0], [1 / (1 + 9 * np.exp(-2)), 1], rtol=1e-7)


@pytest.mark.parametrize("name", ["Taylor", "Rodas5P"])
def test_plain_diffrax_refuses_our_solvers(name):
    with pytest.raises(ValueError, match=f"{name} is not one of them"):
        plain.PlainSimulate(field_of(decay), name, 100)


# x = sin(w t) + t / 100 and its square. A faster one takes several pieces of dense output.
_wave = en.Model(
    lambda t, y, p: p.w * jnp.cos(p.w * t) + 0.01, {"x": 0}, {"w": 1}, nonnegative=False
)


@pytest.mark.parametrize(
    ("outcome", "reduced"),
    [
        (plain.final, lambda values: values[-1]),
        (plain.trajectory, lambda values: values[[0, -1]]),
        (partial(plain.average, since=2), lambda values: (values[1:] + values[:-1]).mean(0) / 2),
        (partial(plain.minimum, since=2), lambda values: values.min(0)),
        (partial(plain.maximum, since=2), lambda values: values.max(0)),
    ],
)
@pytest.mark.long
def test_timed_outcomes_by_plain_diffrax(outcome, reduced):
    options = checked_options(1, [2, 9], max_steps=2000, atol=1e-10, rtol=1e-10)

    def one(w):
        given = jnp.array([0, w]), options.schedule, options.accuracy
        return outcome(field_of(_wave), lambda t, y, theta: jnp.append(y, y**2), *given)

    values, status = jax.jit(jax.vmap(one))(jnp.array([0.1, 1, 6, 1e4]))
    assert status.tolist() == [Status.OK] * 3 + [Status.MAX_STEPS]
    assert np.isnan(values[3]).all()
    t = np.linspace(2, 9, 400_001)
    for found, w in zip(values, [0.1, 1, 6], strict=False):
        x = np.sin(w * t) + t / 100
        np.testing.assert_allclose(found[:2], reduced(np.stack([x, x**2], 1)), atol=1e-7)
