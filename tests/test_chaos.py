"""Tori and what only looks like one, peaks, Lyapunov spectra and orbit diagrams."""

import json
import re
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from problems import deep_cycle, food_chain, lorenz

import ensemble as en
from ensemble import Behaviour
from ensemble.cli import main
from ensemble.events import every, when
from ensemble.kernels.orbits.recurrence import Records
from ensemble.kernels.orbits.thresholds import THRESHOLDS


def names(result):
    return [Behaviour(code).name for code in result.behaviour.values.ravel()]


def _seasonal(t, y, p):
    prey, predator = y
    eaten = prey * predator / (1 + prey)
    growth = 1 + p.swing * jnp.sin(2 * jnp.pi * t / p.T)
    return prey * (growth - prey / p.K) - eaten, eaten - 0.5 * predator


# Without seasons, a cycle is born at K = 3. At K = 4 its period is 18.436294.
seasonal = en.Model(_seasonal, {"prey": 1, "predator": 1}, {"swing": 0, "K": 4, "T": 5})


def refuge(m, b):
    """`food_chain` with a share m of the prey in a refuge."""
    return {"a1": 5 * (1 - m), "b1": b * (1 - m)}


def test_a_season_of_no_amplitude_leaves_a_cycle_and_a_real_one_makes_a_torus():
    found = en.attractors(seasonal, en.grid(swing=[0, 0.1]), forcing_period="T")
    assert names(found) == ["CYCLE", "QUASIPERIODIC"]
    assert found.period[0] == pytest.approx(18.436294, rel=1e-7)
    assert found.floquet[0] < 0.1


def test_a_free_cycle_keeps_its_own_period_when_the_season_fits_it():
    period = en.attractors(seasonal, forcing_period="T").period.item()
    found = en.attractors(seasonal.replace(T=period * 2 / 3), forcing_period="T")
    assert found.period == pytest.approx(period, rel=1e-7)


@pytest.mark.slow
def test_a_weakly_damped_spiral_is_no_torus():
    over = en.grid(K=[2.999, 2.9999, 2.99999], T=[2.2, 3.4])
    found = en.attractors(seasonal.replace(swing=1e-3), over, forcing_period="T")
    assert set(names(found)) == {"CYCLE", "UNDECIDED"}


def test_a_long_cycle_and_thin_bands_of_chaos_are_no_tori():
    m, b = np.array([2.5, 1.5, 1, 5]) / 29, np.array([118, 146, 110, 142]) / 29
    found = en.attractors(food_chain, en.table(refuge(m, b)))
    assert names(found)[0] == "CYCLE"
    assert found.period[0] == pytest.approx(597.68, abs=0.005)
    assert "QUASIPERIODIC" not in names(found)


@pytest.mark.slow
def test_a_map_of_chaos_has_no_torus():
    m, b = np.meshgrid(np.linspace(0, 0.5, 30), np.linspace(2, 6, 30))
    found = names(en.attractors(food_chain, en.table(refuge(m.ravel(), b.ravel()))))
    assert "QUASIPERIODIC" not in found
    assert found.count("UNDECIDED") <= 7
    assert 150 < found.count("CHAOS") < 170


@pytest.mark.slow
def test_tori_and_locked_cycles_are_decided_across_periods():
    over = en.grid(swing=[1e-3, 0.05, 0.3], T=np.linspace(1, 12, 30))
    found = en.attractors(seasonal, over, forcing_period="T")
    assert names(found).count("UNDECIDED") <= 3
    assert names(found.isel(swing=0)).count("QUASIPERIODIC") >= 27


@pytest.mark.slow
def test_three_frequencies_make_a_torus_too():
    def rhs(t, y, p):
        u, v = y[:3], y[3:]
        growth, speed = 1 - u**2 - v**2, jnp.stack([1.0, p.w, 3**0.5])
        return jnp.concatenate([growth * u - speed * v, growth * v + speed * u])

    model = en.Model(rhs, dict.fromkeys("abcdef", 0.5), {"w": 1}, nonnegative=False)
    found = names(en.attractors(model, en.grid(w=np.sqrt([2, 5, 7, 11, 13]))))
    assert set(found) <= {"QUASIPERIODIC", "UNDECIDED"}
    assert found.count("QUASIPERIODIC") >= 3


