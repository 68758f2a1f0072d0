"""What is read from a user's equations: mistakes that JAX lets pass, and a lasting identity."""

import random
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import decay, one_state

import ensemble as en
from ensemble.compiler import cache, jaxprs, traced
from ensemble.kernels.field import field_of

KEY = jax.random.key(0)
RATE = 1.0


def two_states(rhs):
    return en.Model(rhs, {"a": 1, "b": 1}, {"r": [1.0, 4.0], "A": np.eye(2)})


@pytest.mark.parametrize(
    ("rhs", "index"),
    [
        (lambda t, y, p: (y[1], y[2]), 2),
        (lambda t, y, p: y * y[-3], -3),
        (lambda t, y, p: y * p.r[5], 5),
        (lambda t, y, p: y * p.A[1, 2], 2),
        (lambda t, y, p: y * p.A[:, 2], 2),
        (lambda t, y, p: y[np.array([1, 2])], 2),
        (lambda t, y, p: y[jnp.arange(2) + 1], 2),
        (lambda t, y, p: jax.lax.cond(t < 5, lambda: -y * y[2], lambda: -y), 2),
        (lambda t, y, p: jax.lax.fori_loop(0, 3, lambda i, x: x * y[2], y), 2),
        (lambda t, y, p: jnp.where(jnp.arange(2) > 0, y[jnp.arange(2) + 1], 0), 2),
        (lambda t, y, p: jax.jit(lambda y, i: y * y[i])(y, 2), 2),
    ],
)
def test_a_fixed_index_outside_its_array_is_an_error(rhs, index):
    with pytest.raises(ValueError, match=f"index {index} on an array of length 2.*from 0"):
        en.simulate(two_states(rhs), t=1)


def test_a_write_outside_its_array_may_be_meant_so_it_warns():
    with pytest.warns(RuntimeWarning, match="index 2 on an array of length 2"):
        field_of(two_states(lambda t, y, p: jnp.zeros(2).at[1].set(y[0]).at[2].set(y[1])))


def test_so_it_is_in_an_observable_and_in_an_outcome():
    model = en.Model(decay.rhs, {"x": 1}, {"k": 1}, observables={"z": lambda t, y, p: y[1]})
    with pytest.raises(ValueError, match="observable 'z' uses the index 1"):
        en.outcomes.final(model, 1, state="z")
    with pytest.raises(ValueError, match="uses the index 2"):
        en.evaluate(en.Outcome(two_states(decay.rhs), lambda v: v["r"][2]))


@pytest.mark.parametrize(
    "rhs",
    [
        lambda t, y, p: y * y[-2] + y[1:9].sum() + jnp.roll(y, 3) + jnp.diag(p.A),
        lambda t, y, p: y.at[np.array([1, 2])].get(mode="clip"),
        lambda t, y, p: y.at[np.array([1, 2])].add(y, mode="drop"),
        lambda t, y, p: y * p.r[jnp.floor(t).astype(int)],
        lambda t, y, p: jnp.where(jnp.arange(2) < 1, 2 * y[jnp.arange(2) + 1], 0) - y,
        lambda t, y, p: jnp.stack([jnp.where(i < 1, y[i + 1], 0.0) for i in range(2)]),
        lambda t, y, p: np.array([1, 0]) * y[jnp.arange(2) + 1],
        lambda t, y, p: -y * jax.random.uniform(KEY),
    ],
)
def test_indices_that_are_meant_pass(rhs):
    assert field_of(two_states(rhs)).n == 2


def test_apply_at_an_index():
    model = two_states(lambda t, y, p: p.r.at[1].apply(jnp.sqrt) * y)
    found = en.simulate(model, t=1)
    assert found.backend == "native"
    np.testing.assert_allclose(found.trajectory, np.exp([1, 2]), rtol=1e-7)


@pytest.mark.parametrize(
    "draw", [np.random.default_rng().normal, random.random, lambda: random.randint(0, 1)]
)
def test_a_random_draw_in_the_equations_is_an_error(draw):
    with pytest.raises(ValueError, match=r"random numbers.*For noise"):
        en.simulate(one_state(lambda x, p: draw() * x), t=1)


def _decaying(y):
    return -RATE * y


def test_an_edit_reaches_a_helper_that_jax_has_traced_before(monkeypatch):
    model = en.Model(lambda t, y, p: jax.lax.cond(t < 5, _decaying, _decaying, y), {"x": 1}, {})
    for rate in 1.0, 2.0:
        monkeypatch.setitem(globals(), "RATE", rate)
        assert en.simulate(model, t=1).trajectory.item() == pytest.approx(np.exp(-rate))


def test_an_outcome_keeps_its_times_when_the_callers_array_changes():
    times = np.array([1.0, 2.0])
    outcome = en.outcomes.trajectory(decay, times, state="x")
    times *= 2
    found = en.evaluate(outcome, dtype="float32").value
    np.testing.assert_allclose(found, np.exp([-1, -2]), rtol=1e-3)


