"""Events that change the state or stop the run."""

import pickle

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import decay, epidemic
from targets import TARGETS, where

import ensemble as en
from ensemble import Behaviour, Status, outcomes
from ensemble.events import at, every, when
from ensemble.kernels.field import field_of

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def logistic(*events, start=0.5, **params):
    return en.Model(
        lambda t, y, p: p.r * y * (1 - y), {"N": start}, {"r": 1, **params}, events=events
    )


def constant(*events, rate=0.0, **params):
    return en.Model(lambda t, y, p: rate + 0 * y, {"x": 1}, params, events=events)


def cull(t, y, p):
    return (1 - p.q) * y


def add(t, y, p):
    return y + 1


def double(t, y, p):
    return 2 * y


def level(t, y, p):
    return y[0] - p.top


pulsed = logistic(every("T", cull), T=1, q=0.3)
reset = logistic(when(level, lambda t, y, p: jnp.array([0.45]), direction=1), top=0.9)
LOW, HIGH = 0.5254069879, 0.7505814113


@pytest.mark.parametrize("backend", TARGETS)
def test_pulses_and_resets_on_every_back_end(backend):
    found = en.simulate(pulsed, en.grid(q=[0.3, 0]), t=[0, 50, 51 - 1e-9], **where(backend))
    assert found.backend == backend
    np.testing.assert_allclose(found.trajectory[..., 0], [[0.5, LOW, HIGH], [0.5, 1, 1]], rtol=1e-7)
    assert found.n_events.values.tolist() == [[50], [50]]
    found = en.simulate(reset, t=np.log(9) + 10 * np.log(11) + 1e-6, **where(backend))
    assert (found.n_events.item(), found.trajectory.item()) == (11, pytest.approx(0.45, rel=1e-6))


@pytest.mark.parametrize("solver", [None, "Rodas5P"])
def test_a_state_saved_at_an_events_time_is_the_state_after_it(solver):
    def saved(model, t, **options):
        return en.simulate(model, t=t, solver=solver, **options).trajectory.values.ravel().tolist()

    assert saved(constant(every(0.1, add)), [0, 0.3, 0.6, 0.7]) == [1, 4, 7, 8]
    assert saved(constant(every(0.1, add)), [0.3, 0.4], t0=0.3) == [1, 2]
    assert saved(constant(at([0, 2, "day", 2], add), day=1), [0, 0.5, 1, 2]) == [2, 2, 3, 5]


def test_an_offset_shifts_or_delays_the_pulses():
    model = constant(every(1, add, offset="first"), first=0)
    found = en.simulate(model, en.grid(first=[0, 0.5, 3]), t=[0, 4], t0=-2)
    assert found.trajectory[..., 0].values.tolist() == [[3, 7], [3, 7], [1, 3]]


def test_events_at_one_time_fire_in_the_order_listed():
    for events, expected in (
        ((every(1, add), at(1, double)), 4),
        ((at(1, double), every(1, add)), 3),
    ):
        assert en.simulate(constant(*events), t=1).trajectory == expected


def test_three_crossings_within_one_step():
    zeros = [when(lambda t, y, p: y[0], direction=way) for way in (0, 1, -1)]
    model = en.Model(
        lambda t, y, p: 3 * t**2 + 12 * t - 4, {"y": -120}, {}, nonnegative=False, events=zeros
    )
    assert en.simulate(model, t=4, t0=-8).n_events.values.tolist() == [3, 2, 1]
    for t0, start, time in (-8, -120, -6), (-4, 24, -2), (0, -24, 2):
        found = outcomes.first_time(model, lambda t, y, p: y[0], t=4, t0=t0)({"y": start})
        assert found == pytest.approx(time, abs=1e-9)


