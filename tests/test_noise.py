"""Random paths and risks, against closed forms. Every test is seeded."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import decay
from scipy import stats
from scipy.linalg import expm
from targets import TARGETS, run, where

import ensemble as en
from ensemble.numerics.random import Stream, philox
from ensemble.runner import limits
from ensemble.stochastic import _sampler

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def gain(t, y, p):
    return p.arrivals + p.birth * y[0]


def loss(t, y, p):
    return p.death * y[0]


def counts(gain=gain, **keywords):
    reactions = {"gain": (gain, {"X": 1}), "loss": (loss, {"X": -1})}
    rates = {"arrivals": 0, "birth": 0.1, "death": 0.11}
    return en.Model.from_reactions(reactions, {"X": 100}, rates, **keywords)


def crowded(t, y, p):
    return y * (p.r - p.c * y)


def proportional(t, y, p):
    return p.s * y


def densities(noise=proportional, **keywords):
    return en.Model(crowded, {"N": 1.0}, {"r": 1, "c": 1, "s": 0.5}, noise=noise, **keywords)


COUNTS, LOGISTIC = counts(), densities()
GEOMETRIC = LOGISTIC.replace(r=0.02, c=0, s=0.3, N=100)


def final(model, t, replicates=20_000, **options):
    return en.simulate(model, t=t, replicates=replicates, **options).trajectory.values.squeeze()


def assert_moments(sample, mean, sd=None):
    """By the rule of the SBML Discrete Stochastic Models Test Suite."""
    n = len(sample)
    assert abs(sample.mean() - mean) * n**0.5 < 3 * (sd or sample.std())
    assert sd is None or abs(sample.var(ddof=1) / sd**2 - 1) * (n / 2) ** 0.5 < 5


def assert_share(found, exact, n):
    assert abs(float(found) - exact) < 3 * (exact * (1 - exact) / n) ** 0.5


@pytest.mark.parametrize("backend", TARGETS)
def test_the_generator_gives_its_published_vectors(backend):
    """The known answers of Random123 for Philox4x32-10: counter, key and result."""
    vectors = [
        "0 0 0 0 0 0 6627e8d5 e169c58d bc57ac4c 9b00dbd8",
        "ffffffff " * 6 + "408f276d 41c83b0e a20bc7c6 6d5451fd",
        "243f6a88 85a308d3 13198a2e 03707344 a4093822 299f31d0 d16cfe09 94fdcceb 5001e420 24126ea1",
    ]
    words = np.array([[int(word, 16) for word in row.split()] for row in vectors])

    def generate(row):
        return jnp.stack(philox(row[:4].astype(jnp.uint64), row[4:].astype(jnp.uint64)))

    np.testing.assert_array_equal(run(backend, generate, words[:, :6]), words[:, 6:])


def test_draws_are_normal_and_independent():
    def draw(row):
        stream = Stream((np.uint64(1), np.uint64(2)), row[0].astype(jnp.uint64))
        return jnp.concatenate([*stream.normals(7, 0, 3), stream.uniforms(7, 1, 2)])

    draws = run("native", draw, np.arange(100_000)[:, None])
    laws = {0: "norm", 1: "norm", 2: "norm", 6: "uniform", 7: "uniform"}
    assert min(stats.kstest(draws[:, i], law).pvalue for i, law in laws.items()) > 0.001
    assert np.abs(np.corrcoef(np.hstack([draws, draws[:, :3] ** 2]).T) - np.eye(11)).max() < 0.025


@pytest.mark.parametrize(
    ("values", "mean", "sd"),
    [
        ({}, 60.65307, 22.38677),
        ({"X": 0, "arrivals": 1, "birth": 0, "death": 0.1}, 9.93262, 3.15160594),
        ({"birth": 1, "death": 1.1}, 0.67379, None),
    ],
)
def test_births_and_deaths(values, mean, sd):
    assert_moments(final(COUNTS.replace(values), 50), mean, sd)


def test_the_risk_of_extinction():
    found = en.risk(COUNTS.replace(birth=1, death=1.1), t=[0, 50], below={"X": 1}).squeeze()
    assert found.probability[0] == 0
    assert_share(found.probability[1], 0.9402113560, 10_000)
    exact = stats.binomtest(round(10_000 * found.probability[1].item()), 10_000).proportion_ci()
    np.testing.assert_allclose([found.probability_low[1], found.probability_high[1]], exact)


@pytest.mark.parametrize("dt", [None, 50])
def test_a_dip_between_steps_counts(dt):
    found = en.risk(GEOMETRIC, t=50, below={"N": 10}, replicates=100_000, dt=dt)
    assert_share(found.probability.item(), 0.4787742, 100_000)


@pytest.mark.parametrize("s", [0.5, 1.0])
def test_the_logistic_equation_settles_into_a_gamma_distribution(s):
    sample = final(LOGISTIC.replace(s=s), 40)
    assert stats.kstest(sample, stats.gamma(2 / s**2 - 1, scale=s**2 / 2).cdf).pvalue > 0.001
    assert_moments(sample, 1 - s**2 / 2)


def order_of(errors):
    """For steps that halve."""
    return -np.polyfit(np.arange(len(errors)), np.log2(np.abs(errors)), 1)[0]


def test_the_weak_order_is_two():
    times = np.arange(10, 26, 2)
    errors = [final(LOGISTIC, times, 200_000, dt=dt).var() - 7 / 64 for dt in (1, 0.5, 0.25)]
    assert 1.8 < order_of(errors) < 2.6


def test_the_weak_order_is_two_for_sources_that_do_not_commute():
    drift = np.array([[-0.3, 1], [-1, 0]])
    sources = np.array([[[0, 0.9], [0, 0]], [[0, 0], [0.9, 0.3]]])
    model = en.Model(
        lambda t, y, p: drift @ y,
        {"u": 1, "v": 1},
        {},
        nonnegative=False,
        noise=lambda t, y, p: (sources @ y).T,
    )
    one = np.eye(2)
    growth = np.kron(drift, one) + np.kron(one, drift) + sum(np.kron(b, b) for b in sources)
    exact, errors = (expm(growth) @ np.ones(4)).reshape(2, 2), []
    for dt in 1, 0.5, 0.25:
        sample = final(model, 1, 1_000_000, dt=dt)
        errors.append(np.linalg.norm(sample.T @ sample / len(sample) - exact))
    assert 1.6 < order_of(errors) < 2.6


def test_without_noise_a_path_is_the_deterministic_one():
    calm, t = LOGISTIC.replace(s=0, N=1e-6), np.arange(0, 30, 2)
    np.testing.assert_allclose(final(calm, t, 1), 1 / (1 + (1e6 - 1) * np.exp(-t)), 2e-5)


def test_square_root_noise_ends_in_lasting_extinction():
    model = densities(lambda t, y, p: p.s * jnp.sqrt(y)).replace(r=-0.2, c=0, s=1)
    paths = final(model, [2, 3])
    assert paths.min() == 0
    assert (paths[paths[:, 0] == 0, 1] == 0).all()
    assert_share((paths[:, 1] == 0).mean(), np.exp(-0.4 / np.expm1(0.6)), len(paths))
    assert_moments(paths[:, 1], np.exp(-0.6))


def test_noise_that_does_not_vanish_at_zero_is_told_of():
    with pytest.warns(RuntimeWarning, match="held at zero.*nonnegative=False"):
        assert final(densities(lambda t, y, p: p.s), 5, 500).min() >= 0


def test_rates_that_depend_on_time():
    def seasonal(t, y, p):
        return 3 * (1 + jnp.sin(5 * t)) + jnp.where(t % 1 < 0.01, 200, 0)

    mean = 3 * (2.5 + (1 - np.cos(12.5)) / 5) + 6
    assert_moments(final(counts(seasonal).replace(X=0, death=0), 2.5), mean, mean**0.5)


def test_events_among_reactions():
    cull = en.events.every(1, lambda t, y, p: y / 3)
    end = en.events.when(lambda t, y, p: y[0] - 150, stop=True)
    model = counts(events=[cull, end]).replace(birth=0, death=0)
    thirds = final(model, 1)
    assert set(thirds) == {33, 34}
    assert_moments(thirds, 100 / 3)
    found = en.simulate(model.replace(arrivals=500), t=1, replicates=5000)
    assert (found.stopped_at == 150).all()
    assert_moments(found.t_stop.values, 0.1, 50**0.5 / 500)


def test_events_under_environmental_noise():
    cull = en.events.at(20, lambda t, y, p: y / 2)
    end = en.events.when(lambda t, y, p: y[0] - p.r * 500, stop=True)
    model = densities(events=[cull, end]).replace({**GEOMETRIC.params, "N": 100})
    found = en.simulate(model, t=19, replicates=50_000)
    drift, spread, gap = 0.02 - 0.045, 0.3 * 19**0.5, np.log(0.1)
    exact = stats.norm.cdf((gap - 19 * drift) / spread)
    exact += np.exp(2 * drift * gap / 0.09) * stats.norm.cdf((gap + 19 * drift) / spread)
    assert_share((found.status == en.Status.STOPPED).mean(), exact, 50_000)
    np.testing.assert_allclose(found.stopped_at.dropna("replicate"), 10, rtol=1e-9)
    assert_moments(np.log(final(model.replace(r=0), 25)), np.log(50) - 25 * 0.045, 1.5)


def signed(drift, noise, **keywords):
    return en.Model(drift, {"x": 1.0}, {}, nonnegative=False, noise=noise, **keywords)


def test_an_inflow_that_begins_later():
    model = en.Model(
        lambda t, y, p: jnp.where(t > 5, 3, 0) - y / 2, {"N": 1}, {}, noise=lambda t, y, p: 0.3 * y
    )
    assert_moments(final(model, 6, 5000), np.exp(-3) - 6 * np.expm1(-0.5))


def test_a_season_in_the_noise_is_not_stepped_over():
    model = signed(lambda t, y, p: 0, lambda t, y, p: 1 + jnp.cos(2 * np.pi * t))
    assert_moments(final(model, 40, 1000), 1, 60**0.5)


@pytest.mark.slow
def test_a_harvest_above_a_threshold():
    """It settles into a Laplace distribution, however long the run."""
    model = signed(lambda t, y, p: jnp.where(y > 1, -0.5, 0.5), lambda t, y, p: 0.3)
    assert stats.kstest(final(model, 200, 1000), stats.laplace(1, 0.09).cdf).pvalue > 0.001


@pytest.mark.slow
def test_square_root_noise_cannot_overcome_a_strong_inflow():
    model = en.Model(lambda t, y, p: 0.75, {"N": 1}, {}, noise=lambda t, y, p: jnp.sqrt(y))
    assert en.risk(model, t=20, below={"N": 1e-6}).probability < 0.0015  # It is 0.00066.


@pytest.mark.slow
def test_restocking_shields_a_lower_level_however_long_the_run():
    def at_zero(**action):
        event = en.events.when(lambda t, y, p: y[0], direction=-1, **action)
        return signed(lambda t, y, p: -0.5, lambda t, y, p: 1, events=[event])

    restocked = at_zero(effect=lambda t, y, p: y + 1)
    assert en.risk(restocked, t=10, below={"x": -0.001}, replicates=1000).probability == 0
    assert_moments(en.simulate(at_zero(stop=True), t=1e6, replicates=10_000).t_stop.values, 2)


def test_a_population_returns_from_a_trough_that_no_float_can_hold():
    model = en.Model(
        lambda t, y, p: y * jnp.where(t < 1, -800, 800), {"N": 1}, {}, noise=lambda t, y, p: 0.1 * y
    )
    assert_moments(np.log(final(model, 2, 1000, dt=0.01)), -0.01, 0.02**0.5)


def test_a_store_tells_shared_from_independent_sources(tmp_path):
    def pair(shape):
        noise = np.ones(shape)
        return en.Model(
            lambda t, y, p: -y, {"u": 1, "v": 1}, {}, noise=lambda t, y, p: noise, nonnegative=False
        )

    shared = final(pair((2, 1)), 1, 9, dt=1, store=tmp_path)
    np.testing.assert_array_equal(*shared.T)
    with pytest.raises(ValueError, match="a different run"):
        final(pair(2), 1, 9, dt=1, store=tmp_path)


@pytest.mark.parametrize("model", [COUNTS, LOGISTIC], ids=["reactions", "Ito"])
@pytest.mark.parametrize("backend", TARGETS[1:])
def test_every_target_draws_the_same_paths(model, backend):
    ours, theirs = (final(model, [1, 2], 50, **where(name)) for name in ("native", backend))
    np.testing.assert_allclose(ours, theirs, rtol=1e-9)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 2**64 - 1), st.integers(1, 300), st.integers(1, 4))
def test_a_path_depends_only_on_its_seed_cell_and_number(seed, replicates, cores):
    options = {"t": [1, 2], "seed": seed, "dt": 0.25}
    whole = en.simulate(LOGISTIC, en.grid(s=[0.5] * 5), replicates=300, **options).trajectory
    assert len(np.unique(whole)) == whole.size
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_sampler, "BLOCK", 64)
        patch.setattr(limits, "cores", lambda: cores)
        part = en.simulate(LOGISTIC, en.grid(s=[0.5] * 2), replicates=replicates, **options)
    np.testing.assert_array_equal(part.trajectory, whole[:2, :replicates])


def test_a_resumed_store_has_the_same_risks_and_knows_its_seed(tmp_path):
    options = {"t": [1, 9], "below": {"X": 90}, "replicates": 9000}
    over, store = en.grid(death=[0.1, 0.11, 0.12]), tmp_path / "risk.zarr"
    expected = en.risk(COUNTS, over, **options)
    with pytest.MonkeyPatch.context() as patch:
        paths = _sampler.Sampler._paths

        def failing(sampler, engine, cells, numbers):
            return 1 / 0 if cells[0, -1] == 2 else paths(sampler, engine, cells, numbers)

        patch.setattr(_sampler.Sampler, "_paths", failing)
        with pytest.raises(ZeroDivisionError):
            en.risk(COUNTS, over, **options, store=store)
    xr.testing.assert_equal(en.risk(COUNTS, over, **options, store=store), expected)
    with pytest.raises(ValueError, match="seed is 0 there and 1 here"):
        en.risk(COUNTS, over, **options, store=store, seed=1)


def test_risk_sums_the_paths_of_simulate():
    options = {"t": [1, 2], "replicates": 20_000, "seed": 3}
    paths = en.simulate(LOGISTIC, **options).trajectory
    found = en.risk(LOGISTIC, below={"N": 0.5}, **options)
    np.testing.assert_allclose(found.average, paths.mean("replicate"), 1e-12)
    np.testing.assert_allclose(found.sd, paths.std("replicate", ddof=1), 1e-12)
    assert (found.probability > (paths < 0.5).mean("replicate")).all()


def test_failed_replicates_are_counted_and_widen_the_interval():
    over = en.grid(birth=[0.1, 0.3, -0.1])
    with pytest.warns(RuntimeWarning, match="2 of 3 cells failed.*MAX_STEPS"):
        found = en.risk(COUNTS, over, t=50, below={"X": 50}, replicates=200, max_steps=3000)
    found = found.squeeze()
    assert found.n_failed.values.tolist() == [0, 200, 200]
    assert found.status[2] == en.Status.NEGATIVE_RATE
    assert np.isfinite(found.probability).values.tolist() == [True, False, False]
    assert (found.probability_low[1], found.probability_high[1]) == (0, 1)


def test_a_default_step_that_is_too_long_is_told_of(monkeypatch):
    monkeypatch.setattr(_sampler, "SHARE", 1.5)
    with pytest.warns(RuntimeWarning, match=r"default step is too long.*Give dt="):
        en.risk(LOGISTIC, t=20, below={"N": 0.3}, replicates=30_000)


def test_diffrax_agrees():
    found = en.simulate(LOGISTIC, t=[0, 10], replicates=3000, dt=0.02, backend="diffrax")
    assert found.backend == "diffrax"
    assert_moments(found.trajectory.values[:, 1, 0], 7 / 8, (7 / 64) ** 0.5)


def test_other_analyses_use_the_deterministic_part_and_say_so():
    found = en.simulate(pickle.loads(pickle.dumps(COUNTS)), t=50)
    assert found.trajectory.item() == pytest.approx(60.65307)
    assert "deterministic" in found.noise
    assert "deterministic" in en.equilibria(LOGISTIC).noise
    assert "noise" not in en.simulate(decay, t=1).attrs


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: final(decay, 1), "has no noise"),
        (lambda: final(COUNTS.replace(death=-1), 1), "'loss' is negative"),
        (lambda: final(COUNTS.replace(X=2.5), 1), "2.5, but reactions count"),
        (lambda: final(COUNTS, 1, over=en.grid(X=[1, 1.5])), "1.5, but reactions count"),
        (lambda: en.Model.from_reactions({"a": (gain, {"X": 0.5})}, {"X": 1}, {}), "whole number"),
        (lambda: en.Model.from_reactions({"a": (gain, {"Y": 1})}, {"X": 1}, {}), "state 'Y'"),
        (lambda: final(counts(lambda t, y, p: jnp.ones(2)), 1), "rate of 'gain'.*one number"),
        (lambda: final(densities(lambda t, y, p: jnp.ones(3)), 1), r"shape \(3,\)"),
        (lambda: final(LOGISTIC, np.arange(1, 9999), 10**9), "would take"),
        (lambda: final(LOGISTIC, 1, 0), "replicates"),
        (lambda: final(LOGISTIC, 1, True), "a number of paths"),
        (lambda: final(LOGISTIC, 1, seed=-1), "seed must be"),
        (lambda: final(LOGISTIC, 1, dt=1e-9), "more than max_steps"),
        (lambda: final(LOGISTIC, 1, rtol=1e-3), "Set the step with dt"),
        (lambda: final(LOGISTIC, 1, dtype="float32"), "float64"),
        (lambda: final(COUNTS, 1, dt=0.1), "exactly"),
        (lambda: en.simulate(LOGISTIC, t=1, seed=1), "Give replicates"),
        (lambda: en.risk(COUNTS, t=1, below={"X": 0}), "never below 0"),
        (lambda: en.risk(COUNTS, t=1, below={"x": 1}), "Did you mean 'X'"),
        (lambda: en.risk(LOGISTIC, t=1, below={"N": 1}, backend="diffrax"), "only integrates"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