@pytest.mark.parametrize(
    ("times", "offsets", "rotates"),
    [
        ([34, 55, 89], [13, -8, 5], True),  # The golden rotation.
        ([32, 64, 128], [16, -6.4, 2.56], False),  # The end of a cascade of doublings.
        ([34, 55, 89], [13, 8, 5], False),
        ([34, 55, 89], [50, -8, 5], False),
    ],
)
def test_which_records_fit_a_rotation(times, offsets, rotates):
    records = Records.none(2)
    for t, x in zip(times, offsets, strict=True):
        records = records.after(float(t), t, abs(x), jnp.array([x, 2.0 * x]))
    assert records.rotates == rotates


def test_interfering_predators_die_out_at_an_equilibrium():
    def hassell_varley(t, y, p):
        eaten = y[0] * y[1] / (y[0] + y[1] ** p.m)
        return y[0] * (1 - y[0]) - 0.5 * eaten, 0.3 * eaten - 0.5 * y[1]

    model = en.Model(hassell_varley, {"prey": 1, "predator": 0.3}, {"m": 0.5})
    found = en.attractors(model, en.grid(m=[0.1, 0.5, 0.9]))
    assert names(found) == ["EQUILIBRIUM"] * 3
    np.testing.assert_allclose(found.average, [[1, 0]] * 3)


@pytest.fixture(scope="module")
def described():
    return en.attractors(lorenz, en.grid(rho=[10, 28, 160]), peaks=6, spectrum=True)


def test_the_spectra_of_lorenz(described):
    resting, chaotic, cycling = described.lyapunov_spectrum.values
    np.testing.assert_allclose(described.lyapunov_spectrum.sum("mode"), -41 / 3, rtol=1e-6)
    roots = np.roots([1, 41 / 3, 8 / 3 * 20, 2 * 10 * 8 / 3 * 9])
    np.testing.assert_allclose(resting, np.sort(roots.real)[::-1])
    assert chaotic[0] == pytest.approx(0.9056, abs=0.03)
    assert abs(chaotic[1]) < 1e-3
    decay = np.log(described.floquet[2]) / described.period[2]
    np.testing.assert_allclose(cycling[:2], [0, decay], atol=1e-5)


def test_the_peaks_of_lorenz(described):
    resting, chaotic, cycling = described.peaks.sel(state="z").values
    np.testing.assert_allclose(resting, 9)
    assert len(set(chaotic.round(3))) == 6
    assert (chaotic > 28).all()
    assert (chaotic < 48).all()
    np.testing.assert_allclose(cycling[2:], cycling[:-2], rtol=1e-7)
    assert abs(cycling[0] - cycling[1]) > 20
    np.testing.assert_allclose(described.peaks[2].max("peak"), described.maximum[2], rtol=1e-6)


def test_plain_calls_keep_their_variables_and_record_the_thresholds(described):
    plain = en.attractors(lorenz, en.grid(rho=[10, 28, 160]))
    xr.testing.assert_equal(plain, described.drop_dims(["peak", "mode"]))
    assert json.loads(plain.attrs["thresholds"]) == THRESHOLDS._asdict()
    assert not {"peaks", "spectrum", "thresholds"} & set(json.loads(plain.attrs["options"]))


def test_the_manual_gives_every_threshold():
    text = (Path(__file__).parents[1] / "docs" / "methods.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| `(\w+)` \| ([-.\de]+) \|", text, re.MULTILINE)
    assert {k: float(v) for k, v in rows if k in THRESHOLDS._fields} == THRESHOLDS._asdict()


def test_a_label_keeps_its_name_and_a_store_its_peaks(tmp_path, described):
    over = en.table({"rho": [160], "peaks": ["two"], "mode": ["cycle"]})
    found = en.attractors(lorenz, over, 2, peaks=6, spectrum=True, store=tmp_path / "run.zarr")
    assert (found["peaks"].values[0], found["mode"].values[0]) == ("two", "cycle")
    assert found.lyapunov_spectrum.dims == ("member", "mode_")
    np.testing.assert_allclose(found.peaks_[0], described.peaks[2])
    assert found.attrs["thresholds"] == described.attrs["thresholds"]


@pytest.mark.slow
def test_too_few_steps_for_a_spectrum_are_reported():
    def rhs(t, y, p):
        return y[1], p.mu * (1 - y[0] ** 2) * y[1] - y[0]

    model = en.Model(rhs, {"x": 2, "v": 0}, {"mu": 1000}, nonnegative=False)
    with pytest.warns(RuntimeWarning, match="`lyapunov_spectrum` holds NaN in 1 of 1"):
        found = en.attractors(model, peaks=2, spectrum=True)
    np.testing.assert_allclose(found.peaks.sel(state="x"), 2, rtol=1e-3)
    assert found.lyapunov_spectrum.isnull().all()