@pytest.mark.parametrize(("floor", "direction"), [(0, 0), (0, -1), (5, -1)])
def test_bounces_pile_up_and_the_ball_does_not_fall_through(floor, direction):
    bounce = when(lambda t, y, p: y[0] - p.floor, lambda t, y, p: (y[0], -y[1] / 2), direction)
    states, end = {"height": floor + 1, "speed": 0}, 3 * np.sqrt(2)
    ball = en.Model(
        lambda t, y, p: (y[1], -1), states, {"floor": floor}, nonnegative=False, events=[bounce]
    )
    with pytest.warns(RuntimeWarning, match="failed"):
        found = en.simulate(ball, t=[1.5 * np.sqrt(2), end - 1e-5, end + 1e-4])
    assert found.status == Status.EVENTS_PILED_UP
    assert found.steps < 1000
    np.testing.assert_allclose(found.trajectory[:, 0] - floor, [0.25, 0, np.nan], atol=1e-9)


def test_a_stop_is_no_failure():
    model = logistic(when(level, stop=True), top=0.9)
    found = en.simulate(model, en.grid(top=[0.9, 2]), t=[1, 5])
    assert found.status.values.tolist() == [Status.STOPPED, Status.OK]
    np.testing.assert_allclose(found.t_stop, [np.log(9), np.nan], rtol=1e-7)
    np.testing.assert_allclose(found.stopped_at[:, 0], [0.9, np.nan])
    assert np.isnan(found.trajectory[..., 0]).values.tolist() == [[False, True], [False, False]]
    assert en.evaluate(outcomes.final(model, 5)).status == Status.STOPPED
    assert en.simulate(model.replace(top=0.1), t=-5).t_stop == pytest.approx(-np.log(9))


@pytest.mark.long
def test_a_pulse_that_jumps_across_a_condition_sets_it_off():
    model = constant(every(1, double), when(level, stop=True), top=5)
    found = en.simulate(model, t=10)
    assert (found.t_stop, found.stopped_at.item()) == (3, 8)
    time = en.sensitivity(outcomes.first_time(constant(every("T", double), T=1, top=5), level))
    assert time.gradient.values.tolist() == pytest.approx([3, 0])


def test_an_effect_that_leaves_its_condition_alone_fires_once():
    tally = when(level, lambda t, y, p: (y[0], y[1] + 1))
    model = en.Model(
        lambda t, y, p: (jnp.cos(t), 0), {"x": 2, "n": 0}, {"top": 2.5}, events=[tally]
    )
    assert en.simulate(model, t=20 * np.pi).trajectory[1] == 20


@pytest.mark.parametrize(("factor", "status"), [(-1, Status.NEGATIVE), (np.nan, Status.NOT_FINITE)])
def test_a_bad_effect_fails_its_own_cell(factor, status):
    model = constant(at("day", lambda t, y, p: factor * y), day=1)
    with pytest.warns(RuntimeWarning, match="1 of 2"):
        found = en.simulate(model, en.grid(day=[1, 3]), t=2)
    assert found.status.values.tolist() == [status, Status.OK]


def test_first_time_and_its_derivatives():
    found = en.sensitivity(outcomes.first_time(logistic(top=0.9), level), en.grid(top=[0.9, 2]))
    assert found.status.values.tolist() == [Status.OK, Status.UNDEFINED]
    np.testing.assert_allclose(found.value, [np.log(9), np.nan], rtol=1e-7)
    np.testing.assert_allclose(found.gradient[0], [-np.log(9), 1 / 0.09], rtol=1e-6)
    assert outcomes.first_time(reset, level)() == pytest.approx(np.log(9))
    assert np.isnan(outcomes.first_time(logistic(top=0.9), level, direction=-1)())


def _pulsed_exactly(N, r, T, q):
    def grown(N, t):
        return 1 / (1 + (1 / N - 1) * jnp.exp(-r * t))

    for _ in range(3):
        N = (1 - q) * grown(N, T)
    return grown(N, 3.5 - 3 * T)


@pytest.mark.long
def test_first_and_second_derivatives_across_pulses():
    final, values = outcomes.final(pulsed, 3.5, state="N"), jnp.array([0.5, 1, 1, 0.3])

    def ours(x):
        return final(dict(zip("NrTq", x, strict=True)))

    for derivative in jax.grad, jax.hessian:
        exact = derivative(lambda x: _pulsed_exactly(*x))(values)
        np.testing.assert_allclose(derivative(ours)(values), exact, rtol=1e-6, atol=1e-8)