def test_a_callback_that_is_written_in_place_compiles_once():
    def rhs(t, y, p):
        return jax.pure_callback(lambda x: -np.sin(x), y, y, vmap_method="expand_dims")

    assert (
        len({field_of(en.Model(lambda *x: rhs(*x) * next(iter([1])), {"x": 1}, {})) for _ in "ab"})
        == 1
    )


@pytest.mark.parametrize(
    ("rate", "curvature"),
    [(jax.nn.softplus, 0.0), (lambda r: (r + 1) * jax.lax.stop_gradient(r + 1), np.exp(-1))],
)
def test_rules_of_differentiation_hold_at_the_second_order(rate, curvature):
    final = en.outcomes.final(one_state(lambda x, p: -rate(p.r) * x, r=0.0), 1, state="x")
    assert jax.hessian(lambda r: final({"r": r}))(0.0) == pytest.approx(curvature, abs=1e-7)


def test_they_hold_in_the_derivative_of_an_eigenvalue():
    @jax.custom_jvp
    def root(x):
        return jax.lax.stop_gradient(jnp.sqrt(x))

    root.defjvp(lambda x, dx: (root(*x), dx[0] / (2 * root(*x))))
    model = one_state(lambda x, p: p.r - root(x), r=2.0)
    assert en.sensitivity(en.outcomes.leading_real(model)).gradient.item() == pytest.approx(0.125)


IDENTITIES = """
import jax, numpy as np, ensemble as en
from ensemble.kernels.field import field_of

for rhs in (
    lambda t, y, p: jax.random.uniform(jax.random.key(0)) * y,
    lambda t, y, p: jax.pure_callback(lambda x: np.sin(x), y, y, vmap_method="expand_dims"),
):
    print(field_of(en.Model(rhs, {"x": 1}, {})).identity)
"""


def test_keys_and_callbacks_have_the_same_identity_in_another_process(capsys):
    exec(IDENTITIES, {})
    here = capsys.readouterr().out
    assert subprocess.check_output([sys.executable, "-c", IDENTITIES], text=True) == here
    assert [name.endswith(traced.OPAQUE) for name in here.split()] == [False, True]


def test_the_identity_is_the_same_under_every_supported_jax():
    """If this changes, stores still resume, but only after some cells are computed again."""
    model = en.models.stage_competition
    final = en.outcomes.final(model, 10, state="u3")
    found = [
        field_of(model).identity,
        field_of(en.models.saturated_refuge).identity,
        final._recipe().identity,
        en.Outcome(model, lambda v: v["omega"] * final(v))._recipe().identity,
    ]
    assert [name[:8] for name in found] == ["b5a38267", "4ed4f126", "986d1787", "3f9fc2d4"]


def test_the_identity_sees_the_mathematics_and_not_its_spelling():
    def identity(rate, **options):
        return field_of(one_state(rate, k=1.0, **options)).identity

    assert identity(lambda x, p: x * p.k + 2) == identity(
        lambda x, p: 2 + jax.jit(jnp.multiply)(p.k, x)
    )
    different = [
        identity(lambda x, p: x - p.k),
        identity(lambda x, p: p.k - x),
        identity(lambda x, p: p.k - x, nonnegative=False),
        identity(lambda x, p: jax.lax.stop_gradient(p.k) - x),
        identity(lambda x, p: jnp.interp(x, np.arange(20.0), np.arange(20.0) ** 2)),
        identity(lambda x, p: jnp.interp(x, np.arange(20.0), np.arange(20.0) ** 2.001)),
    ]
    assert len(set(different)) == len(different)


@pytest.mark.parametrize("trouble", ["an error", "a wrong reading"])
@pytest.mark.long
def test_with_a_jax_that_cannot_be_read_it_warns_and_runs_on_xla(trouble, monkeypatch):
    monkeypatch.setenv("ENSEMBLE_CACHE", "off")
    monkeypatch.setattr(cache, "_memory", type(cache._memory)())
    if trouble == "an error":
        monkeypatch.setattr(jaxprs._Reader, "_meaning", lambda self, eqn: eqn.renamed)
    else:
        meaning = jaxprs._Reader._meaning

        def misread(self, eqn):
            name, params = meaning(self, eqn)
            return name, params | ({"reverse": False} if name == "scan" else {})

        monkeypatch.setattr(jaxprs._Reader, "_meaning", misread)
        monkeypatch.setattr(traced, "TESTED_JAX", ((0, 9),))
        monkeypatch.setattr(traced, "_misread", traced._misread.__wrapped__)
    with pytest.warns(RuntimeWarning, match="cannot read the traces of JAX") as caught:
        found = en.simulate(decay, en.grid(k=[1, 2]), t=1)
    assert len(caught) == 1
    assert found.backend == "xla"
    np.testing.assert_allclose(found.trajectory[:, 0], np.exp([-1, -2]), rtol=1e-7)
    if trouble == "an error":
        fished = one_state(lambda x, p: x * (1 - x - p.E), E=0.25)
        assert en.stability_map(fished).equilibrium.item() == pytest.approx(0.75)
        with pytest.raises(ValueError, match="depend on t"):
            en.stability_map(en.Model(lambda t, y, p: jnp.floor(t) - y, {"x": 1}, {}))