@pytest.mark.parametrize(
    "options", [{"peaks": -1}, {"peaks": 2.5}, {"peaks": True}, {"spectrum": 2}]
)
def test_bad_options(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        en.attractors(lorenz, **options)


@pytest.mark.slow
def test_the_spectrum_of_a_cycle_with_deep_troughs():
    found = en.attractors(deep_cycle, spectrum=True)
    # Over a lap, per-capita rates average to zero. That leaves this much of the divergence.
    t = np.linspace(20, 21, 20_001) * found.period.item()
    prey, predator = en.simulate(deep_cycle, t=t, rtol=1e-10).trajectory.values[:-1].T
    divergence = np.mean(prey * (predator / (1 + prey) ** 2 - 1 / 30))
    np.testing.assert_allclose(found.lyapunov_spectrum, [0, divergence], atol=1e-5)


@pytest.mark.slow
def test_spectra_and_peaks_under_seasons():
    over = en.table({"swing": [0, 0.1, 0.1, 0], "K": [4, 4, 2, 2]})
    found = en.attractors(seasonal, over, forcing_period="T", peaks=4, spectrum=True)
    assert names(found) == ["CYCLE", "QUASIPERIODIC", "CYCLE", "EQUILIBRIUM"]
    free, torus, locked, resting = found.lyapunov_spectrum.values
    np.testing.assert_allclose(free, [0, np.log(found.floquet[0]) / found.period[0]], atol=1e-5)
    assert abs(torus[0]) < 1e-5 < -torus[1]
    np.testing.assert_allclose(locked, found.lyapunov[2], rtol=1e-4)
    np.testing.assert_allclose(resting, -0.125, rtol=1e-4)
    np.testing.assert_allclose(found.peaks[[0, 2, 3], -1], found.maximum[[0, 2, 3]], rtol=1e-6)


@pytest.mark.slow
def test_pulses_of_breeding_follow_the_ricker_map():
    breeding = every(1, lambda t, y, p: y * jnp.exp(p.r * (1 - y)))
    model = en.Model(lambda t, y, p: 0 * y, {"x": 0.5}, {"r": 1}, events=[breeding])
    found = en.attractors(model, en.grid(r=[1.5, 2.3, 3]), peaks=20, spectrum=True)
    np.testing.assert_allclose(found.lyapunov_spectrum[0], np.log(0.5), rtol=1e-5)
    np.testing.assert_allclose(found.lyapunov_spectrum[:, 0], found.lyapunov, rtol=0.1)
    series = [found.peaks.values[2, 0, 0]]
    for _ in range(20):
        series.append(series[-1] * np.exp(3 * (1 - series[-1])))
    tops = [b for a, b, c in zip(series, series[1:], series[2:], strict=False) if a < b > c]
    np.testing.assert_allclose(found.peaks[2, 1:5, 0], tops[:4], rtol=1e-8)


@pytest.mark.slow
def test_a_cull_at_a_level_is_the_peak():
    cull = when(lambda t, y, p: y[0] - 0.9, lambda t, y, p: y / 2)
    model = en.Model(lambda t, y, p: y * (1 - y), {"x": 0.1}, {}, events=[cull])
    found = en.attractors(model, peaks=3, spectrum=True)
    np.testing.assert_allclose(found.peaks, 0.9)
    np.testing.assert_allclose(found.lyapunov_spectrum, 0, atol=1e-5)


@pytest.mark.slow
def test_sliding_wipes_out_one_direction():
    def rhs(t, y, p):
        eaten, harvest = y[0] * y[1] / (1 + y[0]), jnp.where(y[1] > p.level, 2.0, 0)
        return y[0] * (1 - y[0] / 4) - eaten, eaten - (0.5 + harvest) * y[1]

    model = en.Model(rhs, {"prey": 1, "predator": 1}, {"level": 2})
    found = en.attractors(model, en.grid(level=[1.4, 2]), peaks=2, spectrum=True)
    assert names(found) == ["EQUILIBRIUM", "CYCLE"]
    np.testing.assert_allclose(found.peaks.sel(state="predator"), [[1.4] * 2, [2] * 2], rtol=1e-6)
    expected = [[found.lyapunov[0], -np.inf], [0, -np.inf]]
    np.testing.assert_allclose(found.lyapunov_spectrum, expected, atol=1e-5)


def test_only_a_singular_pulse_gives_an_infinite_exponent():
    def pulse(t, y, p):
        left = jnp.where(p.quota > 0, y[0] * (1 - (1 - p.quota / y[0])), y[0] * jnp.exp(-p.D))
        return jnp.stack([left, y[1]])

    def rhs(t, y, p):
        return (p.D + 1) * y[0] * (1 - y[0]), y[1] * (2 + y[0] - y[1])

    model = en.Model(rhs, {"a": 0.5, "b": 1}, {"D": 1, "quota": 0}, events=[every(1, pulse)])
    over = en.table({"D": [1, 25, 60, 1, 1], "quota": [0, 0, 0, 0.13, 0.3]})
    found = en.attractors(model, over, spectrum=True)
    # The culled logistic has the exponent -1, and the follower's is minus its mean growth rate.
    follower = -2 - found.average.values[:, 0]
    culled = np.where(found.quota > 0, -np.inf, -1)
    expected = -np.sort(-np.column_stack([culled, follower]))
    np.testing.assert_allclose(found.lyapunov_spectrum, expected, atol=2e-4)


@pytest.mark.slow
def test_the_exponent_of_ricker_pulses_with_deep_crashes():
    births = every(1, lambda t, y, p: y * jnp.exp(1.46 + p.r - y))
    model = en.Model(lambda t, y, p: -1.46 * y, {"N": 0.5}, {"r": 3}, events=[births])
    found = en.attractors(model, en.grid(r=[4.45, 5]), spectrum=True)
    r, x, slopes = found.r.values, np.full(2, 0.5), []
    for _ in range(50_000):
        slopes.append(np.log(np.abs(1 - x)) + r - x)
        x = x * np.exp(r - x)
    np.testing.assert_allclose(found.lyapunov_spectrum[:, 0], np.mean(slopes, 0), atol=0.05)


@pytest.mark.slow
def test_sliding_all_the_time():
    def rhs(t, y, p):
        return 1 + 0.5 * jnp.sin(2 * jnp.pi * t) - y[0], 1 - jnp.where(y[1] > y[0], 5.0, 0)

    found = en.attractors(en.Model(rhs, {"a": 1, "b": 0.5}, {}), forcing_period=1, spectrum=True)
    np.testing.assert_allclose(found.lyapunov_spectrum, [-1, -np.inf], atol=1e-5)


def test_an_orbit_diagram(described):
    result = described.copy(deep=True)
    result.behaviour[0], result.peaks[0] = Behaviour.UNDECIDED, np.nan
    ax = en.plot.orbit_diagram(result, ax=Figure().add_subplot())
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    assert labels == ["Cycle", "Chaos", "No peaks found"]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("rho", "maxima of z")
    assert [set(line.get_xdata()) for line in ax.lines] == [{160}, {28}, {10}]
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), described.peaks[1, :, 2])
    lifted = en.plot.orbit_diagram(described.expand_dims(a=[1]), "x", ax=Figure().add_subplot())
    np.testing.assert_array_equal(lifted.lines[2].get_ydata(), described.peaks[1, :, 0])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda result: result.drop_vars("peaks"), "peaks=100"),
        (lambda result: result.expand_dims(a=[1, 2]), "one swept name"),
        (lambda result: result.isel(rho=0), "one parameter set"),
    ],
)
def test_what_an_orbit_diagram_cannot_show(described, change, message):
    with pytest.raises(ValueError, match=message):
        en.plot.orbit_diagram(change(described), ax=Figure().add_subplot())


def test_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    command = "attractors stage_competition --peaks 4 --spectrum"
    assert main(command.split()) == 0
    printed = capsys.readouterr().out
    assert "Lyapunov exponents:" in printed
    assert "peaks: 0.15056, 0.15056" in printed
    assert main(f"{command} --sweep alpha2=0.45,0.5 -o a.csv --plot a.svg".split()) == 0
    table = pd.read_csv("a.csv")
    assert len(table) == 8
    assert {"peak", "peaks_u3", "lyapunov_spectrum_2"} <= set(table)
    assert "maxima of u3" in Path("a.svg").read_text(encoding="utf-8")
