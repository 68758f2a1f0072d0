"""Curves of bifurcations of cycles, against closed forms and direct integration."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import bazykin
from scipy.integrate import solve_ivp

import ensemble as en
from ensemble.continuation._cycle_curves import CycleCurve, _joined


def curves_of(found, kind, complete=True):
    """Each curve of that kind, as a row for each swept name."""
    assert found.complete[found.kind == kind].all() or not complete
    values = np.stack([found[name].values for name in found.parameter.values], axis=1)
    return [one[:, np.isfinite(one[0])] for one in values[found.kind.values == kind]]


def ends_at(curve, point):
    return np.isclose(curve[:, [0, -1]].T, point, rtol=1e-7, atol=1e-9).all(1).any()


@pytest.mark.slow
def test_a_homoclinic_curve_runs_from_its_bogdanov_takens_point():
    def rhs(t, y, p):
        return y[1], p.a + p.b * y[0] + y[0] ** 2 - y[0] * y[1]

    def gap(a, b):
        """How far the saddle's two separatrices miss each other on the axis."""
        saddle = (np.sqrt(b**2 - 4 * a) - b) / 2
        crossings = []
        for rate in np.roots([1, saddle, -b - 2 * saddle]):
            start = [saddle - 1e-7, -1e-7 * rate]
            orbit = solve_ivp(
                lambda t, y: (y[1], a + b * y[0] + y[0] ** 2 - y[0] * y[1]),
                (0, 200 * np.sign(rate)),
                start,
                "DOP853",
                events=axis,
                rtol=1e-10,
                atol=1e-13,
            )
            crossings.append((rate, orbit.y_events[0][0, 0]))
        return max(crossings)[1] - min(crossings)[1]

    def axis(t, y):
        return y[1]

    axis.terminal = True
    model = en.Model(rhs, {"u": 0, "v": 0}, {"a": 0, "b": -1}, nonnegative=False)
    found = en.boundaries(model, en.grid(a=[-0.3, 0.1], b=[-0.8, 0.2]), cycles=True)
    assert found.kind.values.tolist() == ["fold", "hopf", "homoclinic"]
    (curve,) = curves_of(found, "homoclinic")
    assert ends_at(curve, (0, 0))
    assert curve[1].min() == -0.8
    a, b = curve[:, curve[1] > -0.1]
    assert_allclose(a, -6 / 25 * b**2, rtol=0.03, atol=1e-7)  # Melnikov's first order.
    for a, b in curve[:, curve[1] < -0.1].T[::12]:
        assert gap(a - 2e-6, b) * gap(a + 2e-6, b) < 0


@pytest.mark.slow
def test_a_curve_of_tori():
    def rhs(t, y, p):
        """On the unit circle of (w, x), the mean growth rate of (y, z) is a + b**2 / 2."""
        first, second = 1 - y[0] ** 2 - y[1] ** 2, p.a - y[2] ** 2 - y[3] ** 2 + (p.b * y[0]) ** 2
        turning = jnp.array([-y[1], y[0], -1.3 * y[3], 1.3 * y[2]])
        return turning + y * jnp.array([first, first, second, second])

    model = en.Model(rhs, dict.fromkeys("wxyz", 0.5), {"a": -1, "b": 1}, nonnegative=False)
    found = en.boundaries(model, en.grid(a=[-1, -0.1], b=[0.2, 1]), cycles=True)
    assert found.kind.values.tolist() == ["torus"]
    ((a, b),) = curves_of(found, "torus")
    assert_allclose(a, -(b**2) / 2, atol=1e-7)
    assert (a.max(), b.max()) == (-0.1, 1)


@pytest.mark.slow
def test_a_curve_of_period_doublings():
    def rhs(t, y, p):
        """The cycle doubles where the damping falls to 0.630302006."""
        return y[1], y[2], -(p.a + p.b**2) * y[2] - y[1] - y[0] + y[0] ** 2

    model = en.Model(rhs, {"x": 0.1, "y": 0, "z": 0}, {"a": 1, "b": 0}, nonnegative=False)
    found = en.boundaries(model, en.grid(a=[0.59, 1.1], b=[0.05, 0.18]), cycles=True)
    assert found.kind.values.tolist() == ["hopf", "period_doubling"]
    ((a, b),) = curves_of(found, "period_doubling")
    assert_allclose(a + b**2, 0.630302006, atol=1e-6)
    assert (b.min(), b.max()) == (0.05, 0.18)


@pytest.mark.parametrize("way", [1, -1])
def test_pieces_that_overlap_are_joined(way):
    def piece(first, last, count, finished):
        x = np.linspace(first, last, count)
        return CycleCurve("torus", np.column_stack([x, x**2]), finished)

    left, right = piece(0, 0.6, 20, (True, False)), piece(0.4, 1, 17, (False, True))
    right = right._replace(marks=right.marks[::way], finished=right.finished[::way])
    whole = _joined(left, right)
    assert whole.complete
    assert (np.diff(whole.free[:, 0]) > 0).all()
    assert whole.free[[0, -1], 0].tolist() == [0, 1]
    assert _joined(left, piece(0.1, 0.3, 9, (False, False))).finished == left.finished
    assert _joined(left, left._replace(marks=left.marks[:, ::-1])) is None


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:boundaries.*cycle_fold")
def test_bazykins_diagram():
    found = en.boundaries(bazykin, en.grid(a=[0.1, 1.05], d=[0.0005, 0.5]), cycles=True)
    first, second, _, bautin = found.point_value.values
    # Beside the cusp the folding cycles are canards, whose multipliers can be lost in rounding.
    (fold,), loops = curves_of(found, "cycle_fold", complete=False), curves_of(found, "homoclinic")
    assert fold[1].max() > 0.0035
    assert ends_at(fold, bautin)
    assert len(loops) == 3  # The third is of a large loop, round all three equilibria.
    assert [sum(ends_at(loop, point) for loop in loops) for point in (first, second)] == [1, 1]
    for loop in loops:
        for a, d in loop[
            :, [0, -1]
        ].T:  # Each end is on a fold, where this cubic has a double root.
            x = np.polynomial.Polynomial([0, 1])
            roots = (d * (1 - 0.01 * x) * (1 + a * x) ** 2 + 1 + a * x - x).roots()
            assert np.diff(np.sort(roots.real)).min() < 0.1 * np.abs(roots).mean()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:boundaries.*homoclinic")  # One needs too many nodes.
def test_the_catalytic_oscillators_folds_join_its_bautin_points():
    def rhs(t, state, p):
        (x, y, s), z = state, 1 - state.sum()
        rates = 5 * z**2 - 2 * x**2 - 10 * x * y, p.q * z - 0.1 * y - 10 * x * y
        return *rates, 0.0675 * (z - p.k * s)

    model = en.Model(rhs, dict.fromkeys("xys", 0.25), {"q": 1.0, "k": 0.4})
    found = en.boundaries(model, en.grid(q=[0.5, 2], k=[0.1, 1.5]), cycles=True)
    folds = curves_of(found, "cycle_fold")
    (fold,) = (one for one in folds if ends_at(one, (0.924255015, 0.305879268)))
    assert ends_at(fold, (0.891318981, 0.232487354))