def test_extremes_move_with_their_events():
    low = en.sensitivity(outcomes.minimum(pulsed, (40, 41), state="N"), wrt="T")
    assert (low.value, low.gradient.item()) == (pytest.approx(LOW), pytest.approx(0.2762021))
    high = en.sensitivity(outcomes.maximum(reset, 20, state="N"))
    assert [high.value, *high.gradient.values] == pytest.approx([0.9, 0, 1], abs=1e-9)
    # The state just before the pulse at the window's start is outside it.
    assert outcomes.maximum(pulsed, (40, 40.001), state="N")() < 0.53


def test_the_cycle_of_a_pulsed_model():
    found = en.attractors(pulsed)
    ours = [found[name].item() for name in ("period", "minimum", "maximum", "floquet", "average")]
    assert ours == pytest.approx([1, LOW, HIGH, 0.5255420588, 0.6433250561], rel=1e-7)
    width = en.sensitivity(outcomes.amplitude(pulsed, state="N"), wrt="T")
    assert width.gradient.item() == pytest.approx(0.2762021 * 3 / 7)


def test_the_map_over_the_period_and_the_size_of_a_pulse():
    found = en.attractors(pulsed, en.grid(T=np.linspace(0.2, 3, 15), q=np.linspace(0.05, 0.97, 15)))
    extinct = found.q.values > 1 - np.exp(-found["T"].values[:, None])
    assert (found.behaviour == np.where(extinct, Behaviour.EXTINCTION, Behaviour.CYCLE)).all()
    assert float(abs(found.period - found["T"]).max()) < 1e-12


@pytest.mark.long
def test_the_cycle_of_a_model_that_resets():
    found = en.attractors(reset, en.grid(top=[0.9, 0.9995, 1.5]))
    assert found.behaviour.values.tolist() == [Behaviour.CYCLE] * 2 + [Behaviour.EQUILIBRIUM]
    assert found.period[0] == pytest.approx(np.log(11), rel=1e-7)
    period = en.sensitivity(outcomes.period(reset))
    assert period.gradient.values == pytest.approx([-np.log(11), 1 / 0.09])


@pytest.mark.long
def test_pulses_of_breeding_double_their_period_and_turn_chaotic():
    ricker = constant(every(1, lambda t, y, p: y * jnp.exp(p.r * (1 - y / 2))), r=1)
    found = en.attractors(ricker, en.grid(r=[2.3, 2.6, 3]))
    assert found.behaviour.values.tolist() == [Behaviour.CYCLE] * 2 + [Behaviour.CHAOS]
    assert found.period[:2].values == pytest.approx([2, 4])


@pytest.mark.long
def test_a_pulsed_quota_is_an_extinction():
    model = logistic(every(1, lambda t, y, p: y - p.quota), quota=0.5)
    assert en.attractors(model).behaviour == Behaviour.EXTINCTION


@pytest.mark.long
def test_a_pulse_can_keep_or_break_a_conservation_law():
    def effect(t, y, p):
        return y[0] + p.kept * y[1] / 2 + (1 - p.kept) * (2 - y[0]) / 2, y[1] / 2

    model = en.Model(
        epidemic.rhs,
        epidemic.states,
        {**epidemic.params, "b": 4, "kept": 1},
        events=[every(1, effect)],
    )
    for kept in 1, 0:
        found = en.attractors(model.replace(kept=kept))
        assert found.behaviour == Behaviour.CYCLE
        assert found.floquet < 0.9
        late = en.simulate(model.replace(kept=kept), t=200).trajectory
        assert found.average.sum() == pytest.approx(late.sum().item())


