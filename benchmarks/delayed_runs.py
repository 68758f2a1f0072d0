"""Runs of the delayed logistic equation to t = 100 on one core, against jitcdde."""

import contextlib
import importlib.util
import tempfile
import warnings

import numpy as np

import ensemble as en
from benchmarks.timing import Row, against_ours, alone, on_one_core, timed

_END, _START, _COUNT, _SAMPLED = 100.0, 0.5, 10_000, 40
_RATES = np.linspace(1.0, 2.0, _COUNT)
_SAMPLE = np.arange(0, _COUNT, _COUNT // _SAMPLED)


def _finals(rates: np.ndarray, rtol: float) -> np.ndarray:
    model = en.Model(
        lambda t, y, p, past: p.r * y * (1 - past[0]), {"x": _START}, {"r": 1.8}, delays=[1.0]
    )
    found = en.simulate(model, en.grid(r=rates), t=_END, rtol=rtol, devices="cpu", progress=False)
    return found.trajectory.values[:, 0]


def _ours(rtol: float, exact: np.ndarray) -> Row:
    found, row = timed(lambda: _finals(_RATES, rtol))
    return {"method": "ensemble", "rtol": rtol, **row, "error": abs(found[_SAMPLE] - exact).max()}


def _jitcdde(rtol: float, exact: np.ndarray) -> Row:
    """It is compiled once, and timed on a sample of the runs."""
    import symengine
    from jitcdde import jitcdde, t, y

    warnings.simplefilter("ignore")
    r = symengine.Symbol("r")
    system = jitcdde([r * y(0) * (1 - y(0, t - 1))], control_pars=[r], verbose=False)
    # It builds with setuptools, which would read our own pyproject.toml.
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        system.compile_C(simplify=False)

    def final(rate: float) -> float:
        system.purge_past()
        system.constant_past([_START])
        system.set_parameters(rate)
        system.set_integration_parameters(rtol=rtol, atol=1e-3 * rtol)
        system.adjust_diff(1e-8)
        return system.integrate(_END)[0]

    found, row = timed(lambda: np.array([final(rate) for rate in _RATES[_SAMPLE]]))
    row["warm_s"] *= _COUNT / _SAMPLED
    return {"method": "jitcdde", "rtol": rtol, **row, "error": abs(found - exact).max()}


def run(quick: bool) -> list[Row]:
    """Errors are against our own runs at an `rtol` of 1e-12, which the tests check."""
    exact = alone(_finals, _RATES[_SAMPLE], 1e-12)
    rows = [alone(on_one_core, _ours, rtol, exact) for rtol in (1e-4, 1e-5, 1e-6, 1e-8)]
    if importlib.util.find_spec("jitcdde"):
        rows += [alone(on_one_core, _jitcdde, rtol, exact) for rtol in (1e-5, 1e-7)]
    return against_ours(rows)
