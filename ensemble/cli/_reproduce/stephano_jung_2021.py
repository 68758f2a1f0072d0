"""Stephano and Jung (2021): twelve models with immigrants, and two corrections."""

from collections.abc import Iterator
from functools import partial
from itertools import product
from types import SimpleNamespace

import numpy as np
from matplotlib.figure import Figure

import ensemble as en
from ensemble.cli._reproduce import _cross_checks, _figures
from ensemble.cli._reproduce._measures import Vector, equilibrium, thresholds, values
from ensemble.cli._reproduce._table import Check, Topic

MODEL = en.models.immigration_2_prey_constant
CITATION = MODEL.citation

_RESPONSES = (1, 2, 3)
_KINDS = {
    "prey_constant": "prey arrive at rate c",
    "predator_constant": "predators arrive at rate d",
    "prey_inverse": "prey arrive at rate c/x",
    "predator_inverse": "predators arrive at rate d/y",
}
_REFUGES = (0, 0.01, 0.1, 0.4, 0.7, 0.9)
_COLOURS = ("#000000", "#E69F00", "#56B4E9", "#009E73", "#0072B2", "#D55E00")


def _orbits(holling: int, figure: Figure) -> None:
    """For each kind of immigration, a row of two time series and the phase plane."""
    figure.set_size_inches(11, 10.5)
    t, labels = np.linspace(0, 400, 1601), ("time (t)", "prey (x)", "predator (y)")
    rows = figure.subplots(len(_KINDS), 3)
    for (kind, title), axes in zip(_KINDS.items(), rows, strict=True):
        result = en.simulate(en.models.immigration(holling, kind), en.grid(beta=_REFUGES), t=t)
        for ax, (across, up) in zip(axes, [(0, 1), (0, 2), (1, 2)], strict=True):
            for beta, colour in zip(_REFUGES, _COLOURS, strict=True):
                columns = [t, *result.trajectory.sel(beta=beta).values.T]
                ax.plot(columns[across], columns[up], color=colour, linewidth=1, label=f"{beta:g}")
            ax.set(xlabel=labels[across], ylabel=labels[up], yscale="log")
            ax.set_xscale("log" if across else "linear")
        axes[1].set_title(title)
    figure.suptitle(f"Holling type {holling}")
    figure.legend(
        handles=rows[0, 0].get_lines(),
        title="share of prey in refuge (beta)",
        loc="outside lower center",
        ncols=len(_REFUGES),
        frameon=False,
    )


FIGURES = {
    **{f"holling_{holling}.png": partial(_orbits, holling) for holling in _RESPONSES},
    "map.png": _figures.regime_map("Refuge by predation: Holling 2, prey arrive at rate c", MODEL),
}


def checks() -> Iterator[Topic]:
    rows = [_solution(holling, kind) for holling, kind in product(_RESPONSES, _KINDS)]
    yield "The interior equilibria (x, y), against our closed forms and not the printed ones", rows
    rows = [check for kind in _KINDS for check in _holling_2(kind)]
    yield "Correction: Holling 2 is stable below a Hopf point", rows
    rows = [check for kind in _KINDS for check in _holling_1(kind)]
    yield "Correction: Holling 1 is stable beyond beta = r, and only converges more slowly", rows
    yield "Holling 1 without immigration", [_centre()]


def _solution(holling: int, kind: str) -> Check:
    model = en.models.immigration(holling, kind)
    point = equilibrium(model).point
    forms = _closed_forms(holling, kind, SimpleNamespace(**model.params), point)
    return Check(f"Holling {holling}, {kind}", point, cross_check=forms)


def _closed_forms(holling: int, kind: str, p: SimpleNamespace, point: Vector) -> Vector:
    """The interior equilibrium. With immigrant predators it is implicit, and uses `point`."""
    h, power = (0 if holling == 1 else p.h), (2 if holling == 3 else 1)
    if kind.startswith("prey"):
        x = (p.m / (p.b - h * p.m)) ** (1 / power) / (1 - p.beta)
        C = p.c if kind == "prey_constant" else p.c / x
        return np.array([x, p.b * (p.r * x + C) / (p.a * p.m)])
    x, y = point
    exposed, D = ((1 - p.beta) * x) ** power, p.d if kind == "predator_constant" else p.d / y
    F = exposed / (1 + h * exposed)
    return np.array([p.a * (p.m * y - D) / (p.b * p.r), p.r * x / (p.a * F)])


def _holling_2(kind: str) -> list[Check]:
    model = en.models.immigration(2, kind)
    inner = equilibrium(model)
    return [
        Check(
            f"{kind}, beta={model.params['beta']:g}",
            inner.stability,
            paper="unstable",
            cross_check=_cross_checks.stability(model, inner.point),
        ),
        Check(
            "its Hopf point in beta",
            values(thresholds(model, "beta"), "hopf"),
            cross_check=_cross_checks.planar_hopf(model, "beta", inner.point),
        ),
    ]


def _holling_1(kind: str) -> list[Check]:
    model = en.models.immigration(1, kind)
    varied = [model.replace(beta=beta) for beta in _REFUGES]
    found = [(one, equilibrium(one)) for one in varied]
    ours = np.array([inner.eigenvalues[0].real for _, inner in found])
    again = np.array([_cross_checks.eigenvalues(one, inner.point)[0].real for one, inner in found])
    refuges = np.array(_REFUGES)
    return [
        Check(
            f"{kind}: stable at beta",
            refuges[[inner.stable for _, inner in found]],
            paper=refuges[refuges < model.params["r"]],
            cross_check=refuges[again < 0],
        ),
        Check("rate of return at 0 and 0.9", -ours[[0, -1]], cross_check=-again[[0, -1]]),
    ]


def _centre() -> Check:
    model = en.models.immigration(1, "none")
    p = SimpleNamespace(**model.params)
    point = np.array([p.m / p.b, p.r / p.a]) / (1 - p.beta)
    ours = en.Regime(en.stability_map(model).regime.item()).name.lower()
    return Check("the centre", ours, cross_check=_cross_checks.stability(model, point))