def test_a_fit_finds_the_size_of_a_pulse():
    t = np.arange(0.25, 6, 0.5)
    seen = en.simulate(pulsed.replace(q=0.41, T=1.07), t=t).trajectory[:, 0].values
    seen = seen + 1e-6 * np.random.default_rng(0).normal(size=len(t))
    found = en.fit(pulsed, {"t": t, "N": seen}, {"q": (0, 0.9), "T": (0.8, 1.2)}, t0=0)
    np.testing.assert_allclose(found.estimate, [0.41, 1.07], rtol=1e-4)


def test_a_store_knows_its_events(tmp_path):
    over, path = en.grid(q=[0.1, 0.2]), tmp_path / "run.zarr"
    stored = en.simulate(pulsed, over, t=[1, 2], store=path)
    assert stored.n_events.values.tolist() == [[2], [2]]
    with pytest.raises(ValueError, match="equations differ"):
        en.simulate(logistic(every("T", cull, 0.5), T=1, q=0.3), over, t=[1, 2], store=path)


def test_events_reach_a_clusters_workers():
    field = field_of(reset)
    assert pickle.loads(cloudpickle.dumps(field)) == field
    assert repr(pickle.loads(cloudpickle.dumps(pulsed))).endswith("events\n    every T")


def test_a_users_name_is_kept_beside_a_new_variable():
    found = en.simulate(
        constant(at("event", add), event=1, t_stop=1), en.grid(event=[1, 3], t_stop=[0]), t=2
    )
    assert found.n_events.dims == ("event", "t_stop", "event_")
    assert "t_stop_" in found


@pytest.mark.parametrize(
    ("call", "advice"),
    [
        (lambda: en.equilibria(reset), "Use attractors"),
        (lambda: en.stability_map(pulsed), "Use attractors"),
        (lambda: en.bifurcations(reset, "r", (1, 2)), "Use attractors"),
        (lambda: en.boundaries(reset, en.grid(r=[1, 2], top=[0.8, 0.9])), "Use attractors"),
        (lambda: outcomes.equilibrium(reset), "Use attractors"),
        (lambda: outcomes.threshold(reset, "r", (1, 2)), "Use attractors"),
        (lambda: en.attractors(constant(at(1, add))), "Use simulate"),
        (lambda: en.attractors(constant(when(level, stop=True), top=1)), "Use simulate"),
        (lambda: en.attractors(constant(every(1, add), every(2, add))), "forcing_period="),
        (lambda: en.attractors(pulsed, forcing_period=1.5), "do not repeat"),
        (lambda: en.attractors(constant(every(1, lambda t, y, p: y * (t < 20)))), "do not repeat"),
        (
            lambda: en.attractors(constant(every(7, lambda t, y, p: y * (jnp.cos(t / 58) > -0.5)))),
            "not repeat",
        ),
        (lambda: en.simulate(pulsed, t=1, backend="diffrax"), 'backend="xla"'),
        (lambda: en.evaluate(outcomes.final(pulsed, 1), backend="diffrax"), 'backend="xla"'),
        (lambda: en.simulate(pulsed, t=-1), "cannot run backwards"),
        (lambda: every(0, add), "above 0"),
        (lambda: at([1, np.nan], add), "finite number"),
        (lambda: when(level, direction=2), "upwards"),
        (lambda: when(level, 3), "function of"),
        (lambda: logistic(every("TT", add), T=1), "'T'"),
        (lambda: logistic(at("days", add), days=[1, 2]), r"days\[0\]"),
        (lambda: en.simulate(pulsed, en.grid(T=[0, 1]), t=1), "period of an event"),
        (lambda: en.Model(decay.rhs, {"x": 1}, {}, events=[add]), "list of ensemble.events"),
        (lambda: en.simulate(constant(when(lambda t, y, p: y[0] > 1)), t=1), "crosses zero"),
        (lambda: en.simulate(constant(at(1, lambda t, y, p: (1, 2))), t=1), "length 2"),
    ],
)
def test_what_cannot_be_honoured_is_refused_with_advice(call, advice):
    with pytest.raises((ValueError, TypeError), match=advice):
        call()
