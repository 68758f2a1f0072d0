"""`prcc`, against the inverse of Spearman's matrix and against a much larger sample."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from problems import one_state
from scipy import stats

import ensemble as en
from ensemble.cli import main

pytestmark = pytest.mark.filterwarnings("error:prcc:RuntimeWarning")

MODEL = one_state(lambda x, p: -x, a=0.0, b=0.0, c=0.0)
RANGES = {"a": (0.1, 2), "b": (1, 2), "c": (0, 1)}


def ratio(a, b, c):
    return a / (b + 0.1 * c)


RATIO = en.Outcome(MODEL, lambda v: ratio(v["a"], v["b"], v["c"]))
HUMP = en.Outcome(MODEL, lambda v: v["b"] + jnp.where(v["a"] < 5, -((v["a"] - 1) ** 2), jnp.nan))


def expected(unit):
    low, high = np.transpose(list(RANGES.values()))
    sample = low + (high - low) * unit
    inverse = np.linalg.inv(stats.spearmanr(sample, ratio(*sample.T)).statistic)
    return -inverse[-1, :-1] / np.sqrt(inverse[-1, -1] * np.diag(inverse)[:-1])


def test_the_coefficients_are_those_of_the_inverse_rank_correlation_matrix(tmp_path):
    found = en.prcc(RATIO, 300, seed=4, **RANGES)
    assert_allclose(found.prcc, expected(stats.qmc.LatinHypercube(3, rng=4).random(300)), 1e-10)
    assert found.monotone.all()
    found.to_netcdf(tmp_path / "prcc.nc")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "prcc.nc"), found)


@pytest.mark.slow
def test_the_intervals_cover_the_value_of_a_large_sample():
    truth = expected(np.random.default_rng(0).random((400_000, 3)))
    repeats = [en.prcc(RATIO, 200, RANGES, seed) for seed in range(150)]
    covered = np.mean([(r.prcc_low < truth) & (truth < r.prcc_high) for r in repeats], 0)
    assert (covered > 0.91).all(), covered
    width = np.mean([r.prcc_high - r.prcc_low for r in repeats], 0)
    assert (width < 2 * 3.92 * np.std([r.prcc for r in repeats], 0)).all()


def test_a_hump_is_reported_and_marked_in_the_plot():
    with pytest.warns(RuntimeWarning, match="not monotone in 'a':"):
        found = en.prcc(HUMP, 300, RANGES)
    assert found.monotone.values.tolist() == [False, True, True]
    ax = en.plot.sensitivity(found)
    assert ax.get_yticklabels()[0].get_text() == "b"
    assert [text.get_text() for text in ax.texts] == ["not monotone"]


def test_a_name_has_no_coefficient_if_the_others_leave_nothing_to_explain():
    assert_allclose(en.prcc(HUMP, 50, b=(1, 2), c=(0, 1)).prcc, [1, np.nan])
    with pytest.warns(RuntimeWarning, match="is constant"):
        assert en.prcc(HUMP, 50, c=(0, 1)).prcc.isnull().all()


def test_failed_runs_and_small_samples_are_refused():
    with pytest.raises(ValueError, match=r"prcc: 50% of the runs"):
        en.prcc(HUMP, 50, a=(0, 10))
    with pytest.raises(ValueError, match="Use 11 or more"):
        en.prcc(HUMP, 5, RANGES)


def test_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    command = "sensitivity stage_competition --range omega=0.02:0.06 --range alpha2=0.6:0.9"
    assert main(command.split()) == 2
    assert "needs --method" in capsys.readouterr().err
    assert main(f"{command} --method prcc --state u3 -o prcc.csv --plot prcc.png".split()) == 0
    saved = pd.read_csv("prcc.csv", index_col="wrt")
    assert abs(saved.prcc["omega"]) > 0.95
    assert f"{saved.prcc['omega']:.3f}" in capsys.readouterr().out
    for method, title in ("prcc", "PRCC"), ("sobol", "total-order"):
        assert main(f"{command} --method {method} --samples 64".split()) == 0
        assert capsys.readouterr().out.count(title) == 3  # one table for each state
